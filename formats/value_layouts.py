"""Tables of values that are not simply a row for each node: logs, one long row, rows that are none.

Each function turns such a table into the plain one, or refuses it where two readings remain.
"""

import contextlib
import re
from collections.abc import Sequence

from ..errors.wording import counted, quoted
from ..topology.names import natural_order
from .numbers import NumberError, exact_number, looks_missing, looks_numeric
from .table import TOTAL, Table, describe_columns, heading
from .times import TIME_HEADING, Time, holds_times, parse_time, rises
from .value_headers import heads_names

Header = list[str] | None
Nodes = Sequence[str] | None

_PLAIN = (["time"], ["date"], ["timestamp"], ["datetime"])
_YEAR = re.compile(r"(19|20)\d\d")


def take_numeric_header(table: Table, nodes: Nodes, columns: Sequence[str]) -> Header:
    """Years above other numbers, or the 0 that pandas puts above a column of floats."""
    (first, *rest), line = table.rows, table.lines[0]
    at = int(len(first) > 1 and not looks_numeric(first[0]))
    below = [cell for row in rest for cell in row[at:]]
    are_years = all(map(_YEAR.fullmatch, first[at:])) and not any(
        re.match(r"[12]\d{3}\b", c) for c in below
    )
    one_too_many = len(rest) == len(nodes or ())
    is_zero = first == ["0"] and (one_too_many or all("." in cell for cell in below))
    is_stranger = at and one_too_many and {row[0] for row in rest} == set(nodes or ())
    if len(rest) < 2 - one_too_many or not (
        are_years or is_zero or (is_stranger and _YEAR.match(first[at]))
    ):
        return None
    if len(table.rows) == len(nodes or ()) or (at and first[0] in (nodes or ())):
        return None
    if one_too_many or len(first) > at + 1 or any(column in first for column in columns):
        table.skip_titles(1)
        return first
    raise table.file.error(
        f"{quoted(first[at])} is a heading or a value. Give the number of values with --nodes, or "
        "put a word above the column.",
        line,
    )


def drop_totals(table: Table, nodes: Nodes, *, by_sum: bool) -> None:
    """Rows at the end that are called Total or the like, or if `by_sum` add up the rest."""
    rows, known = table.rows, set(nodes or ())
    while len(rows) > 2 and known.isdisjoint(rows[-1][:1] if len(rows[-1]) > 1 else ()):
        is_called = any(map(TOTAL.fullmatch, rows[-1][:2]))
        if not is_called and (len(rows) == len(known) or not (by_sum and _is_sum(table))):
            return
        if not (is_called or len(rows) == len(known) + 1):
            raise table.file.error(
                "this row is the sum of the others, so it is a total or a value. Remove it, or "
                "give the number of values with --nodes.",
                table.lines[-1],
            )
        table.file.notice(
            f"line {table.lines.pop()} taken for a total: {quoted(' '.join(rows.pop()))}."
        )


def _is_sum(table: Table) -> bool:
    """Of its last column. Among a few small whole numbers, that would be chance."""
    cells = table.column(len(table.rows[-1]) - 1)
    with contextlib.suppress(NumberError):
        mark = "," if any("," in cell for cell in cells) else "."
        last = exact_number(cells[-1], mark)
        rough = sum(float(exact_number(cell, mark)) for cell in cells[:-1] if len(cells) < 10_000)
        is_telling = len(cells) > 3 and len(set(cells)) > 3 and (abs(last) >= 50 or last % 1 != 0)
        return is_telling and abs(rough - last) <= 1e-9 * abs(last)
    return False


def stand_one_row_up(table: Table, header: Header, nodes: Nodes) -> bool:
    """One row of numbers is a value for each node, unless there is only one node."""
    if len(table.rows) != 1 or len(nodes or "..") == 1:
        return False
    cells = table.rows[0]
    at = int(not looks_numeric(cells[0]))  # a label such as `temperature`
    # Alone, 18,61 is as likely one number.
    if len(cells) - at < (2 if nodes or header or table.delimiter != "," else 3):
        return False
    names = (header or [])[at:]
    _set_rows(table, names if len(names) == len(cells) - at else [], cells[at:], nodes)
    table.file.form = "one row of values"
    return True


