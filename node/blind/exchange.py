"""In an `exchange`, a node's value goes to the round's neighbours, and theirs come back unchanged.

The values may differ in size, so each is sent whole without a window. MAX_VALUE_BYTES bounds
the memory.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import cause
from ...wire.codec import Bytes, PeerError
from ...wire.peer_messages import PeerMessage, Slice, encode_piece
from ..state import MAX_VALUE_BYTES, Packet, padded
from .call import Setting
from .mix import RoundCall
from .pieces import OneFloat

# A slice is one frame of ZeroMQ, so a value up to this size needs no copy where it arrives.
_SLICE_BYTES = 1_000_000
_SHORT_BYTES = 2**15


class _Arriving:
    """Puts a neighbour's value together from its slices."""

    def __init__(self, first: Slice) -> None:
        self.sizes = first.sizes
        self._missing = sum(map(padded, self.sizes)) if self.sizes else len(first.data)
        if self._missing > MAX_VALUE_BYTES:
            raise PeerError("a value that is too long")
        self.data = first.data
        self.count = 0
        if len(first.data) < self._missing:
            self.data = np.empty(self._missing, np.uint8).data

    @property
    def is_whole(self) -> bool:
        return not self._missing

    def add(self, part: Slice) -> None:
        if part.piece != self.count or len(part.data) > self._missing:
            raise PeerError("a part that is not due")
        if self.data is not part.data:
            start = len(self.data) - self._missing
            self.data[start : start + len(part.data)] = part.data
        self.count, self._missing = self.count + 1, self._missing - len(part.data)


class Exchange(RoundCall):
    """Sends this node's value in slices to the round's neighbours, and collects theirs by name."""

    def __init__(self, value: Any) -> None:
        """Raises InputError for a value that cannot be sent."""
        # The values need not be alike, so the layout that all must share has only the verb.
        self.pieces, self._packet = OneFloat("exchange", 0.0, 1), Packet(value)

    @property
    def is_short(self) -> bool:
        return len(self._packet.data) < _SHORT_BYTES

    def start(self, setting: Setting) -> None:
        round_, places = self._begin(setting)
        names = setting.view.names
        self._names = {place: names[at] for place, at in zip(places, round_.neighbours)}
        self._arriving: dict[int, _Arriving] = {}
        self._awaited = set(places)
        # A node that has missed calls made this one at another step. It gives and gets nothing.
        self._is_absent = setting.log.is_absent
        self.work()

    def take(self, message: PeerMessage, raw: Bytes) -> None:
        if type(message) is not Slice or (sender := message.sender) not in self._awaited:
            raise PeerError("a message that is not due")
        if (arriving := self._arriving.get(sender)) is None:
            arriving = self._arriving[sender] = _Arriving(message)
        arriving.add(message)
        if arriving.is_whole:
            self._awaited.remove(sender)
        self.is_complete = not (self._awaited or self.has_work)

    def work(self) -> None:
        at, peers, piece = self._at, self._at.peers, len(self._sent)
        whole = memoryview(b"") if self._is_absent else self._packet.data
        sizes = None if piece or self._is_absent else self._packet.sizes
        data = whole[piece * _SLICE_BYTES : (piece + 1) * _SLICE_BYTES]
        part = Slice("slice", peers.epoch, at.number, peers.me, at.digest, piece, sizes, b"", data)
        self._send(encode_piece(part))
        self.has_work = (piece + 1) * _SLICE_BYTES < len(whole)
        self.is_complete = not (self._awaited or self.has_work)

    def awaited(self) -> Iterable[int]:
        return self._awaited

    def commit(self) -> None:
        """An exchange carries nothing from call to call."""

    def result(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for place, name in () if self._is_absent else self._names.items():
            if (theirs := self._arriving[place]).sizes is not None:
                try:
                    values[name] = self._packet.read_other(theirs.sizes, theirs.data)
                except Exception as error:
                    text = f"The value of node {name} cannot be rebuilt here. {cause(error)}"
                    raise InputError(text) from error
        return values

    def result_alone(self) -> dict[str, Any]:
        return {}
