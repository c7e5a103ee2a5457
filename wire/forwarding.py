"""Passes messages through the coordinator, between two nodes that cannot dial each other.

They go in chunks, on a connection of their own, so that no heartbeat waits behind them. A sender
stays a window ahead of what its receiver has taken, which bounds what the coordinator has to hold.
"""

from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Annotated

from msgspec import Meta

from .codec import VERSION, Bytes, Count, PeerError, Record, decoder, encode, prefix_of
from .limits import MAX_MESSAGE_BYTES, MAX_NEIGHBOURS

CHUNK_BYTES = 2**16
# The most chunks that the coordinator holds for one receiver. ZeroMQ queues 1,000 messages for a
# receiver, but learns of free room only half a queue at a time.
_MAX_HELD_CHUNKS = 400
_WINDOW_CHUNKS = range(4, 33)

_Place = Annotated[int, Meta(ge=0, lt=MAX_NEIGHBOURS)]


class Chunk(Record, frozen=True, tag=VERSION):
    """A part of a forwarded message. An empty one only says `got`, or that the sender is there."""

    kind: str
    epoch: Count
    sender: _Place
    to: _Place
    got: Count  # how many chunks with data the sender has had from the receiver
    serial: Count  # chunks with data before this one
    is_last: bool  # of its message
    data: memoryview


_NO_DATA = memoryview(b"")
_CHUNK = prefix_of(Chunk("chunk", 0, 0, 0, 0, 0, False, _NO_DATA))
_decode = decoder({"chunk": Chunk})


@dataclass
class _Stream:
    waiting: deque[tuple[bool, memoryview]] = field(default_factory=deque[tuple[bool, memoryview]])
    sent: int = 0
    acknowledged: int = 0
    got: int = 0
    told: int = 0
    parts: list[memoryview] = field(default_factory=list[memoryview])


class Tunnel:
    """Cuts a node's forwarded messages into chunks and joins those that come, for one epoch.

    After a lost chunk, the stream from that peer stands still, like a dead link.
    """

    def __init__(self, send: Callable[[bytes], object], epoch: int, me: int, nodes: int) -> None:
        self._send, self._epoch, self._me = send, epoch, me
        self._window = min(max(_MAX_HELD_CHUNKS // nodes, _WINDOW_CHUNKS[0]), _WINDOW_CHUNKS[-1])
        self._streams: dict[int, _Stream] = defaultdict(_Stream)
        self.nudge(me)  # so that the coordinator knows this connection

    def nudge(self, peer: int) -> None:
        self._emit(peer, False, _NO_DATA)

    def send(self, peer: int, message: Bytes) -> None:
        view, stream = memoryview(message), self._streams[peer]
        for start in range(0, len(view), CHUNK_BYTES):
            stop = start + CHUNK_BYTES
            stream.waiting.append((stop >= len(view), view[start:stop]))
        self._pump(peer)

    def take(self, data: Bytes) -> tuple[int, Bytes | None]:
        """Take a chunk. Return its sender, and the message if now whole. Raises PeerError."""
        chunk = _decode(data)
        if (chunk.epoch, chunk.to) != (self._epoch, self._me):
            raise PeerError("a chunk for another node")
        peer, stream, message = chunk.sender, self._streams[chunk.sender], None
        stream.acknowledged = max(stream.acknowledged, chunk.got)
        if len(chunk.data) and chunk.serial == stream.got:
            if len(stream.parts) * CHUNK_BYTES > MAX_MESSAGE_BYTES:
                raise PeerError("a message that is too long")
            stream.got += 1
            stream.parts.append(chunk.data)
            if chunk.is_last:
                message, stream.parts = b"".join(stream.parts), []
        self._pump(peer)
        if stream.got - stream.told >= self._window // 4:
            self.nudge(peer)
        return peer, message

    def _pump(self, peer: int) -> None:
        stream = self._streams[peer]
        while stream.waiting and stream.sent - stream.acknowledged < self._window:
            self._emit(peer, *stream.waiting.popleft())
            stream.sent += 1

    def _emit(self, peer: int, is_last: bool, data: memoryview) -> None:
        stream = self._streams[peer]
        stream.told, head = stream.got, ("chunk", self._epoch, self._me, peer)
        self._send(encode(Chunk(*head, stream.got, stream.sent, is_last, data)))


class Forwarder:
    """Passes chunks on at the coordinator, and holds them for nodes that have yet to connect."""

    def __init__(self) -> None:
        self._epoch = 0
        self._routes: dict[int, bytes] = {}
        self._held: dict[int, list[Bytes]] = {}  # for nodes that have yet to connect

    def take(self, route: bytes, data: Bytes, epoch: int) -> list[tuple[bytes, Bytes]] | None:
        """Return the (route, chunk) pairs to send, or None for a non-chunk. Raises PeerError."""
        if data[: len(_CHUNK)] != _CHUNK:
            return None
        if epoch != self._epoch:
            self._epoch, self._routes, self._held = epoch, {}, {}
        if (chunk := _decode(data)).epoch != epoch or len(chunk.data) > CHUNK_BYTES:
            return []
        self._routes[chunk.sender] = route
        due = [(route, one) for one in self._held.pop(chunk.sender, ())]
        if chunk.to in self._routes:
            due.append((self._routes[chunk.to], data))
        elif len(held := self._held.setdefault(chunk.to, [])) < _MAX_HELD_CHUNKS:
            held.append(data)
        return due
