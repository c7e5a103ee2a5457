"""Makes weighted sums of floats that neither overflow nor vanish, for an average over a tree.

A sum is nearly always kept as it is. One that would leave its type's range is widened to float64
and scaled by a power of two near its weight, which keeps it no larger than the largest value.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from msgspec import Struct

from .arrays import Array

NO_WEIGHT = "All weights are 0, so there is no mean. Give at least one node a weight."

# Weights in this range are themselves safe in float32, and so are sums of them.
_PLAIN_WEIGHTS = (2.0**-60, 2.0**60)

# A level is cut into two floats at this bit, so that sums of up to 2^23 levels are exact.
_LIMB_BITS = 30


class Sum(Struct, frozen=True):
    """data · 2^exponent = Σ weight · value. With weight 0 the data does not count."""

    weight: float
    exponent: int
    data: Array


def add_up(value: Array, weight: float, others: Sequence[Sum], *, wide: bool) -> Sum:
    """The sum of weight · value and the others, in their order. With `wide` it is in float64."""
    others = [other for other in others if other.weight]
    if not others and weight in (0, 1):
        return Sum(weight, 0, value)
    total = weight + sum(other.weight for other in others)
    plain = not weight or _PLAIN_WEIGHTS[0] <= weight <= _PLAIN_WEIGHTS[1]
    if plain and not any(other.exponent for other in others):
        try:
            with np.errstate(all="raise", invalid="ignore"):
                kind = np.float64 if wide else value.dtype
                terms = [other.data for other in others]
                if weight:
                    terms.append(value if weight == 1 else np.multiply(value, weight, dtype=kind))
                return Sum(total, 0, _added(terms, kind) if terms[1:] else terms[0])
        except FloatingPointError:
            pass
    exponent = math.frexp(total)[1]
    with np.errstate(all="ignore"):
        data = np.zeros(len(value))
        if weight:
            data += np.multiply(value, math.ldexp(weight, -exponent), dtype=np.float64)
        for other in others:
            data += np.ldexp(other.data.astype(np.float64), other.exponent - exponent)
    return Sum(total, exponent, data)


def _added(terms: list[Array], kind: np.dtype | type) -> Array:
    total = np.add(terms[0], terms[1], dtype=kind)
    for term in terms[2:]:
        total += term
    return total


def mean(total: Sum) -> Array:
    return total.data / math.ldexp(total.weight, -total.exponent)


def to_halves(integers: Array) -> Array:
    """Split integers into int64s, high 32 bits first and then low. Sums of 2^31 are exact."""
    return np.concatenate((integers >> 32, integers & 0xFFFFFFFF)).astype(np.int64, copy=False)


def from_halves(halves: Array, dtype: np.dtype[Any]) -> tuple[Array, Array]:
    """The integers that summed halves stand for, and whether each fits that type."""
    high, low = np.split(halves, 2)
    high, low = high + (low >> 32), low & 0xFFFFFFFF
    whole, limits = high << 32 | low, np.iinfo(dtype)
    fits = (limits.min >> 32 <= high) & (high <= limits.max >> 32)
    if dtype.itemsize < 8:
        fits &= (limits.min <= whole) & (whole <= limits.max)
    return whole.astype(dtype), fits


def to_limbs(levels: Array) -> Array:
    """Split each level into a high and a low float, so that sums of them are exact."""
    high = (levels + (1 << _LIMB_BITS - 1)) >> _LIMB_BITS
    return np.concatenate((high, levels - (high << _LIMB_BITS)), dtype=np.float64)


def mean_of_limbs(total: Sum, q: int) -> Array:
    """Turn summed limbs into a mean: their total, rounded once, divided by the weight and Q."""
    high, low = np.split(total.data, 2)
    return (high * 2.0**_LIMB_BITS + low) / (math.ldexp(total.weight, -total.exponent) * q)
