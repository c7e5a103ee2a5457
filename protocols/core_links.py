"""Defines the verbs that the built-in protocols are written in. `Links` adds more for users.

A node process serves one node and moves rows over ZeroMQ; the simulator serves all nodes and moves
rows by indexing. Everything that decides a bit of the result is here, shared by both.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np

from .arrays import Array, magnitude
from .chance import uniform
from .rules import Rules
from .wiring import Wiring

MAX_EXCHANGES_PER_ROUND = 16


def max_width(dimension: int) -> int:
    """The most numbers in one exchanged row. A protocol may send more than its value."""
    return 8 * dimension + 2**16


class CoreLinks(ABC):
    """Gives a protocol this round's links of the nodes served, and the verbs that use them.

    A *node array* has a row for each node served, a *link array* a row for each of their links, and
    both have a column for each coordinate. Every node must make the same `broadcast` and `swap`
    calls in the same order, and must not change an array that it was given.
    """

    round: int
    memory: dict[str, Any]
    wiring: Wiring

    def __init__(self, rules: Rules) -> None:
        self.rules = rules
        self.memory = {}
        # A bound on the rows given to `weighted_sum`, if the protocol stays within its inputs.
        self.reach: int | None = None

    def begin(self, round_: int, wiring: Wiring) -> None:
        self.round, self.wiring = round_, wiring

    @abstractmethod
    def own(self, x: Array) -> Array:
        """Node array to link array: the owner's value on each link. Nothing is sent."""

    @abstractmethod
    def broadcast(self, x: Array) -> Array:
        """Node array to link array: send `x` to every neighbour, and return what each sent."""

    @abstractmethod
    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        """Send each row along its link, and return the rows that came back.

        `ways` narrows the directions in use; a link that is not heard gives a row of zeros.
        """

    @abstractmethod
    def sum(self, rows: Array) -> Array:
        """Link array to node array: each node's rows added up, in the order of its links."""

    @abstractmethod
    def best(self, rows: Array) -> Array:
        """A link array that is True at each node's largest row. Ties go to the first neighbour."""

    def gaps(self, x: Array) -> Array:
        """Broadcast `x`, and return each neighbour's value minus the owner's."""
        heard = self.broadcast(x)
        heard -= self.own(x)
        return heard

    def gap_blocks(self, x: Array) -> Iterable[tuple[slice, Array]]:
        """Return `gaps`, perhaps a few columns at a time, so long vectors stay in the cache."""
        return [(slice(None), self.gaps(x))]

    def divide(self, x: Array, by: int) -> Array:
        """A node array divided by a positive integer, rounded by the run's quantizer."""
        if self.rules.quantizer == "none":
            return x / by
        return self._quantize(x, by, slice(None))

    def mix(self, x: Array) -> Array:
        """Broadcast `x`, and return Σ_j a_ij x_j, exact until the run's quantizer rounds it."""
        # Rows of A add up to 1, so the diagonal drops out, and gaps are smaller than values.
        if self.rules.quantizer == "stochastic":  # its draws go by column number, so use no blocks
            return x + self.weighted_sum(self.gaps(x))
        mixed = np.empty_like(x)
        for columns, gaps in self.gap_blocks(x):
            np.add(x[:, columns], self.weighted_sum(gaps), out=mixed[:, columns])
        return mixed

    def weighted_sum(self, rows: Array) -> Array:
        """Link array to node array: Σ a_ij · row, exact until the run's quantizer rounds it."""
        if self.rules.quantizer == "none":
            return self.sum(rows * self.wiring.float_weights)
        weights = self.wiring.common
        terms = rows if weights.numerators is None else rows * weights.numerators
        mixed = self._quantize(self.sum(terms), weights.denominators, slice(None))
        if self.reach is None or self.reach * weights.largest >= 2**62:
            nodes = weights.overflowing(magnitude(rows))
            if nodes.any():
                mixed[nodes] = self._quantize(*weights.long_sums(rows, nodes), nodes)
        return mixed

    def random(self) -> Array:
        """A column with a float in [0, 1) for each link: the same at both ends, new each round."""
        link = np.minimum(self.wiring.keys, self.wiring.mirror_keys)
        return uniform(self.rules.seed, "link", self.round, link)[:, None]

    def _quantize(self, above: Array, below: Array | int, nodes: Array | slice) -> Array:
        whole = above // below
        if self.rules.quantizer == "floor":
            return whole
        rest = above - whole * below
        if self.rules.quantizer == "nearest":
            return whole + (2 * rest >= below)
        subjects = self.wiring.nodes[nodes, None] << 32 | np.arange(above.shape[1])
        return whole + (rest / below > uniform(self.rules.seed, "rounding", self.round, subjects))


class Carrier(CoreLinks):
    """Links that move rows themselves: those of the simulator, and those of a node process."""

    @abstractmethod
    def broadcast_some(self, x: Array, when: Array) -> tuple[Array, Array]:
        """Do a `broadcast` in which only the nodes with a true `when` send.

        It returns the rows, and for each link whether its row was sent.
        """

    def mix_at_once(self, x: Array) -> Array | None:
        """Do `mix` faster than link by link, if this carrier serves all nodes. Else None."""
        return None
