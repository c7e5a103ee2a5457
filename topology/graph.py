"""Stores one round's graph as arrays. Time and memory are linear in the links."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..protocols.arrays import Array, sorted_unique
from ..protocols.wiring import HEARS, SENDS

MAX_NODES = 4_000_000
MAX_LINKS = 20_000_000

# Up to here a Python loop beats scipy's cost for a call, and spares a small run its import.
_FEW = 300


@dataclass(frozen=True, eq=False)
class Graph:
    """Holds the links among the nodes 0 to n−1.

    `ends` is sorted and has no repeats or loops; `Graph.of` sees to that.
    """

    n: int
    ends: Array  # (links, 2): sender and receiver, or the lower and the higher node
    directed: bool = False

    @staticmethod
    def of(n: int, a: Array, b: Array, directed: bool = False) -> "Graph":
        keys = (a if directed else np.minimum(a, b)).astype(np.int64)
        keys <<= 32
        keys |= b if directed else np.maximum(a, b)
        keys = keys[a != b]
        keys = sorted_unique(keys)
        ends = np.repeat(keys[:, None], 2, axis=1)  # unpacked in place, to save memory
        ends[:, 0] >>= 32
        ends[:, 1] &= 0xFFFFFFFF
        return Graph(n, ends, directed)

    @staticmethod
    def of_pairs(n: int, pairs: ArrayLike, directed: bool = False) -> "Graph":
        ends = np.asarray(pairs, np.int64).reshape(-1, 2)
        return Graph.of(n, ends[:, 0], ends[:, 1], directed)

    @cached_property
    def keys(self) -> Array:
        return self.ends[:, 0] << 32 | self.ends[:, 1]

    @cached_property
    def degrees(self) -> Array:
        return np.bincount(self.ends.ravel(), minlength=self.n)

    @cached_property
    def in_degrees(self) -> Array:
        """How many nodes each one hears."""
        return np.bincount(self.ends[:, 1], minlength=self.n) if self.directed else self.degrees

    def neighbours(self, node: int) -> Array:
        """The neighbours of one node of an undirected graph, in rising order."""
        return np.sort(self.ends[(self.ends == node).any(axis=1)].sum(axis=1) - node)

    def keep(self, links: Array | slice) -> "Graph":
        return Graph(self.n, self.ends[links], self.directed)

    def rows(self) -> tuple[Array, Array, Array]:
        """(owner, neighbour, ways): a row for each end of each link, in `Wiring`'s order."""
        both = np.concatenate((self.keys, self.ends[:, 1] << 32 | self.ends[:, 0]))
        if not self.directed:
            keys = np.sort(both)
            return keys >> 32, keys & 0xFFFFFFFF, np.full(len(keys), SENDS | HEARS, np.int8)
        keys = sorted_unique(both)
        ways = np.zeros(len(keys), np.int8)
        at = np.searchsorted(keys, both)
        ways[at[: len(self.ends)]] |= SENDS
        ways[at[len(self.ends) :]] |= HEARS
        return keys >> 32, keys & 0xFFFFFFFF, ways

    def parts(self) -> Array:
        return parts(self.n, self.ends, self.directed)


def parts(n: int, ends: Array, directed: bool = False) -> Array:
    """For each node, the number of its (strongly) connected part, from 0."""
    if directed or n + len(ends) > _FEW:
        from scipy.sparse import coo_array
        from scipy.sparse.csgraph import connected_components

        matrix = coo_array((np.ones(len(ends), bool), (ends[:, 0], ends[:, 1])), shape=(n, n))
        return connected_components(matrix, directed=directed, connection="strong")[1]
    parent = list(range(n))
    for a, b in ends.tolist():
        while parent[a] != a:
            a = parent[a]
        while parent[b] != b:
            b = parent[b]
        parent[max(a, b)] = min(a, b)
    labels, count = [0] * n, 0
    for node, up in enumerate(parent):
        labels[node], count = (count, count + 1) if up == node else (labels[up], count)
    return np.array(labels)


def within(points: Array, radius: float) -> Graph:
    """Links between the points that are at most `radius` apart."""
    n = len(points)
    # A distance that is exactly the radius in decimal digits may miss it by a rounding in floats.
    reach = radius + 4e-16 * (radius + float(np.abs(points).max())) * points.shape[1]
    if n <= 64:
        near = np.linalg.norm(points[:, None] - points[None, :], axis=2) <= reach
        return Graph(n, np.argwhere(np.triu(near, 1)))
    from scipy.spatial import KDTree

    tree = KDTree(points)
    if n * (n - 1) // 2 > MAX_LINKS:
        sample = points[:: max(1, n // 500)]
        degree = float(np.mean(tree.query_ball_point(sample, reach, return_length=True))) - 1
        check_size(n, int(degree * n / 2))
    pairs = tree.query_pairs(reach, output_type="ndarray")
    return Graph.of_pairs(n, pairs)


def check_size(nodes: int, links: int = 0) -> None:
    if nodes > MAX_NODES:
        raise InputError(f"{nodes:,} nodes are past the limit of {MAX_NODES:,}. Use fewer.")
    if links > MAX_LINKS:
        raise InputError(
            f"{links:,} links are past the limit of {MAX_LINKS:,}. Use a sparser or smaller graph."
        )
