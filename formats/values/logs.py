"""A log of readings over time, reduced to each sensor's last one."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors.wording import counted, quoted
from ...topology.names import natural_order
from ..text.numbers import looks_missing, looks_numeric
from ..text.table import Table, describe_columns, heading
from ..text.times import (
    CLOCK,
    DATE,
    TIME_HEADING,
    Time,
    holds_times,
    order_of_local_dates,
    parse_time,
    rises,
)
from .headers import heads_index, heads_names
from .layouts import Header, Nodes, set_rows, uses_names

_UNIX_TIME = re.compile(r"1\d{9}(\d{3})*(\.\d+)?")
_COUNTER = re.compile(r"(entry|record|sample|reading)(id|no|number)|seq|sequence|record")
_REMARK = re.compile(
    r"stat(us|e)|flag|quality|note|remark|comment|level|mode|location|room|day|time"
)
_DEVICE = re.compile("device|sensor|mote|node")
_QUANTITY = re.compile(r"type|kind|unit|quantity|metric|measure|param|variable|field|channel")
_MAX_COLUMNS = 20  # that are searched for the time and the sensor


@dataclass(frozen=True)
class _Log:
    """A table with a column of times, which may still turn out to have a row for each node."""

    table: Table
    header: Header
    times: list[str]
    worded: list[int]  # the other columns, by what they hold
    numeric: list[int]
    # Any other numbers under `time` or `seconds` may be readings themselves.
    is_stamped: bool
    starts_with_time: bool

    @staticmethod
    def of(table: Table, header: Header, when: int) -> "_Log":
        times, clocks = table.column(when), table.column(when + 1)
        others = [i for i in range(len(header or table.rows[-1])) if i != when]
        others = [i for i in others if not (header and _counts_rows(header[i]))]
        if DATE.fullmatch(times[0]) and CLOCK.fullmatch(clocks[0]):
            times = [f"{date} {clock}" for date, clock in zip(times, clocks)]
            others = [i for i in others if i != when + 1]
        worded = [i for i in others[:_MAX_COLUMNS] if _is_worded(table.column(i))]
        numeric = [i for i in others if i not in worded]
        titles = [heading(cell) for cell in header or ()]
        is_called = "timestamp" in titles or titles[when + 1 :] in (["value"], ["reading"])
        is_stamped = bool(table.file.reading.time_column) or _is_stamp(times[0])
        is_plain = is_stamped or (header is not None and header[when].lower() != "t")
        is_first = is_plain and when < min(others, default=0)
        return _Log(table, header, times, worded, numeric, is_stamped or is_called, is_first)

    def label(self, column: int) -> str:
        return self.header[column] if self.header else f"column {column + 1}"

    def readings(self, sensor: int) -> list[int]:
        return [i for i in self.numeric if i != sensor and not heads_names(self.label(i))]

    def is_headed_by(self, nodes: set[str]) -> bool:
        return 2 * len(nodes.intersection(map(self.label, self.numeric))) > len(self.numeric) > 1


def last_readings(table: Table, header: Header, nodes: Nodes, columns: Sequence[str]) -> Header:
    """If the table is a log, reduce it to a row for each sensor and return its new header."""
    when, known = _time_column(table, header), set(nodes or ())
    if when is None or (not header and set(table.column(when)) == known):
        return None
    if header and max(map(len, table.rows)) > len(header):
        return None  # and that row is refused by its line
    log = _Log.of(table, header, when)
    sensor = _sensor_column(log, known)
    if sensor is None or (log.is_headed_by(known) and set(table.column(sensor)) != known):
        new = _last_of_each_column(log, nodes, columns)
        rest = f" and the sensors' values in {describe_columns(header, *log.numeric)}"
    else:
        values = [table.find_column(header, column, "--column") for column in columns]
        new = _last_row_of_each_sensor(log, sensor, nodes, values)
        rest = (
            f", the sensor in {describe_columns(header, sensor)} and its value in "
            f"{describe_columns(header, *(values or log.readings(sensor)))}"
        )
    if new is None:
        return None
    table.file.form = f"a log with the time in {describe_columns(header, when)}{rest}"
    table.file.notice(
        f"a log, so the last reading of each of {counted(len(table.rows), 'sensor')} is used."
    )
    return new


def _last_row_of_each_sensor(log: _Log, sensor: int, nodes: Nodes, picked: list[int]) -> Header:
    table, names, values = log.table, log.table.column(sensor), log.readings(sensor)
    repeats = len(set(names)) < len(names)
    is_timed = (log.is_stamped or log.starts_with_time) and not picked
    if not values or not (repeats or is_timed):
        return None
    is_remark = sensor > values[-1] and not heads_names(log.label(sensor))
    if is_remark and picked and set(names).isdisjoint(nodes or ()):  # as in date, temperature, sky
        return None
    _refuse_mixed_quantities(log, names, sensor, (picked or values)[0])
    order = _in_time_order(table, log.times) if repeats else range(len(names))
    latest = {names[at]: at for at in order}
    rows = [latest[name] for name in natural_order(latest)]
    named, values = [sensor] * uses_names(latest, nodes), picked or values
    cells = [table.column(i) for i in named + values]
    table.rows[:] = [[column[at] for column in cells] for at in rows]
    table.lines[:] = [table.lines[at] for at in rows]
    return ["name"] * len(named) + [*map(log.label, values)]


def _last_of_each_column(log: _Log, nodes: Nodes, columns: Sequence[str]) -> Header:
    table, times, known = log.table, log.times, set(nodes or ())
    is_asked = bool(table.file.reading.time_column)
    if is_asked and columns:
        raise table.file.error("this log has a column for each sensor. Leave --column out.")
    is_steady = len(times) == 1 or rises(times) or rises(times[::-1])
    fits = len(known) in (0, len(log.numeric)) and len(known) != len(times)
    is_evident = log.starts_with_time and (log.is_stamped or (is_steady and fits))
    if columns or not log.numeric or not (is_asked or is_evident or log.is_headed_by(known)):
        return None
    order = _in_time_order(table, times)[::-1]
    last = [
        next((cells[at] for at in order if not looks_missing(cells[at])), "")
        for cells in map(table.column, log.numeric)
    ]
    table.lines[:] = [table.lines[order[0]]]
    return set_rows(table, [*map(log.label, log.numeric)] if log.header else [], last, nodes)


def _counts_rows(title: str) -> bool:
    return heads_index(title) or bool(_COUNTER.fullmatch(heading(title)))


def _is_stamp(cell: str) -> bool:
    return bool(DATE.match(cell) or CLOCK.fullmatch(cell) or _UNIX_TIME.fullmatch(cell))


def _is_worded(cells: list[str]) -> bool:
    has_words = not all(map(looks_missing, cells))
    return has_words and not any(map(looks_numeric, cells))


def _time_column(table: Table, header: Header) -> int | None:
    if wanted := table.file.reading.time_column:
        return table.find_column(header, wanted, "--time-column")
    if len(header or table.rows[-1]) < 3:
        return None
    names = [heading(cell) for cell in header or ()][:_MAX_COLUMNS]
    dated = [i for i, cell in enumerate(table.rows[0][:_MAX_COLUMNS]) if DATE.match(cell)]
    headed = [i for i, name in enumerate(names) if TIME_HEADING.fullmatch(name)]
    # Under `time`, cells that cannot be read are an error. Under `t`, they are something else.
    headed = [i for i in headed if names[i] == "time" or holds_times(table.column(i))]
    headed.sort(key=lambda i: names[i] == "t")  # which may be a temperature
    rising = [0] if not header and rises(table.column(0)) else []
    return next(iter(dated + headed + rising), None)


def _sensor_column(log: _Log, known: set[str]) -> int | None:
    """The column that says whose reading a row is. None if there is a column for each sensor."""
    table, header, times, worded = log.table, log.header, log.times, log.worded
    if (given := table.given_names(header)) is not None:
        return given
    may_be_numbered = len(log.numeric) > 1 and (header or log.is_stamped or known)
    numbered = log.numeric[:2] if may_be_numbered else []
    labelled = [i for i, cell in enumerate((header or ())[:_MAX_COLUMNS]) if heads_names(cell)]
    found = {i: set(table.column(i)) for i in labelled + worded + numbered}

    def names_sensors(i: int) -> bool:
        if i in labelled or (found[i] == known and (i in worded or len(known) < len(times))):
            return True
        if i in worded:
            return len(found[i]) > 1
        # Whole numbers that come round again, once at each time.
        pairs = set(zip(times, table.column(i)))
        repeats = max(len(found[i]), len(set(times))) < len(times) == len(pairs)
        is_log = repeats and len(times) != len(known) and log.starts_with_time and rises(times)
        return is_log and all(map(str.isdecimal, found[i]))

    def likelihood(i: int) -> tuple[bool, bool, bool, bool, int]:
        is_labelled, repeats = i in labelled, 1 < len(found[i]) < len(times)
        return found[i] == known, is_labelled and repeats, is_labelled, i in worded, -i

    best = max(filter(names_sensors, found), key=likelihood, default=None)
    if best is not None and heading(log.label(best)) == "id" and found[best] != known:
        for i in labelled:
            if len(found[i]) == 1 < len(set(times)) and _DEVICE.match(heading(log.label(i))):
                raise table.file.error(
                    f"its rows could be nodes, or the log of one {quoted(log.label(i))}. Say which "
                    "column names the sensors with --name-column."
                )
    return best


def _refuse_mixed_quantities(log: _Log, names: list[str], sensor: int, first_value: int) -> None:
    """A word that differs between one sensor's rows may say what each measures.

    It is taken for a remark only if it follows the value or is headed like one, and does not tell
    two rows of one moment apart.
    """
    moments = list(zip(names, log.times))
    for i in log.worded:
        cells, title = log.table.column(i), heading(log.label(i))
        is_remark = _REMARK.search(title) or (i > first_value and not _QUANTITY.search(title))
        keys = moments if is_remark else names
        first = dict(zip(keys[::-1], cells[::-1]))
        odd = next((at for at, key in enumerate(keys) if first[key] != cells[at]), None)
        if odd is not None and i != sensor:
            column = log.label(i) if log.header else i + 1
            raise log.table.file.error(
                f"sensor {quoted(names[odd])} has several readings, told apart by "
                f"{describe_columns(log.header, i)}. To keep the rows of one quantity, give "
                f"--where {quoted(f'{column}={cells[odd]}', 130)}. If that column names the "
                "sensors, give --name-column.",
                log.table.lines[odd],
            )


def _in_time_order(table: Table, cells: list[str]) -> list[int]:
    if all(map(CLOCK.fullmatch, cells)) and rises([cell.zfill(8) for cell in cells]):
        return list(range(len(cells)))  # a clock that fell would need its date
    if order := order_of_local_dates(cells):
        return order
    times: list[Time] = []
    mark = table.decimal_mark(cells)
    for cell, line in zip(cells, table.lines):
        if (time := parse_time(cell, mark)) is None:
            raise table.file.error(f"{quoted(cell)} is not a time in seconds or in ISO form.", line)
        times.append(time)
    return sorted(range(len(times)), key=times.__getitem__)
