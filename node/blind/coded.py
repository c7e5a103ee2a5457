"""`mix` with --bits, which is the scheme of CHOCO-SGD (Koloskova, Stich and Jaggi).

A node and its neighbours keep the same public copy of its value. It sends a coded correction to
that copy, and moves by gain · Σ a_ij (copy_j − copy_i), which keeps the mean whatever the coding
misses. A stream's first message in an epoch is the whole value, so none begins with a large error.
"""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from ...errors import InputError
from ...protocols import compress
from ...protocols.arrays import Array
from ...wire.calls import Part
from ..value import narrowed
from .mixers import MAX_STREAMS, Load
from .pieces import Pieces, as_bytes, working_type
from .view import Copy, Round, View

# The coder takes integers. A correction's largest number is scaled to this many bits.
_SCALED_BITS = 48


class CodedMixer:
    def __init__(self, pieces: Pieces, bits: int) -> None:
        self.pieces, self.cuts, self._bits = pieces, pieces.cuts, bits
        self._own = [pieces.read(each) for each in self.cuts.pieces]
        if not all(np.abs(own).max(initial=0) < np.finfo(own.dtype).max / 4 for own in self._own):
            raise InputError("With --bits, mix takes no NaN, infinity or number near overflow.")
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

    def size(self, part: Part) -> int:
        piece = self.cuts.pieces[part.piece]
        if part.serial == 1 or not piece.size:
            return piece.size * working_type(piece).itemsize
        return -(-piece.size // compress.BLOCK) + -(-piece.size * self._bits // 8)

    def result(self, view: View, round_: Round, heard: list[list[Part]]) -> Any:
        assert self._coded
        copies, terms = view.copies.setdefault(self.cuts.digest, {}), []
        for neighbour, weight, parts in zip(round_.neighbours, round_.weights, heard):
            # After a failed call a correction may be missing. That neighbour will start afresh.
            if copy := self._corrected(copies.pop(neighbour, None), parts):
                copies[neighbour] = copy
                terms.append((view.lineup.recipe.gain * weight, copy.pieces))
        for index, (piece, public) in enumerate(zip(self.cuts.pieces, self._coded[1].pieces)):
            total = self._own[index] + sum(a * (theirs[index] - public) for a, theirs in terms)
            self.pieces.place(piece)[:] = narrowed(total, piece.type)
        return self.pieces.result()

    def _correct(self, copy: Copy | None) -> tuple[Copy, list[Load]]:
        if copy is None:
            whole = [own.copy() for own in self._own]
            return Copy(1, whole), [(as_bytes(each), 1, 0) for each in whole]
        pieces: list[Array] = []
        loads: list[Load] = []
        for own, public in zip(self._own, copy.pieces):
            gap = (own - public).astype(np.float64)
            exponent = math.frexp(np.abs(gap).max(initial=0))[1] - _SCALED_BITS
            scaled = np.rint(np.ldexp(gap, -exponent)).astype(np.int64)
            packet = as_bytes(compress.encode(scaled[None], self._bits)[0] if len(gap) else gap)
            pieces.append(self._moved(public, packet, exponent))
            loads.append((packet, copy.serial + 1, exponent))
        return Copy(copy.serial + 1, pieces), loads

    def _corrected(self, copy: Copy | None, parts: list[Part]) -> Copy | None:
        serial = parts[0].serial
        if serial == 1:
            return Copy(1, [np.frombuffer(p.data, own.dtype) for p, own in zip(parts, self._own)])
        if copy is None or copy.serial + 1 != serial:
            return None
        return Copy(
            serial, [self._moved(x, p.data, p.exponent) for x, p in zip(copy.pieces, parts)]
        )

    def _moved(self, public: Array, packet: memoryview, exponent: int) -> Array:
        """Sender and receivers all do exactly this, so their copies stay the same."""
        if not len(public):
            return public
        codes = compress.decode(np.frombuffer(packet, np.uint8)[None], self._bits, len(public))[0]
        return public + np.ldexp(codes, exponent).astype(public.dtype)
