"""Splits a file's text into rows of cells, and works out what separates them."""

import bisect
import csv
import re
from array import array
from collections import deque
from collections.abc import Iterable, Iterator, MutableSequence, Sequence
from dataclasses import dataclass

from ...errors.wording import listed, quoted
from ...protocols.arrays import MAX_DIMENSION
from ...topology.graph import MAX_LINKS
from .columns import Column, heading
from .files import File, split_lines
from .numbers import decimal_mark, looks_grouped, looks_numeric
from .times import join_date_and_clock

_COMMENT = re.compile(r"\s[#%](?:\s.*)?$|\s#.*$")
_QUOTED = re.compile(r'"[^"]*"')
_WORD = re.compile(r'"([^"]*)"|(\S+)')
_SPACED_DECIMAL_COMMAS = re.compile(r"[^\s,]+(,\d+)?(\s+[^\s,]+(,\d+)?)+")
# This matches a spreadsheet's errors, such as #N/A, or the #### of a cell that is too narrow.
_SPREADSHEET_ERROR = re.compile(r"#(N/[A-Z]\b|NV\b|Н/Д|[¡¿]?[^\W\da-z]{3,9}(/0)?[!?]|#{2,}[,;\t|])")
# This matches the line under a table's header in Markdown, and in what databases print.
_RULE = re.compile(r"[-=+|: \t]*")
_OPEN_CELL = re.compile(r'(^|[,;\t|]) ?"[^"]*(""[^"]*)*$')
_MATLAB_ROW = re.compile(r"[-+\d./e ,\t]+;?\s*")
_KEYED = re.compile(r"([^\W\d][\w.]*) ?[=] ?(.*)")
_SAMPLE_LINES, _MAX_CELL_LINES, _MAX_SHARED_CELLS = 200, 50, 2**20
TOTAL = re.compile(
    r"(?i)((grand|sub) ?)?(totals?|sum|mean|average|avg|(?-i:All)|overall"
    r"|summe|gesamt|somme|suma|totale|итого|合计|合計):?"
)
_UNIT = re.compile(
    r"\[.*\]|\([^,]*\)|[-–—/%°]|°[CF]|(?i:units?|id|name|text|deg\w*|sec(onds?)?)"
    r"|[kMmµ]?(m[23²³]?|s|l|W|Wh|V|A|Hz|g|Pa|bps)(/[a-z]+)?|dBm?|hPa|K|ppm"
    r"|p\.?u\.?|[oO]hms?|[kM]VAr?"
)


