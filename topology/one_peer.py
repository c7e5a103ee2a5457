"""Builds a cycle of matchings that gives the exact average for any n, and its weights.

It is the Simple Base-2 Graph of Takezawa, Sato, Bao, Niwa and Yamada (arXiv 2305.11420). The nodes
form groups whose sizes are the powers of two that add up to n, the largest first. Each group
averages along the edges of a hypercube. Then each in turn meets all the later nodes, with a weight
that leaves the group's mean at the mean of all, and averages once more.
"""

from collections import defaultdict

import numpy as np

from ..protocols.arrays import Array
from .graph import Graph, check_size
from .weights import Weights


def _sizes(n: int) -> list[int]:
    return [1 << bit for bit in reversed(range(n.bit_length())) if n >> bit & 1]


def one_peer_rounds(n: int) -> list[Graph]:
    """Return the matchings: log2(n) for a power of two, and otherwise at most 2·log2(n) + 1."""
    check_size(n, n * n.bit_length())
    links: dict[int, list[Array]] = defaultdict(list)
    first, warm_up = 0, n.bit_length() - 1

    def hypercube(size: int, round_: int) -> None:
        nodes = np.arange(size)
        for bit in range(size.bit_length() - 1):
            low = nodes[nodes >> bit & 1 == 0]
            links[round_ + bit].append(first + np.column_stack((low, low + (1 << bit))))

    for turn, size in enumerate(_sizes(n)):
        hypercube(size, 0)
        if len(later := np.arange(first + size, n)):
            links[warm_up + turn].append(np.column_stack((later - size, later)))
            hypercube(size, warm_up + turn + 1)
        first += size
    rounds = [Graph.of_pairs(n, np.concatenate(links[k])) for k in range(len(links))]
    return rounds or [Graph.of_pairs(n, [])]


class OnePeerWeights(Weights):
    """Gives the weights with which the one-peer cycle reaches the exact average.

    A link within a group weighs 1/2. A link from a group to a later node weighs the group's size
    over the number of nodes in that group and all later ones.
    """

    def __init__(self, n: int, nodes: Array | None = None) -> None:
        """`nodes` lists which of the original n nodes remain, and by default all do."""
        self._n, self._nodes = n, np.arange(n) if nodes is None else nodes
        self._sizes = np.array(_sizes(n))
        self._starts = np.cumsum(self._sizes) - self._sizes

    def fractions(self, graph: Graph, owner: Array, neighbour: Array) -> tuple[Array, Array]:
        groups = np.searchsorted(self._starts, self._nodes[[owner, neighbour]], side="right") - 1
        within, earlier = groups[0] == groups[1], groups.min(axis=0)
        above = np.where(within, 1, self._sizes[earlier])
        return above, np.where(within, 2, self._n - self._starts[earlier])

    def eta(self, graph: Graph) -> float:
        above, below = self.fractions(graph, *graph.ends.T)
        return float(((below - above) / below).min(initial=1))

    def induced(self, nodes: Array) -> "OnePeerWeights":
        return OnePeerWeights(self._n, self._nodes[nodes])

    def spelled(self) -> tuple[str, Array]:
        return "one-peer", np.array([[self._n]])
