"""Reads `--trace`, a table of contacts over time, and turns it into a graph for each round."""

import bisect
import math
import re
import sys
from array import array
from collections.abc import Iterator, Sequence
from fractions import Fraction
from functools import lru_cache
from itertools import combinations, islice, pairwise
from operator import eq, itemgetter

from ...errors.wording import quoted
from ...topology.graph import check_size
from ...topology.sequences import check_period
from ..catalog import expect_table
from ..graphs.edge_lists import respell_whole_floats
from ..graphs.link_columns import HEADER_ROWS, Ends, can_be_end, named_ends
from ..graphs.links import NamedLinks
from ..graphs.tables import keep_wanted_links, konect_kind, tell_sides_apart
from ..text.columns import Column, heading
from ..text.files import Choice, File
from ..text.numbers import looks_missing
from ..text.table import Table, describe_columns, leaving_out, read_table
from ..text.times import (
    CLOCK,
    DATE,
    NO_TIME,
    TIME_HEADING,
    ZONELESS_DATE,
    Time,
    clocks_rise,
    holds_times,
    in_iso_form,
    parse_time,
    rises,
)
from ..trials import Trials

_CHANGES = {"up": "up", "on": "up", "down": "down", "off": "down"}
_START_HEADING = re.compile(rf"(t|time|)(start|begin|onset)(time|)|{TIME_HEADING.pattern}")
_END_HEADING = re.compile(r"(t|time|)(end|stop|terminus)(time|)|duration.*")
_MAX_COLUMNS = 8
_UNIX_BITS = 29  # seconds since 1970 need more bits than this, and few numeric names do


def read_trace(file: File, round_length: Fraction | None) -> NamedLinks:
    """Link two nodes in each round that their contact touches, counting from the first contact."""
    expect_table(file, "a table of contacts")
    return Trials(file, lambda one: _read(one, round_length), NamedLinks.describe).result()


