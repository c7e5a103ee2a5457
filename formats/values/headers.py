"""Finds the titles and header of a table of values, without mistaking a bad reading for them."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import pairwise

from ...errors.wording import quoted
from ..text.columns import heading
from ..text.numbers import looks_missing, looks_numeric
from ..text.table import Table, are_units
from ..text.times import TIME_HEADING, is_stamp

LEADING_NUMBER = re.compile(r"[-+−(~<>$€£]? ?[.,]?\d")
YEAR = re.compile(r"(19|20)\d\d")

_NAME_HEADING = re.compile(
    r"(node|mote|sensor|host|agent|robot|station|device|vertex|worker|site|entity|meter|probe|)(name|id|no|nr|label|)"
)
_PLACE_HEADING = re.compile(r"country|region|state|city|town|area|room|building|place|location")
_INDEX_HEADING = re.compile(r"|index|row|unnamed0")
_MAX_TITLE_ROWS, _MAX_PREAMBLE_ROWS = 6, 60


def heads_names(cell: str) -> bool:
    return bool(heading(cell) and _NAME_HEADING.fullmatch(heading(cell)))


def heads_places(cell: str) -> bool:
    return bool(_PLACE_HEADING.fullmatch(heading(cell).removesuffix("name")))


def heads_index(cell: str) -> bool:
    """Whether this heading is that of the row numbers that pandas and R put first."""
    return _INDEX_HEADING.fullmatch(heading(cell)) is not None


def take_header(table: Table, nodes: Sequence[str] | None) -> list[str] | None:
    """Remove the titles and the header, and return the header."""
    rows = table.rows
    if header := _take_rows_above_times(table):
        return header
    width = Counter(map(len, rows[-50:][::-1])).most_common(1)[0][0]
    first = _first_reading(table, width, nodes)
    # R leaves out the heading of its row names.
    if first and len(rows[first - 1]) == width - 1 > 1 and not _ends_blank(table, first - 1):
        rows[first - 1].insert(0, "")
    wide = [at for at in range(first) if len(rows[at]) >= width]
    if not wide:
        _refuse_lone_name(table, first)
        # One word above rows such as 18,61 may head a single column with decimal commas.
        whole = all(row[-1].isdecimal() for row in rows[first:] if len(row) > 1)
        if not (first and width == 2 and table.delimiter == "," and whole):
            table.skip_titles(first)
            return None
        wide = [first - 1]
    wide = wide[:1] + [at for at in wide[1:] if not are_units(rows[at])]
    named = [at for at in wide if width > 1 and any(map(heads_names, rows[at]))]
    full = [at for at in wide if sum(map(bool, rows[at])) == width]
    # Under a header, a row that ends like `about 1.5` is a reading to be corrected.
    full = full[:1] + [at for at in full[1:] if not re.search(r"[ ~<>≈]\d+[.,]\d+$", rows[at][-1])]
    at = named[0] if named else (full or wide)[-1]
    header = rows[at]
    if width == 1 and at and len(rows) - first != len(nodes or ()):
        _refuse_second_word(table, at)
    if table.delimiter is None and len(header) > width:
        header = [" ".join(header)] if width == 1 else None
    table.skip_titles(at)
    if width == 1 and re.search(r"\d", " ".join(rows[0])):
        table.skip_titles(1)
    else:
        table.skip(1)
    # A row of units under the header has no name.
    if at + 1 < first and not rows[0][0]:
        table.skip_titles(1)
    elif at + 1 < first or (width > 1 and rows[0][0] in ("", "-")):
        table.skip_units()
    return header


def _take_rows_above_times(table: Table) -> list[str] | None:
    """Remove the settings, headings and units above a log's first time, and return the header."""
    rows = table.rows
    stamped = [
        at for at, cell in enumerate(rows[-1][:4]) if is_stamp(cell) and not cell.isdecimal()
    ]
    if not stamped or len(rows) < 3:
        return None
    at, width = stamped[0], max(map(len, rows[-50:]))
    above = (
        i
        for i, row in enumerate(rows[:_MAX_PREAMBLE_ROWS])
        if not any(map(is_stamp, row[at : at + 1]))
    )
    first = max(above, default=-1) + 1
    wide = [i for i in range(first) if len(rows[i]) >= width and not any(map(is_stamp, rows[i]))]
    has_readings = any(len(row) == width and is_stamp(row[at]) for row in rows[:first])
    if first < 2 or not wide or has_readings or table.delimiter is None:
        return None
    timed = [i for i in wide if TIME_HEADING.fullmatch(heading(rows[i][at]))]
    header = rows[next((i for i in (*timed, *wide) if len(set(rows[i])) == len(rows[i])), wide[0])]
    for upper, lower in pairwise(rows[:first] if len(set(header)) < len(header) else ()):
        # A sensor's name may stand once above all its quantities, as in merged cells.
        names = upper + [""] * (width - len(upper))
        for column in range(1, width):
            names[column] = names[column] or names[column - 1]
        if len({*zip(names, lower)}) == width > len(set(names)) > 2:
            header, table.quantities = [a or b for a, b in zip(names, lower)], lower
    table.skip_titles(first)
    return header


