"""A value for `exchange` as one run of bytes, and another node's value from its own such run."""

import copy
import sys
from collections import Counter, OrderedDict
from collections.abc import Iterable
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
    """`data` holds a parcel's parts, of these `sizes`. Without any, it holds one float."""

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
        """Its arrays may use the memory of `data`. Objects are made like this value's own."""
        if not sizes:
            return DOUBLE.unpack(data)[0]
        whole = np.frombuffer(data, np.uint8)
        if data.readonly or whole.ctypes.data % 8:
            whole = whole.copy()
        starts = accumulate(map(padded, sizes), initial=0)
        given = Unwrapped([whole[start : start + size] for start, size in zip(starts, sizes)])
        like = copy.deepcopy(self._value) if any(map(_is_loaded_in_place, self._things())) else None
        return given.load_value(like, self._classes)

    def _things(self) -> Iterable[Any]:
        return self._parcel.things() if self._parcel else ()

    def _classes(self) -> list[type]:
        """Those of this value, and those that the program's main module has."""
        main = vars(sys.modules["__main__"]).values()
        return [*map(type, self._things()), *(one for one in main if isinstance(one, type))]


def _is_loaded_in_place(thing: Any) -> bool:
    is_own_mapping = isinstance(thing, dict) and type(thing) not in (dict, OrderedDict, Counter)
    return is_own_mapping or has_state(thing)
