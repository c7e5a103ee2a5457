"""With --bits, `mix` follows the scheme of CHOCO-SGD (Koloskova, Stich and Jaggi).

A node and its neighbours keep the same public copy of its value. It sends a coded correction to
that copy, and moves by gain · Σ a_ij (copy_j − copy_i), which keeps the mean whatever the coding
misses. A stream's first message in an epoch is the whole value, so none begins with a large error.
"""

import numpy as np

from ...protocols import coder
from ...protocols.arrays import Array
from ...values.floats import narrowed
from ...wire.peer_messages import Part
from ..failures import CallError
from .local_view import LocalView, MixRound
from .mixers import Load, Mixer
from .pieces import Cut, Pieces, as_bytes, working_type
from .streams import Copy


class CodedMixer(Mixer):
    """Mixes by sending coded corrections to the public copy of this node's value."""

    def __init__(self, pieces: Pieces, bits: int) -> None:
        super().__init__(pieces)
        self._bits, self._stream = bits, pieces.cuts.digest
        self._own = [pieces.read(each) for each in self._cuts]
        if not all(np.abs(own).max(initial=0) < np.finfo(own.dtype).max / 4 for own in self._own):
            raise CallError("With --bits, mix takes no NaN, infinity or number near overflow.")
        self._view: LocalView | None = None

    def begin(self, view: LocalView, round_: MixRound) -> None:
        super().begin(view, round_)
        if view is not self._view:  # otherwise a neighbour may have finished with what was sent
            self._view, self._copies, self._gain = view, view.copies, view.message.recipe.gain
            self._before = view.copies.own(self._stream)
            self._public = Copy(self._before.serial + 1 if self._before else 1, [])
            self._packets: list[memoryview] = []
        self._theirs: dict[int, Copy] = {}

    def load(self, index: int) -> Load:
        if index == len(self._packets):
            before = self._before.pieces[index] if self._before else None
            self._packets.append(self._correction(index, before))
            self._public.pieces.append(self._corrected(index, before, self._packets[index]))
        return self._packets[index], self._public.serial

    def fits(self, part: Part) -> bool:
        coding = part.serial > 1 and self._coding(self._cuts[part.piece])
        return len(part.data) == self._own[part.piece].nbytes or (
            bool(coding) and len(part.data) == coding.size
        )

    def fold(self, index: int, parts: list[Part]) -> None:
        public, terms = self._public.pieces[index], list[Array]()
        for neighbour, weight, part in zip(self._round.neighbours, self._round.weights, parts):
            before = None if part.serial == 1 else self._copies.theirs(self._stream, neighbour)
            # After a failed call a correction may be missing. That neighbour will start afresh.
            if part.serial == (before.serial if before else 0) + 1:
                theirs = self._corrected(index, before.pieces[index] if before else None, part.data)
                self._theirs.setdefault(neighbour, Copy(part.serial, [])).pieces.append(theirs)
                terms.append(self._gain * weight * (theirs - public))
        piece = self._cuts[index]
        self.pieces.write(piece, narrowed(self._own[index] + sum(terms), piece.type))

    def commit(self) -> None:
        whole = {j: copy for j, copy in self._theirs.items() if len(copy.pieces) == len(self._cuts)}
        self._copies.commit(self._stream, self._public, whole)

    def _coding(self, piece: Cut) -> coder.Coding | None:
        """How the piece is coded, or None if coding would not make it shorter."""
        coding = coder.Coding(self._bits, (coder.blocks_for(piece.size),), working_type(piece))
        return coding if coding.size < piece.size * coding.dtype.itemsize else None

    def _correction(self, index: int, before: Array | None) -> memoryview:
        piece, own = self._cuts[index], self._own[index]
        coding = self._coding(piece)
        if before is None or coding is None or self.pieces.has_integers(piece):
            return as_bytes(own.copy())
        gap = np.zeros(coding.stretches[0] * coder.BLOCK, own.dtype)
        np.subtract(own, before, out=gap[: len(own)])
        return as_bytes(coder.encode(coder.rotated(gap), coding))

    def _corrected(self, index: int, before: Array | None, packet: memoryview) -> Array:
        """Apply a packet to a copy. Sender and receivers all do this, so their copies agree."""
        coding = self._coding(self._cuts[index])
        if before is None or coding is None or len(packet) != coding.size:
            return np.frombuffer(packet, self._own[index].dtype)
        return before + coder.restored(np.frombuffer(packet, np.uint8), coding)[: len(before)]