def _first_reading(table: Table, width: int, nodes: Sequence[str] | None) -> int:
    rows, known = table.rows, set(nodes or ())
    named = Counter(row[0] for row in rows if row[0] in known)

    def is_heading(row: list[str]) -> bool:
        if len(row) == width > 1 and named[row[0]] == 1 < len(named) and known.isdisjoint(row[1:]):
            return False  # this is a node's only row, so it is data even if its value is bad
        if row is rows[0] and width > 1 and row == [str(i) for i in range(width)]:
            # pandas numbers its columns from 0, and would write a reading of 0 as 0.0.
            return len(rows) > 1 and all("." in cell for other in rows[1:] for cell in other)
        if len(row) == width > 1 and (not row[0] or row[0] not in known):
            # Numbers head the columns beside pandas' index, and years do beside `name`.
            numbered = row[1:] == [str(i) for i in range(len(row) - 1)]
            dated = _PLACE_HEADING.fullmatch(heading(row[0])) and YEAR.fullmatch(row[-1][:4])
            timed = heading(row[0]) in ("time", "date", "timestamp") and width > 2
            is_labelled = (heads_names(row[0]) or dated or timed) and row is not rows[-1]
            if is_labelled or (numbered and not row[0]):
                return True
        if width == 1 and len(row) > 1 and row[0].isalpha():
            return True
        # `20 °C` is a reading to be corrected. Taken for a header, it would be left out unseen.
        cells = row[1:] if width > 1 and len(row) > 1 else row
        spoilt = (LEADING_NUMBER.match(cell) or (cell and looks_missing(cell)) for cell in cells)
        return not (looks_numeric(row[0]) or any(spoilt) or row == [""])

    first = next((i for i, row in enumerate(rows) if not is_heading(row)), None)
    if first is None:
        raise table.file.error("it holds no numbers. Give each node a value.", table.lines[-1])
    # A title with a number in it, such as a date, is known by the header that follows it.
    for at in range(first + 1, min(len(rows) - 1, first + _MAX_TITLE_ROWS)):
        odd = all(len(row) != width or not looks_numeric(row[-1]) for row in rows[:at])
        labelled = width > 1 and heads_names(rows[at][0]) and rows[at][0] not in known
        if len(rows[at]) == width and is_heading(rows[at]) and (odd or labelled):
            return at + 1
    return first


def _ends_blank(table: Table, at: int) -> bool:
    """Whether this row lies under a wider one and ends in a separator, unlike the next row."""
    if not (table.delimiter and at and len(table.rows[at - 1]) > len(table.rows[at])):
        return False
    this, below = (table.file.line(one).rstrip(" ")[-1:] for one in table.lines[at : at + 2])
    return this == table.delimiter != below


def _refuse_lone_name(table: Table, first: int) -> None:
    """Refuse a row such as `a,` just above `b,2`, which is a blank reading and not a title."""
    if first and table.delimiter and table.lines[first] - table.lines[first - 1] == 1:
        row, line = table.rows[first - 1], table.lines[first - 1]
        if " " not in row[0] and table.delimiter in table.file.line(line):
            raise table.file.error(
                f"{quoted(row[0])} has a blank for its value. Fill it in, or remove the line.", line
            )


def _refuse_second_word(table: Table, at: int) -> None:
    """Refuse a word such as `err` right under `value`, which may be a bad reading or a header."""
    above, line = " ".join(table.rows[at - 1]), table.lines[at]
    if " " not in above and line - table.lines[at - 1] == 1:
        raise table.file.error(
            f"{quoted(' '.join(table.rows[at]))} is not a number. Correct it, or if it is a "
            "header, remove the title above it.",
            line,
        )
