"""In `average` with `bits`, each hop decodes its children's means, adds its own, and codes that.

The root codes the whole mean once, and all pass that packet down unchanged. The root too returns
what it decodes, so all have the same bits.

With a stream, a sender adds what its rounding lost the last time, as in DoubleSqueeze (Tang and
others). It keeps that as a share of the whole mean, which stays right when weights and trees
change. To know its share it needs the total weight, so such a call begins with a census,
a piece that sums the weights.
"""

import struct
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...errors.checks import is_whole
from ...protocols import coder
from ...protocols.arrays import Array
from ...values.containers import spell_key
from ...values.floats import STORAGE, narrowed
from ..failures import CallError
from .pieces import EMPTY, Cut, Pieces, as_bytes, numbers_in, split, stretches, working_type
from .reducers import Combined, Mean, Reducer, Share, combined, numbers_of
from .streams import Streams

MAX_BITS = 8

_CENSUS = 1  # the piece after the commit
_BYTE, _WEIGHT = np.dtype(np.uint8), np.dtype("<f8")


def spell_bits(bits: Any, stream: Any) -> str:
    """Check `bits` and `stream`, and spell the call's verb, which all nodes must share."""
    if bits is not None and (isinstance(bits, bool) or not is_whole(bits, 1, MAX_BITS)):
        raise CallError(f"bits takes a whole number from 1 to {MAX_BITS}", given=bits)
    if not isinstance(stream, str | None) or len(stream or "") > 100:
        raise CallError("stream takes a name of up to 100 characters", given=stream)
    return f"average with bits={bits and int(bits)}, stream={spell_key(stream)}"


def few_bits(
    pieces: Pieces, weight: float, bits: int, stream: str | None, streams: Streams
) -> Reducer:
    if not any(piece.is_coded for piece in pieces.cuts.pieces):
        return Mean(pieces, weight)
    key = None if stream is None else (stream, pieces.cuts.layout.partition(b"\n")[2])
    if key is not None:
        streams.open_losses(key)
    return CodedMean(pieces, weight, bits, streams, key)


