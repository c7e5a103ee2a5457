"""Recognises a log of readings over time, and reduces it to each sensor's last reading.

A long log has a row for each reading, and a column that names the sensor. A wide one has a column
for each sensor. A time or a row's id is never a node, unless --name-column says so.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import chain, product
from operator import ne

from ...errors.wording import counted, quoted
from ...topology.names import natural_order
from ..text.columns import Column, heading
from ..text.files import Choice
from ..text.numbers import looks_missing
from ..text.table import Table, describe_columns, leaving_out
from ..text.times import DATE, in_time_order, is_steady, rises
from .headers import heads_names, heads_places
from .layouts import Header, Nodes, set_rows, uses_names
from .log_times import CALENDAR, MAX_COLUMNS, is_in_row_order, joined_times, time_column

# Numbers under these headings say where or when a reading was taken.
_CONTEXT = re.compile(rf"lat(itude)?|lon(gitude)?|lng|elevation|table|{'|'.join(CALENDAR)}")
_REMARK = re.compile(r"stat(us|e)|flag|quality|note|remark|comment|level|mode|day|time|week")
_DEVICE = re.compile("device|sensor|mote|node")
_QUANTITY = re.compile(r"type|kind|unit|quantity|metric|measure|param|variable|field|channel")
_MEASURE = re.compile(
    r"(?i)(?<![a-z])(?:(?P<heat>temp(erature)?)|(?P<damp>rh|hum(id|idity)?)|(?P<light>lux|light)"
    r"|(?P<air>press(ure)?)|(?P<power>batt?(ery)?|vbat|volt(s|age)?)|(?P<gas>co2))(?![a-z])"
)
_FEW_SENSORS = 8  # up to this many rows with ids that count up are sensors, read one after another
# A sensor's name changes between at least this fraction of adjacent rows, while a remark need not.
_TAKING_TURNS = 0.4


class _Log:
    """Sorts the columns of a possible log into times, words and numbers, to decide its layout."""

    def __init__(self, table: Table, header: Header, columns: list[Column], when: Column) -> None:
        self.table, self.header, self.when = table, header, when
        self.times, width = joined_times(columns[when.at :])
        others = [one for one in columns if not when.at <= one.at < when.at + width]
        others = [one for one in others if not (one.is_empty or one.is_row_id or one.is_stamped)]
        self.worded = [one for one in others[:MAX_COLUMNS] if one.is_worded]
        self.numeric = [one for one in others if not one.is_worded]
        titles = [heading(cell) for cell in header or ()]
        is_called = "timestamp" in titles or titles[when.at + 1 :] in (["value"], ["reading"])
        is_dated = all(map(DATE.match, (when.cells[0], when.cells[-1])))  # judged by the two ends
        is_given = bool(table.file.reading.time_column)
        is_stamped = is_given or when.is_stamped or is_dated or width > 1
        # Any other numbers under `time` or `seconds` may be readings themselves.
        self.is_stamped = is_stamped or is_called
        is_plain = is_stamped or (when.title or "t").lower() != "t"
        self.starts_with_time = is_plain and all(when.at < one.at for one in others[:1])

    def readings(self, sensor: Column | None) -> list[Column]:
        """Return the columns of measurements, without those of names, places or dates."""
        numbers = [one for one in self.numeric if one is not sensor]
        if sensor:
            numbers = [one for one in numbers if not heads_names(one.title or "")]
        return [
            one for one in numbers if not _CONTEXT.fullmatch(heading(one.title or ""))
        ] or numbers

    @cached_property
    def order(self) -> list[int]:
        """The rows' indices from earliest to latest. Raises InputError for an unreadable time."""
        return in_time_order(self.table.file, self.times, self.table.lines)

    def is_headed_by(self, nodes: set[str]) -> bool:
        named = nodes.intersection(one.title for one in self.numeric)
        return 2 * len(named) > len(self.numeric) > 1

    def choices(self, picked: Sequence[Column], nodes: Nodes) -> Iterator[Choice]:
        """Yield options that read the table as a long log, a wide log, or a node for each row."""
        values, times = picked or self.readings(None), len(set(self.times))
        likely = sorted(values, key=lambda one: (heads_names(one.title or ""), one.is_constant))
        flags = [",".join(one.flag for one in picked)] if picked else [o.flag for o in likely[:8]]
        count = {} if nodes else {"--nodes": str(len(self.times))}
        others = [{"--column": flag} | count for flag in flags[:4]]
        sensors = [
            one.flag for one in values if not (one.counts_rows and heads_names(one.title or ""))
        ]
        if is_history := 2 * times > len(self.times):
            others.insert(0, {"--sensor-columns": ",".join(sensors)})
        # Only the first few are tried on a long file, so the likeliest go first.
        long = self._as_long_log(flags, times)
        return chain(others, long) if is_history and not self.worded else chain(long, others)

    def _as_long_log(self, flags: list[str], times: int) -> Iterator[Choice]:
        names = [one for one in (*self.worded, *self.numeric[:3]) if not one.is_measured]
        names.sort(key=lambda one: not heads_names(one.title or ""))
        for sensor in (one for one in names if len(one.distinct) < len(self.times) or times == 1):
            kinds = (one for one in self.worded if one is not sensor and one.is_keywords)
            wishes = [
                {"--where": f"{one.flag}={word}"}
                for one in kinds
                if not one.is_constant
                for word in dict(Counter(filter(None, one.cells)).most_common())
            ]
            for flag, wish in product(flags, ({}, *wishes)):
                if flag != sensor.flag:
                    yield wish | {"--name-column": sensor.flag, "--column": flag}


