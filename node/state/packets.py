"""Packs a value for `exchange` into one run of bytes, and rebuilds another node's from its run."""

import copy
from itertools import accumulate
from typing import Any

import numpy as np

from ...wire.packed import DOUBLE
from ...wire.peer_messages import MAX_SLICE_PARTS
from ..failures import CallError
from .loading import Unwrapped
from .packing import Parcel, has_state

MAX_VALUE_BYTES = 2**28

_ALIGNMENT = 16


def padded(size: int) -> int:
    return size + -size % _ALIGNMENT


class Packet:
    """Holds this node's value for `exchange` as bytes, and rebuilds the neighbours' values.

    `data` holds a parcel's parts, of these `sizes`. If `sizes` is empty, it holds one float.
    """

    def __init__(self, value: Any) -> None:
        """Raises InputError for a value that cannot be sent."""
        self._value, self.sizes = value, tuple[int, ...]()
        self._parcel = None if type(value) is float else Parcel.of_value(value)
        if self._parcel is None:
            self.data = memoryview(DOUBLE.pack(value))
            return
        parts, total = list[bytes | memoryview](), 0
        for part in self._parcel.parts():
            parts += part, bytes(-len(part) % _ALIGNMENT)
            total += padded(len(part))
            if total > MAX_VALUE_BYTES or len(parts) > 2 * MAX_SLICE_PARTS:
                raise CallError(
                    f"The value is past the limit of exchange, which is {MAX_VALUE_BYTES >> 20} "
                    f"MiB in up to {MAX_SLICE_PARTS - 1:,} arrays. Pass it in parts."
                )
        self.sizes, self.data = tuple(map(len, parts[::2])), memoryview(b"".join(parts))

    def read_other(self, sizes: tuple[int, ...], data: memoryview) -> Any:
        """Rebuild another node's value, whose arrays may use the memory of `data`.

        Objects with `load_state_dict` are loaded into copies of those in this node's value.
        """
        if not sizes:
            return DOUBLE.unpack(data)[0]
        whole = np.frombuffer(data, np.uint8)
        if data.readonly or whole.ctypes.data % 8:
            whole = whole.copy()
        starts = accumulate(map(padded, sizes), initial=0)
        given = Unwrapped([whole[start : start + size] for start, size in zip(starts, sizes)])
        things = self._parcel.things() if self._parcel else ()
        has_objects = any(has_state(thing) for _, thing in things)
        like = copy.deepcopy(self._value) if has_objects else self._value
        return given.load_value(like)
