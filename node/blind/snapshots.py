"""Carries a state from a member to a node that lacks it, while all wait at the top of a step.

A state is a list of parts, each a run of bytes. The recipient says how much has come, and the donor
stays a window ahead of that, so neither holds more than the state and a window.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...protocols.arrays import Array
from ...wire.codec import PeerError
from ...wire.peer_messages import PeerMessage, SnapshotChunk, SnapshotRequest
from ..state import Parcel, count_parts
from . import pieces
from .local_view import LocalView
from .peers import Peers
from .probes import Probes

_WINDOW_PIECES = 16


class _Outgoing:
    def __init__(self, parcel: Parcel) -> None:
        self._pieces, self._sent = self._cut(parcel), 0

    def due(self, got: int) -> Iterator[tuple[int, memoryview]]:
        """The pieces that the window now lets out, each with the size of its part."""
        while self._sent < got + _WINDOW_PIECES * pieces.PIECE_BYTES:
            if (found := next(self._pieces, None)) is None:
                return
            self._sent += len(found[1])
            yield found

    @staticmethod
    def _cut(parcel: Parcel) -> Iterator[tuple[int, memoryview]]:
        for part in parcel.parts():
            for start in range(0, len(part) or 1, pieces.PIECE_BYTES):
                yield len(part), part[start : start + pieces.PIECE_BYTES]


class _Incoming:
    """Puts a state's parts together from the chunks that the donor sends."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self.got = self._acknowledged = self._filled = 0
        self._count = 1  # until the first part has said how many there are

    @property
    def is_complete(self) -> bool:
        return len(self.parts) == self._count and self._filled == len(self.parts[-1])

    def add(self, chunk: SnapshotChunk) -> None:
        if self.is_complete:
            raise PeerError("a message that is not due")
        if not self.parts or self._filled == len(self.parts[-1]):
            try:
                self.parts.append(np.empty(chunk.size, np.uint8))
            except (MemoryError, ValueError):
                self.parts, self._count, self._filled = [np.empty(0, np.uint8)], 1, 0
                return  # an empty first part cannot be loaded, so the failure is reported
            self._filled = 0
        part, stop = self.parts[-1], self._filled + len(chunk.data)
        if chunk.size != len(part) or stop > len(part):
            raise PeerError("a piece of the wrong size")
        part[self._filled : stop] = np.frombuffer(chunk.data, np.uint8)
        self._filled, self.got = stop, self.got + len(chunk.data)
        if len(self.parts) == 1 and stop == len(part):
            self._count = count_parts(part)

    def is_time_to_acknowledge(self) -> bool:
        """True once for each quarter of a window."""
        if is_time := self.got - self._acknowledged >= _WINDOW_PIECES * pieces.PIECE_BYTES // 4:
            self._acknowledged = self.got
        return is_time


class Snapshots:
    """Requests, sends and receives the states that this node takes or gives during one epoch.

    The program's thread packs and loads them, and any thread passes their messages.
    """

    def __init__(self, peers: Peers, probes: Probes, view: LocalView, now: float) -> None:
        self._peers, self._call, donors = peers, view.first_call, view.seat.donors
        self._donor = donors[0] if donors else None
        # Of several donors, the one whose probe arrives first is the nearest.
        self._race = probes if len(donors) > 1 else None
        if self._race:
            self._race.fetch(((one, view.message.probe_bytes) for one in donors), now)
        self._recipients = set(view.recipients)  # those that have not yet asked
        self._requests: deque[SnapshotRequest] = deque()  # those with nothing packed yet
        self._incoming: _Incoming | None = None
        self._outgoing: dict[int, _Outgoing] = {}

    @property
    def has_to_ask(self) -> bool:
        is_racing = self._race is not None and not self._race.arrivals
        return self._donor is not None and self._incoming is None and not is_racing

    @property
    def has_arrived(self) -> bool:
        return self._incoming is not None and self._incoming.is_complete

    @property
    def is_asked(self) -> bool:
        return bool(self._requests)

    def awaited(self) -> list[int]:
        return [] if self._donor is None or self.has_arrived else [self._donor]

    def request(self, loop: int, count: int | None, held: bytes) -> None:
        self._incoming = _Incoming()
        if self._race:
            self._donor = next(iter(self._race.arrivals))
        self._ask(loop, count, 0, held)

    def take_parts(self) -> list[Array]:
        assert self._incoming
        parts, self._incoming, self._donor = self._incoming.parts, None, None
        return parts

    def next_request(self) -> SnapshotRequest:
        return self._requests.popleft()

    def donate(self, recipient: int, parcel: Parcel) -> None:
        self._outgoing[recipient] = _Outgoing(parcel)
        self._send(recipient, 0)

    def take(self, message: PeerMessage) -> None:
        """Raises PeerError for a message that is not due."""
        sender, incoming = message.sender, self._incoming
        if isinstance(message, SnapshotRequest) and sender in self._outgoing:
            self._send(sender, message.got)
        elif isinstance(message, SnapshotRequest) and sender in self._recipients:
            self._recipients.remove(sender)
            self._requests.append(message)
        elif isinstance(message, SnapshotChunk) and sender == self._donor and incoming:
            incoming.add(message)
            if incoming.is_time_to_acknowledge():
                self._ask(0, None, incoming.got, b"")
        else:
            raise PeerError("a message that is not due")

    def _ask(self, loop: int, count: int | None, got: int, held: bytes) -> None:
        assert self._donor is not None
        head = "request", self._peers.epoch, self._call, self._peers.me
        self._peers.send([self._donor], SnapshotRequest(*head, loop, count, got, held))

    def _send(self, recipient: int, got: int) -> None:
        head = "snapshot", self._peers.epoch, self._call, self._peers.me
        for size, data in self._outgoing[recipient].due(got):
            self._peers.send([recipient], SnapshotChunk(*head, size, data))