@dataclass
class Table:
    """Holds a file's non-empty rows of trimmed cells, and their line numbers, for a reader."""

    file: File
    rows: list[list[str]]
    lines: MutableSequence[int]
    delimiter: str | None  # None for white space
    # Comment lines are kept, split like rows, in case one is a node whose name begins with #.
    comments: dict[int, list[str]]
    quantities: Sequence[str] = ()  # a second row of headings, which says what each column measures

    def skip(self, count: int) -> None:
        del self.rows[:count], self.lines[:count]

    def column(self, at: int) -> list[str]:
        return [row[at] if at < len(row) else "" for row in self.rows]

    def columns(self, header: Sequence[str] | None) -> list[Column]:
        width = max(len(header or ()), max(map(len, self.rows), default=0))
        return [Column(self.rows, at, header) for at in range(width)]

    def keep_rows(self, header: Sequence[str] | None, column: str, text: str, flag: str) -> None:
        """Keep the rows that have this text in that column, or after `C!=` all the others."""
        is_negated = column.endswith("!") and column not in (header or ())
        cells = self.column(self.find_column(header, column[: -1 if is_negated else None], flag))
        if not (kept := [at for at, cell in enumerate(cells) if (cell == text) != is_negated]):
            which, held = (
                "every" if is_negated else "no",
                listed([*dict.fromkeys(cells)]) or "nothing",
            )
            raise self.file.error(
                f"{which} row has {quoted(text)} for {flag}. That column holds {held}."
            )
        self.file.notice(f"kept the {len(kept):,} of {len(cells):,} rows that {flag} picks.")
        self.rows, self.lines = [self.rows[i] for i in kept], [self.lines[i] for i in kept]

    def find_column(self, header: Sequence[str] | None, column: str, flag: str) -> int:
        """Return the index of the column that the user gave by heading, or by number from 1."""
        self.file.reading.applied.add(flag)
        for same in (str, heading):
            found = [i for i, cell in enumerate(header or ()) if same(cell) == same(column)]
            if len(found) == 1:
                return found[0]
        width = max([len(header or ()), *map(len, self.rows)])
        if column.isdecimal() and len(column) < 10 and 1 <= int(column) <= width:
            return int(column) - 1
        choice = f"one of {listed(header, 20)}, or " if header else ""
        raise self.file.error(
            f"it has no single column {quoted(column)}. {flag} takes {choice}a number, "
            f"1 to {width}."
        )

    def given_names(self, header: Sequence[str] | None) -> int | None:
        """Return the index of --name-column, or None if it is unset or meant for another file."""
        wanted = self.file.reading.name_column or ""
        is_here = wanted.isdecimal() or heading(wanted) in map(heading, header or ())
        if not wanted or (self.file.reading.has_two_tables and not is_here):
            return None
        return self.find_column(header, wanted, "--name-column")

    def take_header(self, at: int) -> list[str]:
        """Remove the header at this row, its titles, repeats and units, and return the header."""
        header = self.rows[at]
        self.skip_titles(at)
        self.lines = array("q", (line for row, line in zip(self.rows, self.lines) if row != header))
        self.rows = [row for row in self.rows if row != header]
        # R numbers its rows in a first column that has no heading.
        numbered = enumerate(self.rows, 1)
        has_row_names = all(len(row) == len(header) + 1 and row[0] == str(n) for n, row in numbered)
        header = ["", *header] if has_row_names and self.rows else header
        self.skip_units()
        return header

    def skip_units(self) -> None:
        """Remove a first row that holds units, such as `-, -, kV`."""
        cells = [cell for cell in self.rows[0] if cell] if len(self.rows) > 1 else []
        if are_units(cells) and not set(cells) & {cell for row in self.rows[1:] for cell in row}:
            is_plain = len(cells) == len(self.rows[0]) and all(map(str.isalpha, cells))
            # A node may be called m or s, so letters alone need numbers below them.
            if not is_plain or all(map(looks_numeric, self.rows[1][-1:])):
                self.file.notice(f"line {self.lines[0]} taken for a row of units.")
                self.skip(1)

    def join_dates(self, header: list[str] | None = None) -> None:
        """Merge each date with the clock after it. Under two headings, a blank fills the gap."""
        for row in self.rows:
            is_headed = header and len(header) == len(row)
            while clock := join_date_and_clock(row):
                if header and is_headed:
                    row.insert(clock, "")
                    header[clock] = ""

    def decimal_mark(self, cells: Iterable[str]) -> str:
        """Return the decimal mark of these cells, or "" if their commas are ambiguous."""
        cells = list(cells)
        mark = decimal_mark(cells, self.delimiter)
        if mark == "." and self.delimiter == ";":
            pointed = [cell for cell in cells if "." in cell]
            if pointed and all(map(looks_grouped, pointed)):
                if len(pointed) < len(cells):
                    raise self.file.error(
                        f"the point in {pointed[0]} could mark decimals or thousands. Remove "
                        "thousands separators, or give every number its decimals."
                    )
                self.file.notice(f"the point in {pointed[0]} is read as a decimal point.")
        return mark

    def skip_titles(self, count: int) -> None:
        if count:
            lines = "line" if count == 1 else f"lines {self.lines[0]} to"
            self.file.notice(f"{lines} {self.lines[count - 1]} taken for a title or header.")
            self.skip(count)


