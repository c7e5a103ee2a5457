"""Packs spanning trees into a network's capacities, so that an all-reduce is as fast as it can be.

Each tree carries an equal share of a value. A tree that deserves more is listed more than once.

Every tree has to cross every cut once. For a target time, what is left of a cut's capacity is its
*room* for further crossings. The trees are grown one after another, as minimum spanning trees under
prices that rise with a cut's load. So a slow host becomes a leaf, a slow line is crossed once, and
the fast hosts take turns as the centres of stars.
"""

import numpy as np

from ..protocols.arrays import Array
from .capacities import Capacities
from .graph import Graph

# The target times, as multiples of the least time. Only some networks can reach the least.
_TARGETS = (1.02, 1.1, 1.2, 1.35, 1.5, 2.0, 3.0)
# Pieces that share one connection arrive one after another, and can be sent on at once. On several
# connections over one slow line they would all arrive at the end.
_REUSE_DISCOUNT = 0.8
# A root will do if its tree is at most this many times as high as with the best root.
_ROOT_SLACK = 1.25


def packed_trees(network: Capacities, graph: Graph, count: int) -> Array:
    """Pack `count` trees into a connected graph, as rows of parents with −1 at the root."""
    is_link = np.zeros((graph.n, graph.n), bool)
    is_link[tuple(graph.ends.T)] = is_link[tuple(graph.ends.T[::-1])] = True
    least, tried = network.least_seconds(), list[Array]()
    for target in _TARGETS:
        packing = _Packing(network, is_link, count, target * least)
        tried.append(np.array([packing.grow() for _ in range(count)]))
        if min(map(network.seconds, tried)) <= target * least:
            break
    return _rooted(min(tried, key=network.seconds), network)


class _Packing:
    """Grows trees one by one, and counts how often they have crossed each cut and link."""

    def __init__(self, network: Capacities, is_link: Array, count: int, seconds: float) -> None:
        self._network, self._barred = network, np.where(is_link, 0, np.inf)
        self._cut_room = count * seconds * network.limits
        self._link_room = count * seconds * network.own_limits
        self._cut_loads = np.full(len(network.cuts), float(count))  # each tree must cross once
        self._link_loads = np.zeros(is_link.shape)

    def grow(self) -> Array:
        """Add one more tree, by Prim's method. Staying within the room comes before any price."""
        network, n = self._network, self._network.n
        cut_prices = (self._cut_loads / self._cut_room) ** 3 / self._cut_room
        link_use = (self._link_loads + 1) / self._link_room
        prices = self._over_cuts(cut_prices) + link_use**3 / self._link_room
        prices *= np.where(self._link_loads > 0, _REUSE_DISCOUNT, 1) / (1000 * prices.max())
        prices += _excess(link_use) + self._barred
        parents, is_crossed = np.full(n, -2), np.zeros(len(network.cuts), bool)
        parents[(cut_prices @ network.cuts / network.cuts.sum(axis=0)).argmin()] = -1
        for _ in range(n - 1):
            costs = prices + self._over_cuts(
                is_crossed * _excess((self._cut_loads + 1) / self._cut_room)
            )
            inside, outside = np.flatnonzero(parents != -2), np.flatnonzero(parents == -2)
            row, column = divmod(int(costs[np.ix_(inside, outside)].argmin()), len(outside))
            parent, child = inside[row], outside[column]
            parents[child], crosses = parent, network.crossings[:, parent, child]
            self._cut_loads += crosses & is_crossed
            is_crossed |= crosses
            self._link_loads[[parent, child], [child, parent]] += 1
        return parents

    def _over_cuts(self, amounts: Array) -> Array:
        """For each link, the sum over the cuts that it crosses."""
        cuts = self._network.cuts
        one_way = (cuts.T * amounts) @ ~cuts
        return one_way + one_way.T


def _excess(use: Array) -> Array:
    """Penalize use past the room (above 1), so steeply that the worst use counts most."""
    return np.where(use > 1, np.minimum(use, 1000) ** 4, 0)


def _rooted(trees: Array, network: Capacities) -> Array:
    """Root each tree at a host near its middle, with links measured by their time.

    The two ends of a slow link are both near the middle, and take turns as the root. That link then
    has sums to carry in both directions from the start, and means in both until the end.
    """
    from scipy.sparse.csgraph import dijkstra

    seconds = 1 / np.minimum(network.allowed, network.own_limits)
    balances, rooted = np.zeros(len(network.cuts)), list[Array]()  # roots inside minus outside
    for parents in trees:
        children, lengths = np.flatnonzero(parents >= 0), np.zeros_like(seconds)
        ends = children, parents[children]
        lengths[ends] = seconds[ends] / seconds[ends].min()
        distances, above = dijkstra(lengths, directed=False, return_predecessors=True)
        heights = distances.max(axis=1)
        root = int(heights.argmin())
        other = above[distances[root].argmax(), root]
        if heights[other] <= _ROOT_SLACK * heights[root]:
            cut = np.where(network.crossings[:, root, other], network.limits, np.inf).argmin()
            root = root if network.cuts[cut, root] == (balances[cut] <= 0) else other
            balances[cut] += 1 if network.cuts[cut, root] else -1
        rooted.append(np.maximum(above[root], -1))
    return np.array(rooted, np.int64)
