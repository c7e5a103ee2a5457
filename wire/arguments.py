"""Encodes what a user's protocol takes and gives beside its state: data, parameters and logs.

Arrays travel as their bytes and other parameters as JSON, so nothing here can carry code.
"""

import json
import math
from collections.abc import Mapping
from typing import Annotated, Any

import numpy as np
from msgspec import Meta

from ..protocols.arrays import Array, frozen
from ..protocols.rules import Text
from .codec import PeerError, Record
from .limits import MAX_DATA_ARRAYS

_MAX_JSON_CHARS = 2**20


class Tensor(Record, frozen=True):
    """An array of numbers of any shape and type. Unlike `Packed`, it may hold NaN."""

    dtype: Annotated[str, Meta(pattern=r"^(b1|[iu][1248]|f[248]|c8|c16)\Z")]
    shape: Annotated[tuple[Annotated[int, Meta(ge=0, lt=2**31)], ...], Meta(max_length=32)]
    data: bytes  # little-endian

    @staticmethod
    def of(array: Array) -> "Tensor":
        code = array.dtype.str[1:]
        return Tensor(code, array.shape, array.astype("<" + code, copy=False).tobytes())

    def __post_init__(self) -> None:
        is_vast = math.prod(size or 1 for size in self.shape) >= 2**40  # though it may be empty
        if is_vast or len(self.data) != math.prod(self.shape) * int(self.dtype[1:]):
            raise PeerError("an array of the wrong size")

    def array(self) -> Array:
        return frozen(np.frombuffer(self.data, "<" + self.dtype).reshape(self.shape))


Tensors = Annotated[dict[Text, Tensor], Meta(max_length=MAX_DATA_ARRAYS)]
Params = Annotated[
    dict[Text, Tensor | Annotated[str, Meta(max_length=_MAX_JSON_CHARS)]],
    Meta(max_length=MAX_DATA_ARRAYS),
]


def pack_params(params: Mapping[str, Any]) -> dict[str, Tensor | str]:
    """Pack the parameters that would arrive unchanged, and leave the others out."""
    packed = {name: _pack(value) for name, value in list(params.items())[:MAX_DATA_ARRAYS]}
    return {name: value for name, value in packed.items() if value is not None}


def _pack(value: Any) -> Tensor | str | None:
    if isinstance(value, np.generic) or (type(value) is np.ndarray and value.ndim):
        is_number = value.dtype.kind in "biufc" and value.dtype.char not in "gG"
        return Tensor.of(np.asarray(value)) if is_number else None
    try:
        text = json.dumps(value)
    except (TypeError, ValueError, RecursionError):
        return None
    # JSON would turn a tuple into a list, and a number that is a key into text.
    return text if len(text) <= _MAX_JSON_CHARS and repr(json.loads(text)) == repr(value) else None


def unpack_params(params: Mapping[str, Tensor | str]) -> dict[str, Any]:
    try:
        return {
            name: json.loads(value) if isinstance(value, str) else value.array()[()]
            for name, value in params.items()
        }
    except (ValueError, RecursionError):
        raise PeerError("a parameter that is not JSON") from None
