"""Reads square matrices from text or arrays, and turns them or arrays of pairs into links."""

from collections import Counter
from dataclasses import dataclass
from fractions import Fraction
from functools import cache
from typing import Any

import numpy as np

from ...errors.wording import quoted
from ...protocols.arrays import Array
from ...topology.graph import check_size
from ..text.arrays import is_mat, read_array
from ..text.files import File
from ..text.numbers import NumberError, decimal_mark, exact_number, looks_missing, looks_numeric
from ..text.table import Table, read_table
from .links import NamedLinks

_MAX_TITLE_ROWS = 10
_TRUTHS = {"true": "1", "false": "0"}


@dataclass
class Entries:
    """Holds the nonzero entries of a square matrix, for use as a graph or as weights."""

    size: int
    names: list[str] | None  # of rows and columns, if the file has them
    cells: dict[tuple[int, int], str]  # the nonzero ones, as typed
    mark: str = "."
    first: int = 0  # the number of the first row: Matrix Market and MATLAB count from 1
    is_half: bool = False  # the matrix is symmetric, and `cells` has each pair in one order only

    def labels(self) -> list[str]:
        return self.names or [str(i + self.first) for i in range(self.size)]

    def links(self, file: File) -> NamedLinks:
        """Return the links, where a nonzero in row i, column j is a link from i to j."""
        names, cells = self.labels(), self._linked(file)
        symmetric = self.is_half or all((j, i) in cells for i, j in cells)
        links = NamedLinks(nodes=names, directed=not symmetric)
        for i, j in cells:
            if i > j and self.is_half:
                links.add(names[j], names[i])
            elif i < j or (i > j and not symmetric):
                links.add(names[i], names[j])
        return links

    def _linked(self, file: File) -> dict[tuple[int, int], str]:
        """Return the cells that are links. Refuse if an entry like −1 or 999 may mean no link."""
        given, cells = file.reading.no_link, self.cells
        numbers = {text: exact_number(text, self.mark) for text in set(cells.values())}
        if given is not None:
            file.notice(f"entries of {given} read as no link.")
            try:
                mark = exact_number(given) if looks_numeric(given) else 0  # a word is 0 by now
            except NumberError as error:
                raise file.error(f"for --no-link, {error}") from None
            if mark and mark not in numbers.values():
                raise file.error(f"no entry is {given}. Check --no-link, or leave it out.")
            return {at: text for at, text in cells.items() if numbers[text] != mark}
        counts = Counter(numbers[text] for (i, j), text in cells.items() if i != j)
        counts += counts if self.is_half else Counter()
        low, high = min(counts, default=Fraction()), max(counts, default=Fraction())
        is_full = counts.total() == self.size * (self.size - 1)
        on_diagonal = {numbers.get(cells.get((i, i), "")) for i in range(min(self.size, 9))}
        is_low = low < 0 < high and sum(one < 0 for one in counts) == 1
        is_high = low > 0 and high >= 99 and high >= 10 * max(counts.keys() - {high}, default=high)
        odd = low if is_low else high
        if (is_low or is_high) and counts[odd] > 1 and (is_full or on_diagonal == {odd}):
            raise file.error(
                f"its entries of {float(odd):g} could stand for no link. If they do, give "
                f"--no-link={float(odd):.17g}, and if they are links, --no-link 0."
            )
        return cells


