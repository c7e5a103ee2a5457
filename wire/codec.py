"""Messages to msgpack and back. Decoding checks every field, and raises nothing but PeerError.

Values between neighbours have their own short form, since a run is almost nothing else:
[VERSION, epoch, round, exchange, sender, row].
"""

import dataclasses
import math
import operator
import threading
import typing
from collections.abc import Callable
from functools import cache
from types import NoneType, UnionType
from typing import Any

import msgpack
import numpy as np

from ..protocols.arrays import Array
from .limits import MAX_FRAME_BYTES, MAX_NEIGHBOURS
from .messages import KINDS, VERSION, Message, Report, Tick

MAX_TEXT_BYTES = 4096
MAX_LIST_ITEMS = MAX_NEIGHBOURS
# msgpack makes an object for each item, so only the bytes of arrays may come in bulk.
MAX_LISTS = 64

# A row up to this long travels as a plain msgpack list, which costs less than a numpy call.
_SHORT_ROW = 8
# msgpack limits every size to the length of its input, which is limit enough for a short one.
_SHORT_MESSAGE_BYTES = 128

_DTYPES = {code: np.dtype("<" + code) for code in ("b1", "u1", "i1", "i2", "i4", "i8", "f8")}
_NARROW = [(code, 2 ** (8 * _DTYPES[code].itemsize - 1)) for code in ("i1", "i2", "i4", "i8")]

# msgpack's default is large enough for glibc to map and unmap it for every packer.
_BUFFER_BYTES = 1024
_MSGPACK_ERRORS = (ValueError, TypeError, msgpack.UnpackException)
_unpackb = msgpack.unpackb

Bytes = bytes | bytearray | memoryview
Row = list[Any] | Array


class PeerError(Exception):
    """The other side sent something that is not a message. It is dropped and counted."""


class VersionError(PeerError):
    def __init__(self, version: int) -> None:
        super().__init__(f"wire version {version}, where this side speaks version {VERSION}")


def encode(message: Message) -> bytes:
    kind = type(message)
    return _packers.pack((VERSION, _NAMES[kind], *_FIELDS[kind](message)))


def decode(data: Bytes) -> Message:
    items = _unpack(data, MAX_LIST_ITEMS, MAX_LISTS)
    # The two messages of every tick are checked in one comparison. Their numbers are only ever
    # compared with expected ones, so they need no check of range.
    kind = _PLAIN_FORMS.get(tuple(map(type, items)))
    if kind and items[1] == _NAMES[kind]:
        message = object.__new__(kind)
        vars(message).update(zip(kind.__dataclass_fields__, items[2:]))
        return message
    read = _READERS.get(items[1]) if type(items[1]) is str else None
    if read is None:
        raise PeerError("unknown kind of message")
    return read(items[2:])


def to_words(array: Array) -> bytes:
    return array.astype(_DTYPES[array.dtype.kind + "8"], copy=False).tobytes()


def from_words(pieces: list[bytes], kind: str) -> Array:
    return np.frombuffer(b"".join(pieces), _DTYPES[kind + "8"])


def value_encoder(epoch: int, sender: int) -> Callable[[int, int, Row], bytes]:
    """A function from (round, exchange, row) to bytes, for one thread."""
    pack = msgpack.Packer(buf_size=_BUFFER_BYTES).pack

    def encode_value(round_: int, exchange: int, row: Row) -> bytes:
        if not isinstance(row, list):
            row = row.tolist() if len(row) <= _SHORT_ROW else _pack_numbers(row)
        return pack((VERSION, epoch, round_, exchange, sender, row))

    return encode_value


def decode_value(data: Bytes) -> tuple[int, int, int, int, Row]:
    """(epoch, round, exchange, sender, row). `fits` checks the row, once its use is known."""
    try:
        short = len(data) <= _SHORT_MESSAGE_BYTES
        items = _unpackb(data) if short else _unpack(data, _SHORT_ROW, 2)
        version, epoch, round_, exchange, sender, row = items
    except _MSGPACK_ERRORS as error:
        raise PeerError("not a value") from error
    if version != VERSION or type(row) is not list or not row:
        raise PeerError("not a value")
    if not (type(version) is type(epoch) is type(round_) is type(exchange) is type(sender) is int):
        raise PeerError("not a value")
    if len(row) == 2 and type(row[0]) is str:
        row = _unpack_numbers(*row)
        if len(row) <= _SHORT_ROW:
            raise PeerError("a short row as an array")
    elif not short:
        raise PeerError("a short row in a long message")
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