class CodedMean(Mean):
    """Works out the weighted mean of a value whose larger arrays travel in `bits` bits a number."""

    def __init__(
        self,
        pieces: Pieces,
        weight: float,
        bits: int,
        streams: Streams,
        stream: tuple[str, bytes] | None,
    ) -> None:
        super().__init__(pieces, weight)
        self._bits, self._streams, self._stream = bits, streams, stream
        self.split_pieces(1)
        self._total = 0.0  # the sum of all weights, once the census is back
        self._lost: dict[int, Array] = {}  # by piece: what the stream has lost, if this call counts
        self._spoiled: dict[int, str] = {}  # arrays that hold NaN or infinity, with their types

    def result_bytes(self) -> int:
        sizes = (
            self._coding(cut).size if cut.is_coded else cut.size * STORAGE[cut.type].itemsize
            for cut in self.pieces.cuts.pieces
        )
        return sum(sizes)

    def split_pieces(self, parts: int) -> None:
        cuts = [EMPTY] * (1 if self._stream is None else 2)
        self._codings: dict[int, coder.Coding] = {}
        # A stream's losses are kept for whole pieces. This maps a part to its piece and blocks.
        self._origins: dict[int, tuple[int, slice]] = {}
        for whole, piece in enumerate(self.pieces.cuts.pieces):
            block = 0
            for cut in split(piece, parts):
                if cut.is_coded:
                    self._codings[len(cuts)] = self._coding(cut)
                    first, block = block, block + cut.size // coder.BLOCK
                    self._origins[len(cuts)] = whole, slice(first, block)
                cuts.append(cut)
        self.cuts = tuple(cuts)

    def begin(self, *, is_absent: bool, is_first_call: bool) -> None:
        super().begin(is_absent=is_absent, is_first_call=is_first_call)
        self._total, self._lost, self._spoiled = 0.0, {}, {}

    def can_combine(self, piece: int) -> bool:
        return self._stream is None or bool(self._total) or piece not in self._codings

    def combine(self, piece: int, shares: Sequence[Share]) -> Combined:
        if piece not in self._codings:
            return super().combine(piece, shares)
        weight = self._weight + sum(share.weight for share in shares)
        packet = self._code(piece, shares, weight) if weight else np.empty(0, _BYTE)
        return combined(weight, 0, packet)

    def conclude(self, piece: int, shares: Sequence[Share], members: int) -> memoryview:
        weight = self._weight + sum(share.weight for share in shares)
        self._check_weight(weight, members)
        if piece in self._codings:
            return as_bytes(self._code(piece, shares, weight))
        if self._stream and piece == _CENSUS:
            return memoryview(struct.pack("<d", weight))
        return super().conclude(piece, shares, members)

    def store(self, piece: int, data: memoryview) -> None:
        if coding := self._codings.get(piece):
            cut, packet = self.cuts[piece], numbers_in(data, _BYTE, coding.size)
            place = self.pieces.place(cut)
            numbers = coder.restored(packet, coding, place)
            if place is None:
                with np.errstate(all="ignore"):
                    self.pieces.write(cut, narrowed(numbers, cut.type))
            for stretch in coder.not_finite(packet, coding):
                self._spoiled[cut.spans[stretch][0]] = cut.type
        elif self._stream and piece == _CENSUS:
            self._total = numbers_in(data, _WEIGHT, 1).item()
        else:
            super().store(piece, data)

    def commit(self) -> None:
        for leaf, type_ in self._spoiled.items():
            self.pieces.spoil(leaf, type_)
        if self._stream is None:
            return
        parts: dict[int, list[Array]] = {}
        for piece, coding in self._codings.items():
            lost = self._lost[piece] if piece in self._lost else self._lost_before(piece)
            if lost is None:
                lost = np.zeros((coder.BLOCK, sum(coding.stretches)), coding.dtype)
            # In a spoiled array the numbers were probably near overflow, and so is their loss.
            if self._spoiled:
                is_spoiled = [leaf in self._spoiled for leaf, _, _ in self.cuts[piece].spans]
                lost = np.where(np.repeat(is_spoiled, coding.stretches), 0, lost)
            parts.setdefault(self._origins[piece][0], []).append(lost)
        losses = {whole: np.hstack(some) if some[1:] else some[0] for whole, some in parts.items()}
        self._streams.commit_losses(self._stream, losses)

    def _coding(self, cut: Cut) -> coder.Coding:
        return coder.Coding(self._bits, stretches(cut), working_type(cut))

    def _lost_before(self, piece: int) -> Array | None:
        whole, blocks = self._origins[piece]
        lost = self._streams.losses(self._stream).get(whole) if self._stream else None
        return None if lost is None else lost[:, blocks]

    def _size(self, piece: int) -> int:
        coding = self._codings.get(piece)
        return coding.size if coding else super()._size(piece)

    def _code(self, piece: int, shares: Sequence[Share], weight: float) -> Array:
        coding, mean = self._codings[piece], self._mean(piece, shares, weight)
        share = weight / self._total if self._stream else 0.0
        if self._stream is None or share < 1e-6:  # so light a branch loses nothing that counts
            return coder.encode(mean, coding)
        # A block of zeros stays zeros, and what it has lost waits for a later call.
        idle = np.flatnonzero(~mean.any(axis=0)) if not mean[0].all() else np.empty(0, int)
        before = self._lost_before(piece)
        with np.errstate(all="ignore"):
            if before is not None:
                mean += before * (1 / share)
                mean[:, idle] = 0
            packet = coder.encode(mean, coding, keep_loss=True)
            lost = self._lost[piece] = np.multiply(mean, share, out=mean)
        lost[:, idle] = 0 if before is None else before[:, idle]
        if coder.not_finite(packet, coding):
            np.nan_to_num(lost, copy=False, posinf=0, neginf=0)
        return packet

    def _mean(self, piece: int, shares: Sequence[Share], weight: float) -> Array:
        """The mean of this node's branch, as rotated numbers in a new array."""
        coding, own = self._codings[piece], self._weight
        terms = (coder.decode(numbers_of(s), coding, s.weight / weight) for s in shares if s.weight)
        mean = (
            coder.rotated(self.pieces.read(self.cuts[piece]), own / weight) if own else next(terms)
        )
        with np.errstate(all="ignore"):
            for term in terms:
                mean += term
        return mean
