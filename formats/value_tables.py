"""Tables of values: which row is the header, which column the names, and which the readings."""

import re
from collections import Counter
from collections.abc import Sequence
from fractions import Fraction
from itertools import pairwise

from ..errors.wording import listed, quoted
from ..protocols.inputs import Numbers
from .numbers import NumberError, collect, looks_missing, looks_numeric, parse_number
from .table import Table, heading, read_table
from .text import CODE_PAGES, File

_NAME_HEADING = re.compile(
    r"(node|mote|sensor|host|agent|robot|station|device|vertex|worker|site|)"
    r"(name|id|no|nr|number|label|index|)|unnamed0"
)
_LEADING_NUMBER = re.compile(r"[-+−(~<>]? ?[.,]?\d")
_INTEGER = re.compile(r"[0-9]+")


def read_value_table(
    file: File, columns: Sequence[str], nodes: Sequence[str] | None
) -> tuple[Numbers, list[str] | None]:
    table = read_table(file)
    if file.guessed_encoding and nodes:
        table = _in_matching_code_page(file, set(nodes)) or table
    _restore_commented_rows(table, nodes)
    header = _take_header(table)
    known = set(nodes or map(str, range(len(table.rows))))
    _join_decimal_commas(table, header, known, columns)
    width = max(len(header or ()), max(map(len, table.rows)))
    for row, line in zip(table.rows, table.lines):
        if header and len(row) > len(header):
            raise file.error(
                f"it has {len(row)} cells, but the header has {len(header)}. Give all vectors the "
                "same length, and put quotes around a cell that holds the separator.",
                line,
            )
        row += [""] * (width - len(row))

    picked = [_find_column(table, header, width, column) for column in columns]
    name_column = _name_column(table, header, known, picked)
    if not picked:
        used = (i for i in range(width) if (header and header[i]) or any(r[i] for r in table.rows))
        picked = [i for i in used if i != name_column]
        if header and not header[0] and _counts_from(0, table):
            picked = [i for i in picked if i]  # pandas' index
        notes = [i for i in picked if _holds_words(table, i)]
        if header and 0 < len(notes) < len(picked):
            file.notice(f"left out {listed([header[i] for i in notes])}, which holds no numbers.")
            picked = [i for i in picked if i not in notes]
        if len(picked) > 1:
            labels = [header[i] if header else str(i + 1) for i in picked]
            file.notice(f"columns {listed(labels)} read as a vector; --column picks among them.")
    if not picked:
        raise file.error("it has names but no values.", table.lines[0])
    names = None if name_column is None else _names(table, name_column)
    if names is None:
        _refuse_gaps(table, len(nodes or ()))
    return _numbers(table, header, picked), names


def _in_matching_code_page(file: File, nodes: set[str]) -> Table | None:
    """The table in the first code page that makes it hold the graph's names, if there is one."""
    for page in CODE_PAGES:
        if file.recode(page):
            table = read_table(file)
            if nodes <= {cell for row in table.rows for cell in row}:
                if page != CODE_PAGES[0]:
                    file.reading.notices.pop()
                    file.notice(f"not UTF-8; read as {page}, in which it has the graph's names.")
                return table
    return None


def _restore_commented_rows(table: Table, nodes: Sequence[str] | None) -> None:
    """A node may be called #1, and then its line is not a comment."""
    known = set(nodes or ()) if table.comments else ()
    for line, cells in table.comments.items():
        if cells[0].strip() in known:
            at = sum(other < line for other in table.lines)
            table.rows.insert(at, [cell.strip() for cell in cells])
            table.lines.insert(at, line)


def _take_header(table: Table) -> list[str] | None:
    """Remove the titles and the header, which are the rows above the first reading."""
    rows = table.rows
    width = Counter(map(len, rows[-50:][::-1])).most_common(1)[0][0]

    def is_reading(row: list[str]) -> bool:
        if looks_numeric(row[0]):
            return True
        # `20 °C` is a reading to be corrected. Taken for a header, it would be left out unseen.
        cells = row[1:] if width > 1 and len(row) > 1 else row
        return any(_LEADING_NUMBER.match(c) or (c and looks_missing(c)) for c in cells)

    def is_header(row: list[str]) -> bool:
        # pandas numbers its columns from 0, under an empty corner.
        numbered = row[1:] == [str(i) for i in range(len(row) - 1)] and row[0] in ("", "name")
        return (len(row) >= width and len(row) > 1 and numbered) or not is_reading(row)

    first = next((i for i, row in enumerate(rows) if not is_header(row)), None)
    if first is None:
        raise table.file.error("it holds no numbers. Give each node a value.", table.lines[-1])
    # A title with a number in it, such as a date, is known by the header that follows it.
    for at in range(first + 1, min(len(rows) - 1, first + 6)):
        odd = all(len(row) != width or not looks_numeric(row[-1]) for row in rows[:at])
        labelled = all(_NAME_HEADING.fullmatch(heading(cell)) for cell in rows[at][:1])
        if len(rows[at]) == width and is_header(rows[at]) and (odd or labelled):
            first = at + 1
    wide = [at for at in range(first) if len(rows[at]) >= width]
    if not wide:
        _refuse_lone_names(table, first)
        # One word above rows such as 18,61 heads a single column with decimal commas.
        header = rows[first - 1] if first and width == 2 and table.delimiter == "," else None
        if header and all(_INTEGER.fullmatch(row[-1]) for row in rows[first:] if len(row) > 1):
            table.skip(first)
            return header
        table.skip_titles(first)
        return None
    at = max(wide, key=lambda at: (width == 1 or sum(map(bool, rows[at])) == width, at))
    header = rows[at]
    if table.delimiter is None and len(header) > width:
        header = [" ".join(header)] if width == 1 else None
    table.skip_titles(at)
    if width == 1 and re.search(r"\d", " ".join(rows[0])):
        table.skip_titles(1)
    else:
        table.skip(1)
    # A row of units under the header has no name.
    table.skip_titles(int(at + 1 < first and not rows[0][0]))
    return header


