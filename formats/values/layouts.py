"""Reshapes tables of values that have one long row, a header of numbers, or rows of totals.

The result has a row for each node. A table is refused if two readings of it remain.
"""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from ...errors.wording import quoted
from ..text.numbers import NumberError, exact_number, looks_numeric
from ..text.table import TOTAL, Table
from .headers import YEAR, heads_index

Header = list[str] | None
Nodes = Sequence[str] | None

_STATISTIC = re.compile(r"(?i)(min(imum)?|max(imum)?|median|count|std|st\.? ?dev\.?):?")
_MAX_SUMMED_ROWS = 10_000


def take_numeric_header(table: Table, nodes: Nodes, columns: Sequence[str]) -> Header:
    """Remove and return a header of years, or the 0 that pandas puts above a column of floats."""
    (first, *rest), known = table.rows, set(nodes or ())
    at = next((i for i, cell in enumerate(first) if looks_numeric(cell)), 0)
    one_too_many = len(rest) == len(known)
    if len(table.rows) == len(known) or (at and first[0] in known) or len(rest) < 2 - one_too_many:
        return None
    numbers, below = first[at:], [cell for row in rest for cell in row[at:]]
    is_picked = any(column in numbers and len(column) > 3 for column in columns)
    if all(map(YEAR.fullmatch, numbers)):
        count_up = len(numbers) > 2 and {int(b) - int(a) for a, b in pairwise(numbers)} == {1}
        stand_out = not any(re.match(r"[12]\d{3}\b", cell) for cell in below)
        is_stranger = at and {row[0] for row in rest} == known
        if not (is_picked or stand_out or is_stranger or (at and count_up)):
            return None
    elif first != ["0"] or not (one_too_many or all("." in cell for cell in below)):
        return None
    if one_too_many or len(numbers) > 1 or is_picked:
        table.skip_titles(1)
        return first
    raise table.file.error(
        f"{quoted(first[at])} is a heading or a value. Give the number of values with --nodes, or "
        "put a word above the column.",
        table.lines[0],
    )


def drop_totals(table: Table, nodes: Nodes) -> None:
    """Remove the rows that are called Total or the like, and the Min and Max that follow them."""
    known, totals = set(nodes or ()), set[int]()
    for at, row in enumerate(table.rows):
        label = row[0] or "".join(row[1:2])
        is_total = TOTAL.fullmatch(label) or (at - 1 in totals and _STATISTIC.fullmatch(label))
        heads_next = len(row) == 1 and at < len(table.rows) - 1  # its number is on the next line
        if is_total and not heads_next and known.isdisjoint((label, *row[:-1])):
            totals.add(at)
    if len(table.rows) - len(totals) > 1:
        for at in sorted(totals, reverse=True):
            _drop_total(table, at)


def drop_sum(table: Table, header: Header, nodes: Nodes, columns: Sequence[str]) -> None:
    """Remove a last row that sums the rest if the node count confirms it, or else refuse it."""
    rows, known = table.rows, set(nodes or ())
    if len(rows) == len(known) or (len(rows[-1]) > 1 and rows[-1][0] in known):
        return
    at = table.find_column(header, columns[-1], "--column") if columns else len(rows[-1]) - 1
    if not _ends_in_sum(table.column(at)):
        return
    if len(rows) != len(known) + 1:
        raise table.file.error(
            "this row is the sum of the others, so it is a total or a value. Remove it, or give "
            "the number of values with --nodes.",
            table.lines[-1],
        )
    _drop_total(table, -1)


def _drop_total(table: Table, at: int) -> None:
    line, row = table.lines.pop(at), table.rows.pop(at)
    table.file.notice(f"line {line} taken for a total: {quoted(' '.join(row))}.")


def _ends_in_sum(cells: list[str]) -> bool:
    """Whether the last cell sums the rest. Small whole sums and even steps may be chance."""
    if len(cells) > _MAX_SUMMED_ROWS or len(set(cells)) < 4:
        return False
    mark = "," if any("," in cell for cell in cells) else "."
    try:
        *rest, last = numbers = [float(exact_number(cell, mark)) for cell in cells]
    except NumberError:
        return False
    is_ramp = len({round(b - a, 9) for a, b in pairwise(numbers)}) == 1
    is_telling = (abs(last) >= 50 or last % 1 != 0) and not is_ramp
    return is_telling and abs(sum(rest) - last) <= 1e-9 * abs(last)


def stand_one_row_up(table: Table, header: Header, nodes: Nodes) -> Header:
    """Turn a single row of numbers into a row for each node. Return the new header, or None."""
    if len(table.rows) != 1 or (nodes and len(nodes) == 1):
        return None
    cells = table.rows[0]
    # It may begin with a label such as `temperature`, or with pandas' row number.
    at = int(not looks_numeric(cells[0]) or bool(header and heads_index(header[0])))
    # With no header or nodes to go by, 18,61 may as well be one number with a decimal comma.
    if len(cells) - at < (2 if nodes or header or table.delimiter != "," else 3):
        return None
    table.file.form = "one row of values"
    names = header[at:] if header and len(header) == len(cells) else []
    return set_rows(table, names, cells[at:], nodes)


def uses_names(names: Collection[str], nodes: Nodes) -> bool:
    """Whether to match values by name. Nodes 0 to n−1 take values with other names in order."""
    if not (names and nodes):
        return False
    return not set(nodes).isdisjoint(names) or any(n != str(i) for i, n in enumerate(nodes))


def set_rows(table: Table, names: Sequence[str], cells: Sequence[str], nodes: Nodes) -> list[str]:
    """Give each cell a row of its own. Returns the new header."""
    table.lines = [table.lines[0]] * len(cells)
    if uses_names(names, nodes):
        table.rows = [[name, cell] for name, cell in zip(names, cells)]
        return ["name", "value"]
    table.rows = [[cell] for cell in cells]
    return ["value"]
