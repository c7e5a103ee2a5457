"""One `mix`: a node's value goes to this round's neighbours, and theirs come back."""

from collections.abc import Iterable
from typing import Any

from ...wire.calls import Note, Part, encode_piece
from ...wire.codec import Bytes, PeerError
from .call import Call, Setting
from .mixers import Mixer


class Mix(Call):
    is_mix, rounds = True, 1

    def __init__(self, mixer: Mixer) -> None:
        self._mixer, self.pieces, self.cuts = mixer, mixer.pieces, mixer.cuts
        self._count = len(mixer.cuts.pieces)

    def start(self, setting: Setting) -> None:
        self._at, view, peers = setting, setting.view, setting.peers
        self.has_started = True
        self._round, self.members = view.round(setting.mixes), view.names
        places = self._round.neighbours
        if (survivors := view.survivors) is not None:
            self._round = self._round.among(survivors)
            self.members = [view.names[at] for at in survivors]
            places = [survivors[neighbour] for neighbour in self._round.neighbours]
        # In the order of the neighbours, which is the order of the sum.
        self._heard: dict[int, list[Part]] = {}
        for place in places:
            self._heard[place] = []
        self._lacking = len(places)
        self._sent: list[bytes] = []
        head = "part", peers.epoch, setting.number, peers.me, self.digest
        for data, serial in self._mixer.loads(view):
            encoded = encode_piece(Part(*head, len(self._sent), serial, b"", data))
            peers.pass_on(places, encoded)
            self._sent.append(encoded)
        self.is_complete = not places

    def take(self, note: Note, raw: Bytes) -> None:
        parts = self._heard.get(note.sender)
        if type(note) is not Part or parts is None or not len(parts) == note.piece < self._count:
            raise PeerError("a note that is not due")
        if len(note.data) != self._mixer.size(note):
            raise PeerError("a part of the wrong size")
        parts.append(note)
        self._lacking -= len(parts) == self._count
        self.is_complete = not self._lacking

    def awaited(self) -> Iterable[int]:
        return [place for place, parts in self._heard.items() if len(parts) < self._count]

    def finish(self) -> None:
        at = self._at
        tokens, kept = at.latest.lineup.tokens, (at.number, self._sent)
        for place in self._heard:
            at.memory.mixed[tokens[place]] = kept

    def result(self) -> Any:
        return self._mixer.result(self._at.view, self._round, list(self._heard.values()))
