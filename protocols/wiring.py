"""Describes one round's links and exact weights, as seen by the nodes that one process serves."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .arrays import Array
from .rules import FRACTION_BITS

# Bits of `Wiring.ways`. A two-way link has both.
SENDS, HEARS = 1, 2

# A common denominator up to here converts to float64 exactly, as stochastic rounding needs.
_MAX_COMMON_DENOMINATOR = 2**53


@dataclass(frozen=True, eq=False)
class Wiring:
    """Holds one round's links and weights for the nodes served.

    It has a row for each link, sorted by owner and then neighbour. Nodes are numbered in name
    order.
    """

    nodes: Array  # the nodes served
    owner: Array  # an index into `nodes`
    neighbour: Array
    ways: Array
    numerator: Array  # a_ij = numerator / denominator, for owner i and neighbour j
    denominator: Array
    # How many nodes each one sends to. Only `incoming` sets it, since its rows no longer tell.
    sends: Array | None = None

    @cached_property
    def incoming(self) -> "Wiring":
        """This wiring with only the links that come in, as a user's protocol sees them."""
        if self.two_way:
            return self
        columns = self.owner, self.neighbour, self.ways, self.numerator, self.denominator
        heard = self.ways & HEARS > 0
        return Wiring(self.nodes, *(column[heard] for column in columns), sends=self.out_degrees)

    @cached_property
    def out_degrees(self) -> Array:
        if self.sends is not None:
            return self.sends
        return np.bincount(self.owner[self.ways & SENDS > 0], minlength=len(self.nodes))

    @cached_property
    def arcs(self) -> int:
        """How many values the nodes send in one broadcast."""
        return int(self.out_degrees.sum())

    def of_node(self, index: int) -> tuple["Wiring", slice]:
        """The wiring that one node's own process would have, and which of these rows it has."""
        node = slice(index, index + 1)
        rows = slice(*np.searchsorted(self.owner, (index, index + 1)).tolist())
        columns = self.owner, self.neighbour, self.ways, self.numerator, self.denominator
        owner, *others = (column[rows] for column in columns)
        return Wiring(self.nodes[node], owner - index, *others, sends=self.out_degrees[node]), rows

    @cached_property
    def degrees(self) -> Array:
        return np.bincount(self.owner, minlength=len(self.nodes))

    @cached_property
    def starts(self) -> Array:
        """The first row of each node that has a link."""
        return (np.cumsum(self.degrees) - self.degrees)[self.degrees > 0]

    @cached_property
    def keys(self) -> Array:
        """A number for each row that stays the same in every round, in rising order."""
        return self.nodes[self.owner] << 32 | self.neighbour

    @cached_property
    def mirror_keys(self) -> Array:
        """The key of the same link's row at its other end."""
        return self.neighbour << 32 | self.nodes[self.owner]

    @cached_property
    def mirror(self) -> Array:
        """The same link's row at its other end, when all nodes are served."""
        return np.searchsorted(self.keys, self.mirror_keys)

    @cached_property
    def same_degree(self) -> int:
        """The degree that all nodes have, or 0."""
        return int(self.degrees[0]) if (self.degrees == self.degrees[0]).all() else 0

    @cached_property
    def by_slot(self) -> tuple[Array, Array]:
        """If all degrees are the same: the neighbours and their weights, by link and then node."""
        shape = -1, self.same_degree
        weights = self.float_weights.reshape(shape).T[:, :, None]
        return self.neighbour.reshape(shape).T.copy(), weights.copy()

    @cached_property
    def two_way(self) -> bool:
        return bool((self.ways == SENDS | HEARS).all())

    @cached_property
    def halves(self) -> Array:
        """A column of fixed-point halves for rounding. A tie goes up at one end of a link and down
        at the other, so the two round opposite numbers to opposite integers.
        """
        return ((1 << FRACTION_BITS - 1) - (self.nodes[self.owner] > self.neighbour))[:, None]

    @cached_property
    def float_weights(self) -> Array:
        return (self.numerator / self.denominator)[:, None]

    @cached_property
    def common(self) -> "CommonWeights":
        return CommonWeights(self)

    @cached_property
    def _scaled(self) -> dict[int, Array]:
        return {}

    def scaled_weights(self, gain: int) -> Array:
        """A column of floor(gain · a_ij), for a fixed-point `gain`."""
        if gain not in self._scaled:
            fits = gain * int(self.numerator.max(initial=1)) < 2**63
            exact = self.numerator.astype(np.int64 if fits else object) * gain // self.denominator
            self._scaled[gain] = np.clip(exact, 1, 4 << FRACTION_BITS).astype(np.int64)[:, None]
        return self._scaled[gain]


class CommonWeights:
    """Puts each node's weights over one denominator, so that weighted sums are exact integers.

    a_ij = numerators[row] / denominators[node].
    """

    numerators: Array | None  # None when they are all 1
    denominators: Array | int  # an int when all nodes share it, which numpy divides by faster
    largest: int

    def __init__(self, wiring: Wiring) -> None:
        self._wiring = wiring
        below = wiring.denominator
        self._too_long = np.zeros(len(wiring.nodes), bool)
        first = int(below[0]) if len(below) else 1
        if first <= _MAX_COMMON_DENOMINATOR and (below == first).all():
            self.denominators = self.largest = first
            self.numerators = None if (wiring.numerator == 1).all() else wiring.numerator[:, None]
            return
        common = np.ones(len(wiring.nodes), np.int64)
        common[wiring.degrees > 0] = np.lcm.reduceat(below, wiring.starts)
        # np.lcm wraps around in silence, so its answer is checked.
        self._too_long = (common <= 0) | (common > _MAX_COMMON_DENOMINATOR)
        self._too_long[wiring.owner[common[wiring.owner] % below != 0]] = True
        common[self._too_long] = 1
        self.numerators = (wiring.numerator * (common[wiring.owner] // below))[:, None]
        self.denominators = common[:, None]
        self.largest = 2**63 if self._too_long.any() else int(common.max())

    def shared(self, reach: int | None) -> int:
        """Return d if all links weigh 1/d and d values up to `reach` add up safely, else 0."""
        fits = reach and self.numerators is None and reach * self.largest < 2**62
        return self.largest if fits else 0

    def overflowing(self, reach: int) -> Array:
        """Which nodes' weighted sums could pass 64 bits, if no term is larger than `reach`."""
        large = np.ravel(self.denominators) > 2**62 // max(reach, 1)
        return (self._too_long | large) & (self._wiring.degrees > 0)

    def long_sums(self, rows: Array, nodes: Array) -> tuple[Array, Array]:
        """Σ a_ij · rows of the chosen nodes, as numerators and denominators in Python integers."""
        numerators, denominators = self._long
        chosen = nodes[self._wiring.owner]
        degrees = self._wiring.degrees[nodes]
        terms = rows[chosen].astype(object) * numerators[chosen, None]
        return np.add.reduceat(terms, np.cumsum(degrees) - degrees), denominators[nodes, None]

    @cached_property
    def _long(self) -> tuple[Array, Array]:
        wiring = self._wiring
        below = wiring.denominator.astype(object)
        common = np.ones(len(wiring.nodes), object)
        common[wiring.degrees > 0] = np.frompyfunc(math.lcm, 2, 1).reduceat(below, wiring.starts)
        return wiring.numerator.astype(object) * (common[wiring.owner] // below), common


def ways_of(sends: Array, hears: Array) -> Array:
    """Make `ways` from two link arrays of bool. A link is used if any coordinate needs it."""
    return np.asarray(sends.any(axis=1) * SENDS | hears.any(axis=1) * HEARS)
