"""Square matrices, from text, .npy or Matrix Market, as their nonzero entries."""

import io
import re
from dataclasses import dataclass

import numpy as np

from ..errors.wording import quoted
from ..protocols.arrays import Array
from ..topology.graph import MAX_LINKS, MAX_NODES
from .links import NamedLinks
from .numbers import NumberError, decimal_mark, exact_number, looks_numeric
from .table import Table, read_table
from .text import File

_MAX_TITLE_ROWS = 10


@dataclass
class Entries:
    size: int
    names: list[str] | None  # of rows and columns, if the file has them
    cells: dict[tuple[int, int], str]  # the nonzero ones, as typed
    mark: str = "."
    first: int = 0  # the number of the first row: Matrix Market counts from 1

    def labels(self) -> list[str]:
        return self.names or [str(i + self.first) for i in range(self.size)]

    def links(self) -> NamedLinks:
        """As an adjacency matrix: a nonzero in row i, column j is a link from i to j."""
        names, cells = self.labels(), self.cells
        symmetric = all((j, i) in cells for i, j in cells)
        links = NamedLinks(nodes=names, directed=not symmetric)
        for i, j in cells:
            if i < j or (i > j and not symmetric):
                links.add(names[i], names[j])
        return links


def is_matrix_market(file: File) -> bool:
    return file.text.lstrip()[:14].lower() == "%%matrixmarket"


def read_matrix(file: File) -> Entries:
    if file.is_npy:
        array = file.npy()
        if array.ndim != 2 or array.shape[0] != array.shape[1]:
            raise file.error(f"a matrix must be square, and this one has shape {array.shape}.")
        rows, columns = np.nonzero(array)
        return _from_arrays(file, len(array), rows, columns, array[rows, columns])
    if is_matrix_market(file):
        return _matrix_market(file)
    table = read_table(file)
    if entries := text_matrix(table):
        return entries
    widths = [len(row) for row in table.rows]
    odd = next((line for line, width in zip(table.lines, widths) if width != len(widths)), None)
    raise file.error(
        f"a matrix of {len(widths)} rows needs {len(widths)} numbers in each, and nothing else.",
        odd,
    )


def text_matrix(table: Table) -> Entries | None:
    """The table as a matrix, with or without names along its edges, if it is square."""
    lines, (names, rows) = table.lines, _without_labels(table.rows)
    if not rows:
        return None
    if any(len(row) != len(rows) or not all(map(looks_numeric, row)) for row in rows):
        return None
    if names and len(set(names)) < len(names):
        raise table.file.error("two rows have the same name. Rename one.")
    mark = decimal_mark((cell for row in rows for cell in row), table.delimiter) or ","
    cells: dict[tuple[int, int], str] = {}
    for i, (row, line) in enumerate(zip(rows, lines[-len(rows) :])):
        try:
            cells |= {(i, j): c for j, c in enumerate(row) if c != "0" and exact_number(c, mark)}
        except NumberError as error:
            raise table.file.error(str(error), line) from None
    return Entries(len(rows), names, cells, mark)


def _without_labels(rows: list[list[str]]) -> tuple[list[str] | None, list[list[str]]]:
    """The names, if any, and the rows that would be the matrix if the table is one."""
    width = max(map(len, rows[-3:]))
    if len(rows) > max(map(len, rows)) + _MAX_TITLE_ROWS:
        return None, []
    for at, top in enumerate(rows[:_MAX_TITLE_ROWS]):
        body = rows[at + 1 :]
        size, labels = len(body), [row[0] for row in body]
        heads = top[-size:] if size else []
        automatic = [[f"V{i + 1}" for i in range(size)], [str(i) for i in range(size)]]
        corner = len(top) == size or (len(top) == size + 1 and not looks_numeric(top[0]))
        plain = all(label.isdecimal() or not looks_numeric(label) for label in labels)
        beside = len(top) > size or width > size
        if size > 1 and corner and plain and beside and heads in (labels, automatic[0]):
            # In a labelled sheet, people leave the zeros out.
            return labels, [
                [c or "0" for c in row[1:]] + ["0"] * (size + 1 - len(row)) for row in body
            ]
        if len(top) == size == width > 2 and (top in automatic or not any(map(looks_numeric, top))):
            # Three columns under a header are more likely a list of weighted links.
            links = size == 3 and any(
                row[i] != "0" and row[i].isdecimal() for i, row in enumerate(body) if i < len(row)
            )
            return (None if top == automatic[0] else top), [] if links else body
    titled = not any(looks_numeric(row[0]) for row in rows[:-width])
    return None, rows[-width:] if titled else []


def _matrix_market(file: File) -> Entries:
    from scipy.io import mmread
    from scipy.sparse import coo_array

    lines = [line.strip() for line in file.text.split("\n") if line.strip()]
    body = [line for line in lines if not line.startswith("%")]
    declared = re.fullmatch(r"(\d{1,18})\s+(\d{1,18})(?:\s+(\d{1,18}))?", body[0] if body else "")
    if not declared or int(declared[1]) != int(declared[2]):
        raise file.error("its size line must give a square matrix.")
    size = int(declared[1])
    count = int(declared[3] or size * (size - 1) // 2)
    # scipy allocates what the file declares, so the claim is checked first.
    if size > MAX_NODES or count > min(len(body) - 1, 2 * MAX_LINKS):
        raise file.error(
            f"it declares {quoted(body[0])}, which is more than it holds or past the limit of "
            f"{MAX_NODES:,} nodes. Correct the size line."
        )
    try:
        matrix = coo_array(mmread(io.BytesIO("\n".join([lines[0], *body, ""]).encode())))
    except (ValueError, OverflowError, RuntimeError) as error:
        raise file.error(f"not valid Matrix Market: {error}") from None
    matrix.eliminate_zeros()
    entries = _from_arrays(file, size, matrix.row, matrix.col, matrix.data)
    entries.first = 1
    return entries


def _from_arrays(file: File, size: int, rows: Array, columns: Array, data: Array) -> Entries:
    if data.dtype.kind == "c" or not np.isfinite(data).all():
        raise file.error("it holds NaN, infinity or complex numbers. Use 0 for no link.")
    texts = (data.astype(int) if data.dtype.kind == "b" else data).astype(str).tolist()
    return Entries(size, None, dict(zip(zip(rows.tolist(), columns.tolist()), texts)))