def _read(file: File, round_length: Fraction | None) -> NamedLinks:
    table = _with_plain_dates(read_table(file))
    (when, *until), (a, b, header) = _columns(table)
    _refuse_unclear_times(table, (when, *until, a, b))
    tell_sides_apart(table)
    if table.rows[0][1:2] and table.rows[0][1].upper() == "CONN":
        file.form = "a trace of connections that go up and down"
    else:
        what = "start and end" if until else "time"
        file.form = f"a trace, with the {what} in {describe_columns(header, when, *until)}"
        file.form += f" and the ends in {describe_columns(header, a, b)}"
        file.form += leaving_out(header, len(table.rows[-1]), when, *until, a, b)
    is_duration = bool(until and header and heading(header[until[0]]).startswith("dur"))
    mark = table.decimal_mark(row[when] for row in table.rows if when < len(row))
    events: list[tuple[Time, str, str, str, Time]] = []  # (start, one end, other end, kind, stop)
    parse = lru_cache(2**16)(parse_time)
    table.rows.reverse()
    for line in table.lines:
        row = table.rows.pop()  # free each row as its event is made, to save memory
        connection = len(row) > 1 and row[1].upper() == "CONN"
        cells = (
            [row[0], *row[2:5]] if connection else [row[i] for i in (when, a, b) if i < len(row)]
        )
        if not connection:
            rest = (cell.lower() for i, cell in enumerate(row) if i not in (when, a, b))
            cells.append(next((_CHANGES[cell] for cell in rest if cell in _CHANGES), "at"))
        if len(cells) != 4 or not all(cells) or cells[3].lower() not in ("at", "up", "down"):
            raise file.error("a contact is `time a b` or `time CONN a b up/down`.", line)
        last = "".join(row[until[0] :][:1]) if until else cells[0]
        end = parse_time(last, mark) if until else None
        if (time := parse(cells[0], mark)) is None or (until and end is None):
            odd = cells[0] if time is None else last
            raise file.error(f"{quoted(odd)} {NO_TIME}", line)
        if (end := time if end is None else end + time * is_duration) < time:
            raise file.error("this contact ends before it starts.", line)
        events.append((time, cells[1], cells[2], sys.intern(cells[3].lower()), end))
    events.sort(key=itemgetter(0))

    times = sorted({time for event in events for time in (event[0], event[4])})

    def round_of(time: Time) -> int:
        if round_length is None:
            return bisect.bisect_left(times, time)
        return int((time - times[0]) // round_length)

    period = round_of(times[-1]) + 1
    check_period(period)
    if period == 1 < len(times):
        file.notice(
            f"its times span only {float(times[-1] - times[0]):g}, so it has one round. "
            "--round-length is in their unit, and a spreadsheet counts its dates in days."
        )
    rounds = array("i")
    nodes = {name for event in events for name in event[1:3]}
    spans = bool(until) or any(event[3] != "at" for event in events)
    links = NamedLinks(nodes=nodes, rounds=rounds, period=period, directed=False if spans else None)

    def add(pair: tuple[str, str], first: int, last: int) -> None:
        check_size(len(nodes), len(rounds) + last - first)
        rounds.extend(range(first, last + 1))
        links.senders += [pair[0]] * (last + 1 - first)
        links.receivers += [pair[1]] * (last + 1 - first)

    def last_round(first: int, end: Time) -> int:
        """A contact that ends just as a round begins is not part of that round."""
        on_edge = round_length is None or (end - times[0]) % round_length == 0
        return max(first, round_of(end) - on_edge)

    up_since: dict[tuple[str, str], int] = {}
    for time, one, other, kind, end in events:
        now, pair = round_of(time), (min(one, other), max(one, other))
        if kind == "at":
            add((one, other), now, last_round(now, end) if until else now)
        elif kind == "up":
            up_since.setdefault(pair, now)
        elif pair in up_since:
            add(pair, first := up_since.pop(pair), last_round(first, time))
    for pair, first in up_since.items():
        add(pair, first, period - 1)
    links.nodes = [*nodes]
    respell_whole_floats(links.senders, links.receivers, links.nodes)
    return links


def _columns(table: Table) -> tuple[list[int], Ends]:
    """Return the column of the time (or the two of start and end), and the columns of the ends."""
    file, wanted = table.file, table.file.reading.time_column
    ends = named_ends(table, is_trace=True)
    header = (ends and ends.header) or _take_timed_header(table)
    table.join_dates(header)
    if not table.rows:
        raise file.error("it holds no contacts.")
    if not header:
        _skip_titles(table)
    keep_wanted_links(table, header)
    columns = table.columns(header)[:_MAX_COLUMNS]
    file.choices = lambda: _choices(_with_plain_dates(read_table(file)), header)
    names = [heading(cell) for cell in header or ()]
    width, taken = max(len(names), len(table.rows[-1])), ends[:2] if ends else ()
    free = [i for i in range(width) if i not in taken and (not names or names[i : i + 1] != [""])]
    has_ids = names[:1] in (["id"], ["index"]) or columns[0].is_row_id
    if has_ids and 0 in free and len(free) > 3:
        free.remove(0)
    timed = [i for i in free if names[i:] and TIME_HEADING.fullmatch(names[i])]
    over = [i for i in free if names[i:] and _END_HEADING.fullmatch(names[i])]
    if wanted:
        times = [table.find_column(header, one, "--time-column") for one in wanted.split(",")[:2]]
    elif over and (starts := [i for i in free if names[i:] and _START_HEADING.fullmatch(names[i])]):
        times = [starts[0], over[0]]
    elif over:
        raise file.doubt("its contacts seem to last, but no column clearly holds their start.")
    elif len(timed) > 1 and timed[1] < len(columns) and _is_span(*(columns[i] for i in timed[:2])):
        times = timed[:2]
    elif timed or (ends and len(free) == 1):
        times = (timed or free)[:1]
    elif span := _span(columns, free):
        times = span
    else:
        times = [_one_time(table, free, header) if ends else _time_by_evidence(table)]
    a, b, *_ = taken or [*(i for i in free if i not in times), width, width + 1]
    others = [one for one in columns if one.at not in (*times, a, b)]
    is_fixed = not taken and all(one.is_constant for one in columns if one.at in (a, b))
    if is_fixed and any(
        one.overlap(other) for one, other in pairwise(others) if not one.is_constant
    ):
        raise file.doubt(f"{describe_columns(header, a, b)} never change, so may not be the ends.")
    return times, Ends(a, b, header)


def _with_plain_dates(table: Table) -> Table:
    """Put local dates in ISO form, and rejoin those that spaces have split under one heading."""
    rows = table.rows
    words = [row for row in rows[:HEADER_ROWS] if not any(c[:1].isdecimal() for c in row)]
    dated = [at for at, cell in enumerate(rows[-1]) if ZONELESS_DATE.fullmatch(cell)]
    if dated and (words or dated[0] < 3):  # without a header, a date after `time a b` is a remark
        cells = {cell for at in dated for cell in table.column(at)}
        respelt = in_iso_form([*filter(ZONELESS_DATE.fullmatch, cells)])
        for row in rows:
            row[:] = map(respelt.get, row, row)
    clocks = [at for at, cell in enumerate(rows[-1]) if _is_clock(cell)]
    are_names = clocks == [1, 2] or len(rows[-1]) < len(clocks) + 2  # such as 1:10 and 2:15
    is_undated = not (are_names or any(map(DATE.match, rows[-1])))
    are_times = clocks and is_undated and (words or clocks[0] < 3)
    if are_times and clocks_rise(filter(CLOCK.fullmatch, table.column(clocks[0]))):
        for row in rows:  # they do not pass midnight, so any one day will do
            row[:] = (f"1970-01-01 {c}" if _is_clock(c) else c for c in row)
    if table.delimiter is None and len(rows[-1]) not in map(len, words):
        table.join_dates()
    return table


def _is_clock(cell: str) -> bool:
    return ":" in cell and bool(CLOCK.fullmatch(cell))  # 1.20.30 may be a name


def _refuse_unclear_times(table: Table, used: Sequence[int]) -> None:
    """Refuse the dates and clocks in these columns that could not be put in ISO form."""
    cells = [cell for at, cell in enumerate(table.rows[-1]) if at in used]
    if date := next(filter(ZONELESS_DATE.fullmatch, cells), None):
        raise table.file.error(
            f"in dates such as {quoted(date)}, it is unclear whether the day or the month comes "
            "first. Write them as YYYY-MM-DD."
        )
    if sum(map(_is_clock, cells)) == 1:  # two may be names
        raise table.file.error("its clocks are not in rising order. Give each its date.")


def _span(columns: list[Column], free: Sequence[int]) -> list[int] | None:
    """Find adjacent columns of start and end times, which vary more than the names do."""
    pairs = pairwise(columns if len(columns) > 3 else ())
    if not (spans := [(a, b) for a, b in pairs if a.at in free and _is_span(a, b)]):
        return None
    span = max(spans, key=lambda span: len(span[0].distinct))
    names = [one for one in columns if one not in span][:2]
    is_varied = all(one.is_worded or len(one.distinct) < len(span[0].distinct) for one in names)
    return [one.at for one in span] if is_varied else None


def _is_span(start: Column, end: Column) -> bool:
    """Whether each row's second time follows its first, by much less than the trace's length."""
    rows = list(islice(zip(start.cells, end.cells), 0, None, 1 + len(start.cells) // 1000))
    pairs = ((parse_time(a, "."), parse_time(b, ".")) for a, b in rows)
    times = [(a, b) for a, b in pairs if a is not None and b is not None and a <= b]
    if len(times) < max(3, len(rows)):
        return False
    return 0 < 4 * sum(b - a for a, b in times) < len(times) * (max(times)[0] - min(times)[0])


def _choices(table: Table, header: list[str] | None) -> Iterator[Choice]:
    """Yield options for each possible time or span, with the columns that best share names."""
    table.skip(table.rows.index(header) + 1 if header and header in table.rows else 0)
    columns = table.columns(header)[:_MAX_COLUMNS]
    clocks = ([one] for one in columns if holds_times(one.cells) and not one.is_constant)
    for times in (*(pair for pair in pairwise(columns) if _is_span(*pair)), *clocks):
        others = (one for one in columns if one not in times and can_be_end(one))
        for a, b in sorted(combinations(others, 2), key=lambda pair: -pair[0].overlap(pair[1]))[:2]:
            when = ",".join(str(one.at + 1) for one in times)
            yield {"--time-column": when, "--link-columns": f"{a.at + 1},{b.at + 1}"}


def _take_timed_header(table: Table) -> list[str] | None:
    wanted = heading((table.file.reading.time_column or "").partition(",")[0])
    for at, row in enumerate(table.rows[:HEADER_ROWS]):
        names = [heading(cell) for cell in row]
        is_timed = any(_START_HEADING.fullmatch(name) or name == wanted != "" for name in names)
        if (
            is_timed
            and len(row) == len(table.rows[-1]) > 2
            and not any(n[:1].isdecimal() for n in names)
        ):
            return table.take_header(at)
    return None


def _skip_titles(table: Table) -> None:
    """Remove the rows of words at the top, but keep a contact whose time is only malformed."""
    rows = table.rows

    def is_title(at: int) -> bool:
        if len(row := rows[at]) != len(rows[-1]):
            return parse_time(row[0], ",") is None
        is_spoilt = any(looks_missing(cell) or cell[:1].isdecimal() for cell in row)
        return not is_spoilt and all(set(row).isdisjoint(other) for other in rows[at + 1 :])

    most = min(len(rows) - 1, HEADER_ROWS)
    titles = next((at for at in range(most) if not is_title(at)), most)
    table.skip_titles(titles if titles < HEADER_ROWS else 0)


def _one_time(table: Table, columns: list[int], header: list[str] | None) -> int:
    """Return the one column among these that can be the time, or raise Doubt."""
    found = [i for i in columns if holds_times(table.column(i))]
    for test in (_is_unix_time, lambda cells: len(set(cells)) > 1, rises):
        if len(found) > 1:
            found = [i for i in found if test(table.column(i))] or found
    if len(found) != 1:
        could = (
            f"the time could be in {describe_columns(header, *found)}"
            if found
            else "no column holds times"
        )
        raise table.file.doubt(f"{could}.")
    return found[0]


def _bits(cells: list[str]) -> float:
    """Estimate the number of bits in the largest of these numbers."""
    longest = max(cells, key=lambda cell: (len(cell), cell))
    return math.log2(2 + abs(parse_time(longest, ".") or 0))


def _is_unix_time(cells: list[str]) -> bool:
    return _bits(cells) > _UNIX_BITS


def _time_by_evidence(table: Table) -> int:
    """Return the time's column, by deciding between `time a b` and `a b [weight] time`."""
    width = len(table.rows[-1])
    if konect_kind(table.file):
        if width < 4:
            raise table.file.error("this KONECT network has no times. Give it to --topology.")
        return 3
    profile = [Column(table.rows, at, None) for at in range(4)]
    first, second, third = (one.cells for one in profile[:3])
    is_shifted = profile[2].overlap(profile[3]) > 2 * profile[1].overlap(profile[2])
    if is_shifted and profile[0].counts_rows and rises(second):
        raise table.file.doubt("its first column could hold times, or count its rows.")
    later = [i for i in range(2, min(width, 8)) if holds_times(table.column(i))]
    later = [i for i in later if not table.column(i)[-1].startswith("-")]  # likely signal strength
    if not later or second[-1].upper() == "CONN":
        return 0
    if not holds_times(first):
        return _one_time(table, later, None)
    if not holds_times(second):
        return 0
    # The ends of a contact differ, share their names, and are of one size. Times rise.
    sizes = [_bits(table.column(i)) for i in range(3)]
    has_fractions = "." in "".join(third) and "." not in "".join(second)
    is_dated = max(sizes[:2]) < _UNIX_BITS and any(_is_unix_time(table.column(i)) for i in later)
    if has_fractions or is_dated:
        return _one_time(table, later, None)
    later_rises = any(rises(table.column(i)) for i in later)
    lead = 2 * (any(map(eq, first, second)) - any(map(eq, second, third)))
    lead += round(2 * (profile[1].overlap(profile[2]) - profile[1].overlap(profile[0])))
    lead += max(-2, min(2, round(abs(sizes[0] - sizes[1]) - abs(sizes[1] - sizes[2]))))
    lead += rises(first) - later_rises
    if lead > 0 or (lead == 0 and rises(first)):
        return 0
    if lead < -1 or (lead < 0 and later_rises and not rises(first)):
        return _one_time(table, later, None)
    raise table.file.doubt("its lines could be `time a b` or `a b time`.")
