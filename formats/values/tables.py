"""Reads a table of values, and decides which column holds the names and which the readings."""

import bisect
import re
from array import array
from collections.abc import Iterator, Sequence
from fractions import Fraction
from itertools import chain, pairwise, product

import numpy as np

from ...errors.wording import listed, quoted
from ...protocols.inputs import Numbers
from ...topology.graph import check_size
from ..text.columns import Column, heading
from ..text.files import CODE_PAGES, Choice, File
from ..text.numbers import NumberError, looks_missing, looks_numeric, parse_number
from ..text.table import Table, describe_columns, is_spoilt, leaving_out, read_table
from . import layouts
from .headers import LEADING_NUMBER, YEAR, heads_index, heads_names, take_header
from .log_times import ROW_ORDER, is_running_time
from .logs import last_readings

_MAX_OFFERED = 8  # the most columns of names, and of numbers, that trials consider


def read_value_table(
    file: File, columns: Sequence[str], nodes: Sequence[str] | None, *, only_rows: bool = False
) -> tuple[Numbers, list[str] | None]:
    """Return the values and any names. With `only_rows`, every row is a node, as in positions."""
    table = read_table(file)
    if file.guessed_encoding and nodes:
        table = _in_matching_code_page(file, set(nodes)) or table
    _restore_commented_rows(table, nodes)
    file.form = "a table of values"
    if table.delimiter is None and len(table.rows[0]) != len(table.rows[-1]):
        table.join_dates()  # they were split at spaces, but have one heading
    header = take_header(table, nodes)
    is_recast = False
    for column, text in () if only_rows else file.reading.where:
        table.keep_rows(header, column, text, "--where")
    layouts.drop_totals(table, nodes)
    _note_mixed_units(table, header)
    if not only_rows:
        is_recast, header = _as_plain_table(table, header, nodes, columns)
    check_size(len(table.rows))
    is_bare = max(map(len, table.rows)) == 1  # so it has no names
    known = set(() if is_bare else nodes or map(str, range(len(table.rows))))
    name_column = None if is_recast else table.given_names(header)
    if not is_recast and name_column is None:
        _join_decimal_commas(table, header, known, columns)
    width = max(len(header or ()), max(map(len, table.rows)))
    for row, line in zip(table.rows, table.lines):
        if header and len(row) > len(header):
            raise file.error(
                f"it has {len(row)} cells, but the header has {len(header)}. Give all vectors the "
                "same length, and put quotes around a cell that holds the separator.",
                line,
            )
        if len(row) < width:
            row += [""] * (width - len(row))

    if is_recast and header:  # a reshaped table holds only the names and the values
        name_column = 0 if header[0] == "name" and width > 1 else None
        picked = list(range(name_column is not None, width))
        return _numbers(table, header, picked), _names(table, name_column)
    profile = table.columns(header)
    picked = [table.find_column(header, column, "--column") for column in columns]
    if not only_rows and file.choices is tuple:
        file.choices = lambda: _choices(profile, columns)
    if name_column is None:
        name_column = _name_column(table, header, known, picked, must_differ=only_rows)
        is_counted = picked and len(nodes or ()) == len(table.rows) and not only_rows
        if is_counted and name_column is not None and not (names := profile[name_column]).is_unique:
            is_history = names.is_stamped or (names.is_constant and names.is_worded)
            name_column = None if is_history else name_column
    if not picked:
        picked = _value_columns(table, header, profile, name_column)
        if len(picked) == len(nodes or ()) != len(table.rows) and not only_rows and width > 2:
            raise file.doubt(
                f"it has {len(table.rows):,} rows and {len(picked):,} columns of numbers, for "
                f"{len(picked):,} nodes."
            )
        if len(picked) > 1 and not (nodes or only_rows):
            _refuse_times(file, header, [profile[at] for at in picked])
        if len(picked) > 1 and not only_rows:
            labels = [header[i] if header else str(i + 1) for i in picked]
            file.notice(f"columns {listed(labels)} read as a vector; --column picks among them.")
    if not picked:
        raise file.error("it has names but no values.", table.lines[0])
    file.form += f", with the values in {describe_columns(header, *picked)}"
    if name_column is None:
        _refuse_gaps(table, len(table.rows) if file.reading.where else len(nodes or ()))
    else:
        file.form += f" and the names in {describe_columns(header, name_column)}"
    file.form += leaving_out(header, width, *picked, name_column)
    names = _names(table, name_column)
    return _numbers(table, header, picked), names


def _refuse_times(file: File, header: list[str] | None, values: list[Column]) -> None:
    """Refuse to average a running time, or a year and the month or day after it, as a value."""
    flags = [one.flag for one in values]
    if times := [one for one in values if is_running_time(one)][:1]:
        rests = [[flag for flag in flags if flag != times[0].flag]]
    elif len(values) > 2 and _are_dates(*values[:2]):
        times, rests = values[:2], [flags[k:] for k in range(2, min(len(flags), 7))]
    else:
        return
    choices = [{"--sensor-columns": ",".join(rest)} for rest in rests]
    choices += [{"--column": ",".join(rest)} for rest in (rests[-1], flags)]
    where = describe_columns(header, *(one.at for one in times))
    raise file.doubt(f"there seem to be times, and not values, in {where}.", choices=choices)


