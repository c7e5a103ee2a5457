"""The types in which results are held, and those in which they are summed."""

import numpy as np

from ..protocols.arrays import Array

# numpy has no bfloat16, so that is held as its bits.
STORAGE = {
    "float64": np.dtype("<f8"),
    "float32": np.dtype("<f4"),
    "float16": np.dtype("<f2"),
    "bfloat16": np.dtype("<u2"),
}


def widened(array: Array, type_: str) -> Array:
    """Numbers of any type, as the float32 or float64 that they are summed in."""
    if type_ == "bfloat16":
        return (array.astype("<u4") << 16).view("<f4")
    return array.astype("<f8" if type_ == "float64" else "<f4", copy=False)


def narrowed(array: Array, type_: str) -> Array:
    """Floats, rounded to the nearest of a STORAGE type."""
    if type_ != "bfloat16":
        return array.astype(STORAGE[type_], copy=False)
    bits = array.astype(np.float32).view(np.uint32)
    rounded = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16  # ties go to even
    return np.where(np.isnan(array), 0x7FC0, rounded).astype("<u2")


def snap(mean: Array, own: Array, terms: int) -> None:
    """For a mean of integers, in place: where it is one but for rounding, make it that integer.

    Past 2^53 every float is whole, and only the node's `own` numbers tell which is meant.
    """
    with np.errstate(all="ignore"):
        slack = np.abs(mean) * ((terms + 2) * 2.0**-52)
        for whole in (np.rint(mean), own.astype(np.float64)):
            np.copyto(mean, whole, where=np.abs(mean - whole) <= slack)
