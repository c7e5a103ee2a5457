"""Puts named nodes together with their schedule and weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..protocols.arrays import Array
from ..protocols.wiring import Wiring
from .connectivity import describe_parts, smallest_b
from .fastest import fastest
from .graph import Graph
from .one_peer import OnePeerWeights
from .schedules import schedule
from .sequences import Cycle, GraphSequence, Proximity, Source
from .trees import lowest_tree
from .weights import METROPOLIS, ByDegree, Constant, Matrix, Weights

# A cycle's rounds are kept, ready to use, if all of them together are no larger than this.
_CACHE_ROWS = 4_000_000
_ROWS_PER_ROUND_KEPT = 100  # what a kept round costs beside its arrays


@dataclass(frozen=True, eq=False)
class Round:
    graph: Graph
    wiring: Wiring
    eta: float


@dataclass(frozen=True, eq=False)
class Network:
    """Gives a run all that it needs of its network: the names, each round's wiring, B and η."""

    names: Sequence[str]  # in natural order
    source: Source
    schedule: str = "static"
    seed: int = 0
    rule: Weights | None = METROPOLIS  # None stands for the fastest weights
    on_tree: bool = False  # rounds use only a spanning tree of least height
    origin: str = ""  # how the graph's file was read, for error messages

    @property
    def n(self) -> int:
        return len(self.names)

    @cached_property
    def sequence(self) -> GraphSequence:
        return schedule(self.schedule, self.source, self.seed)

    @property
    def fixed(self) -> bool:
        return self.sequence.period == 1

    @property
    def follows_values(self) -> bool:
        """Whether each round's links depend on the values, and so are known only as it begins."""
        return isinstance(self.source, Proximity)

    @cached_property
    def most_neighbours(self) -> int:
        """How many nodes any one node may meet over the whole run."""
        return self.n - 1 if self.follows_values else int(self.sequence.union().degrees.max())

    @cached_property
    def weights(self) -> Weights:
        return self.rule or fastest(self.sequence.union())

    @cached_property
    def parts(self) -> Array:
        return self.sequence.union().parts()

    def split(self) -> str | None:
        """Describe the graph's connected parts in words, or return None if there is only one."""
        return describe_parts(self.parts, self.names) if self.parts.any() else None

    @cached_property
    def is_connected(self) -> bool:
        """Whether the paper's Assumption 2 is sure to hold."""
        return not (self.follows_values or self.parts.any())

    def check(self, *, may_split: bool = False, keeps_average: bool = True) -> None:
        """Raise InputError unless the paper's Assumptions 1 and 2 hold, or what is asked of them.

        Without `keeps_average`, the weights need only be row-stochastic.
        """
        if not may_split and (parts := self.split()):
            connected = "strongly connected" if self.sequence.directed else "connected"
            raise InputError(
                f"The graph is not {connected} over its schedule, so no protocol can reach the "
                f"average. It has {parts}. Add links, or run on the largest part with "
                f"--largest-component.{self.origin and ' Or was its file misread? ' + self.origin}"
            )
        self.weights.check(self.sequence, self.names, keeps_average=keeps_average)

    @cached_property
    def b(self) -> int | None:
        """The smallest B of a connected cycle. A random schedule shows its B as it goes."""
        cycle = self.sequence
        return smallest_b(cycle) if isinstance(cycle, Cycle) and self.is_connected else None

    @cached_property
    def eta(self) -> float | None:
        """The η of a cycle. A random schedule shows its η as it goes."""
        period = self.sequence.period
        return period and min(self.weights.eta(self.sequence.graph(k)) for k in range(period))

    def round(self, k: int) -> Round:
        kept, period = self._kept, self.sequence.period or 1
        if kept is not None and k % period in kept:
            return kept[k % period]
        graph = self.sequence.graph(k)
        if self.on_tree:
            graph = lowest_tree(graph)
        made = Round(graph, self.weights.wiring(graph), self.eta or self.weights.eta(graph))
        if kept is not None:
            kept[k % period] = made
        return made

    def rounds(self, first: int, count: int) -> list[Round]:
        if self.fixed:
            return [self.round(0)] * count
        return [self.round(k) for k in range(first, first + count)]

    def at(self, values: Array) -> "Network":
        """The network for as long as the nodes have these values."""
        if not isinstance(self.source, Proximity):
            return self
        return replace(self, source=Cycle.of_graphs([self.source.linked(values)]))

    @cached_property
    def _kept(self) -> dict[int, Round] | None:
        cycle = self.sequence
        if not isinstance(cycle, Cycle):
            return None
        rows = 2 * len(cycle.ends) + cycle.period * (self.n + _ROWS_PER_ROUND_KEPT)
        return {} if cycle.period <= 4 or rows <= _CACHE_ROWS else None

    def induced(self, nodes: Array) -> "Network":
        """The network as it would be if only these nodes, in rising order, had been given."""
        return replace(
            self,
            names=[self.names[node] for node in nodes.tolist()],
            source=self.source.induced(nodes),
            rule=self.rule and self.rule.induced(nodes),
        )

    def largest_part(self) -> Array:
        """The nodes of the largest connected part. A tie goes to the part with the lowest node."""
        sizes = np.bincount(self.parts)[self.parts]
        return np.flatnonzero(self.parts == self.parts[sizes.argmax()])


def weights_of(name: str, table: Array, n: int) -> Weights:
    """The weights that `Weights.spelled` describes."""
    rows = table.tolist()
    if name == "matrix":
        return Matrix(n, {(i, j): Fraction(above, below) for i, j, above, below in rows})
    if name == "constant":
        return Constant(Fraction(*rows[0]))
    if name == "one-peer":
        return OnePeerWeights(n)
    return ByDegree(rows[0][0], rows[0][1], local=bool(rows[0][2]))
