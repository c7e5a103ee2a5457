"""Gives the simulator links that serve all nodes at once."""

from functools import lru_cache
from typing import Any

import numpy as np

from ..protocols.arrays import Array, magnitude
from ..protocols.core_links import Carrier
from ..protocols.rules import Rules
from ..protocols.wiring import HEARS, SENDS, Wiring

# With the same small degree everywhere, adding strided slices beats any general sum.
_MAX_SLICED_DEGREE = 8


class ArrayLinks(Carrier):
    """Moves rows between nodes by indexing arrays, and counts the messages a cluster would send."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._adder = lru_cache(maxsize=8)(_adder)
        self.messages = 0  # values sent so far, one for each direction of a link

    def own(self, x: Array) -> Array:
        return x.take(self.wiring.owner, axis=0, mode="clip")

    def broadcast(self, x: Array) -> Array:
        self.messages += self.wiring.arcs
        return self._heard(x.take(self.wiring.neighbour, axis=0, mode="clip"), None)

    def broadcast_some(self, x: Array, when: Array) -> tuple[Array, Array]:
        sent = when[self.wiring.neighbour]
        self.messages += int(np.count_nonzero(sent))
        return x[self.wiring.neighbour], sent

    def mix_at_once(self, x: Array) -> Array | None:
        wiring, quantizer = self.wiring, self.rules.quantizer
        if not 2 <= wiring.same_degree <= _MAX_SLICED_DEGREE:
            return None
        neighbours, weights = wiring.by_slot
        if quantizer == "none" and x.dtype == np.float64:
            below = 0
        elif (
            quantizer != "floor"
            or x.dtype != np.int64
            or not (below := wiring.common.shared(2 * magnitude(x)))
        ):
            return None
        self.messages += wiring.arcs
        gaps = x.take(neighbours, 0, None, "clip")
        gaps -= x
        if not below:
            gaps *= weights
        total = gaps[0] + gaps[1]
        for slot in range(2, len(gaps)):
            total += gaps[slot]
        if below:
            total //= below
        total += x
        return total

    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        self.messages += self.wiring.arcs if ways is None else int(np.count_nonzero(ways & SENDS))
        return self._heard(rows.take(self.wiring.mirror, axis=0), ways)

    def sum(self, rows: Array) -> Array:
        wiring = self.wiring
        if rows.itemsize != 8:
            rows = rows.astype(np.float64 if rows.dtype.kind == "f" else np.int64)
        degree = wiring.same_degree
        if 2 <= degree <= _MAX_SLICED_DEGREE:
            total = rows[::degree] + rows[1::degree]
            for slot in range(2, degree):
                total += rows[slot::degree]
            return total
        # Both of these add in the order of the rows, as a node does. np.add.reduceat does not.
        if rows.shape[1] > 1:
            return self._adder(wiring, rows.dtype) @ rows
        total = np.zeros(len(wiring.nodes), rows.dtype)
        np.add.at(total, wiring.owner, rows[:, 0])
        return total[:, None]

    def best(self, rows: Array) -> Array:
        wiring = self.wiring
        if not len(rows):
            return np.zeros(rows.shape, bool)
        counts = wiring.degrees[wiring.degrees > 0]
        top = rows == np.maximum.reduceat(rows, wiring.starts).repeat(counts, axis=0)
        place = np.arange(len(rows))[:, None]
        first = np.minimum.reduceat(np.where(top, place, len(rows)), wiring.starts)
        return place == first.repeat(counts, axis=0)

    def _heard(self, rows: Array, ways: Array | None) -> Array:
        if ways is not None or not self.wiring.two_way:
            rows[(self.wiring.ways if ways is None else ways) & HEARS == 0] = 0
        return rows


def _adder(wiring: Wiring, dtype: np.dtype[Any]) -> Any:
    """The sparse matrix that adds up each node's rows."""
    from scipy.sparse import csr_array

    rows, ends = len(wiring.owner), np.concatenate(([0], np.cumsum(wiring.degrees)))
    return csr_array((np.ones(rows, dtype), np.arange(rows), ends), shape=(len(wiring.nodes), rows))
