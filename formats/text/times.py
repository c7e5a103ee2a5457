"""Recognises, parses and orders the times in a table, which are numbers, dates or clocks."""

import calendar
import re
from collections.abc import Collection, Iterable, Sequence
from datetime import UTC, datetime
from fractions import Fraction

from ...errors.wording import quoted
from .files import File
from .numbers import NumberError, decimal_mark, exact_number

Time = int | Fraction

TIME_HEADING = re.compile(r"t|ts|start|when|round|epoch|(unix|)(time|date|second).*")

NO_TIME = "is not a time in seconds or in ISO form. Write dates as YYYY-MM-DD HH:MM:SS."

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_PART = rf"(\d\d?|(?i:{_MONTHS})[a-z]*)"
_CLOCK = r"(\d?\d)[:.](\d\d)(?:[:.](\d\d(?:\.\d+)?))? ?([AaPp][Mm])?"
# A date with the year last. After a dot the year needs four digits, as 1.2.30 may be a version.
_LOCAL_DAY = rf"{_PART}[-/. ]{_PART},?(?:[-/. ]((?:19|20)\d\d)|[-/](\d\d))"
DATE = re.compile(rf"\d{{4}}[-/]\d\d?[-/]\d\d?|{_LOCAL_DAY}(?![-/.\d])")
CLOCK = re.compile(r"\d?\d(:\d\d(:\d\d(\.\d+)?)?|\.\d\d\.\d\d)( ?[AaPp][Mm])?")

_LOCAL_DATE = re.compile(rf"{_LOCAL_DAY}(?:,?[ T]+{_CLOCK}\D*(?:\d\d:?\d\d)?)?")
# A local date with no time zone. With hyphens and a short year, 1-2-30 may be a node's name.
ZONELESS_DATE = re.compile(rf"(?!\d+-\d+-\d\d$){_LOCAL_DAY}(?:,?[ T]+{_CLOCK})?")
_WEEKDAY = re.compile(r"(?i)\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_UNIX_TIME = re.compile(r"1\d{9}(\d{3})*(\.\d+)?")
_MOMENT = re.compile(r"\d{4}-?\d\d-?\d\d \d?\d:\d\d")


def parse_time(cell: str, mark: str) -> Time | None:
    if cell.isdecimal() and len(cell) < 30:
        return int(cell)
    try:
        return exact_number(cell, mark)
    except NumberError:
        pass
    try:
        text = re.sub(r" (?=\d:)", " 0", cell).replace("/", "-").removesuffix(" UTC")
        text = re.sub(r"-(?=\d\b)", "-0", text)
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return Fraction(round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6), 10**6)


def holds_times(cells: list[str]) -> bool:
    sample = cells[:: 1 + len(cells) // 100]
    times = [parse_time(cell, "," if "," in cell else ".") for cell in sample]
    return 2 * times.count(None) <= len(times)


def rises(cells: Sequence[str]) -> bool:
    """Whether the cells are numbers, ISO dates or clocks that never fall and are not all equal."""
    try:
        keys: list[float] | Sequence[str] = [float(cell) for cell in cells]
    except ValueError:
        keys = cells if all(re.match(r"\d{4}-\d\d-\d\d|[\d:]+:", cell) for cell in cells) else []
    return len(set(keys)) > 1 and list(keys) == sorted(keys)


def is_steady(cells: Sequence[str]) -> bool:
    """Whether the cells only rise, or only fall, as in a log with its latest row first."""
    return rises(cells) or rises(cells[::-1])


def clocks_rise(clocks: Iterable[str]) -> bool:
    return rises([clock.zfill(8) for clock in clocks])


def is_stamp(cell: str) -> bool:
    return bool(DATE.match(cell) or CLOCK.fullmatch(cell) or _UNIX_TIME.fullmatch(cell))


def in_time_order(file: File, cells: list[str], lines: Sequence[int]) -> list[int]:
    """Return the cells' indices from earliest to latest. Raises InputError for a bad time."""
    if _WEEKDAY.search(cells[0]):
        cells = [_WEEKDAY.sub("", cell).strip() for cell in cells]
    if all(map(CLOCK.fullmatch, cells)) and clocks_rise(cells):
        return list(range(len(cells)))  # clocks without dates are accepted only if already in order
    if order := _order_of_local_dates(cells):
        return order
    mark = decimal_mark(cells, ";")
    times = {cell: parse_time(cell, mark) for cell in dict.fromkeys(cells)}
    if odd := [cell for cell, time in times.items() if time is None]:
        strays = [cell for cell in times if not _LOCAL_DATE.fullmatch(cell)]
        problem = NO_TIME
        if 0 < 2 * len(strays) < len(times):
            odd, problem = strays, "is not a date like the others. Correct or remove the line."
        raise file.error(f"{quoted(odd[0])} {problem}", lines[cells.index(odd[0])])
    return sorted(range(len(cells)), key=lambda at: times[cells[at]] or 0)


def _order_of_local_dates(cells: Sequence[str]) -> list[int] | None:
    """Order dates that end in the year, day or month first. Return None if that is unclear."""
    ways = _local_times(set(cells)) if _LOCAL_DATE.fullmatch(cells[0]) else []
    orders = [sorted(range(len(cells)), key=lambda at: way[cells[at]]) for way in ways]
    if len(orders) == 2 and orders[0] != orders[1]:  # ambiguous, so trust a long log's own order
        orders = [one for one in orders if len(one) > 9 and one == sorted(one)]
    return orders[0] if orders else None


def in_iso_form(dates: Collection[str]) -> dict[str, str]:
    """Respell local dates. Returns none if the time between them depends on day or month first."""
    ways = _local_times(dates)
    if not ways or len({round(ways[0][date] - ways[-1][date]) for date in dates}) > 1:
        return {}
    moments = ((date, datetime.fromtimestamp(time, UTC)) for date, time in ways[0].items())
    return {
        date: str(moment.date() if DATE.fullmatch(date) else moment.replace(tzinfo=None))
        for date, moment in moments
    }


def _local_times(cells: Collection[str]) -> list[dict[str, float]]:
    """Return each date's seconds with the day first, and with the month first, where all fit."""
    ways = ({cell: _local_time(cell, is_day_first=way) for cell in cells} for way in (True, False))
    found = ({cell: time for cell, time in way.items() if time is not None} for way in ways)
    return [way for way in found if len(way) == len(cells)]


def _local_time(cell: str, *, is_day_first: bool) -> float | None:
    if not (found := _LOCAL_DATE.fullmatch(cell)):
        return None
    a, b, year, short_year, hour, minute, second, half = found.groups("0")
    day, month = (a, b) if is_day_first else (b, a)
    number = int(month) if month.isdecimal() else _MONTHS.index(month[:3].lower()) // 4 + 1
    hours = int(hour) if half == "0" else int(hour) % 12 + 12 * (half[0] in "Pp")
    if not day.isdecimal() or not 0 < number <= 12:
        return None
    # As in POSIX, the years 69 to 99 are of the last century.
    years = int(year) or int(short_year) + (1900 if int(short_year) >= 69 else 2000)
    return calendar.timegm((years, number, int(day), hours, int(minute), 0)) + float(second)


def join_date_and_clock(row: list[str]) -> int | None:
    """Merge a date and the clock after it into one cell. Return the clock's old index, or None."""
    for at in range(1, len(row)):
        is_bare = ":" in row[at] and " " not in row[at - 1]
        if is_bare and _MOMENT.match(moment := f"{row[at - 1]} {row[at]}"):
            row[at - 1 : at + 1] = [moment]
            return at
    return None