def _are_dates(years: Column, parts: Column) -> bool:
    pairs = list(zip(years.cells, parts.cells))
    if not all(YEAR.fullmatch(a) and re.fullmatch(r"[0-3]?\d?\d", b) for a, b in pairs):
        return False
    return len(pairs) > 3 and pairs == sorted(pairs, key=lambda pair: (pair[0], int(pair[1])))


def _note_mixed_units(table: Table, header: list[str] | None) -> None:
    """Warn if a column such as `unit` varies. Which values it belongs to cannot be known."""
    for one in table.columns(header) if header else ():
        is_unit = heading(one.title or "").endswith(("unit", "units"))
        if is_unit and one.is_worded and 1 < len(one.distinct) <= _MAX_OFFERED:
            table.file.notice(
                f"{describe_columns(header, one.at)} holds {listed(sorted(one.distinct))}, and no "
                "unit is converted; --where keeps the rows of one."
            )


def _value_columns(
    table: Table, header: list[str] | None, profile: list[Column], names: int | None
) -> list[int]:
    """Return the columns of values, leaving out names, row ids, and empty or text columns."""
    others = [one for one in profile if one.at != names]
    if len(others) > 1:
        first = others[0]
        is_id = first.at == 0 and (first.is_row_id or (names == 1 and first.counts_rows))
        others = [one for one in others[is_id:] if not one.is_empty] or others
    notes = [
        one
        for one in (others if header and others[1:] else ())
        if not any(map(LEADING_NUMBER.match, one.cells)) or (one.is_stamped and one.is_worded)
    ]
    if 0 < len(notes) < len(others):
        table.file.notice(
            f"left out {listed([one.flag for one in notes])}, which holds no numbers."
        )
        others = [one for one in others if one not in notes]
    return [one.at for one in others]


def _choices(profile: list[Column], wanted: Sequence[str]) -> Iterator[Choice]:
    """Yield options to try: each column of numbers by itself, and the table read as a log."""
    numbers = [one for one in profile if one.is_numeric and not one.is_row_id]
    flags = [",".join(wanted)] if wanted else [one.flag for one in numbers[:_MAX_OFFERED]]
    clocks = [one for one in profile[:2] if one.rises]
    for names in (one for one in profile[:_MAX_OFFERED] if not (one.is_measured or one.is_empty)):
        times = [{"--time-column": one.flag} for one in clocks if one is not names]
        times = times or [{"--time-column": ROW_ORDER}] * names.is_worded
        for time, flag in product([{}] if names.is_unique else times, flags):
            if flag not in (names.flag, *time.values()):
                yield time | {"--name-column": names.flag, "--column": flag}
    if len(profile) > 1 and not wanted:
        yield from ({"--column": flag} for flag in flags)
    if len(sensors := [one.flag for one in numbers if one not in clocks[:1]]) > 1:
        yield {"--sensor-columns": ",".join(wanted or sensors)}


def _as_plain_table(
    table: Table, header: list[str] | None, nodes: Sequence[str] | None, columns: Sequence[str]
) -> tuple[bool, list[str] | None]:
    """Reshape the table to a row for each node. Return whether that was needed, and the header."""
    header = header or layouts.take_numeric_header(table, nodes, columns)
    recast = last_readings(table, header, nodes, columns)
    if not (recast or columns):
        recast = layouts.stand_one_row_up(table, header, nodes)
    if not recast:
        layouts.drop_sum(table, header, nodes, columns)
    return bool(recast), recast or header


def _in_matching_code_page(file: File, nodes: set[str]) -> Table | None:
    """Return the table in the first code page that gives it all the graph's names, or None."""
    for page in CODE_PAGES:
        if file.recode(page):
            table = read_table(file)
            if nodes <= {cell for row in table.rows for cell in row}:
                if page != CODE_PAGES[0]:
                    file.remarks.pop(0)
                    file.notice(f"not UTF-8; read as {page}, in which it has the graph's names.")
                return table
    return None


def _restore_commented_rows(table: Table, nodes: Sequence[str] | None) -> None:
    """Put back the comment lines that begin with a node's name, since a node may be called #1."""
    known = set(nodes or ()) if table.comments else ()
    for line, cells in table.comments.items():
        if cells[0].strip() in known:
            at = bisect.bisect(table.lines, line)
            table.rows.insert(at, [cell.strip() for cell in cells])
            table.lines.insert(at, line)


def _join_decimal_commas(
    table: Table, header: list[str] | None, known: set[str], columns: Sequence[str]
) -> None:
    """Rejoin numbers such as 18,61 that were split at a decimal comma, or refuse if unclear."""
    rows = table.rows
    whole = all(
        re.fullmatch(r"[-+−]?[0-9]+(,[0-9]+([eE][-+]?[0-9]+)?)?", ",".join(row)) for row in rows
    )
    if table.delimiter != "," or not whole or (header and len(header) > 1):
        if header and len(header) == 1 and table.delimiter == ",":
            header.append("value")
        return
    firsts = [row[0] for row in rows]
    if not header and (len(known.intersection(firsts)) * 2 > len(rows) or columns):
        return
    if header or any(len(row) == 1 or re.match("0[0-9]", row[1]) for row in rows):
        table.rows[:] = [[",".join(row)] for row in rows]
        table.file.notice("read as one column with decimal commas.")
    else:
        raise table.file.error(
            f"{quoted(','.join(rows[0]))} could be a decimal number, a vector, or a name that the "
            "graph does not have and its value. Add a header line that names the columns.",
            table.lines[0],
        )


