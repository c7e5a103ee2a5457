"""Encodes and decodes the rows of numbers that neighbours send each other in a paced run.

A message is [VERSION, epoch, round, exchange, sender, row]. It has no kind, since a run sends
almost nothing else. An empty row says that the sender has nothing new, or, if the exchange is
DIVERGED, that it has stopped.
"""

import math
from collections.abc import Callable
from typing import Annotated, Any

import numpy as np
from msgspec import Meta, msgpack

from ..protocols.arrays import Array
from ..protocols.rules import Int
from .codec import DECODE_ERRORS, VERSION, Bytes, PeerError
from .limits import MAX_FRAME_BYTES
from .packed import Code, pack_numbers, unpack_numbers

Row = list[Any] | Array

DIVERGED = -1

# A row up to this long travels as a plain msgpack list, which costs less than a numpy call.
_SHORT_ROW = 8
# A row that is sent in pieces of this many numbers needs no joining: each fits a frame.
PIECE_COLUMNS = MAX_FRAME_BYTES // 8 - 8192

_Version = Annotated[int, Meta(ge=VERSION, le=VERSION)]
_Short = Annotated[list[int | float | bool], Meta(max_length=_SHORT_ROW)]
_read_short = msgpack.Decoder(tuple[_Version, int, int, int, int, _Short]).decode
decode_level = msgpack.Decoder(tuple[_Version, int, int, int, int, tuple[Int]]).decode
_read_long = msgpack.Decoder(tuple[_Version, int, int, int, int, tuple[Code, memoryview]]).decode


def value_encoder(epoch: int, sender: int) -> Callable[[int, int, Row], bytes]:
    """A function from (round, exchange, row) to bytes."""

    def encode_value(round_: int, exchange: int, row: Row) -> bytes:
        items: Any = row
        if not isinstance(row, list):
            items = row.tolist() if len(row) <= _SHORT_ROW else pack_numbers(row)
        return msgpack.encode((VERSION, epoch, round_, exchange, sender, items))

    return encode_value


def decode_value(data: Bytes) -> tuple[int, int, int, int, Row]:
    """Return (epoch, round, exchange, sender, row). `fits` checks the row once its use is known."""
    try:
        return _read_short(data)[1:]
    except DECODE_ERRORS:
        pass
    try:
        _, epoch, round_, exchange, sender, packed = _read_long(data)
    except DECODE_ERRORS as error:
        raise PeerError("not a value") from error
    row = unpack_numbers(*packed)
    if len(row) <= _SHORT_ROW:
        raise PeerError("a short row as an array")
    return epoch, round_, exchange, sender, row


def fits(row: Row, width: int, kind: str) -> bool:
    """Whether a decoded row has `width` numbers that an array of numpy's `kind` holds as sent."""
    if len(row) != width:
        return False
    if width == 1 and kind == "i":
        return type(row[0]) is int and row[0] < 2**63  # msgpack has none below −2^63
    if not isinstance(row, list):
        return row.dtype.kind == kind and (kind != "f" or bool(np.isfinite(row).all()))
    if kind == "f":
        return all(type(number) is float and math.isfinite(number) for number in row)
    low, high = (-(2**63), 2**63) if kind == "i" else (0, 256)
    expected = bool if kind == "b" else int
    for number in row:  # noqa: SIM110 - all() over a generator takes twice as long
        if type(number) is not expected or not low <= number < high:
            return False
    return True
