"""`mix` with --bits, which is the scheme of CHOCO-SGD (Koloskova, Stich and Jaggi).

A node and its neighbours keep the same public copy of its value. It sends a coded correction to
that copy, and moves by gain · Σ a_ij (copy_j − copy_i), which keeps the mean whatever the coding
misses. A stream's first message in an epoch is the whole value, so none begins with a large error.
"""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ...errors import InputError
from ...protocols import coder
from ...values.floats import narrowed
from ...wire.calls import Part
from .mixers import MAX_STREAMS, Load
from .pieces import Cut, Pieces, as_bytes, working_type
from .view import Copy, Round, View


class CodedMixer:
    def __init__(self, pieces: Pieces, bits: int) -> None:
        self.pieces, self.cuts, self._bits = pieces, pieces.cuts, bits
        self._own = [pieces.read(each) for each in self.cuts.pieces]
        if not all(np.abs(own).max(initial=0) < np.finfo(own.dtype).max / 4 for own in self._own):
            raise InputError("With --bits, mix takes no NaN, infinity or number near overflow.")
        self._heard: list[list[Part]] = []  # by piece
        self._coded: tuple[View, Copy, list[Load]] | None = None

    def loads(self, view: View) -> Iterable[Load]:
        if self._coded is None or self._coded[0] is not view:
            stream = self.cuts.digest
            if stream not in view.copies and len(view.copies) >= MAX_STREAMS:
                raise InputError(
                    f"With --bits, each stream and shape keeps copies, and the limit is "
                    f"{MAX_STREAMS} of them. Use the same few again, or mix them in one dict."
                )
            self._coded = view, *self._correct(view.own_copies.pop(stream, None))
            view.own_copies[stream] = self._coded[1]
        return self._coded[2]

    def fits(self, part: Part) -> bool:
        piece = self.cuts.pieces[part.piece]
        coding = part.serial > 1 and self._coding(piece)
        return len(part.data) in (self._own[part.piece].nbytes, coding.size if coding else -1)

    def fold(self, index: int, round_: Round, parts: list[Part]) -> None:
        self._heard[index:] = [parts]

    def result(self, view: View, round_: Round) -> Any:
        assert self._coded
        copies, terms = view.copies.setdefault(self.cuts.digest, {}), []
        for neighbour, weight, parts in zip(round_.neighbours, round_.weights, zip(*self._heard)):
            # After a failed call a correction may be missing. That neighbour will start afresh.
            if copy := self._corrected(copies.pop(neighbour, None), parts):
                copies[neighbour] = copy
                terms.append((view.lineup.recipe.gain * weight, copy.pieces))
        for index, (piece, public) in enumerate(zip(self.cuts.pieces, self._coded[1].pieces)):
            total = self._own[index] + sum(a * (theirs[index] - public) for a, theirs in terms)
            self.pieces.write(piece, narrowed(total, piece.type))
        return self.pieces.result()

    def _coding(self, piece: Cut) -> coder.Coding | None:
        """None for a piece that is shorter as it is."""
        coding = coder.Coding(self._bits, (coder.blocks_for(piece.size),), working_type(piece))
        return coding if coding.size < piece.size * coding.dtype.itemsize else None

    def _correct(self, copy: Copy | None) -> tuple[Copy, list[Load]]:
        if copy is None:
            whole = [own.copy() for own in self._own]
            return Copy(1, whole), [(as_bytes(each), 1) for each in whole]
        packets: list[memoryview] = []
        for piece, own, public in zip(self.cuts.pieces, self._own, copy.pieces):
            if (coding := self._coding(piece)) and not self.pieces.has_integers(piece):
                gap = np.zeros(coding.stretches[0] * coder.BLOCK, own.dtype)
                np.subtract(own, public, out=gap[: len(own)])
                packets.append(as_bytes(coder.encode(coder.rotated(gap), coding)))
            else:
                packets.append(as_bytes(own.copy()))
        return self._moved(copy, packets), [(packet, copy.serial + 1) for packet in packets]

    def _corrected(self, copy: Copy | None, parts: Sequence[Part]) -> Copy | None:
        serial = parts[0].serial
        if serial == 1:
            return Copy(1, [np.frombuffer(p.data, own.dtype) for p, own in zip(parts, self._own)])
        if copy is None or copy.serial + 1 != serial:
            return None
        return self._moved(copy, [part.data for part in parts])

    def _moved(self, copy: Copy, packets: list[memoryview]) -> Copy:
        """Sender and receivers all do exactly this, so their copies stay the same."""
        pieces = [
            public + coder.restored(np.frombuffer(packet, np.uint8), coding)[: len(public)]
            if (coding := self._coding(piece)) and len(packet) == coding.size
            else np.frombuffer(packet, public.dtype)
            for piece, public, packet in zip(self.cuts.pieces, copy.pieces, packets)
        ]
        return Copy(copy.serial + 1, pieces)