def _name_column(
    table: Table, header: list[str] | None, known: set[str], picked: list[int], *, must_differ: bool
) -> int | None:
    rows = table.rows
    if len(rows[0]) == 1:
        return None
    free = [i for i in range(min(len(rows[0]), 20)) if i not in picked]
    if not free:
        return None
    labelled = [i for i in free if header and heads_names(header[i])]
    index = [0] if header and free[0] == 0 and heads_index(header[0]) else []
    worded = [i for i in free if not any(looks_numeric(row[i]) for row in rows)]
    worded = [i for i in worded if any(not looks_missing(row[i]) for row in rows)]
    unique = [i for i in worded if len(set(table.column(i))) == len(rows)]
    if must_differ and unique:  # prefer columns whose cells all differ, as names must
        labelled, worded = [i for i in labelled if len(set(table.column(i))) == len(rows)], unique
    likely = labelled + worded + index
    # Row numbers always look like generated names, so they count only when nothing else is a name.
    for column in (labelled + worded) or free[:1]:
        if 2 * len(known.intersection(row[column] for row in rows)) > len(rows):
            if header and column not in likely:
                table.file.notice(f"column {quoted(header[column])} read as the nodes' names.")
            return column
    if likely:
        # Of `country, city`, take the unique one. A `name` column wins even if it repeats.
        return (labelled or unique or likely)[0]
    cells = [row[0] for row in rows]
    counting = cells == [str(i + 1) for i in range(len(rows))] and len(rows) > 2
    mixed = not all(looks_numeric(cell) or looks_missing(cell) for cell in cells)
    return 0 if 0 in free and (counting or mixed) else None


def _names(table: Table, column: int | None) -> list[str] | None:
    if column is None:
        return None
    seen: dict[str, int] = {}
    for row, line in zip(table.rows, table.lines):
        name = row[column]
        if not name:
            raise table.file.error("the name is blank. Fill it in, or remove the line.", line)
        if seen.setdefault(name, line) != line:
            raise table.file.error(
                f"node {quoted(name)} is given twice, first on line {seen[name]}. Keep one.",
                line,
            )
    return list(seen)


def _refuse_gaps(table: Table, nodes: int) -> None:
    """Refuse a blank line or #### among unnamed values, since it may be a missing reading."""
    lines = table.lines
    for line, cells in table.comments.items() if len(lines) != nodes else ():
        # A line of #### next to other comments is a divider, not a spreadsheet's error.
        is_alone = table.comments.keys().isdisjoint((line - 1, line + 1))
        if is_alone and is_spoilt("".join(cells).strip()) and lines[0] - 1 <= line <= lines[-1] + 1:
            raise table.file.error(
                "a spreadsheet saves #### for a cell that is too narrow. Widen the column and save "
                "it again, or if this is a comment, remove it.",
                line,
            )
    apart = ((before + 1, after) for before, after in pairwise(lines) if after > before + 1)
    gaps = [line for line, after in apart if not table.comments.keys() >= {*range(line, after)}]
    double_spaced = len(gaps) == len(lines) - 1 > 1
    if gaps and len(lines) != nodes and not double_spaced:
        raise table.file.error(
            "this blank line may be a missing reading. Fill it in or remove it, or give the "
            "number of values with --nodes.",
            gaps[0],
        )


def _numbers(table: Table, header: list[str] | None, picked: list[int]) -> Numbers:
    mark = table.decimal_mark(row[i] for row in table.rows for i in picked)
    numbers, exact = array("d"), dict[int, Fraction]()
    for row, line in zip(table.rows, table.lines):
        for i in picked:
            try:
                number = parse_number(row[i], mark)
            except NumberError as error:
                _offer_other_rows(table, Column(table.rows, i, header), row[i])
                if len(picked) == 1:
                    raise table.file.error(str(error), line) from None
                raise table.file.error(
                    f"in column {quoted(header[i]) if header else i + 1}, {error} All vectors must "
                    "have the same length.",
                    line,
                ) from None
            if type(number) is Fraction:
                exact[len(numbers)] = number
            numbers.append(float(number))
    shape = () if len(picked) == 1 else (len(picked),)
    return Numbers(np.array(numbers).reshape(len(table.rows), -1), shape, exact)


def _offer_other_rows(table: Table, column: Column, cell: str) -> None:
    """Add a trial of --where that leaves out the rows with this cell, which is not a number."""
    if column.title and not column.flag.isdecimal():  # a log's column numbers have changed by now
        others = table.file.choices
        table.file.choices = lambda: chain([{"--where": f"{column.flag}!={cell}"}], others())
