"""Sets the conventions for arrays, and holds a few helpers for them.

A state has a row for each node served and a column for each coordinate. Link data has a row for
each link of those nodes, ordered by owner and then by neighbour.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

MAX_DIMENSION = 2**24


def magnitude(rows: Array) -> int:
    """The largest absolute value in an integer array, without an array-sized temporary."""
    if rows.size < 16:  # where numpy's calls cost more than the work
        return max(map(abs, rows.ravel().tolist()), default=0)
    return max(int(np.maximum.reduce(rows, None)), -int(np.minimum.reduce(rows, None)))


def frozen(array: Array) -> Array:
    """Return a read-only copy in C order and in this machine's byte order."""
    copy = np.array(array, array.dtype.newbyteorder("="), order="C")
    copy.flags.writeable = False
    return copy


def sorted_unique(keys: Array) -> Array:
    """`np.unique` by sorting, which is many times faster than its hashing on millions of keys."""
    keys = np.sort(keys)
    return keys[np.concatenate(([True], keys[1:] != keys[:-1]))] if len(keys) else keys