def read_table(file: File) -> Table:
    """Split the file into a table. The limit on rows is checked before any line is split."""
    text, comments = _without_breaks_in_cells(file.text), dict[int, str]()
    if text.count("\n") > MAX_LINKS and count_rows(text) > MAX_LINKS + _SAMPLE_LINES:
        raise file.error(f"it is past the limit of {MAX_LINKS:,} rows. Give a part of it.")
    found = re.search(r'(?m)^"?sep=(.)"?[,;]*$', file.head.partition("\n")[0])
    declared = found[1] if found else "\t" if file.sheet else None
    tail = text if len(text) < 2**20 else text[text.rfind("\n", 0, -(2**20)) + 1 :]
    sample = [line for _, line in deque(_data_lines(tail, {}), max(_SAMPLE_LINES, 2**11))]
    if (given := file.reading.separator) and any(given in line for line in sample[-1:]):
        declared = declared or given
    is_matlab = not declared and _are_matlab_rows(sample)
    delimiter = None if is_matlab else declared or _delimiter(sample[-_SAMPLE_LINES:])
    # Equal cells share one string, since most names stand in many rows.
    rows, lines, shared = list[list[str]](), array("q"), dict[str, str]()
    for number, line in _data_lines(text, comments):
        row = _split(file, re.sub("[;,]", " ", line) if is_matlab else line, number, delimiter)
        if row and not row[0].startswith("# "):  # a comment that a spreadsheet put in quotes
            if len(shared) > _MAX_SHARED_CELLS:
                shared.clear()
            rows.append([*map(shared.setdefault, row, row)][:])  # slicing frees spare capacity
            lines.append(number)
    if not any(map(any, rows)):
        raise file.error("it holds no data.")
    if any("" in row for row in rows):
        used = sorted({at for row in rows for at, cell in enumerate(row) if cell})
        for row in rows if used[-1] >= len(used) else ():
            row[:] = [row[at] for at in used[: bisect.bisect_left(used, len(row))]] or [""]
    split = {number: text.split(delimiter) for number, text in comments.items()}
    return _with_keys_as_header(Table(file, rows, lines, delimiter, split))


def count_rows(text: str) -> int:
    """Count the lines that are neither blank nor comments, without splitting them."""
    return text.count("\n") + 1 - sum(1 for _ in re.finditer(r"(?m)^[ \t]*(?:[#%]|//|$)", text))


def _data_lines(text: str, comments: dict[int, str]) -> Iterator[tuple[int, str]]:
    """Yield each line of data with its number, and collect the comment lines in `comments`."""
    count = 0
    for number, line in enumerate(split_lines(text), 1):
        start = line.lstrip()
        if not start or ("---" in start and _RULE.fullmatch(start) and (count < 3 or "+" in start)):
            continue
        if start.startswith(("#", "%", "//")) and not _SPREADSHEET_ERROR.match(start):
            comments[number] = start
        elif count or not re.fullmatch(r'"?sep=."?[,;]*', line):
            if ("#" in line or "%" in line) and '"' not in line:
                line = _without_comment(line)
            count += 1
            # networkx puts a link's attributes in braces.
            yield number, line.partition(" {")[0] if line.endswith("}") else line


def _with_keys_as_header(table: Table) -> Table:
    """If rows hold cells such as `from=a to=b`, turn the keys into a header above the values."""
    if not all(sum(map(bool, map(_KEYED.fullmatch, row))) > 1 for row in table.rows):
        return table
    keys, rows = dict[str, None](), list[dict[str, str]]()
    for row in table.rows:
        pairs = (_KEYED.fullmatch(cell) or (cell, f"#{at}", cell) for at, cell in enumerate(row))
        rows.append({pair[1]: pair[2] for pair in pairs})
        keys |= dict.fromkeys(rows[-1])
    if len(keys) > _MAX_CELL_LINES:
        return table
    header = [f"column {at}" if key[0] == "#" else key for at, key in enumerate(keys, 1)]
    table.rows = [header, *([row.get(key, "") for key in keys] for row in rows)]
    table.lines.insert(0, table.lines[0])
    return table


