"""A summary describes many readings in a bounded size. Summaries merge, and are never subtracted.

A summary has a group for each form of reading. There is more than one only while meshes of
different forms meet, or a node's first line was torn.
"""

import math
import struct
from collections import defaultdict
from collections.abc import Iterator, Sequence

from ..wire.codec import PeerError
from ..wire.mesh import (
    MAX_COLUMNS,
    MAX_GROUPS,
    MAX_NAMES,
    MAX_NODES,
    MAX_UNITS,
    Column,
    Form,
    Group,
    Summary,
)
from .readings import GUARD, SensorReading

# A long reading is one Python integer with a lane for each number, so one addition adds them all.
# MAX_UNITS is added to each so that none is negative, and MAX_NODES of them still fit a lane.
_LANE_BYTES = 21
# A point for the median stands for at most 1/_POINTS of the readings, unless those are equal.
_POINTS = 100


def summary_of(reading: SensorReading | None, name: str, q: int, firmness: int) -> Summary:
    if reading is None:
        return ()
    if reading.form != "named" and len(reading.units) > MAX_COLUMNS:
        lanes = ((one + MAX_UNITS).to_bytes(_LANE_BYTES, "little") for one in reading.units)
        return (Group(reading.form, firmness, 1, b"".join(lanes), ()),)
    columns = (
        Column(key, 1, _packed(units), _packed(units**2), x, name, x, name, _doubles([x]), ())
        for key, units in zip(reading.names or [""] * len(reading.units), reading.units)
        for x in [units / (q * GUARD)]
    )
    return (Group(reading.form, firmness, 1, b"", tuple(columns)),)


def merged(summaries: Sequence[Summary]) -> Summary:
    if len(summaries := [one for one in summaries if one]) < 2:
        return summaries[0] if summaries else ()
    by_form: dict[Form, list[Group]] = defaultdict(list)
    for summary in summaries:
        for group in summary:
            by_form[group.form].append(group)
    return tuple(_merged_group(by_form[form]) for form in sorted(by_form, key=repr)[:MAX_GROUPS])


def without_each(parts: Sequence[Summary], rest: Summary) -> Iterator[Summary]:
    """For each part, yield the merge of all the other parts and `rest`.

    It works by halves, since a node may have hundreds of branches.
    """
    if len(parts) <= 4:
        yield from (merged([rest, *parts[:at], *parts[at + 1 :]]) for at in range(len(parts)))
        return
    first, second = parts[: len(parts) // 2], parts[len(parts) // 2 :]
    yield from without_each(first, merged([rest, *second]))
    yield from without_each(second, merged([rest, *first]))


def leading(summary: Sequence[Group]) -> Group | None:
    """The group that sets the mesh's form: the firmest, and then the one with most readings."""
    return max(summary, key=lambda one: (one.firmness, one.readings, repr(one.form)), default=None)


def size_of(summary: Summary) -> int:
    """Estimate a summary's size on the wire, in bytes."""
    return sum(len(one.total) + sum(len(c.points) + 60 for c in one.columns) for one in summary)


def check(summary: Summary) -> None:
    """Raises PeerError unless real readings could have given this summary."""
    for group in summary:
        count = len(group.columns) if group.form == "named" else math.prod(group.form)
        is_long = group.form != "named" and count > MAX_COLUMNS
        sizes = (count * _LANE_BYTES, 0) if is_long else (0, count)
        if not count or (len(group.total), len(group.columns)) != sizes:
            raise PeerError("a sum of the wrong size")
        for column in group.columns:
            if len(column.points) % 8 or not (found := points(column)):
                raise PeerError("points of the wrong size")
            is_within = all(column.low <= x <= column.high for x, _ in found)
            if not is_within or sum(weight for _, weight in found) != column.count:
                raise PeerError("points that are not those of the readings")


def lanes(group: Group) -> Iterator[int]:
    """The sums of a long reading's numbers."""
    for at in range(0, len(group.total), _LANE_BYTES):
        lane = int.from_bytes(group.total[at : at + _LANE_BYTES], "little")
        yield lane - group.readings * MAX_UNITS


def points(column: Column) -> list[tuple[float, int]]:
    """The sample for the median, in order: each value, and how many readings it stands for."""
    values = struct.unpack(f"<{len(column.points) // 8}d", column.points)
    return list(zip(values, column.weights or [1] * len(values)))


def unpacked(data: bytes) -> int:
    return int.from_bytes(data, "little", signed=True)


def _merged_group(groups: list[Group]) -> Group:
    if len(groups) == 1:
        return groups[0]
    first, total = groups[0], b""
    if first.total:  # only a false share can carry a sum past its size
        added = sum(int.from_bytes(one.total, "little") for one in groups)
        total = added.to_bytes(len(first.total) + 2, "little")[:-2]
    by_key: dict[str | int, list[Column]] = defaultdict(list)
    for group in groups:
        for at, column in enumerate(group.columns):
            by_key[column.name if first.form == "named" else at].append(column)
    columns = tuple(_merged_column(by_key[key]) for key in sorted(by_key)[:MAX_NAMES])
    readings = min(sum(one.readings for one in groups), MAX_NODES)
    return Group(first.form, max(one.firmness for one in groups), readings, total, columns)


def _merged_column(columns: list[Column]) -> Column:
    if len(columns) == 1:
        return columns[0]
    count = sum(one.count for one in columns)
    total = _packed(sum(unpacked(one.total) for one in columns))
    squares = _packed(sum(unpacked(one.squares) for one in columns))
    low = min((one.low, one.low_node) for one in columns)
    high, high_node = min((-one.high, one.high_node) for one in columns)
    values, weights = _thinned(sorted(p for one in columns for p in points(one)), count // _POINTS)
    spelled = _doubles(values), () if len(values) == count else tuple(weights)
    return Column(columns[0].name, count, total, squares, *low, -high, high_node, *spelled)


def _thinned(found: list[tuple[float, int]], most: int) -> tuple[list[float], list[int]]:
    """Merge adjacent points into their weighted median, while together they weigh at most `most`.

    A point that is already heavy thus stays where it is, and errors do not pile up along a path.
    """
    values, weights = list[float](), list[int]()
    start = 0
    while start < len(found):
        stop, (first, weight) = start + 1, found[start]
        while stop < len(found) and (found[stop][0] == first or weight + found[stop][1] <= most):
            weight, stop = weight + found[stop][1], stop + 1
        # Find these points' median. Ties go up and down by turns, or the whole sample would drift.
        below, half = found[start][1], weight + len(values) % 2
        while 2 * below < half:
            start += 1
            below += found[start][1]
        values.append(found[start][0])
        weights.append(weight)
        start = stop
    return values, weights


def _packed(number: int) -> bytes:
    return number.to_bytes(number.bit_length() // 8 + 1, "little", signed=True)


def _doubles(values: list[float]) -> bytes:
    return struct.pack(f"<{len(values)}d", *values)
