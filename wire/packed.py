"""Packs arrays as little-endian bytes, since msgpack makes an object for each number of a list."""

import math
import struct
from typing import Annotated, Literal

import numpy as np
from msgspec import Meta

from ..protocols.arrays import Array
from .codec import Bytes, PeerError, Record

Code = Literal["b1", "u1", "i1", "i2", "i4", "i8", "f8"]

DOUBLE = struct.Struct("<d")  # one float, for which numpy would be slow

_DTYPES = {code: np.dtype("<" + code) for code in ("b1", "u1", "i1", "i2", "i4", "i8", "f8")}
_WIDEST: dict[str, Code] = {"b": "b1", "u": "u1", "i": "i8", "f": "f8"}
_NARROW: dict[Code, int] = {"i1": 2**7, "i2": 2**15, "i4": 2**31, "i8": 2**63}

_Size = Annotated[int, Meta(ge=0, lt=2**31)]


class Packed(Record, frozen=True):
    """Carries an array of one or two dimensions, of integers or finite floats, in a message."""

    shape: Annotated[tuple[_Size, ...], Meta(min_length=1, max_length=2)]
    code: Code
    data: memoryview

    @staticmethod
    def of(array: Array) -> "Packed":
        return Packed(array.shape, *pack_numbers(array))

    def __post_init__(self) -> None:
        flat = unpack_numbers(self.code, self.data)
        if len(flat) != math.prod(self.shape):
            raise PeerError("an array of the wrong size")
        if self.code == "f8" and not np.isfinite(flat).all():
            raise PeerError("NaN or infinity")

    def __repr__(self) -> str:
        return f"Packed({self.array()!r})"

    def array(self) -> Array:
        """Return the array as int64 or float64. It may share the message's memory."""
        return np.require(self.view(), np.float64 if self.code == "f8" else np.int64, "A")

    def view(self) -> Array:
        """Return the array as it lies in the message: perhaps of a narrow type, and not aligned."""
        return unpack_numbers(self.code, self.data).reshape(self.shape)


def pack(array: Array | None) -> Packed | None:
    return None if array is None else Packed.of(array)


def pack_numbers(array: Array) -> tuple[Code, memoryview]:
    """Return an array's type code and bytes. Signed integers take the narrowest type that fits."""
    code: Code = _WIDEST[array.dtype.kind]
    if code == "i8" and array.size:
        reach = max(int(array.max()), -1 - int(array.min()))
        code = next(code for code, limit in _NARROW.items() if reach < limit)
    return code, np.ascontiguousarray(array, _DTYPES[code]).reshape(-1).view(np.uint8).data


def unpack_numbers(code: Code, data: Bytes) -> Array:
    dtype = _DTYPES[code]
    if len(data) % dtype.itemsize:
        raise PeerError("not an array")
    return np.frombuffer(data, np.uint8) != 0 if code == "b1" else np.frombuffer(data, dtype)


def to_words(array: Array) -> bytes:
    return array.astype(_DTYPES[array.dtype.kind + "8"], copy=False).tobytes()


def from_words(pieces: list[bytes], kind: str) -> Array:
    return np.frombuffer(b"".join(pieces), _DTYPES[kind + "8"])