def _unpack(data: Bytes, most_items: int, most_lists: int) -> list[Any]:
    try:
        if len(data) <= _SHORT_MESSAGE_BYTES:
            items = _unpackb(data)
        else:
            items = _unpackb(
                data,
                list_hook=_counter(most_lists),
                max_array_len=min(most_items, len(data)),
                max_str_len=MAX_TEXT_BYTES,
                max_map_len=0,
                max_ext_len=0,
            )
    except _MSGPACK_ERRORS as error:
        raise PeerError("not msgpack, or past a limit") from error
    if type(items) is not list or len(items) < 2 or type(items[0]) is not int:
        raise PeerError("not a message")
    if items[0] != VERSION:
        raise VersionError(items[0])
    return items


def _counter(most_lists: int) -> Callable[[list[Any]], list[Any]]:
    def count(items: list[Any]) -> list[Any]:
        nonlocal most_lists
        if (most_lists := most_lists - 1) < 0:
            raise PeerError("too many lists")
        return items

    return count


def _plain(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return [value.shape, *_pack_numbers(value)]
    return [getattr(value, name) for name in value.__dataclass_fields__]


def _pack_numbers(array: Array) -> list[Any]:
    """Signed integers take the narrowest type that holds them all."""
    code = {"b": "b1", "u": "u1", "i": "i8", "f": "f8"}[array.dtype.kind]
    if code == "i8" and array.size:
        reach = max(int(array.max()), -1 - int(array.min()))
        code = next(code for code, limit in _NARROW if reach < limit)
    return [code, np.ascontiguousarray(array, _DTYPES[code]).reshape(-1).view(np.uint8).data]


def _unpack_numbers(code: Any, data: Any) -> Array:
    dtype = _DTYPES.get(code) if type(code) is str else None
    if dtype is None or type(data) is not bytes or len(data) % dtype.itemsize:
        raise PeerError("not an array")
    return np.frombuffer(data, np.uint8) != 0 if code == "b1" else np.frombuffer(data, dtype)


def _read_array(item: Any) -> Array:
    if type(item) is not list or len(item) != 3:
        raise PeerError("not an array")
    shape, flat = _reader(tuple[int, ...])(item[0]), _unpack_numbers(item[1], item[2])
    if not 1 <= len(shape) <= 2 or math.prod(shape) != len(flat):
        raise PeerError("an array of the wrong size")
    if not all(0 <= size < 2**31 for size in shape):
        raise PeerError("an array of the wrong size")
    if flat.dtype.kind != "f":
        return flat.astype(np.int64).reshape(shape)
    if not np.isfinite(flat).all():
        raise PeerError("NaN or infinity")
    return flat.astype(np.float64, copy=False).reshape(shape)


@cache
def _reader(kind: Any) -> Callable[[Any], Any]:
    """A function that turns decoded msgpack into a `kind`, following its annotations."""
    if kind == Array:
        return _read_array
    origin, parts = typing.get_origin(kind), typing.get_args(kind)
    if origin in (UnionType, typing.Union):
        present = _reader(next(part for part in parts if part is not NoneType))
        return lambda item: None if item is None else present(item)
    if origin is tuple:
        each, whole = _reader(parts[0]), _reader(list)
        return lambda items: tuple(map(each, whole(items)))
    if hasattr(kind, "__dataclass_fields__"):
        readers = [(field.name, _reader(field.type)) for field in dataclasses.fields(kind)]

        def read_fields(items: Any) -> Any:
            if type(items) is not list or len(items) != len(readers):
                raise PeerError("the wrong number of fields")
            return kind(**{name: read(item) for (name, read), item in zip(readers, items)})

        return read_fields

    numeric = kind in (int, float)

    def read_plain(item: Any) -> Any:
        if type(item) is not kind or (numeric and not -(2**63) <= item < 2**63):
            raise PeerError("a field of the wrong type")
        return item

    return read_plain


class _Packers(threading.local):
    """A packer is costly to make, and serves one thread."""

    def __init__(self) -> None:
        self._renew()

    def pack(self, items: object) -> bytes:
        data = self._pack(items)
        if len(data) > MAX_FRAME_BYTES:
            self._renew()  # it would keep its grown buffer
        return data

    def _renew(self) -> None:
        self._pack = msgpack.Packer(default=_plain, buf_size=_BUFFER_BYTES).pack


_packers = _Packers()
_NAMES = {kind: name for name, kind in KINDS.items()}
_FIELDS = {kind: operator.attrgetter(*kind.__dataclass_fields__) for kind in _NAMES}
_PLAIN_FORMS: dict[tuple[type, ...], type[Message]] = {
    (int, str, int, int, int, NoneType): Tick,
    (int, str, int, int, bytes, bytes, bytes): Report,
}
_READERS = {name: _reader(kind) for name, kind in KINDS.items()}
