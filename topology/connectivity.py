"""Checks the paper's Assumption 2: the links of every B rounds together connect all the nodes."""

import bisect
import math
from collections.abc import Callable, Sequence

import numpy as np

from ..errors.wording import listed
from ..protocols.arrays import Array
from .graph import Graph, parts
from .sequences import Cycle

# Past this many link visits the search for the smallest B settles for the period, which is valid.
_MAX_WORK_LINKS = 300_000_000


def describe_parts(labels: Array, names: Sequence[str]) -> str:
    sizes = np.bincount(labels)
    shown = [
        "{" + listed([names[node] for node in np.flatnonzero(labels == part).tolist()], 8) + "}"
        for part in np.argsort(-sizes, kind="stable")[:6]
    ]
    more = f" and {len(sizes) - len(shown):,} more" if len(sizes) > len(shown) else ""
    return f"{len(sizes):,} parts: {', '.join(shown)}{more}"


def smallest_b(cycle: Cycle) -> int:
    """The least B at which rounds kB to (k+1)B − 1 are connected, for all k.

    The cycle's union must be connected. Windows start at the multiples of gcd(B, period), so B
    holds if no such start needs more than B rounds.
    """
    period = cycle.period
    if period == 1 or cycle.n == 1:
        return 1
    needs = _rounds_needed(cycle)
    if needs is None:
        return period
    longest: dict[int, int] = {}
    for b in range(int(needs[0]), period):
        step = math.gcd(b, period)
        if step not in longest:
            longest[step] = int(needs[::step].max())
        if longest[step] <= b:
            return b
    return period


def _rounds_needed(cycle: Cycle) -> Array | None:
    """Count the rounds that connect all nodes from each start, or return None if too costly.

    A later start never ends sooner.
    """
    period, links = cycle.period, len(cycle.ends)
    ends = np.concatenate((cycle.ends, cycle.ends))
    offsets = np.concatenate((cycle.offsets, cycle.offsets[1:] + links)).tolist()
    work = 0

    def connected(start: int, stop: int) -> bool:
        nonlocal work
        window = ends[offsets[start] : offsets[stop]]
        work += len(window) + 1000
        return len(window) >= cycle.n - 1 and not parts(cycle.n, window, cycle.directed).any()

    needs, start, stop = np.empty(period, np.int64), 0, 0
    while start < period:
        if work > _MAX_WORK_LINKS:
            return None
        stop = _first(lambda end, start=start: connected(start, end), stop, start + period)
        after = _first(lambda later, stop=stop: not connected(later, stop), start, stop)
        needs[start:after] = stop - np.arange(start, min(after, period))
        start = after
    return needs


def _first(holds: Callable[[int], bool], low: int, high: int) -> int:
    """Return the first number above `low` for which `holds` is true, as it is from `high` on."""
    step = 1
    while low + step < high and not holds(low + step):
        low, step = low + step, 2 * step
    return low + 1 + bisect.bisect_left(range(low + 1, min(low + step, high)), True, key=holds)


class Windows:
    """Cuts a random sequence into the shortest runs of rounds that connect all the nodes."""

    def __init__(self, n: int) -> None:
        self._n = n
        self._labels: Array = np.arange(n)
        self._arcs: Array = np.empty((0, 2), np.int64)
        self._length = 0
        self.closed = 0
        self.longest = 1  # the B seen so far

    def add(self, graph: Graph) -> None:
        self._length += 1
        self.longest = max(self.longest, self._length)
        # Parts found so far shrink to single nodes; one-way links between them must be kept.
        ends = self._labels[graph.ends]
        if graph.directed:
            ends = np.concatenate((self._arcs, ends))
        merged = parts(int(self._labels.max()) + 1, ends, graph.directed)
        self._labels = merged[self._labels]
        if graph.directed:
            self._arcs = Graph.of_pairs(self._n, merged[ends], directed=True).ends
        if not merged.any():
            self._labels, self._length = np.arange(self._n), 0
            self.closed += 1