def last_readings(table: Table, header: Header, nodes: Nodes, wanted: Sequence[str]) -> Header:
    """If the table is a log, reduce it to a row for each sensor and return its new header."""
    file, columns, known = table.file, table.columns(header), set(nodes or ())
    if header and len(columns) > len(header):
        return None  # `read_value_table` then refuses the long row, with its line
    if is_in_row_order(table, header):
        columns.append(counter := Column(table.rows, len(columns), None))
        counter.cells = [*map(str, range(len(table.rows)))]
    when, given = time_column(table, header, columns), table.given_names(header)
    if asked := file.reading.sensor_columns:
        sensors = [columns[table.find_column(header, one, "--sensor-columns")] for one in asked]
        return _read_wide(
            table, header, when and _Log(table, header, columns, when), sensors, nodes
        )
    if when is None or when.at == given or (when.distinct == known and given is None):
        return None
    log = _Log(table, header, columns, when)
    picked = [columns[table.find_column(header, one, "--column")] for one in wanted]
    if picked and given is None and len(known) == len(table.rows) != len(picked):
        return None  # with a node for each row, the rows of any table can serve as values
    file.choices = lambda: log.choices(picked, nodes)
    sensor = columns[given] if given is not None else _sensor_column(log, known, picked)
    if sensor and not (given is None and log.is_headed_by(known) and sensor.distinct != known):
        if given is None and sensor.is_constant and len(table.rows) > 1 != len(known):
            raise file.doubt(f"it is the history of one sensor, {quoted(sensor.cells[0])}.")
        return _read_long(log, sensor, nodes, picked)
    if not _is_wide(log, known, picked):
        return None
    if len(sensors := picked or log.readings(None)) == 1 != len(known) and len(table.rows) > 1:
        raise file.doubt(f"{describe_columns(header, sensors[0].at)} is the history of one sensor.")
    if not picked and (table.quantities or not log.is_headed_by(known)):
        _refuse_unlike_columns(table, sensors)
    return _read_wide(table, header, log, sensors, nodes)


def _refuse_unlike_columns(table: Table, sensors: list[Column]) -> None:
    """Refuse to take columns for sensors if their headings show that they measure unlike things."""
    kinds = defaultdict[str | None, list[Column]](list)
    for one in sensors:
        found = _MEASURE.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", one.title or ""))
        below = "".join(table.quantities[one.at : one.at + 1])
        kinds[below or (found and found.lastgroup)].append(one)
    if len(kinds.keys() - {None}) > 1:
        groups = (",".join(one.flag for one in group) for group in (*kinds.values(), sensors))
        choices = [{"--sensor-columns": group} for group in groups] + [*table.file.choices()]
        choices.sort(key=lambda one: "," not in one.get("--sensor-columns", ","))  # one node last
        raise table.file.doubt("its columns seem to hold unlike quantities.", choices=choices)


