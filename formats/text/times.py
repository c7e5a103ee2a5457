"""Times in a table: numbers, or dates."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime
from fractions import Fraction

from .numbers import NumberError, exact_number

Time = int | Fraction

TIME_HEADING = re.compile(r"t|ts|start|when|round|epoch|(unix|)(time|date|second).*")

DATE = re.compile(r"\d{4}[-/]\d\d[-/]\d\d|\d\d?[-/.]\d\d?[-/.](19|20)\d\d")
CLOCK = re.compile(r"\d?\d:\d\d(:\d\d(\.\d+)?)?")

_LOCAL_DATE = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})(?: (\d\d?):(\d\d)(?::(\d\d))?)?")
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
        moment = datetime.fromisoformat(text)
    except ValueError:
        return None
    return Fraction(round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6), 10**6)


def holds_times(cells: list[str]) -> bool:
    sample = cells[:: 1 + len(cells) // 100]
    times = [parse_time(cell, "," if "," in cell else ".") for cell in sample]
    return 2 * times.count(None) <= len(times)


def rises(cells: Sequence[str]) -> bool:
    """Like a time: numbers, ISO dates or clocks that never fall, and do not all stay the same."""
    try:
        keys: list[float] | Sequence[str] = [float(cell) for cell in cells]
    except ValueError:
        keys = cells if all(re.match(r"\d{4}-\d\d-\d\d|[\d:]+:", cell) for cell in cells) else []
    return len(set(keys)) > 1 and list(keys) == sorted(keys)


def order_of_local_dates(cells: Sequence[str]) -> list[int] | None:
    """Dates with the year last, if it does not matter whether the day or the month is first."""
    found = [match for cell in cells if (match := _LOCAL_DATE.fullmatch(cell))]
    if len(found) < len(cells):
        return None
    parts = [[int(part) for part in match.groups("0")] for match in found]
    day_first = [(year, b, a, clock) for a, b, year, *clock in parts]
    month_first = [(year, a, b, clock) for a, b, year, *clock in parts]
    orders = [
        sorted(range(len(keys)), key=keys.__getitem__)
        for keys in (day_first, month_first)
        if all(month <= 12 for _, month, _, _ in keys)
    ]
    return orders[0] if orders and orders[0] == orders[-1] else None


def join_date_and_clock(row: list[str]) -> int | None:
    """Make one cell of the two. Returns where the clock was."""
    for at in range(1, len(row)):
        if ":" in row[at] and _MOMENT.match(moment := f"{row[at - 1]} {row[at]}"):
            row[at - 1 : at + 1] = [moment]
            return at
    return None