def last_readings(
    table: Table, header: Header, nodes: Nodes, columns: Sequence[str]
) -> tuple[bool, Header]:
    """Reduce a log to each sensor's last reading. Returns whether it is one, and the new header."""
    wanted, width = table.file.reading.time_column, len(header or table.rows[-1])
    names = [heading(cell) for cell in header or ()]
    if wanted:
        when = table.find_column(header, wanted, "--time-column")
    else:
        timed = [i for i, name in enumerate(names) if TIME_HEADING.fullmatch(name)]
        timed = timed if header else [0] * rises(table.column(0))
        # Under a plain heading, times that cannot be read are an error in a log.
        timed = [i for i in timed if holds_times(table.column(i)) or names[i : i + 1] in _PLAIN]
        if width < 3 or len(table.rows) < 2 or not timed:
            return False, header
        when = min(timed, key=lambda i: names[i : i + 1] == ["t"])  # t may be a temperature
    others = [i for i in range(width) if i != when and (not header or header[i])]
    known = set(nodes or ())
    labelled = [i for i in others if header and heads_names(header[i])]
    worded = [
        i
        for i in others[:20]
        if not any(looks_numeric(c) or looks_missing(c) for c in table.column(i))
    ]
    matching = [i for i in others[:1] if set(table.column(i)) == known and len(others) > 1]
    if sensor := next(iter([[i] for i in labelled + worded + matching]), None):
        cells = table.column(sensor[0])
        values = [i for i in others if i not in (*sensor, *worded)]
        is_clear = (
            wanted or len(set(cells)) < len(cells) or names[when : when + 1] not in ([], ["t"])
        )
        is_once = len(set(cells)) == len(cells)  # then the time is only a column to leave out
        if not (is_clear and values) or (is_once and columns):
            return False, header
        rising = range(len(cells)) if is_once else _in_time_order(table, when)
        latest = {cells[at]: at for at in rising}
        order = [latest[name] for name in natural_order(latest)]
        keeps_names = not known.isdisjoint(latest) or len(known) not in (0, len(latest))
        if is_once:
            order, keeps_names = sorted(order), True
        kept = sensor * keeps_names + values
        table.rows[:] = [[(table.rows[at] + [""] * width)[i] for i in kept] for at in order]
        table.lines[:] = [table.lines[at] for at in order]
        new = ["name"] * keeps_names + [header[i] if header else f"column {i + 1}" for i in values]
    else:
        sensors = [header[i] for i in others] if header else []
        is_named = 2 * len(known.intersection(sensors)) > len(sensors)
        fits = len(known) in (0, len(sensors)) and names[when : when + 1] != ["t"]
        if not sensors or columns or not (wanted or is_named or fits):
            return False, header
        order = _in_time_order(table, when)[::-1]
        series = (table.column(i) for i in others)
        last = [
            next((cells[at] for at in order if not looks_missing(cells[at])), "")
            for cells in series
        ]
        table.lines[:] = [table.lines[order[0]]]
        _set_rows(table, sensors, last, nodes)
        new = ["name", "value"][-len(table.rows[0]) :]
    table.file.form = f"a log with the time in {describe_columns(header, when)}"
    table.file.notice(
        f"a log, so the last reading of each of {counted(len(table.rows), 'sensor')} is used."
    )
    return True, new


def _in_time_order(table: Table, when: int) -> list[int]:
    cells, times = table.column(when), list[Time]()
    mark = table.decimal_mark(cells)
    for cell, line in zip(cells, table.lines):
        if (time := parse_time(cell, mark)) is None:
            raise table.file.error(f"{quoted(cell)} is not a time in seconds or in ISO form.", line)
        times.append(time)
    return sorted(range(len(times)), key=times.__getitem__)


def _set_rows(table: Table, names: Sequence[str], cells: Sequence[str], nodes: Nodes) -> None:
    """Headings that are not the graph's names leave the values in their order."""
    is_named = not set(nodes or ()).isdisjoint(names) or (names and nodes and nodes[0] != "0")
    table.rows[:] = (
        [[name, cell] for name, cell in zip(names, cells)] if is_named else [[c] for c in cells]
    )
    table.lines[:] = table.lines[:1] * len(cells)
