"""One epoch, as one node sees it: the members, its place in the trees, and each round's links."""

import math
from collections.abc import Container
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...protocols.arrays import Array
from ...topology.generators import generate
from ...topology.network import weights_of
from ...topology.schedules import schedule
from ...topology.sequences import Cycle, GraphSequence, Mobile
from ...topology.trees import MAX_STARS
from ...topology.weights import Weights
from ...wire.codec import PeerError
from ...wire.messages import Lineup

_MAX_KEPT_ROUNDS = 4096


class Branch(NamedTuple):
    parent: int  # −1 at the root
    children: list[int]


class Round(NamedTuple):
    """a_ij = numerators[k] / denominator = weights[k], for j = neighbours[k]."""

    neighbours: list[int]
    numerators: list[int]
    denominator: int
    weights: list[float]
    own_weight: float

    @staticmethod
    def of(neighbours: list[int], numerators: list[int], denominator: int) -> "Round":
        weights = [above / denominator for above in numerators]
        own = (denominator - sum(numerators)) / denominator
        return Round(neighbours, numerators, denominator, weights, own)

    def among(self, present: Container[int]) -> "Round":
        """The weights of the other links go to the diagonal."""
        kept = [k for k, neighbour in enumerate(self.neighbours) if neighbour in present]
        near, above = [self.neighbours[k] for k in kept], [self.numerators[k] for k in kept]
        return Round.of(near, above, self.denominator)


class Copy(NamedTuple):
    """What a node and its neighbours all take its value to be."""

    serial: int
    pieces: list[Array]


class View:
    def __init__(self, lineup: Lineup, token: int) -> None:
        """Raises PeerError for a lineup that makes no sense."""
        n, trees = len(lineup.names), lineup.trees.array()
        lists = lineup.addresses, lineup.tokens, lineup.done, lineup.sources, lineup.givers
        if token not in lineup.tokens or any(len(each) != n for each in lists):
            raise PeerError("a lineup without this node, or with lists of the wrong length")
        if (
            trees.shape[1:] != (n,)
            or not 2 <= len(trees) <= 1 + MAX_STARS
            or trees.dtype != np.int64
            or not -1 <= trees.min() <= trees.max() < n
        ):
            raise PeerError("a lineup with the wrong trees")
        if lineup.doubted.shape[1:] != (2,) or lineup.doubted.code == "f8":
            raise PeerError("a lineup with the wrong pairs")
        self.lineup, self.first, self.names = lineup, lineup.round, lineup.names
        me = self.me = lineup.tokens.index(token)
        self.branches = [Branch(int(up[me]), np.flatnonzero(up == me).tolist()) for up in trees]
        parent, children = self.branches[0]
        self.near = [node for node in (parent, *children) if node >= 0]  # on the low tree
        # The root's first child tells it when a second node holds an average.
        root = int(trees[0].argmin())
        self.is_heir = parent == root and me == (trees[0] == root).argmax()
        self.sinks = [node for node, source in enumerate(lineup.sources) if source == me]
        self.rounds = 2 * _height(trees[0])  # of an average
        # The members that went on from the epoch before, by their tokens.
        self.veterans = {t: at for at, t in enumerate(lineup.tokens) if lineup.done[at] >= 0}
        # Once later epochs have begun: the members that are still there, with their places now.
        self.survivors: dict[int, int] | None = None
        # For --bits, by stream. They hold for this epoch's links only.
        self.own_copies: dict[int, Copy] = {}
        self.copies: dict[int, dict[int, Copy]] = {}
        self._rounds: dict[int, Round] = {}

    def partners(self) -> set[int]:
        """Those with which it may exchange notes whatever the calls are."""
        givers, sources, me = self.lineup.givers, self.lineup.sources, self.me
        takers = (node for node, giver in enumerate(givers) if giver == me)
        return {*self.near, *self.sinks, *takers, givers[me], sources[me]} - {-1}

    def outlive(self, latest: "View") -> None:
        """This epoch still holds for calls before the latest's first."""
        tokens, places = self.lineup.tokens, latest.veterans
        were = range(len(tokens)) if self.survivors is None else self.survivors
        self.survivors = {at: places[tokens[at]] for at in were if tokens[at] in places}

    def round(self, k: int) -> Round:
        sequence, rule = self._network
        key = k % sequence.period if sequence.period else k
        if found := self._rounds.get(key):
            return found
        graph = sequence.graph(k)
        ends = graph.ends[(graph.ends == self.me).any(axis=1)]
        near = np.sort(ends.sum(axis=1) - self.me)
        above, below = (
            x.tolist() for x in rule.fractions(graph, np.full(len(near), self.me), near)
        )
        common = math.lcm(*below)
        numerators = [a * (common // b) for a, b in zip(above, below)]
        found = Round.of(near.tolist(), numerators, common)
        if sequence.period and len(self._rounds) < _MAX_KEPT_ROUNDS:
            self._rounds[key] = found
        return found

    @cached_property
    def _network(self) -> tuple[GraphSequence, Weights]:
        recipe, n = self.lineup.recipe, len(self.names)
        if recipe.radius is not None:
            source = Mobile(np.arange(n), recipe.radius, recipe.seed)
        elif recipe.ends is not None and recipe.offsets is not None:
            source = Cycle(n, recipe.ends.array(), recipe.offsets.array(), directed=False)
        else:
            source = generate("complete", n, recipe.seed, directed=False)
        rule = weights_of(recipe.rule, recipe.table.array(), n)
        return schedule(recipe.schedule, source, recipe.seed), rule


def _height(parents: Array) -> int:
    above = parents[parents >= 0]
    for height in range(len(parents)):
        if not len(above):
            return height
        above = parents[above]
        above = above[above >= 0]
    raise PeerError("a tree with a cycle")
