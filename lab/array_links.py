"""`Links` for all nodes at once: rows move by indexing."""

from functools import lru_cache
from typing import Any

import numpy as np

from ..protocols.arrays import Array
from ..protocols.links import Links
from ..protocols.rules import Rules
from ..protocols.wiring import HEARS, Wiring

# With the same small degree everywhere, adding strided slices beats any general sum.
_MAX_SLICED_DEGREE = 8


class ArrayLinks(Links):
    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self._adder = lru_cache(maxsize=8)(_adder)

    def own(self, x: Array) -> Array:
        return x.take(self.wiring.owner, axis=0, mode="clip")

    def broadcast(self, x: Array) -> Array:
        if self._foreign:
            self._vet(x)
        return self._heard(x.take(self.wiring.neighbour, axis=0, mode="clip"), None)

    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        if self._foreign:
            self._vet(rows)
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
