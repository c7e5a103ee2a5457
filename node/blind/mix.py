"""One `mix`: a node's value goes to this round's neighbours, and theirs come back.

A node sends a window of pieces ahead of those that it has heard from all. So a neighbour that is
early cannot make it hold a whole value more.
"""

from collections import deque
from collections.abc import Iterable
from itertools import islice
from typing import Any

from ...wire.calls import Note, Part, encode_piece
from ...wire.codec import Bytes, PeerError
from .call import Call, Setting
from .mixers import Mixer

_WINDOW_PIECES = range(2, 17)
_WINDOWS_IN_A_VALUE = 10


class Mix(Call):
    is_mix, rounds = True, 1

    def __init__(self, mixer: Mixer) -> None:
        self._mixer, self.pieces, self.cuts = mixer, mixer.pieces, mixer.cuts
        self._count = len(mixer.cuts.pieces)

    def start(self, setting: Setting) -> None:
        self._at, view = setting, setting.view
        self.has_started = True
        self._round, self.members = view.round(setting.mixes), view.names
        places = self._round.neighbours
        if (survivors := view.survivors) is not None:
            self._round = self._round.among(survivors)
            self.members = [view.names[at] for at in survivors]
            places = [survivors[neighbour] for neighbour in self._round.neighbours]
        # In the order of the neighbours, which is the order of the sum.
        self._heard = {place: deque[Part]() for place in places}
        self._loads, self._folded = iter(self._mixer.loads(view)), 0
        self._sent: list[bytes] = []
        share = self._count // _WINDOWS_IN_A_VALUE
        self._send(min(max(share, _WINDOW_PIECES[0]), _WINDOW_PIECES[-1]))
        self._fold()

    def take(self, note: Note, raw: Bytes) -> None:
        parts = self._heard.get(note.sender)
        if type(note) is not Part or parts is None:
            raise PeerError("a note that is not due")
        if not self._folded + len(parts) == note.piece < self._count:
            raise PeerError("a part that is not due")
        if not self._mixer.fits(note):
            raise PeerError("a part of the wrong size")
        at = self._at  # that neighbour has finished the mix before, and will not need it again
        at.memory.mixed.pop(at.latest.lineup.tokens[note.sender], None)
        parts.append(note)
        self._fold()

    def awaited(self) -> Iterable[int]:
        return [] if self.is_complete else [at for at, parts in self._heard.items() if not parts]

    def finish(self) -> None:
        at = self._at
        tokens, kept = at.latest.lineup.tokens, (at.number, self._sent)
        for place in self._heard:
            at.memory.mixed[tokens[place]] = kept

    def result(self) -> Any:
        return self._mixer.result(self._at.view, self._round)

    def _send(self, count: int) -> None:
        peers = self._at.peers
        head = "part", peers.epoch, self._at.number, peers.me, self.digest
        for data, serial in islice(self._loads, count):
            self._sent.append(encode_piece(Part(*head, len(self._sent), serial, b"", data)))
            peers.pass_on(self._heard, self._sent[-1])

    def _fold(self) -> None:
        while self._folded < self._count and all(self._heard.values()):
            self._send(1)
            parts = [one.popleft() for one in self._heard.values()]
            self._mixer.fold(self._folded, self._round, parts)
            self._folded += 1
        self.is_complete = self._folded == self._count
