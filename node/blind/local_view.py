"""Describes a view as one node sees it: the members, its place in the trees, and its links."""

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
from ...wire.messages import BlindPast, View
from .coverage import Coverage
from .streams import PublicCopies

_MAX_KEPT_ROUNDS = 4096


class Branch(NamedTuple):
    parent: int | None  # None at the root
    children: list[int]


class MixRound(NamedTuple):
    """Holds this node's neighbours in one round, and the weights of its links to them.

    a_ij = numerators[k] / denominator = weights[k], for j = neighbours[k].
    """

    neighbours: list[int]
    numerators: list[int]
    denominator: int
    weights: list[float]
    own_weight: float

    @staticmethod
    def of(neighbours: list[int], numerators: list[int], denominator: int) -> "MixRound":
        weights = [above / denominator for above in numerators]
        own = (denominator - sum(numerators)) / denominator
        return MixRound(neighbours, numerators, denominator, weights, own)

    def among(self, present: Container[int]) -> "MixRound":
        """The round with only the `present` neighbours. The others' weights go to the diagonal."""
        kept = [k for k, neighbour in enumerate(self.neighbours) if neighbour in present]
        near, above = [self.neighbours[k] for k in kept], [self.numerators[k] for k in kept]
        return MixRound.of(near, above, self.denominator)


class LocalView:
    """Checks the coordinator's view, and works out this node's part in it.

    Members are known by their places, which are their indices in the view.
    """

    def __init__(self, message: View, token: int) -> None:
        """Raises PeerError for a view that makes no sense."""
        seats, trees = message.members, message.trees.array()
        self.tokens, n = [seat.token for seat in seats], len(seats)
        places = [at for seat in seats for at in (seat.source, *seat.donors) if at is not None]
        if token not in self.tokens or not all(0 <= at < n for at in (message.leader, *places)):
            raise PeerError("a view without this node, or with a place that is not in it")
        if (
            trees.shape[1:] != (n,)
            or not 2 <= len(trees) <= 1 + MAX_STARS
            or trees.dtype != np.int64
            or not -1 <= trees.min() <= trees.max() < n
        ):
            raise PeerError("a view with the wrong trees")
        if message.doubted.shape[1:] != (2,) or message.doubted.code == "f8":
            raise PeerError("a view with the wrong pairs")
        self.message, self.epoch, self.first_call = message, message.epoch, message.first_call
        self.names = tuple(seat.name for seat in seats)
        me = self.me = self.tokens.index(token)
        self.seat, self.is_leader = seats[me], me == message.leader
        self.branches = [
            Branch(int(up[me]) if up[me] >= 0 else None, np.flatnonzero(up == me).tolist())
            for up in trees
        ]
        parent, children = self.branches[0]
        self.near = [node for node in (parent, *children) if node is not None]  # on the low tree
        # The root's first child is its backup, which tells it that a second node holds a result.
        root = int(trees[0].argmin())
        self.is_backup = parent == root and me == (trees[0] == root).argmax()
        self.sinks = [at for at, seat in enumerate(seats) if seat.source == me]
        self.recipients = [at for at, seat in enumerate(seats) if me in seat.donors]
        self.rounds = 2 * _height(trees[0])  # of an all-reduce
        # The places of the members that went on from the view before, by their tokens.
        self.veterans = {seat.token: at for at, seat in enumerate(seats) if seat.calls is not None}
        # Once later epochs have begun: the members that are still there, with their places now.
        self.survivors: dict[int, int] | None = None
        self.copies = PublicCopies()
        self._rounds: dict[int, MixRound] = {}

    def partners(self) -> set[int]:
        """The members with which this node may exchange messages whatever the calls are."""
        helpers = (at for at in (*self.seat.donors, self.seat.source) if at is not None)
        return {*self.near, *self.sinks, *self.recipients, *helpers}

    def past(self, *, all_have_state: bool) -> BlindPast:
        """What a restarted coordinator is told of this view."""
        seats = [seat for seat in self.message.members if all_have_state or not seat.donors]
        veterans = self.tokens if all_have_state else self.veterans
        names, leader = tuple(seat.name for seat in seats), self.tokens[self.message.leader]
        return BlindPast(self.epoch, names, tuple(veterans), self.message.lineage, leader)

    def outlive(self, latest: "LocalView") -> None:
        """Note which members remain in `latest`, since this view still holds for earlier calls."""
        tokens, places = self.tokens, latest.veterans
        were = range(len(tokens)) if self.survivors is None else self.survivors
        self.survivors = {at: places[tokens[at]] for at in were if tokens[at] in places}

    def round(self, k: int) -> MixRound:
        sequence, rule = self._network
        key = k % sequence.period if sequence.period else k
        if found := self._rounds.get(key):
            return found
        graph = sequence.graph(k)
        near = graph.neighbours(self.me)
        above, below = (
            x.tolist() for x in rule.fractions(graph, np.full(len(near), self.me), near)
        )
        common = math.lcm(*below)
        numerators = [a * (common // b) for a, b in zip(above, below)]
        found = MixRound.of(near.tolist(), numerators, common)
        if sequence.period and len(self._rounds) < _MAX_KEPT_ROUNDS:
            self._rounds[key] = found
        return found

    @cached_property
    def coverage(self) -> Coverage | None:
        """Checks that each stream's rounds connect the nodes. It is None for a fixed graph."""
        return None if self._network[0].period == 1 else Coverage(self._network[0])

    @cached_property
    def _network(self) -> tuple[GraphSequence, Weights]:
        recipe, n = self.message.recipe, len(self.names)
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
