"""In a `mix`, a node's value goes to this round's neighbours, and theirs come back.

A node sends at most a window of pieces beyond those that it has from all its neighbours. So a
neighbour that is early cannot make it hold a whole extra value.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any

from ...wire.codec import Bytes, PeerError
from ...wire.peer_messages import Part, PeerMessage, encode_piece
from .call import Call, Setting
from .local_view import MixRound
from .mixers import Mixer

_WINDOW_PIECES = range(2, 17)
_WINDOWS_IN_A_VALUE = 10


class RoundCall(Call):
    """This kind of call takes the schedule's next round, and talks only to its neighbours in it."""

    takes_round, rounds = True, 1
    sent_ahead = b""  # what the shortcut sent before the call was started

    def keep(self) -> None:
        at, tokens = self._at, self._at.latest.tokens
        at.log.keep_mix([tokens[place] for place in self._places], at.number, self._sent)
        if not self.is_short:  # so that the neighbours can let go of what they keep
            at.peers.send_keepalives(self._places, at.number + 1, 0)

    def _begin(self, setting: Setting) -> tuple[MixRound, list[int]]:
        """Gives the round among the members that are still there, and its neighbours' places."""
        self._at, view = setting, setting.view
        self.has_started = True
        round_, self.members = view.round(setting.log.mixes), view.names
        self._places = round_.neighbours
        if (survivors := view.survivors) is not None:
            round_ = round_.among(survivors)
            self.members = [view.names[at] for at in survivors]
            self._places = [survivors[neighbour] for neighbour in round_.neighbours]
        self._sent: list[bytes] = []  # kept until each neighbour is known to have finished
        return round_, self._places

    def _send(self, encoded: bytes) -> None:
        self._sent.append(encoded)
        if encoded != self.sent_ahead:  # equal bytes mean the same epoch and call
            self._at.peers.pass_on(self._places, encoded)


class Mix(RoundCall):
    """Trades the pieces of one `mix` with the round's neighbours. A mixer does the arithmetic."""

    def __init__(self, mixer: Mixer) -> None:
        self._mixer, self.pieces = mixer, mixer.pieces
        self._count = len(mixer.pieces.cuts.pieces)

    def start(self, setting: Setting) -> None:
        round_, places = self._begin(setting)
        # The keys are in the order of the neighbours, which is the order of the sum.
        self._heard: dict[int, deque[Part]] = {place: deque() for place in places}
        self._folded = 0
        share = self._count // _WINDOWS_IN_A_VALUE
        self._window = min(max(share, _WINDOW_PIECES[0]), _WINDOW_PIECES[-1])
        self._mixer.begin(setting.view, round_)
        self.work()

    def take(self, message: PeerMessage, raw: Bytes) -> None:
        parts = self._heard.get(message.sender)
        if type(message) is not Part or parts is None:
            raise PeerError("a message that is not due")
        if not self._folded + len(parts) == message.piece < self._count:
            raise PeerError("a part that is not due")
        if not self._mixer.fits(message):
            raise PeerError("a part of the wrong size")
        parts.append(message)
        if self._count > 1:  # the sender has finished the last mix, so free what was kept for it
            self._at.log.drop_mix(self._at.latest.tokens[message.sender])
        self.work()

    def work(self) -> None:
        if len(self._sent) < min(self._count, self._folded + self._window):
            self._send_piece()
        elif self._folded < self._count and all(self._heard.values()):
            self._mixer.fold(self._folded, [parts.popleft() for parts in self._heard.values()])
            self._folded += 1
        self.is_complete = self._folded == self._count
        may_send = len(self._sent) < min(self._count, self._folded + self._window)
        self.has_work = may_send or (not self.is_complete and all(self._heard.values()))

    def awaited(self) -> Iterable[int]:
        return [] if self.is_complete else [at for at, parts in self._heard.items() if not parts]

    def commit(self) -> None:
        self._mixer.commit()

    def result(self) -> Any:
        return self.pieces.result()

    def _send_piece(self) -> None:
        at, piece, peers = self._at, len(self._sent), self._at.peers
        data, serial = self._mixer.load(piece)
        part = Part("part", peers.epoch, at.number, peers.me, at.digest, piece, serial, b"", data)
        self._send(encode_piece(part))