def _is_wide(log: _Log, known: set[str], picked: list[Column]) -> bool:
    times, sensors = log.times, picked or log.numeric
    is_in_order = len(times) == 1 or is_steady(times)
    fits = len(known) in (0, len(sensors)) and len(known) != len(times)
    is_evident = log.is_stamped or (
        log.starts_with_time
        and is_in_order
        and fits
        and (len(sensors) > 1 or not (known or picked))
    )
    return bool(sensors) and (is_evident or log.is_headed_by(known))


def _read_long(log: _Log, sensor: Column, nodes: Nodes, picked: list[Column]) -> Header:
    table, names, values = log.table, sensor.cells, picked or log.readings(sensor)
    is_timed = (log.is_stamped or log.starts_with_time) and not picked
    if not values or (sensor.is_unique and not is_timed):
        return None
    _refuse_mixed_quantities(log, sensor, values[0])
    latest: dict[str, int] = {}
    for at in range(len(names)) if sensor.is_unique else log.order:
        if names[at] not in latest or not any(looks_missing(one.cells[at]) for one in values):
            latest[names[at]] = at
    rows, named = [latest[name] for name in natural_order(latest)], uses_names(latest, nodes)
    table.rows = [[one.cells[at] for one in [sensor] * named + values] for at in rows]
    table.lines = [table.lines[at] for at in rows]
    header, columns = log.header, [one.at for one in values]
    where = f"the sensor in {describe_columns(header, sensor.at)} and its value in "
    rest = leaving_out(header, len(header or ()), log.when.at, sensor.at, *columns)
    _account(table, log, f", {where}{describe_columns(header, *columns)}{rest}")
    return ["name"] * named + [one.title or f"column {one.at + 1}" for one in values]


def _read_wide(
    table: Table, headings: Header, log: _Log | None, sensors: list[Column], nodes: Nodes
) -> Header:
    """Reduce a wide log to each column's last reading. Without times, the last row is latest."""
    if (
        log
        and 2 * len(set(log.times)) <= len(log.times) > 2
        and not table.file.reading.sensor_columns
    ):
        raise table.file.doubt("its times repeat, but no column clearly names the sensors.")
    order = log.order if log else range(len(table.rows))
    last = [
        next((one.cells[at] for at in reversed(order) if not looks_missing(one.cells[at])), "")
        for one in sensors
    ]
    table.lines = [table.lines[order[-1]]]
    header = set_rows(table, [one.title for one in sensors if one.title], last, nodes)
    columns = describe_columns(headings, *(one.at for one in sensors))
    _account(table, log, f" and the sensors' values in {columns}")
    return header


def _account(table: Table, log: _Log | None, rest: str) -> None:
    log = None if log and is_in_row_order(table, log.header) else log
    time = f"the time in {describe_columns(log.header, log.when.at)}" if log else "no times"
    table.file.form = f"a log with {time}{rest}"
    sensors = counted(len(table.rows), "sensor")
    table.file.notice(f"a log, so the last reading of each of {sensors} is used.")


