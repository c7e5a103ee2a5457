"""Gives each round a graph, from a stored cycle, from moving nodes or from the nodes' values."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..errors import InputError
from ..protocols.arrays import Array
from ..protocols.chance import uniform
from .graph import Graph, check_size, within

MAX_PERIOD_ROUNDS = 1_000_000


class GraphSequence(ABC):
    """Gives each round's graph as a pure function of its number, so an epoch can start over."""

    n: int
    directed: bool
    period: int | None  # None for a random sequence

    @abstractmethod
    def graph(self, round_: int) -> Graph: ...

    @abstractmethod
    def union(self) -> Graph:
        """Every link that is ever up."""

    def max_degree(self) -> tuple[int, int]:
        """Return (node, degree) for the most links that can come in to a node in one round."""
        graphs = map(self.graph, range(self.period)) if self.period else [self.union()]
        degree, node = max((int(g.in_degrees.max()), -int(g.in_degrees.argmax())) for g in graphs)
        return -node, degree


class Source(GraphSequence):
    """A sequence as the user gave it, before any `--schedule`."""

    @abstractmethod
    def induced(self, nodes: Array) -> "Source":
        """The same sequence among some of the nodes, given in rising order."""


class Cycle(Source):
    """Repeats stored rounds in turn. A fixed graph is a cycle of one."""

    def __init__(self, n: int, ends: Array, offsets: Array, directed: bool) -> None:
        """Round k has the links `ends[offsets[k]:offsets[k + 1]]`, as a `Graph` would hold them."""
        self.n, self.directed = n, directed
        self.period: int = len(offsets) - 1  # pyright: ignore[reportIncompatibleVariableOverride]
        self.ends, self.offsets = ends, offsets

    @staticmethod
    def of_graphs(graphs: Sequence[Graph]) -> "Cycle":
        offsets = np.cumsum([0] + [len(graph.ends) for graph in graphs])
        ends = graphs[0].ends if len(graphs) == 1 else np.concatenate([g.ends for g in graphs])
        return Cycle(graphs[0].n, ends, offsets, graphs[0].directed)

    @staticmethod
    def of_links(n: int, period: int, rounds: Array, ends: Array, directed: bool) -> "Cycle":
        """Build a cycle from unordered links and their rounds, dropping repeats and loops."""
        check_period(period)
        check_size(n, len(ends))
        if period == 1:
            return Cycle.of_graphs([Graph.of(n, ends[:, 0], ends[:, 1], directed)])
        table = np.empty((len(ends), 3), np.int32)  # which holds any round and any node
        table[:, 0], table[:, 1:] = rounds, ends
        if not directed:
            table[:, 1:].sort(axis=1)
        table = table[table[:, 1] != table[:, 2]]
        table = table[np.lexsort(table.T[::-1])]
        table = table[np.diff(table, axis=0, prepend=np.int32(-1)).any(axis=1)]
        offsets = np.searchsorted(table[:, 0], np.arange(period + 1))
        return Cycle(n, table[:, 1:].astype(np.int64), offsets, directed)

    def graph(self, round_: int) -> Graph:
        if self.period == 1:
            return self._union
        k = round_ % self.period
        return Graph(self.n, self.ends[self.offsets[k] : self.offsets[k + 1]], self.directed)

    def union(self) -> Graph:
        return self._union

    @cached_property
    def _union(self) -> Graph:
        if self.period == 1:
            return Graph(self.n, self.ends, self.directed)
        return Graph.of_pairs(self.n, self.ends, self.directed)

    def keep(self, links: Array) -> "Cycle":
        """Return the cycle with only those rows of `ends` that the mask `links` picks."""
        offsets = np.concatenate(([0], np.cumsum(links)))[self.offsets]
        return Cycle(self.n, self.ends[links], offsets, self.directed)

    def induced(self, nodes: Array) -> "Cycle":
        number = np.full(self.n, -1)
        number[nodes] = np.arange(len(nodes))
        kept = self.keep(number[self.ends].min(axis=1) >= 0)
        return Cycle(len(nodes), number[kept.ends], kept.offsets, self.directed)


class Mobile(Source):
    """Links the nodes that are within `radius` of each other as they move: `mobile:R`.

    Nodes cross the unit square in straight lines, and bounce off its sides.
    """

    _SPEED = 0.04  # on average, in sides of the square a round
    # "Ever up" is judged on this many rounds, in which a node crosses the square 40 times.
    _SURVEY_ROUNDS = 1000
    _SURVEY_LINKS = 5_000_000

    directed, period = False, None

    def __init__(self, movers: Array, radius: float, seed: int) -> None:
        self.n, self._movers, self.radius, self._seed = len(movers), movers, radius, seed
        x, y, turn, pace = (uniform(seed, "mobile", part, movers) for part in range(4))
        self._start = np.column_stack((x, y))
        heading = np.column_stack((np.cos(2 * np.pi * turn), np.sin(2 * np.pi * turn)))
        self._velocity = heading * (self._SPEED * (0.5 + pace))[:, None]

    def graph(self, round_: int) -> Graph:
        return within(1 - np.abs((self._start + round_ * self._velocity) % 2 - 1), self.radius)

    def union(self) -> Graph:
        return self._union

    @cached_property
    def _union(self) -> Graph:
        seen, work = [], 0
        while len(seen) < self._SURVEY_ROUNDS and work < self._SURVEY_LINKS:
            seen.append(self.graph(len(seen)).ends)
            work += len(seen[-1]) + self.n // 8
        return Graph.of_pairs(self.n, np.concatenate(seen))

    def max_degree(self) -> tuple[int, int]:
        return 0, self.n - 1

    def induced(self, nodes: Array) -> "Mobile":
        return Mobile(self._movers[nodes], self.radius, self._seed)


class Proximity(Source):
    """Links the nodes whose values are near each other: `within:R`.

    A round's links depend on the run, so `Network.at` works them out with `linked`. As a
    sequence, this stands for the graph of the first values.
    """

    directed, period = False, None

    def __init__(self, radius: float, coordinates: Sequence[int] | None, start: Array) -> None:
        """Without `coordinates`, the whole value is the position."""
        self.n, self.radius, self.coordinates, self._start = len(start), radius, coordinates, start

    def linked(self, values: Array) -> Graph:
        if self.coordinates and max(self.coordinates) >= values.shape[1]:
            raise InputError(
                f"within:R takes coordinate {max(self.coordinates)} for the position, but the "
                f"values have only the coordinates 0 to {values.shape[1] - 1}. Name those."
            )
        return within(values[:, self.coordinates] if self.coordinates else values, self.radius)

    def graph(self, round_: int) -> Graph:
        return self._first

    def union(self) -> Graph:
        return self._first

    @cached_property
    def _first(self) -> Graph:
        return self.linked(self._start)

    def max_degree(self) -> tuple[int, int]:
        return 0, self.n - 1

    def induced(self, nodes: Array) -> "Proximity":
        return Proximity(self.radius, self.coordinates, self._start[nodes])


def check_period(rounds: int) -> None:
    if rounds > MAX_PERIOD_ROUNDS:
        raise InputError(
            f"A schedule of {rounds:,} rounds is past the limit of {MAX_PERIOD_ROUNDS:,}. "
            "Use fewer rounds, or a longer --round-length."
        )
