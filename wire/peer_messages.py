"""Defines every message between neighbours under a blind coordinator.

docs/wire.md says when each is sent.
On the wire: [VERSION, kind, epoch, call, sender, *its other fields].
"""

from typing import Annotated, Literal

from msgspec import Meta, structs

from ..protocols.rules import Int, Ints, Text
from .codec import VERSION, Count, Record, decoder, encode
from .limits import MAX_WEIGHT
from .messages import Texts

_Exponent = Annotated[int, Meta(ge=-1200, le=1200)]
ShareCode = Literal["f4", "f8", "u1", "i8", "u8"]

MAX_SLICE_PARTS = 100_001


class PeerMessage(Record, frozen=True, tag=VERSION):
    """The fields that all these messages begin with. Pass them by position, which is quickest."""

    kind: Text
    epoch: Int
    call: Count
    sender: Count  # the sender's place in the epoch's view


class Piece(PeerMessage, frozen=True):
    """A message with one piece of a value."""

    digest: Int  # of the verb and the value's layout
    piece: Count


class Up(Piece, frozen=True):
    """A subtree's share of an all-reduce. For a mean, data · 2^exponent = Σ weight · value.

    With `bits`, the code is u1, and the data are a packet of the subtree's mean.
    """

    weight: Annotated[float, Meta(ge=0, le=MAX_WEIGHT * 1e5)]
    exponent: _Exponent
    code: ShareCode
    absent: Ints  # members whose value was meant for an earlier call
    pad: bytes  # see `encode_piece`
    data: memoryview  # empty if the weight is 0


class Down(Piece, frozen=True):
    """The result, in the value's own type. Nodes pass it on unchanged, so `sender` is the root."""

    tree: Count
    pauses: bool  # with piece 0: all are to wait for probes before they return
    absent: Ints
    pad: bytes
    data: memoryview


class Replay(Piece, frozen=True):
    """The result of a call that others finished in an earlier epoch."""

    parts: Annotated[int, Meta(ge=1)]  # how many parts that epoch split each piece into
    data: memoryview
    members: Texts  # sent only with piece 0


class Part(Piece, frozen=True):
    """A neighbour's value for `mix`."""

    serial: Count  # with --bits: 1 for a whole public copy, then counting its corrections
    pad: bytes
    data: memoryview


class Slice(Piece, frozen=True):
    """A slice of a neighbour's value for `exchange`. node/state/packets.py has its form."""

    # Only the first slice has the sizes, and only if the sender has a value for this call.
    sizes: Annotated[tuple[Count, ...], Meta(max_length=MAX_SLICE_PARTS)] | None
    pad: bytes
    data: memoryview


class Ack(PeerMessage, frozen=True):
    """To the root: a second node has the whole result."""


class Layout(PeerMessage, frozen=True):
    """Describes the sender's call, because it differs from the receiver's."""

    text: bytes


class Failed(PeerMessage, frozen=True):
    """The call has no answer."""

    text: Text
    bad_input: bool
    # Some node made it as `mix` or `exchange`, so it has used up a round of the schedule.
    mixed: bool


class Keepalive(PeerMessage, frozen=True):
    """Shows life on a link that was quiet for a beat. `call` counts the sender's finished calls."""

    sent: Count  # messages before this one, so that a lost one shows
    digest: Int  # of the call that the sender is in, or 0


class SnapshotRequest(PeerMessage, frozen=True):
    """Asks the donor of a state for its first bytes, or for more of them."""

    loop: Count
    count: Count | None  # of that loop
    got: Count  # bytes so far
    held: bytes  # in the first request: the digests of the arrays that the sender has already


class SnapshotChunk(PeerMessage, frozen=True):
    """The next bytes of a state. Its first part says what the other parts are."""

    size: Count  # of the whole part that these bytes belong to
    data: memoryview


class Pull(PeerMessage, frozen=True):
    """Asks for a probe. Here and in the answer, `call` numbers the probes."""

    size: Count


class Filler(PeerMessage, frozen=True):
    """A probe: random bytes that are only timed."""

    data: memoryview


PEER_MESSAGES: dict[str, type[PeerMessage]] = {
    **{kind.__name__.lower(): kind for kind in (Up, Down, Replay, Part, Ack, Layout, Failed)},
    **{kind.__name__.lower(): kind for kind in (Slice, Keepalive, Pull, Filler)},
    "request": SnapshotRequest,
    "snapshot": SnapshotChunk,
}

decode_peer_message = decoder(PEER_MESSAGES)


def encode_piece(message: Up | Down | Part | Slice) -> bytes:
    """Long data is padded to begin at a multiple of 8 bytes, where numpy reads it twice as fast."""
    if len(message.data) < 2**16:
        return encode(message)
    # msgpack takes 3 more bytes to write the length of long data than that of empty data.
    head = len(encode(structs.replace(message, data=b""))) + 3
    return encode(structs.replace(message, pad=bytes(-head % 8)))