def _sensor_column(log: _Log, known: set[str], picked: list[Column]) -> Column | None:
    """Return the column that names each row's sensor, or None if each sensor has a column."""
    times, header = log.times, log.header
    may_be_numbered = len(log.numeric) > 1 and (header or log.is_stamped or known)
    labelled = [one for one in (*log.worded, *log.numeric) if heads_names(one.title or "")]
    numbered = [one for one in log.numeric[:2] if may_be_numbered and one not in picked]
    times_repeat = len(set(times)) < len(times)

    def names_sensors(one: Column) -> bool:
        if one in labelled or (one.distinct == known and (one.is_worded or not one.is_unique)):
            return True
        if one.is_worded:
            return not one.is_constant
        # Whole numbers can be sensors' ids if they repeat, but never twice at the same time.
        repeats = times_repeat and len(one.distinct) < len(times) == len(set(zip(times, one.cells)))
        is_log = (
            repeats
            and len(times) != len(known)
            and (log.when.is_stamped or (log.starts_with_time and rises(times)))
        )
        is_few = 2 * len(one.distinct) <= len(times) and log.numeric[-1].is_measured
        is_log = is_log or (
            is_few and not times_repeat and _share_of_changes(one) > 2 * _TAKING_TURNS
        )
        return is_log and all(map(str.isdecimal, one.distinct))

    def likelihood(one: Column) -> tuple[bool, ...]:
        repeats, title = not (one.is_constant or one.is_unique), heading(one.title or "")
        is_other = bool(_QUANTITY.search(title) or _REMARK.search(title))
        is_labelled = one in labelled and not one.is_constant
        return (
            one.distinct == known,
            is_labelled and repeats,
            is_labelled,
            repeats and not is_other,
            one in labelled,
            not one.is_unique and _share_of_changes(one) > 2 * _TAKING_TURNS,
            one.is_worded,
        )

    candidates = sorted({*labelled, *log.worded, *numbered}, key=lambda one: one.at)
    best = max(filter(names_sensors, candidates), key=likelihood, default=None)
    if best is None or best.distinct == known:
        return best
    devices = (
        one for one in labelled if one.is_constant and _DEVICE.match(heading(one.title or ""))
    )
    if (
        heading(best.title or "") == "id"
        and len(set(times)) > 1
        and (device := next(devices, None))
    ):
        raise log.table.file.doubt(
            f"its rows could be nodes, or the log of one {quoted(device.title or '')}."
        )
    is_serial = heading(best.title or "") in ("id", "no", "nr") and best.counts_rows
    if (
        is_serial
        and len(times) > _FEW_SENSORS
        and rises(times)
        and not (known or picked or times_repeat)
    ):
        raise log.table.file.doubt(f"{describe_columns(header, best.at)} may only count the rows.")
    if best.is_constant and len(picked or log.readings(best)) > 1 and len(times) > 1:
        return None  # one device, with a column for each of its sensors
    is_named = best in labelled or heads_places(best.title or "")
    if is_named or times_repeat or best.is_unique:
        return best
    is_in_order = sorted(log.order) in (log.order, log.order[::-1])
    return best if not is_in_order or _names_sensors(log, best, picked) else None


def _share_of_changes(column: Column) -> float:
    return sum(map(ne, column.cells, column.cells[1:])) / max(1, len(column.cells) - 1)


def _names_sensors(log: _Log, words: Column, picked: list[Column]) -> bool:
    """Whether a column names sensors, or is a remark in a wide log. Raises Doubt if unclear."""
    readings, takes_turns = log.readings(words), _share_of_changes(words) >= _TAKING_TURNS
    comes_first = all(words.at < one.at for one in readings)
    is_remark = bool(_REMARK.search(heading(words.title or "")))
    signs = takes_turns + comes_first + (len(readings) == 1 and not picked) - 2 * is_remark
    if signs == 1 or not words.is_worded:
        raise log.table.file.doubt(
            f"{describe_columns(log.header, words.at)} could name the sensors, or stand "
            "beside a column for each sensor."
        )
    return signs > 1


def _refuse_mixed_quantities(log: _Log, sensor: Column, first_value: Column) -> None:
    """Refuse a log in which a word differs between one sensor's rows, as it may name a quantity.

    The word is taken for a remark only if it follows the value or is headed like a remark or a
    place, and does not tell two rows of one moment apart.
    """
    for words in (one for one in log.worded if one is not sensor and not one.is_unique):
        title = heading(words.title or "")
        is_late = words.at > first_value.at and not _QUANTITY.search(title)
        is_remark = is_late or _REMARK.search(title) or heads_places(title)
        keys = list(zip(sensor.cells, log.times)) if is_remark else sensor.cells
        first = dict(zip(keys[::-1], words.cells[::-1]))
        odd = next((at for at, key in enumerate(keys) if first[key] != words.cells[at]), None)
        if odd is not None:
            raise log.table.file.doubt(
                f"sensor {quoted(sensor.cells[odd])} has several readings, told apart by "
                f"{describe_columns(log.header, words.at)}.",
                log.table.lines[odd],
            )
