"""`average` with `bits`: each hop decodes its children's means, adds its own part, and codes that.

The root codes the whole mean once, and all pass that packet down unchanged. The root too returns
what it decodes, so all have the same bits.

With a stream, a sender adds what its rounding lost the last time, as in DoubleSqueeze (Tang and
others). It keeps that as a share of the whole mean, which stays right when weights and trees
change. To know its share it needs the total weight, so such a call begins with a census.
"""

import struct
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.checks import is_whole
from ...protocols import coder, sums
from ...protocols.arrays import Array
from ...values.floats import narrowed
from ...wire.calls import Up
from .average import Average, LongAverage, average
from .call import Setting
from .mixers import MAX_STREAMS
from .pieces import EMPTY, Pieces, as_bytes, numbers_in, stretches, working_type

MAX_BITS = 8

# What a stream's calls have lost, by piece, as rotated numbers.
Losses = dict[int, Array]
# By name and by the value's arrays.
Streams = dict[tuple[str, bytes], Losses]

_CENSUS = 1  # the piece after the seal
_BYTE, _WEIGHT = np.dtype(np.uint8), np.dtype("<f8")


def spell_bits(bits: Any, stream: Any) -> str:
    """The call's verb, in which nodes must not differ."""
    if bits is not None and (isinstance(bits, bool) or not is_whole(bits, 1, MAX_BITS)):
        raise InputError(f"bits takes a whole number from 1 to {MAX_BITS}, not {bits!r:.60}.")
    if not isinstance(stream, str | None) or len(stream or "") > 100:
        raise InputError(f"stream takes a name of up to 100 characters, not {stream!r:.60}.")
    return f"average with bits={bits and int(bits)}, stream={stream!r}"


def few_bits(
    pieces: Pieces, weight: float, bits: int, stream: str | None, streams: Streams
) -> Average:
    if not any(piece.is_coded for piece in pieces.cuts.pieces):
        return average(pieces, weight, None)
    if stream is None:
        return CodedAverage(pieces, weight, bits, None)
    key = stream, pieces.cuts.layout.partition(b"\n")[2]
    if key not in streams and len(streams) >= MAX_STREAMS:
        raise InputError(
            f"Each stream and shape keeps what it has lost, and the limit is {MAX_STREAMS} of "
            "them. Use the same few again, or average them in one dict."
        )
    return CodedAverage(pieces, weight, bits, streams.setdefault(key, {}))


