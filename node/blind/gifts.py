"""A state on its way from a member to a node that lacks it, while all wait at the top of a step.

A state is a list of parts, each a run of bytes. The taker says how much has come, and the giver
stays a window ahead of that, so neither holds more than the state and a window.
"""

from collections import deque
from collections.abc import Iterator

import numpy as np

from ...protocols.arrays import Array
from ...wire.calls import Gift, Want
from ...wire.codec import PeerError
from ...wire.messages import Lineup
from ..state import Parcel, count_parts
from . import pieces
from .ledger import Place
from .peers import Peers

_WINDOW_PIECES = 16


class _Giving:
    def __init__(self, parcel: Parcel) -> None:
        self._pieces, self._sent = self._cut(parcel), 0

    def due(self, got: int) -> Iterator[tuple[int, memoryview]]:
        """Pieces, each with the size of its part."""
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


class _Taking:
    def __init__(self) -> None:
        self.parts: list[Array] = []
        self.got = self.acknowledged = self._filled = 0
        self._count = 1  # until the first part has told

    @property
    def is_complete(self) -> bool:
        return len(self.parts) == self._count and self._filled == len(self.parts[-1])

    def add(self, gift: Gift) -> None:
        if self.is_complete:
            raise PeerError("a note that is not due")
        if not self.parts or self._filled == len(self.parts[-1]):
            try:
                self.parts.append(np.empty(gift.size, np.uint8))
            except (MemoryError, ValueError):
                self.parts, self._count, self._filled = [np.empty(0, np.uint8)], 1, 0
                return  # which cannot be loaded, and so is reported
            self._filled = 0
        part, stop = self.parts[-1], self._filled + len(gift.data)
        if gift.size != len(part) or stop > len(part):
            raise PeerError("a piece of the wrong size")
        part[self._filled : stop] = np.frombuffer(gift.data, np.uint8)
        self._filled, self.got = stop, self.got + len(gift.data)
        if len(self.parts) == 1 and stop == len(part):
            self._count = count_parts(part)


class Gifts:
    """Those of one epoch. The program's thread packs and loads, and any thread passes notes."""

    def __init__(self, peers: Peers, lineup: Lineup, place: Place) -> None:
        self._peers, self._call, self._place = peers, lineup.round, place
        self._giver = lineup.givers[peers.me]
        self._takers = {at for at, giver in enumerate(lineup.givers) if giver == peers.me}
        self._taking: _Taking | None = None
        self._giving: dict[int, _Giving] = {}
        self.wanted: deque[Want] = deque()  # not yet packed

    @property
    def is_taker(self) -> bool:
        """Until it has asked."""
        return self._giver >= 0 and self._taking is None

    @property
    def has_arrived(self) -> bool:
        return self._giver >= 0 and self._taking is not None and self._taking.is_complete

    def awaited(self) -> list[int]:
        return [self._giver] if self._giver >= 0 and not self.has_arrived else []

    def ask(self, count: int | None) -> None:
        self._taking = _Taking()
        self._want(count, 0)

    def unwrap(self) -> list[Array]:
        assert self._taking
        parts, self._taking, self._giver = self._taking.parts, None, -1
        return parts

    def give(self, taker: int, parcel: Parcel) -> None:
        self._giving[taker] = _Giving(parcel)
        self._send(taker, 0)

    def take(self, note: Want | Gift) -> None:
        """Raises PeerError for a note that is not due."""
        if isinstance(note, Want) and note.sender in self._giving:
            self._send(note.sender, note.got)
        elif isinstance(note, Want) and note.sender in self._takers:
            self._takers.remove(note.sender)
            self.wanted.append(note)
        elif isinstance(note, Gift) and note.sender == self._giver and (taking := self._taking):
            taking.add(note)
            if taking.got - taking.acknowledged >= _WINDOW_PIECES * pieces.PIECE_BYTES // 4:
                taking.acknowledged = taking.got
                self._want(0, taking.got)
        else:
            raise PeerError("a note that is not due")

    def _want(self, count: int | None, got: int) -> None:
        head = "want", self._peers.epoch, self._call, self._peers.me
        self._peers.send([self._giver], Want(*head, self._place.loop, count, got))

    def _send(self, taker: int, got: int) -> None:
        peers = self._peers
        for size, data in self._giving[taker].due(got):
            peers.send([taker], Gift("gift", peers.epoch, self._call, peers.me, size, data))
