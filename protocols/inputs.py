"""Checks the nodes' inputs, and puts them exactly onto the grid of levels.

A level is floor(value · Q) of the decimal digits as typed. A float stands for its shortest decimal
form, so 0.29 at Q = 100 is level 29 from a file and from Python alike.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction

import numpy as np

from ..errors import InputError
from .arrays import MAX_DIMENSION, Array

# Squares of unquantized values, and sums of those, must stay finite.
MAX_UNQUANTIZED = 1e140

# Long arrays are worked on in pieces of this many numbers, to bound the temporaries.
_PIECE = 2**16


@dataclass(frozen=True, eq=False)
class Numbers:
    """Values as given: a row for each node."""

    values: Array  # float64
    shape: tuple[int, ...]  # of one node's value; () for a scalar
    # The exact values of the entries whose floats lose digits, by position in `values.flat`.
    exact: dict[int, Fraction] = field(default_factory=dict[int, Fraction])

    def rows(self, order: Array) -> "Numbers":
        width = self.values.shape[1]
        new = {old: row for row, old in enumerate(order.tolist())} if self.exact else {}
        exact = {
            new[at // width] * width + at % width: number
            for at, number in self.exact.items()
            if at // width in new
        }
        return Numbers(self.values[order], self.shape, exact)


@dataclass(frozen=True, eq=False)
class Inputs:
    """Holds values and their levels, a row for each node. Without a quantizer `levels` is None."""

    values: Array
    levels: Array | None  # int64, or narrower where they came over the wire
    shape: tuple[int, ...]

    def rows(self, order: Array | slice) -> "Inputs":
        levels = None if self.levels is None else self.levels[order]
        return Inputs(self.values[order], levels, self.shape)

    def state(self, q: int, guard_bits: int) -> Array:
        """The state at round 0. Guard bits also keep what lies between an input and its level."""
        if self.levels is None:
            return self.values
        if not guard_bits:
            return self.levels.astype(np.int64, copy=False)
        state = np.left_shift(self.levels, guard_bits, dtype=np.int64, order="C")
        flat = self.values.ravel(), self.levels.ravel()
        for start in range(0, state.size, _PIECE):
            piece = slice(start, start + _PIECE)
            values, levels = flat[0][piece], flat[1][piece]
            rest = values * q
            rest -= levels
            rest[levels / q == values] = 0
            rest *= 2**guard_bits
            state.reshape(-1)[piece] += np.clip(rest, 0, 2**guard_bits - 1).astype(np.int64)
        return state


def levels_of(state: Array, guard_bits: int, *, in_place: bool = False) -> Array:
    """The level nearest to each entry of a quantized state."""
    if not guard_bits:
        return state
    levels = np.add(state, 1 << guard_bits >> 1, out=state if in_place else None)
    levels >>= guard_bits
    return levels


def values_of(levels: Array, q: int) -> Array:
    """level / Q, correctly rounded even for a level that no float holds."""
    values = levels / q
    if levels.size and (levels.max() > 2**53 or levels.min() < -(2**53) or q > 2**53):
        values = (levels.astype(object) / q).astype(np.float64)
    return values


def quantize(numbers: Numbers, q: int | None, max_level: int, name: Callable[[int], str]) -> Inputs:
    """Check `numbers` and put them on the grid; `q` is None for no grid. `name` names a row."""
    values = numbers.values
    width = values.shape[1]
    if not 1 <= width <= MAX_DIMENSION:
        raise InputError(f"A value must hold 1 to {MAX_DIMENSION:,} numbers, not {width:,}.")
    at = max(int(values.argmax()), int(values.argmin()), key=lambda at: abs(values.flat[at]))
    peak, who = float(values.flat[at]), name(at // width)
    if not math.isfinite(peak):
        raise InputError(f"The value of node {who} is {peak}. Give every node a finite number.")
    if q is None:
        if abs(peak) > MAX_UNQUANTIZED:
            raise InputError(f"The value of node {who} is past ±1e140. Use larger units.")
        return Inputs(values + 0.0, None, numbers.shape)  # adding 0.0 turns −0.0 into 0.0
    if abs(peak) * q > 2 * max_level:
        raise _too_large(who, peak, q, max_level)
    flat = values.ravel()
    levels = np.empty(len(flat), np.int64)
    for start in range(0, len(flat), _PIECE):
        levels[start : start + _PIECE] = _floor_levels(flat[start : start + _PIECE], q)
    for at, number in numbers.exact.items():
        levels[at] = math.floor(number * q)
    if levels.max() > max_level or levels.min() < -max_level:
        raise _too_large(who, peak, q, max_level)
    return Inputs(values, levels.reshape(values.shape), numbers.shape)


def _floor_levels(values: Array, q: int) -> Array:
    nearest = np.rint(values * q)
    grid = nearest / q
    # Rounding keeps order, so a float that differs from a grid point's float lies on the same side
    # of it as its digits do. One that equals it is that point, if the point has at most 15 digits.
    levels = nearest.astype(np.int64) - (values < grid)
    unsure = np.abs(nearest) >= (1e15 if q < 2**53 else 0)
    if q != 10 ** (len(str(q)) - 1):
        unsure |= values == grid
    if unsure.any():
        distinct, back = np.unique(values[unsure], return_inverse=True)
        exact = [math.floor(Fraction(repr(value)) * q) for value in distinct.tolist()]
        levels[unsure] = np.array(exact, np.int64)[back]
    return levels


def _too_large(who: str, value: float, q: int, max_level: int) -> InputError:
    fits = min(int(max_level / abs(value)), q - 1)
    way_out = (
        f"Use -Q {10 ** (len(str(fits)) - 1)} or less."
        if fits >= 1
        else "No Q fits: use larger units, or --quantizer none (if paced, with synchronous)."
    )
    return InputError(
        f"The value {value:g} of node {who} is past this protocol's limit of "
        f"2^{max_level.bit_length() - 1} levels at Q = {q}. {way_out}"
    )