def _are_matlab_rows(lines: list[str]) -> bool:
    """Whether the lines are a square of numbers with a semicolon in each row but the last."""
    size = len(lines)
    rows = (_MATLAB_ROW.fullmatch(line) and re.findall(r"[^\s,;]+", line) for line in lines)
    is_square = size > 1 and all(row and len(row) == size for row in rows)
    return (
        is_square and all(";" in line for line in lines[:-1]) and (size > 2 or "," not in lines[0])
    )


def _without_breaks_in_cells(text: str) -> str:
    """Join the lines of a quoted cell with spaces, and add blank lines to keep the numbering."""
    if '"' not in text or not any(line.count('"') % 2 for line in split_lines(text)):
        return text
    for at, line in enumerate(lines := text.split("\n")):
        if line.count('"') % 2 and _OPEN_CELL.search(line) and not line.startswith(("#", "%")):
            ahead = lines[at + 1 : at + _MAX_CELL_LINES]
            if more := next((k for k, other in enumerate(ahead, 1) if other.count('"') % 2), 0):
                lines[at : at + more + 1] = [" ".join((line, *ahead[:more])), *[""] * more]
    return "\n".join(lines)


def _without_comment(line: str) -> str:
    """`a b # why` loses its comment, but `Room #2,20.5` and `a,20 %` are left alone."""
    found = _COMMENT.search(line)
    if not found:
        return line
    spaced = found[0][2:3].isspace()
    return line[: found.start()] if spaced or not re.search("[,;\t]", line) else line


def _delimiter(lines: list[str]) -> str | None:
    """Return the first of tab, semicolon, bar and comma in half of the lines or in the last."""
    sample = [_QUOTED.sub("x", line) for line in lines]
    for mark in "\t;|,":
        marked = [line.strip() for line in sample if mark in line.strip(" \t")]
        if 2 * len(marked) >= len(sample) > 0 or (marked and mark in sample[-1].strip()):
            spaced = mark == "," and all(map(_SPACED_DECIMAL_COMMAS.fullmatch, marked))
            # `a 1,5` is a name and a decimal comma; `Room 1,5` with a header `name,value` is not.
            if spaced and not re.fullmatch(r"[^\d]*,[^\d]*", lines[0]) and _has_decimals(marked):
                return None
            return mark
    return None


def _has_decimals(lines: list[str]) -> bool:
    return all(re.search(r"\s[-+−]?\d+,\d+(\s|$)", line) for line in lines)


def _split(file: File, line: str, number: int, delimiter: str | None) -> list[str]:
    if len(line) > 2 * MAX_DIMENSION and line.count(delimiter or " ") > MAX_DIMENSION + 1:
        raise file.error(f"this line is past the limit of {MAX_DIMENSION:,} cells.", number)
    if delimiter is None:
        if '"' in line:
            return [(inside or word).strip() for inside, word in _WORD.findall(line)]
        return line.split() if line.strip(",; \t") else []
    cells = line.split(delimiter)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise file.error(f"cannot split this line: {error}.", number) from None
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def are_units(row: list[str]) -> bool:
    return any(row) and all(_UNIT.fullmatch(cell) for cell in row if cell)


def is_spoilt(cell: str) -> bool:
    """Whether a spreadsheet has put its own error, such as #REF!, in place of the content."""
    return cell.startswith("#") and bool(
        _SPREADSHEET_ERROR.fullmatch(cell) or set(cell[1:]) == {"#"}
    )


def describe_columns(header: Sequence[str] | None, *columns: int) -> str:
    named = (
        quoted(header[i]) if header and i < len(header) and header[i] else str(i + 1)
        for i in columns
    )
    return f"column{'s' * (len(columns) > 1)} {listed(list(named))}"


def leaving_out(header: Sequence[str] | None, width: int, *used: int | None) -> str:
    """Return a phrase for the "read as" notice that lists the unused columns, or "" if none."""
    others = [i for i in range(width) if i not in used]
    return f", leaving out {describe_columns(header, *others)}" if others else ""
