"""Chooses the probes that measure a network's capacities, and works those out from their times.

1. Every link is probed, in rounds in which each host sends one probe and gets one.
2. Hosts that are much faster among themselves than with the rest may share a line. Each such group,
   and each host, then trades probes with all others at once, which gives that cut's capacity.
3. A link that seemed slower than its cuts explain is probed again alone.

The first stage costs at most the bytes of one call, and the others half of that each.
"""

from collections import Counter
from collections.abc import Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..protocols.arrays import Array
from .capacities import NARROW, Capacities
from .graph import Graph

MAX_PROBE_BYTES = 2**21

# A shaper lets a burst of some 64 kB pass at any speed, so a probe has to be well past that.
_PROBE_BYTES = 2**18
# A probe is shrunk to take about the longer time on a slow line, and grown to take the shorter
# time on a fast one.
_PROBE_SECONDS = 0.005, 0.25
# A group's links out are at least this many times slower than those inside.
_GAP = 1.5
_MAX_LONE_PROBES, _CLEARED_LINKS = 64, 4

_Found = TypeVar("_Found")


class Flow(NamedTuple):
    sender: int
    receiver: int
    size: int


class Arrival(NamedTuple):
    """When a probe's first and last bytes arrived, in seconds from the request for it."""

    first_byte: float
    last_byte: float


# Such a generator yields a round's flows, and is sent their arrivals, with None for a lost one.
Rounds = Generator[list[Flow], list[Arrival | None], _Found]


def probe_size(n: int, call_bytes: int, call_seconds: float) -> int:
    """Size one link's probe. Even the slowest host moves `call_bytes` in `call_seconds`."""
    least, most = (call_bytes / call_seconds * seconds for seconds in _PROBE_SECONDS)
    return max(1, int(min(max(_PROBE_BYTES, least), most, 2 * call_bytes / n, MAX_PROBE_BYTES)))