class CodedAverage(LongAverage):
    def __init__(self, pieces: Pieces, weight: float, bits: int, losses: Losses | None) -> None:
        super().__init__(pieces, weight, None)
        self._losses, self._has_census = losses, losses is not None
        self._cuts = (EMPTY,) * (1 + self._has_census) + pieces.cuts.pieces
        self._codings = {
            at: coder.Coding(bits, stretches(cut), working_type(cut))
            for at, cut in enumerate(self._cuts)
            if cut.is_coded
        }
        self._total = 0.0  # of all weights, once the census is back
        self._postponed: list[tuple[int, int, list[sums.Sum]]] = []
        # Enough to undo each piece's effect on the stream, should the call start over.
        self._sent: dict[int, tuple[float, list[sums.Sum], Array]] = {}

    def start(self, setting: Setting) -> None:
        if setting.number >= setting.latest.first:  # so what was sent is part of no answer
            while self._sent:
                self._take_back(*self._sent.popitem())
        self._total, self._postponed = 0.0, []
        super().start(setting)

    def result(self) -> Any:
        spoiled = {
            self._cuts[piece].spans[stretch][0]: self._cuts[piece].type
            for piece, coding in self._codings.items()
            for stretch in coder.not_finite(np.frombuffer(self._known[piece], _BYTE), coding)
        }
        for leaf, type_ in spoiled.items():
            self.pieces.spoil(leaf, type_)
        # Other nodes' numbers there were probably near overflow, and so is what they lost.
        for piece, lost in self._losses.items() if spoiled and self._losses else ():
            is_spoiled = [leaf in spoiled for leaf, _, _ in self._cuts[piece].spans]
            lost[:, np.repeat(is_spoiled, self._codings[piece].stretches)] = 0
        return super().result()

    def _count(self, note: Up) -> int:
        coding = self._codings.get(note.piece)
        return coding.size if coding else super()._count(note)

    def _pass_up(self, piece: int, parent: int, ups: list[sums.Sum]) -> None:
        if piece not in self._codings:
            super()._pass_up(piece, parent, ups)
            return
        self._ups[piece] = None
        if self._has_census and not self._total:
            self._postponed.append((piece, parent, ups))
            return
        own = 0.0 if self._at.absent else self._weight
        weight = own + sum(up.weight for up in ups)
        packet = self._code(piece, own, ups, weight) if weight else np.empty(0, _BYTE)
        if parent >= 0:
            self._send_up(piece, parent, weight, 0, packet)
        else:
            self._check_weight(weight)
            self._send_down(piece, as_bytes(packet))

    def _code(self, piece: int, own: float, ups: list[sums.Sum], weight: float) -> Array:
        coding, mean = self._codings[piece], self._mean(piece, own, ups)
        share = weight / self._total if self._has_census else 0.0
        if self._losses is None or share < 1e-6:  # so light a branch loses nothing that counts
            return coder.encode(mean, coding)
        with np.errstate(all="ignore"):
            if (lost := self._losses.get(piece)) is None:
                lost = self._losses[piece] = np.zeros_like(mean)
            # A block of zeros stays zeros, and what it has lost waits for a later call.
            idle = np.flatnonzero(~mean.any(axis=0)) if not mean[0].all() else np.empty(0, int)
            waiting = lost[:, idle]
            lost[:, idle] = 0
            mean += np.multiply(lost, 1 / share, out=lost)
            packet = coder.encode(mean, coding, keep_loss=True)
            np.multiply(mean, share, out=lost)
        lost[:, idle] = waiting
        if coder.not_finite(packet, coding):
            np.nan_to_num(lost, copy=False, posinf=0, neginf=0)
        self._sent[piece] = own, ups, packet
        return packet

    def _take_back(self, piece: int, sent: tuple[float, list[sums.Sum], Array]) -> None:
        assert self._losses is not None
        own, ups, packet = sent
        share = (own + sum(up.weight for up in ups)) / self._total
        with np.errstate(all="ignore"):
            excess = coder.decode(packet, self._codings[piece]) - self._mean(piece, own, ups)
            self._losses[piece] += np.nan_to_num(excess * share, copy=False, posinf=0, neginf=0)

    def _mean(self, piece: int, own: float, ups: list[sums.Sum]) -> Array:
        """Of this node's branch, as rotated numbers."""
        coding, weight = self._codings[piece], own + sum(up.weight for up in ups)
        terms = (coder.decode(up.data, coding, up.weight / weight) for up in ups if up.weight)
        mean = (
            coder.rotated(self.pieces.read(self._cuts[piece]), own / weight) if own else next(terms)
        )
        with np.errstate(all="ignore"):
            for term in terms:
                mean += term
        return mean

    def _divide(self, piece: int, total: sums.Sum) -> None:
        if self._has_census and piece == _CENSUS:
            self._check_weight(total.weight)
            self._send_down(piece, memoryview(struct.pack("<d", total.weight)))
        else:
            super()._divide(piece, total)

    def _store(self, piece: int, data: memoryview) -> None:
        if coding := self._codings.get(piece):
            cut, packet = self._cuts[piece], numbers_in(data, _BYTE, coding.size)
            place = self.pieces.place(cut)
            numbers = coder.restored(packet, coding, place)
            if place is None:
                with np.errstate(all="ignore"):
                    self.pieces.write(cut, narrowed(numbers, cut.type))
            self._known[piece] = data
        elif self._has_census and piece == _CENSUS:
            self._total, self._known[piece] = numbers_in(data, _WEIGHT, 1).item(), data
            postponed, self._postponed = self._postponed, []
            for each in postponed:
                self._pass_up(*each)
        else:
            super()._store(piece, data)
