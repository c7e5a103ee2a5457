"""Turns a group of readings into the statistics that a user sees: numbers, lists and dicts."""

import math
from bisect import bisect_right
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..wire.mesh import Column, Group
from .readings import GUARD
from .summary import lanes, points, unpacked


class Facts(NamedTuple):
    """The mesh's statistics. All but `nodes` have a reading's form, or are None if unknown."""

    value: Any = None
    nodes: int = 0
    count: Any = None  # pyright: ignore[reportIncompatibleMethodOverride]
    sum: Any = None
    std: Any = None
    min: Any = None
    max: Any = None
    median: Any = None
    min_node: Any = None
    max_node: Any = None


def facts_of(group: Group | None, q: int) -> Facts:
    if group is None:
        return Facts()
    unit, form = q * GUARD, group.form

    def shaped(entries: Any) -> Any:
        if form == "named":
            return {column.name: one for column, one in zip(group.columns, entries)}
        return np.array(entries, object).reshape(form).tolist()

    if group.total:
        means = [lane / (group.readings * unit) for lane in lanes(group)]
        return Facts(shaped(means), group.readings)
    value, *more = map(shaped, zip(*(_statistics(column, unit) for column in group.columns)))
    return Facts(value, group.readings, *more)


def _statistics(column: Column, unit: int) -> tuple[Any, ...]:
    n, total, squares = column.count, unpacked(column.total), unpacked(column.squares)
    std = math.sqrt(max(n * squares - total**2, 0) / (n * unit) ** 2)
    values, weights = zip(*points(column))
    ends = list(accumulate(weights))
    lower, upper = (values[bisect_right(ends, rank)] for rank in ((n - 1) // 2, n // 2))
    order = column.low, column.high, (lower + upper) / 2, column.low_node, column.high_node
    return total / (n * unit), n, total / unit, std, *order