def array_entries(file: File, array: Any) -> Entries:
    if array.ndim != 2 or array.shape[0] != array.shape[1]:
        raise file.error(f"a matrix must be square, and this one has shape {array.shape}.")
    if isinstance(array, np.ndarray):
        check_size(len(array), int(np.count_nonzero(array)) // 2)
        rows, columns = np.nonzero(array)
        data = array[rows, columns]
    else:
        sparse = array.tocoo()
        sparse.sum_duplicates()
        sparse.eliminate_zeros()
        rows, columns, data = sparse.row, sparse.col, sparse.data
    check_size(array.shape[0], len(data) // 2)
    if not np.isfinite(data).all():
        raise file.error("it holds NaN or infinity. Use 0 for no link.")
    texts = (data.astype(int) if data.dtype.kind == "b" else data).astype(str).tolist()
    cells = dict(zip(zip(rows.tolist(), columns.tolist()), texts))
    file.form = f"a matrix in {file.form}"
    return Entries(array.shape[0], None, cells, first=int(is_mat(file)))


def read_array_graph(file: File) -> NamedLinks:
    """Read a square array as a matrix, and any other as a list of links."""
    array = read_array(file)
    if not isinstance(array, np.ndarray) or array.ndim != 2 or array.shape[0] == array.shape[1]:
        return array_entries(file, array).links(file)
    return listed_links(file, array)


def listed_links(file: File, array: Array) -> NamedLinks:
    is_wide = array.ndim == 2 and len(array) == 2 != array.shape[1]
    rows = array.T if is_wide else array
    is_list = rows.ndim == 2 and rows.shape[1] in (2, 3) and array.dtype.kind != "b"
    if not is_list or not np.all(
        (abs(rows[:, :2]) < 2**63) & (rows[:, :2] == np.round(rows[:, :2]))
    ):
        raise file.error(
            f"an array of shape {array.shape} is neither a square matrix nor a list of links, "
            "which is whole numbers in two columns or two rows."
        )
    file.form = f"a list of links in the {'rows' if is_wide else 'columns'} of {file.form}"
    ends = rows[:, :2].astype(np.int64).astype(str)
    linked = ends[rows[:, 2] != 0] if rows.shape[1] == 3 else ends
    return NamedLinks(*linked.T.tolist(), nodes=ends.ravel().tolist())


def read_text_matrix(file: File) -> Entries:
    table = read_table(file)
    if entries := text_matrix(table):
        return entries
    refuse_odd_cell(table, is_sure=True)
    widths = [len(row) for row in table.rows]
    odd = next((line for line, width in zip(table.lines, widths) if width != len(widths)), None)
    raise file.error(
        f"a matrix of {len(widths)} rows needs {len(widths)} numbers in each, and nothing else.",
        odd,
    )


def refuse_odd_cell(table: Table, *, is_sure: bool = False) -> None:
    """Refuse a square of numbers with a few other cells, unless it may be a short edge list."""
    rows, size = table.rows, len(table.rows)
    if any(len(row) != size for row in rows):
        return
    odd = [(at, cell) for at, row in enumerate(rows) for cell in row if not looks_numeric(cell)]
    is_hollow = size == 3 and all(row[at] == "0" for at, row in enumerate(rows))
    are_few = len(odd) == 1 or all(looks_missing(cell) for _, cell in odd)
    if odd and are_few and (is_sure or is_hollow or size > 3):
        at, cell = odd[0]
        raise table.file.error(
            f"this looks like a matrix, but {quoted(cell)} is no finite number. Mend it, or if it "
            f"stands for no link, give --no-link {quoted(cell)}.",
            table.lines[at],
        )


def text_matrix(table: Table) -> Entries | None:
    """Return the table as a matrix, with or without labels, or None if it is not a square one."""
    rows = table.rows
    if rows[-1][-1].lower() in _TRUTHS and len(rows) < len(rows[-1]) + _MAX_TITLE_ROWS:
        rows = [[_TRUTHS.get(cell.lower(), cell) for cell in row] for row in rows]
    if (absent := table.file.reading.no_link) is not None and not looks_numeric(absent):
        rows = [["0" if cell == absent else cell for cell in row] for row in rows]
    lines, (names, rows) = table.lines, _without_labels(rows)
    if not rows:
        return None
    distinct = dict.fromkeys(cell for row in rows for cell in row)
    if any(len(row) != len(rows) for row in rows) or not all(map(looks_numeric, distinct)):
        return None
    if names and len(set(names)) < len(names):
        refuse_odd_cell(table)
        raise table.file.error("two rows have the same name. Rename one.")
    mark = decimal_mark(distinct, table.delimiter) or ","
    is_nonzero = cache(lambda cell: exact_number(cell, mark) != 0)
    cells: dict[tuple[int, int], str] = {}
    for i, (row, line) in enumerate(zip(rows, lines[-len(rows) :])):
        try:
            cells |= {(i, j): cell for j, cell in enumerate(row) if is_nonzero(cell)}
        except NumberError as error:
            raise table.file.error(str(error), line) from None
    table.file.form = f"a matrix of {len(rows):,} rows"
    return Entries(len(rows), names, cells, mark)


def _without_labels(rows: list[list[str]]) -> tuple[list[str] | None, list[list[str]]]:
    """Return the labels, if any, and the rows that would be the matrix if the table is one."""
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
        if len(top) == size == width > 2:
            diagonal = [cell for i, row in enumerate(body) for cell in row[i : i + 1]]
            is_hollow = not any(cell.strip("0.") for cell in diagonal)
            are_numbered = size > 3 and is_hollow and len(set(filter(str.isdecimal, top))) == size
            if top in automatic or are_numbered or not any(map(looks_numeric, top)):
                # Three columns under a header are more likely a list of weighted links.
                links = size == 3 and any(cell != "0" and cell.isdecimal() for cell in diagonal)
                return (None if top == automatic[0] else top), [] if links else body
    sizes = ([str(width)], [str(width)] * 2) if width > 2 else ()
    titled = all(row in sizes or not looks_numeric(row[0]) for row in rows[:-width])
    return None, rows[-width:] if titled else []
