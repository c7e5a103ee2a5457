"""Finds the column, or the adjacent columns, in which a log of readings has its times."""

import re
from collections.abc import Sequence

from ..text.columns import Column, heading
from ..text.table import Table
from ..text.times import CLOCK, DATE, TIME_HEADING, holds_times, is_steady
from .layouts import Header

ROW_ORDER = "0"  # as --time-column, it says that later rows are later in time
CALENDAR = "year", "month", "day", "hour", "minute"
MAX_COLUMNS = 20  # only this many columns are searched for the time and the sensor

# Under these headings, a column that rises or falls holds times.
_RUNNING_TIME = re.compile(
    r"(sim|rel|relative|run|wall|)time(stamp|s|ms|sec)?|(elapsed|uptime|millis|micros).*"
    r"|ms|tick|year|day|hour|minute|seconds?"
)


def joined_times(columns: Sequence[Column]) -> tuple[list[str], int]:
    """Return the times that begin in the first of these columns, and how many columns they span."""
    first, parts = columns[0], [heading(one.title or "") for one in columns[: len(CALENDAR)]]
    if width := next((k for k in (5, 4, 3) if tuple(parts[:k]) == CALENDAR[:k]), 0):
        rows = zip(*(one.cells for one in columns[:width]))
        return ["{:0>4}-{:0>2}-{:0>2} {:0>2}:{:0>2}".format(*row, 0, 0) for row in rows], width
    if columns[1:] and DATE.fullmatch(first.cells[0]) and CLOCK.fullmatch(columns[1].cells[0]):
        return [f"{date} {clock}" for date, clock in zip(first.cells, columns[1].cells)], 2
    return first.cells, 1


def is_in_row_order(table: Table, header: Header) -> bool:
    return table.file.reading.time_column == ROW_ORDER and ROW_ORDER not in (header or ())


def time_column(table: Table, header: Header, columns: list[Column]) -> Column | None:
    if is_in_row_order(table, header):
        return columns[-1]
    if wanted := table.file.reading.time_column:
        return columns[table.find_column(header, wanted, "--time-column")]
    searched = columns[:MAX_COLUMNS]
    dated = [one for one in searched if DATE.match(one.cells[0])] if columns[1:] else []
    dated += [one for one in searched if joined_times(columns[one.at : one.at + 3])[1] == 3]
    # Of several dates, such as a query's start and a reading's time, prefer one that changes.
    if dated := sorted(dated, key=lambda one: len(set(joined_times(columns[one.at :])[0])) == 1):
        return dated[0]
    first = columns[0]
    # Beside a column of names, times may be the values, as when clocks are averaged.
    running = next(filter(is_running_time, columns[: 1 + first.is_measured]), None)
    running = running if columns[1:] else None
    if len(columns) < 3:
        return running
    titles = {one: heading(one.title) for one in searched if one.title}
    # Under `time`, cells that cannot be read are an error. Under `t`, they are something else.
    headed = [one for one, title in titles.items() if TIME_HEADING.fullmatch(title)]
    headed = [one for one in headed if titles[one] == "time" or holds_times(one.cells)]
    headed.sort(key=lambda one: titles[one] == "t")  # `t` goes last, as it may be a temperature
    stamped = [one for one in searched[:3] if one.is_stamped and (one.rises or not one.at)]
    return next(iter(headed + stamped), first if not header and first.rises else running)


def is_running_time(column: Column) -> bool:
    """Whether the column is headed or spelt like a time, and only rises or only falls."""
    is_clock = column.is_stamped or _RUNNING_TIME.fullmatch(heading(column.title or ""))
    return bool(is_clock) and len(column.cells) > 3 and is_steady(column.cells)
