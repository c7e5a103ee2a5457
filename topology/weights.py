"""Defines the weight rules as exact fractions, and checks the paper's Assumption 1.

A rule gives a_ij for the links; what a row has left goes on its diagonal.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from fractions import Fraction

import numpy as np

from ..errors import InputError
from ..protocols.arrays import Array
from ..protocols.wiring import Wiring
from .graph import Graph
from .sequences import GraphSequence

MAX_DENOMINATOR = 2**62


class Weights(ABC):
    """Gives the links of any round's graph their exact weights. Each subclass is one rule."""

    symmetric = True

    @abstractmethod
    def fractions(self, graph: Graph, owner: Array, neighbour: Array) -> tuple[Array, Array]:
        """The numerator and denominator of a_ij, for each given i and j."""

    @abstractmethod
    def eta(self, graph: Graph) -> float:
        """The smallest positive entry of the round's matrix."""

    def check(  # noqa: B027
        self, sequence: GraphSequence, names: Sequence[str], *, keeps_average: bool
    ) -> None:
        """Raise InputError if some round can break Assumption 1.

        Without `keeps_average`, a round's matrix need only be row-stochastic.
        """

    def induced(self, nodes: Array) -> "Weights":
        return self

    @abstractmethod
    def spelled(self) -> tuple[str, Array]:
        """A name and a table of integers, from which `weights_of` makes the same weights."""

    def wiring(self, graph: Graph) -> Wiring:
        owner, neighbour, ways = graph.rows()
        above, below = self.fractions(graph, owner, neighbour)
        return Wiring(np.arange(graph.n), owner, neighbour, ways, above, below)


class ByDegree(Weights):
    """Weighs a link by 1 / (base + scale · d).

    With `local`, d is the larger degree of the link's ends, and otherwise the round's largest.

    The diagonal is never smaller than the smallest weight on a link, so Assumption 1 holds.
    With one-way links a degree counts those that come in, and only the rows add up to 1.
    """

    def __init__(self, base: int, scale: int, *, local: bool) -> None:
        self._base, self._scale, self._local = base, scale, local

    def fractions(self, graph: Graph, owner: Array, neighbour: Array) -> tuple[Array, Array]:
        degrees = graph.in_degrees if self._local else np.full(graph.n, graph.in_degrees.max())
        larger = np.maximum(degrees[owner], degrees[neighbour])
        return np.ones(len(owner), np.int64), self._base + self._scale * larger

    def eta(self, graph: Graph) -> float:
        return 1 / max(1, self._base + self._scale * int(graph.in_degrees.max()))

    def spelled(self) -> tuple[str, Array]:
        return "degree", np.array([[self._base, self._scale, self._local]])


METROPOLIS = ByDegree(1, 1, local=True)
RULES: dict[str, Weights] = {
    "metropolis": METROPOLIS,
    "lazy-metropolis": ByDegree(0, 2, local=True),
    "max-degree": ByDegree(1, 1, local=False),
}


class Constant(Weights):
    """Gives every link the same weight."""

    def __init__(self, weight: Fraction) -> None:
        if not 0 < weight <= 1:
            raise InputError(f"A constant --weights must lie between 0 and 1, not {weight}.")
        if weight.denominator > MAX_DENOMINATOR:
            raise InputError("A constant --weights has at most 18 decimals. Write it as 1/N.")
        self._weight = weight

    def fractions(self, graph: Graph, owner: Array, neighbour: Array) -> tuple[Array, Array]:
        above, below = self._weight.as_integer_ratio()
        return np.full(len(owner), above), np.full(len(owner), below)

    def eta(self, graph: Graph) -> float:
        if not len(graph.ends):
            return 1.0
        diagonals = (1 - self._weight * degree for degree in set(graph.in_degrees.tolist()))
        return float(min(entry for entry in (self._weight, *diagonals) if entry > 0))

    def check(self, sequence: GraphSequence, names: Sequence[str], *, keeps_average: bool) -> None:
        node, degree = sequence.max_degree()
        diagonal = 1 - self._weight * degree
        if diagonal < 0 or (diagonal == 0 and keeps_average):
            raise InputError(
                f"--weights {self._weight} breaks Assumption 1 in the row of node {names[node]}: "
                f"{degree} links leave {diagonal or 'zero'} on the diagonal, which must be "
                f"positive. Use 1/{degree + 1} or less, or metropolis."
            )

    def spelled(self) -> tuple[str, Array]:
        return "constant", np.array([self._weight.as_integer_ratio()])


class Matrix(Weights):
    """Takes weights from a given matrix. When a link is down, its weight goes to the diagonal."""

    def __init__(self, n: int, entries: dict[tuple[int, int], Fraction]) -> None:
        """`entries` holds the matrix's positive weights off the diagonal."""
        self._n, self._entries = n, entries
        pairs = sorted(entries)
        # A last key above all others, with weight 0, answers for the pairs that have no entry.
        self._keys = np.array([i << 32 | j for i, j in pairs] + [2**63 - 1], np.int64)
        self._above = np.array([entries[pair].numerator for pair in pairs] + [0], np.int64)
        self._below = np.array([entries[pair].denominator for pair in pairs] + [1], np.int64)
        self.symmetric = all(entries.get((j, i)) == entry for (i, j), entry in entries.items())

    def support(self, directed: bool) -> Graph:
        """The links that have a weight. Node i hears node j through a_ij, so that arc goes to i."""
        keys = self._keys[:-1]
        return Graph.of(self._n, keys & 0xFFFFFFFF, keys >> 32, directed)

    def fractions(self, graph: Graph, owner: Array, neighbour: Array) -> tuple[Array, Array]:
        keys = owner << 32 | neighbour
        at = np.searchsorted(self._keys, keys)
        at[self._keys[at] != keys] = -1
        return self._above[at], self._below[at]

    def eta(self, graph: Graph) -> float:
        wiring = self.wiring(graph)
        weights = wiring.float_weights[:, 0]
        diagonal = float(1 - np.bincount(wiring.owner, weights, self._n).max())
        link = float(weights[weights > 0].min(initial=1))
        return link if link < diagonal + 1e-14 else float(f"{diagonal:.14g}")  # drop float noise

    def check(self, sequence: GraphSequence, names: Sequence[str], *, keeps_average: bool) -> None:
        if self.symmetric or not keeps_average:
            return
        way_out = "Use a symmetric matrix, or a schedule that keeps its links up together."
        if sequence.period is None:
            raise InputError(
                "This --weights matrix is not symmetric, so it does not stay doubly stochastic "
                f"(Assumption 1) when links go down at random. {way_out}"
            )
        for round_ in range(sequence.period):
            excess: dict[int, Fraction] = {}
            for i, j in sequence.graph(round_).ends.tolist():
                net = self._entries.get((i, j), Fraction()) - self._entries.get((j, i), 0)
                excess[i], excess[j] = excess.get(i, 0) + net, excess.get(j, 0) - net
            for node, net in sorted(excess.items()):
                if net:
                    raise InputError(
                        f"With the links of round {round_}, the row and column of node "
                        f"{names[node]} cannot both add up to 1 (Assumption 1). {way_out}"
                    )

    def induced(self, nodes: Array) -> "Matrix":
        new = {old: index for index, old in enumerate(nodes.tolist())}
        kept = {(new[i], new[j]): a for (i, j), a in self._entries.items() if {i, j} <= new.keys()}
        return Matrix(len(nodes), kept)

    def spelled(self) -> tuple[str, Array]:
        columns = self._keys >> 32, self._keys & 0xFFFFFFFF, self._above, self._below
        return "matrix", np.column_stack(columns)[:-1]
