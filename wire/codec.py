"""Turns typed messages into msgpack and back. Decoding raises nothing but PeerError.

msgspec checks each field against its annotation as it reads, and a list's length before its items.
So a message cannot make us build more objects than its type allows.
"""

from collections.abc import Callable, Mapping
from typing import Annotated, TypeVar

import msgspec
import numpy as np

VERSION = 4

Bytes = bytes | bytearray | memoryview
Count = Annotated[int, msgspec.Meta(ge=0, le=2**63 - 1)]

# A field that is only skipped can still be nested too deeply.
DECODE_ERRORS = (msgspec.DecodeError, UnicodeDecodeError, RecursionError)

_Kind = TypeVar("_Kind")


class PeerError(Exception):
    """The other side sent something that is not a message. It is dropped and counted."""


class VersionError(PeerError):
    def __init__(self, version: int) -> None:
        super().__init__(f"wire version {version}, where this side speaks version {VERSION}")


class Record(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """The base of messages and their parts, each of which travels as the list of its fields."""


class _Head(msgspec.Struct, array_like=True):
    """The part of a message that every version has. The rest is skipped, not built."""

    version: int
    kind: msgspec.Raw


def _as_builtin(given: object) -> object:
    """msgspec encodes no subclass of a built-in type, and users' arguments may come from numpy."""
    if isinstance(given, np.generic):
        return given.item()
    if isinstance(given, str):
        return str.__str__(given)
    raise NotImplementedError(type(given))


encode: Callable[[Record], bytes] = msgspec.msgpack.Encoder(enc_hook=_as_builtin).encode


def prefix_of(message: Record) -> bytes:
    """The bytes with which all messages of the same kind as `message` begin."""
    data = encode(message)
    return data[: 3 + (data[2] & 31)]


def decoder(kinds: Mapping[str, type[_Kind]]) -> Callable[[Bytes], _Kind]:
    """A function that reads messages of these kinds, which are [VERSION, kind, …]."""
    read_head = msgspec.msgpack.Decoder(_Head).decode
    readers = {
        msgspec.msgpack.encode((VERSION, name))[1:]: msgspec.msgpack.Decoder(kind).decode
        for name, kind in kinds.items()
    }

    def decode(data: Bytes) -> _Kind:
        try:
            # `encode` writes a byte each for the list, the version and the length of the kind.
            if read := readers.get(bytes(data[1 : 3 + (data[2] & 31)])):
                return read(data)
            head = read_head(data)
            if head.version != VERSION:
                raise VersionError(head.version)
            kind = msgspec.msgpack.decode(head.kind, type=str)
            return readers[msgspec.msgpack.encode((VERSION, kind))[1:]](data)
        except (LookupError, *DECODE_ERRORS) as error:
            raise PeerError("not a message, or past a limit") from error

    return decode
