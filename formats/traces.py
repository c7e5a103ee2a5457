"""`--trace`: contacts over time, as a graph for each round."""

import bisect
import re
from datetime import UTC, datetime
from fractions import Fraction

from ..errors.wording import quoted
from ..topology.graph import check_size
from ..topology.sequences import check_period
from .edge_lists import endpoint_columns
from .links import NamedLinks
from .numbers import NumberError, exact_number
from .table import Table, heading, read_table
from .text import File

Time = int | Fraction

_TIME_HEADING = re.compile(r"t|ts|start|when|round|(time|date|second).*")
_CHANGES = {"up": "up", "on": "up", "down": "down", "off": "down"}
_CLOCK = re.compile(r"\d\d:\d\d")


def read_trace(file: File, round_length: Fraction | None) -> NamedLinks:
    """A link is up in each round that its contact touches. Time counts from the first contact."""
    table = read_table(file)
    when, a, b = _columns(table)
    mark = table.decimal_mark(row[when] for row in table.rows if when < len(row))
    events: list[tuple[Time, str, str, str]] = []
    for row, line in zip(table.rows, table.lines):
        connection = len(row) > 1 and row[1].upper() == "CONN"
        cells = (
            [row[0], *row[2:5]] if connection else [row[i] for i in (when, a, b) if i < len(row)]
        )
        if not connection:
            rest = (cell.lower() for i, cell in enumerate(row) if i not in (when, a, b))
            cells.append(next((_CHANGES[cell] for cell in rest if cell in _CHANGES), "at"))
        if len(cells) != 4 or not all(cells) or cells[3].lower() not in ("at", "up", "down"):
            raise file.error("a contact is `time a b` or `time CONN a b up/down`.", line)
        time = _time(cells[0], mark)
        if time is None:
            raise file.error(f"{quoted(cells[0])} is not a time in seconds or in ISO form.", line)
        events.append((time, cells[1], cells[2], cells[3].lower()))
    if not events:
        raise file.error("it holds no contacts.")
    events.sort(key=lambda event: event[0])

    times = sorted({event[0] for event in events})

    def round_of(time: Time) -> int:
        if round_length is None:
            return bisect.bisect_left(times, time)
        return int((time - times[0]) // round_length)

    period = round_of(times[-1]) + 1
    check_period(period)
    rounds: list[int] = []
    nodes = {name for event in events for name in event[1:3]}
    spans = any(event[3] != "at" for event in events)
    links = NamedLinks(nodes=nodes, rounds=rounds, period=period, directed=False if spans else None)

    def add(pair: tuple[str, str], first: int, last: int) -> None:
        check_size(len(nodes), len(rounds) + last - first)
        rounds.extend(range(first, last + 1))
        links.senders += [pair[0]] * (last + 1 - first)
        links.receivers += [pair[1]] * (last + 1 - first)

    up_since: dict[tuple[str, str], int] = {}
    for time, one, other, kind in events:
        now, pair = round_of(time), (min(one, other), max(one, other))
        if kind == "at":
            add((one, other), now, now)
        elif kind == "up":
            up_since.setdefault(pair, now)
        elif pair in up_since:
            first = up_since.pop(pair)
            # A contact that ends just as a round begins is not part of that round.
            on_edge = round_length is None or (time - times[0]) % round_length == 0
            add(pair, first, max(first, now - on_edge))
    for pair, first in up_since.items():
        add(pair, first, period - 1)
    return links


def _columns(table: Table) -> tuple[int, int, int]:
    if found := endpoint_columns(table):
        a, b, header = found
        others = [i for i in range(len(header)) if i not in (a, b) and header[i]]
        timed = [i for i in others if _TIME_HEADING.fullmatch(header[i])]
        if {"end", "stop", "duration", "endtime"} & {header[i] for i in others}:
            raise table.file.error("write a contact that lasts as `time CONN a b up` and `… down`.")
        if not timed and len(others) != 1:
            raise table.file.error("no column is clearly the time. Name that one `time`.")
        return (timed or others)[0], a, b
    rows = table.rows[:10]
    for at, header in enumerate([heading(cell) for cell in row] for row in rows):
        timed = [i for i, name in enumerate(header) if _TIME_HEADING.fullmatch(name)]
        others = [i for i, name in enumerate(header) if name and i not in timed]
        if (
            timed
            and len(others) >= 2
            and len(header) == len(rows[-1])
            and not any(name[:1].isdecimal() for name in header)
        ):
            table.skip_titles(at)
            table.skip(1)
            return timed[0], others[0], others[1]
    first = next((i for i, row in enumerate(rows) if _time(row[0], ",") is not None), 0)
    table.skip_titles(first)
    if table.delimiter is None:
        for row in table.rows:
            if len(row) > 3 and _CLOCK.match(row[1]):
                row[:2] = [" ".join(row[:2])]  # a date and its time of day
    return 0, 1, 2


def _time(cell: str, mark: str) -> Time | None:
    if cell.isdecimal() and len(cell) < 30:
        return int(cell)
    try:
        return exact_number(cell, mark)
    except NumberError:
        pass
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return Fraction(round(moment.replace(tzinfo=moment.tzinfo or UTC).timestamp() * 1e6), 10**6)
