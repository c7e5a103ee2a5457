"""The types in which results are held, and those in which they are summed."""

from typing import Any

import numpy as np

from ..protocols.arrays import Array

# The dtype that holds each type of result. numpy has no bfloat16, so that is held as its bits.
STORAGE: dict[str, np.dtype[Any]] = {
    "float64": np.dtype("<f8"),
    "float32": np.dtype("<f4"),
    "float16": np.dtype("<f2"),
    "bfloat16": np.dtype("<u2"),
}
_INTEGERS = ("bool", *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)))
STORAGE |= {name: np.dtype(name).newbyteorder("<") for name in _INTEGERS}

# The dtype in which each type is summed. Only `reduce` keeps integers: a mean makes them float64.
WORKING = {name: STORAGE["float64" if name == "float64" else "float32"] for name in STORAGE}
WORKING |= {name: STORAGE["uint64" if name == "uint64" else "int64"] for name in _INTEGERS}


def widened(array: Array, type_: str) -> Array:
    """Numbers of any type, as the WORKING type that they are summed in."""
    if type_ == "bfloat16":
        return (array.astype("<u4") << 16).view("<f4")
    return array.astype(WORKING[type_], copy=False)


def narrowed(array: Array, type_: str) -> Array:
    """Floats, rounded to the nearest of a STORAGE type."""
    if type_ != "bfloat16":
        return array.astype(STORAGE[type_], copy=False)
    bits = array.astype(np.float32).view(np.uint32)
    rounded = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16  # ties go to even
    return np.where(np.isnan(array), 0x7FC0, rounded).astype("<u2")


def snap(mean: Array, own: Array, terms: int) -> None:
    """Where a mean of integers is within rounding error of an integer, set it to that, in place.

    Past 2^53 every float is whole, and only the node's `own` numbers tell which is meant.
    """
    with np.errstate(all="ignore"):
        slack = np.abs(mean) * ((terms + 2) * 2.0**-52)
        for whole in (np.rint(mean), own.astype(np.float64)):
            np.copyto(mean, whole, where=np.abs(mean - whole) <= slack)