def _refuse_lone_names(table: Table, count: int) -> None:
    """`a,` above `b,2` is a blank reading. Nothing tells it from a title but the graph."""
    text = table.file.text.split("\n", table.lines[count])
    for row, line in zip(table.rows[:count], table.lines):
        padded = table.delimiter and table.delimiter in text[line - 1]
        if padded and " " not in row[0] and line == table.lines[count] - 1:
            raise table.file.error(
                f"{quoted(row[0])} has a blank for its value. Fill it in, or remove the line.", line
            )


def _join_decimal_commas(
    table: Table, header: list[str] | None, known: set[str], columns: Sequence[str]
) -> None:
    """One column of numbers with decimal commas looks just like two columns of whole numbers."""
    rows = table.rows
    whole = all(
        re.fullmatch(r"[-+−]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?", ",".join(row)) for row in rows
    )
    if table.delimiter != "," or not whole or (header and len(header) > 1):
        if header and len(header) == 1 and table.delimiter == ",":
            header.append("value")
        return
    firsts = [row[0] for row in rows]
    if len(known.intersection(firsts)) * 2 > len(rows) or (columns and not header):
        if header:
            header.append("value")
    elif header or any(len(row) == 1 or re.match("0[0-9]", row[1]) for row in rows):
        table.rows[:] = [[",".join(row)] for row in rows]
        table.delimiter = ";"
        table.file.notice("read as one column with decimal commas.")
    else:
        raise table.file.error(
            f"{quoted(','.join(rows[0]))} could be a decimal number, a vector, or a name that the "
            "graph does not have and its value. Add a header line that names the columns.",
            table.lines[0],
        )


def _find_column(table: Table, header: list[str] | None, width: int, column: str) -> int:
    for same in (str, heading):
        found = [i for i, cell in enumerate(header or ()) if same(cell) == same(column)]
        if len(found) == 1:
            return found[0]
    if column.isdecimal() and len(column) < 10 and 1 <= int(column) <= width:
        return int(column) - 1
    choice = f"one of {listed(header, 20)}, or " if header else ""
    raise table.file.error(
        f"it has no single column {quoted(column)}. --column takes {choice}a number, 1 to {width}."
    )


def _name_column(
    table: Table, header: list[str] | None, known: set[str], picked: list[int]
) -> int | None:
    rows = table.rows
    if len(rows[0]) == 1:
        return None
    free = [i for i in range(min(len(rows[0]), 20)) if i not in picked]
    if not free:
        return None
    labelled = [i for i in free if header and _NAME_HEADING.fullmatch(heading(header[i]))]
    labelled.sort(key=lambda i: not (header and header[i]))  # an unnamed index column comes last
    worded = [i for i in free if not any(looks_numeric(row[i]) for row in rows)]
    worded = [i for i in worded if any(not looks_missing(row[i]) for row in rows)]
    for column in (*labelled, *worded, free[0]):
        if 2 * len(known.intersection(row[column] for row in rows)) > len(rows):
            return column
    if labelled or worded:
        return (labelled + worded)[0]
    cells = [row[0] for row in rows]
    counting = _counts_from(1, table) and len(rows) > 2
    mixed = not all(looks_numeric(cell) or looks_missing(cell) for cell in cells)
    return 0 if 0 in free and (counting or mixed) else None


def _holds_words(table: Table, column: int) -> bool:
    cells = [row[column] for row in table.rows]
    return not any(map(_LEADING_NUMBER.match, cells)) and not all(map(looks_missing, cells))


def _counts_from(first: int, table: Table) -> bool:
    return all(row[0] == str(number) for number, row in enumerate(table.rows, first))


def _names(table: Table, column: int) -> list[str]:
    seen: dict[str, int] = {}
    for row, line in zip(table.rows, table.lines):
        name = row[column]
        if not name:
            raise table.file.error("the name is blank. Fill it in, or remove the line.", line)
        if seen.setdefault(name, line) != line:
            raise table.file.error(
                f"node {quoted(name)} is given twice, first on line {seen[name]}. Keep one.", line
            )
    return list(seen)


def _refuse_gaps(table: Table, nodes: int) -> None:
    """Where only the order names a node, an empty line may be a blank reading."""
    lines = table.lines
    steps = [
        (before + 1, any(line not in table.comments for line in range(before + 1, after)))
        for before, after in pairwise(lines)
    ]
    gaps = [line for line, empty in steps if empty]
    double_spaced = len(gaps) == len(steps) > 1
    if gaps and len(lines) != nodes and not double_spaced:
        raise table.file.error(
            "this blank line may be a missing reading. Fill it in or remove it, or give the "
            "number of values with --nodes.",
            gaps[0],
        )


def _numbers(table: Table, header: list[str] | None, picked: list[int]) -> Numbers:
    mark = table.decimal_mark(row[i] for row in table.rows for i in picked)
    numbers: list[float | Fraction] = []
    for row, line in zip(table.rows, table.lines):
        for i in picked:
            try:
                numbers.append(parse_number(row[i], mark))
            except NumberError as error:
                if len(picked) == 1:
                    raise table.file.error(str(error), line) from None
                raise table.file.error(
                    f"in column {quoted(header[i]) if header else i + 1}, {error} All vectors must "
                    "have the same length; --column picks the columns to average.",
                    line,
                ) from None
    return collect(numbers, len(table.rows), () if len(picked) == 1 else (len(picked),))
