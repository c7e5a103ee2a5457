"""Computes the numbers that the monitor judges a state by, for many rounds at once."""

import math
from dataclasses import dataclass

import numpy as np

from ..protocols.arrays import Array, magnitude

# A whole state is measured in pieces of about this many numbers, to bound the temporaries.
_PIECE = 2**18
# A window's rounds are measured about so many numbers at a time, which stay in the cache.
_CACHED_NUMBERS = 2**15


@dataclass(frozen=True)
class Measures:
    """The extremes, sums and disagreement of some states, with a row for each round.

    V and V̲ are summed over the coordinates, in units of 4^exponent.
    """

    low: Array  # (rounds, coordinates), like `high` and `total`
    high: Array
    total: Array  # integer sums may wrap around; their differences are exact
    v: Array
    v_min: Array

    def rows(self, rows: slice | Array) -> "Measures":
        return Measures(
            self.low[rows], self.high[rows], self.total[rows], self.v[rows], self.v_min[rows]
        )

    def widest(self) -> "Measures":
        """These measures with only the column of the coordinate that has the widest spread."""
        at = [int((self.high - self.low).max(axis=0).argmax())]
        return Measures(self.low[:, at], self.high[:, at], self.total[:, at], self.v, self.v_min)


def scale_exponent(state: Array) -> int:
    """The power of 2 by which floats are measured, so that a tiny spread does not square to 0."""
    return math.frexp(float(np.ptp(state, axis=0).max()))[1] if state.dtype.kind == "f" else 0


def measure(states: Array, exponent: int) -> Measures:
    """Measure an array of states, whose shape is (rounds, nodes, coordinates)."""
    low, high, total, n = (
        states.min(axis=1),
        states.max(axis=1),
        states.sum(axis=1),
        states.shape[1],
    )
    if states.dtype.kind == "i" and states[0].size * magnitude(high - low) ** 2 < 2**53:
        # Every sum is exact in floats too, so these fewer passes give the same bits.
        # Σ(x − low)² is multiplied out: its terms may wrap around, but it does not.
        flat = states.reshape(len(states), -1)
        rest = (low * (n * low - 2 * total)).sum(axis=1)
        v_min = (np.einsum("ij,ij->i", flat, flat) + rest).astype(float)
        mean_part = ((total - n * low).astype(float) ** 2).sum(axis=1) / n
        return Measures(low, high, total, np.maximum(v_min - mean_part, 0), v_min)
    step = max(1, _CACHED_NUMBERS // states[0].size)
    scratch = np.empty((min(step, len(states)), *states.shape[1:]))
    sums, squares = np.empty(low.shape), np.empty(low.shape)
    for rows in (slice(start, start + step) for start in range(0, len(states), step)):
        # Integers are subtracted as integers, and only the difference becomes a float.
        above = scratch[: len(low[rows])]
        np.subtract(states[rows], low[rows, None], out=above, casting="unsafe")
        if abs(exponent) > 1000:
            np.ldexp(above, -exponent, out=above)
        elif exponent:
            above *= 2.0**-exponent  # which gives the same bits in less time
        above.sum(axis=1, out=sums[rows])
        np.square(above, out=above).sum(axis=1, out=squares[rows])
    v_min = squares.sum(axis=1)
    return Measures(low, high, total, np.maximum(v_min - (sums**2).sum(axis=1) / n, 0), v_min)


def measure_state(state: Array, exponent: int) -> Measures:
    """Measure one state of shape (nodes, coordinates), in pieces if its rows are long."""
    step = max(8, _PIECE // len(state))
    ends = np.empty((3, 1, state.shape[1]), state.dtype)
    squares: list[tuple[Array, Array]] = []
    for start in range(0, state.shape[1], step):
        part = measure(state[None, :, start : start + step], exponent)
        ends[:, :, start : start + step] = part.low, part.high, part.total
        squares.append((part.v, part.v_min))
    return Measures(*ends, *(np.sum(parts, axis=0) for parts in zip(*squares)))


def floor_mean(state: Array) -> Array:
    """The exact floor of each coordinate's mean, although the sum may pass 64 bits."""
    n, step = len(state), max(8, _PIECE // len(state))
    means: list[Array] = []
    for piece in (state[:, i : i + step] for i in range(0, state.shape[1], step)):
        whole = (piece // n).sum(axis=0)
        # Both terms may wrap around, but their difference is below n².
        means.append(whole + (piece.sum(axis=0) - n * whole) // n)
    return np.concatenate(means)