def measure(graph: Graph, call_bytes: int, call_seconds: float) -> Rounds[Capacities | None]:
    """Measure the capacities, or return None if the links that answer do not connect the hosts."""
    n, size = graph.n, probe_size(graph.n, call_bytes, call_seconds)
    one_way = np.zeros((n, n))
    pairs = [(a, b) for ends in graph.ends.tolist() for a, b in (ends, ends[::-1])]
    # An empty probe opens the connections, and shows those that cannot be opened.
    arrivals = yield [Flow(a, b, 0) for a, b in pairs]
    pairs = [pair for pair, arrival in zip(pairs, arrivals) if arrival]
    for shift in range(1, n):
        yield from _probe(
            [pair for pair in pairs if (pair[1] - pair[0]) % n == shift], size, one_way
        )
    rates = np.minimum(one_way, one_way.T)
    if Graph.of_pairs(n, np.argwhere(rates)).parts().any():
        return None
    groups, ample = _groups(rates)
    cuts = np.array([*np.eye(n, dtype=bool), *groups])
    limits = yield from _limits(cuts, one_way, ample, size, call_bytes)
    is_kept = (limits < ample) | (np.arange(len(cuts)) < n)
    cuts, limits = cuts[is_kept], limits[is_kept]
    allowed = np.where(rates > 0, Capacities(rates, cuts, limits).allowed, 0)
    most = min(_MAX_LONE_PROBES, (n - 1) * call_bytes // size)
    rates = yield from _own_limits(allowed, one_way, ample, size, most)
    return Capacities(rates, cuts, limits)


def _own_limits(
    allowed: Array, one_way: Array, ample: float, size: int, most: int
) -> Rounds[Array]:
    """Gives each link's rate: what its cuts allow, unless it is much slower even when alone.

    The slowest links are probed first. Once a few have proved fast, the rest count as fast too.
    """
    rates, cleared, least = allowed.copy(), 0, NARROW * np.minimum(allowed, ample)
    doubted = [(a, b) for a, b in np.argwhere(one_way < least).tolist()]
    for a, b in sorted(doubted, key=lambda pair: one_way[pair] / least[pair])[:most]:
        yield from _probe([(a, b)], size, one_way)
        if one_way[a, b] < least[a, b]:
            rates[a, b] = rates[b, a] = min(rates[a, b], one_way[a, b])
        elif (cleared := cleared + 1) == _CLEARED_LINKS:
            break
    return rates


def _probe(pairs: list[tuple[int, int]], size: int, one_way: Array) -> Rounds[None]:
    """Probe the pairs at once. A link keeps its best rate, as other probes may share its line."""
    if pairs:
        for pair, arrival in zip(pairs, (yield [Flow(*pair, size) for pair in pairs])):
            one_way[pair] = max(one_way[pair], size / _seconds([arrival]))


def _seconds(arrivals: list[Arrival | None]) -> float:
    """Return the time from the first byte to the last, or infinity if a probe was lost.

    It is at least a quarter of the whole wait, since what a long round trip leaves is mostly noise.
    """
    if not all(arrivals):
        return np.inf
    firsts, lasts = zip(*filter(None, arrivals))
    return max(max(lasts) - min(firsts), max(lasts) / 4, 1e-6)


def _groups(rates: Array) -> tuple[list[Array], float]:
    """The groups that may be sites, and the rate past which a link cannot hold up a call."""
    from scipy.cluster.hierarchy import cophenet, linkage

    n = len(rates)
    slowness = -np.log(np.maximum(rates[np.triu_indices(n, 1)], 1e-9) / rates.max())
    best_paths: Any = cophenet(linkage(slowness, "single"))
    floor = best_paths.max() - np.log(max(n, 8))
    slowness = np.maximum(np.where(rates[np.triu_indices(n, 1)] > 0, slowness, best_paths), floor)
    clusters, heights, groups = [*np.eye(n, dtype=bool)], [0.0] * n, list[Array]()
    for *parts, height, _ in linkage(slowness, "average"):
        first, second = map(int, parts)
        clusters.append(clusters[first] | clusters[second])
        heights.append(height)
        stands_out = (k for k in (first, second) if k >= n and height - heights[k] >= np.log(_GAP))
        groups += [clusters[k] for k in stands_out]
    return groups, float(rates.max() * np.exp(-floor))


def _limits(cuts: Array, one_way: Array, ample: float, size: int, call_bytes: int) -> Rounds[Array]:
    """Gives each cut's capacity. A cut and its complement are one and the same."""
    rates, sides = np.minimum(one_way, one_way.T), [(cut ^ cut[0]).tobytes() for cut in cuts]
    limits = {side: rates[np.ix_(cut, ~cut)].max() for side, cut in zip(sides, cuts)}
    narrow = {side: cut for side, cut in zip(sides, cuts) if limits[side] < ample}
    budget = (len(rates) - 1) * call_bytes // max(2 * len(narrow), 1)
    total = min(max(2 * size, min(call_bytes, _PROBE_BYTES)), budget, MAX_PROBE_BYTES)
    for side, cut in narrow.items():
        flows, found = _flows_out(cut, cuts, rates, total), list[float]()
        for way in (flows, [Flow(b, a, size) for a, b, size in flows]):
            found.append(total / _seconds((yield way)))
            if size >= _PROBE_BYTES / 2 or not found[-1]:  # a slower result was only a delay
                found[-1] = max(found[-1], np.median([one_way[a, b] for a, b, _ in way]))
            if 1 / _GAP < found[-1] / limits[side] < _GAP:
                break  # the cut matches its best link, which was probed in both directions
        limits[side] = min(found)
    return np.array([limits[side] for side in sides])


def _flows_out(cut: Array, cuts: Array, rates: Array, total: int) -> list[Flow]:
    """Plan a flow to each host outside the cut, sized to end together if the cut had no limit."""
    inside, apart = np.flatnonzero(cut), cuts[~(cuts & cut).any(axis=1)]
    # The hosts of another group may share its line, so they share one host's bytes.
    sharers = (apart * apart.sum(axis=1, keepdims=True)).max(axis=0)
    weights = np.where(cut, 0, rates[inside].max(axis=0) / np.maximum(sharers, 1))
    turns, flows = Counter[int](), list[Flow]()
    for receiver in np.flatnonzero(weights).tolist():
        sender = min(inside[rates[inside, receiver] > 0].tolist(), key=turns.__getitem__)
        turns[sender] += 1
        flows.append(Flow(sender, receiver, int(total * weights[receiver] / weights.sum())))
    return flows
