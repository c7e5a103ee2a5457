"""The arithmetic of `mix`: what goes to the neighbours, and Σ a_ij · value_j from what comes."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from ...protocols.arrays import Array, magnitude
from ...protocols.inputs import values_of
from ...wire.calls import Part
from ..value import narrowed, widened
from .pieces import Cuts, Grid, Pieces, as_bytes, working_type
from .view import Round, View

# The data and serial of a Part.
Load = tuple[memoryview, int]

# For each stream, the pieces of the last result with their levels.
LevelMemory = dict[int, list[tuple[Array, Array]]]

MAX_STREAMS = 64


class Mixer(Protocol):
    pieces: Pieces
    cuts: Cuts

    def loads(self, view: View) -> Iterable[Load]:
        """One for each piece. It is asked again whenever the call starts over."""
        ...

    def size(self, part: Part) -> int:
        """How many bytes a neighbour's part must have."""
        ...

    def result(self, view: View, round_: Round, heard: list[list[Part]]) -> Any:
        """`heard` has each neighbour's parts."""


class FloatMixer:
    def __init__(self, pieces: Pieces) -> None:
        self.pieces, self.cuts = pieces, pieces.cuts

    def loads(self, view: View) -> Iterable[Load]:
        return ((as_bytes(self.pieces.read(each)), 0) for each in self.cuts.pieces)

    def size(self, part: Part) -> int:
        piece = self.cuts.pieces[part.piece]
        return piece.size * working_type(piece).itemsize

    def result(self, view: View, round_: Round, heard: list[list[Part]]) -> Any:
        with np.errstate(all="ignore"):
            for index, piece in enumerate(self.cuts.pieces):
                own, place = self.pieces.read(piece), self.pieces.place(piece)
                total = np.multiply(own, round_.own_weight, out=place)
                term = np.empty_like(total)
                for weight, parts in zip(round_.weights, heard):
                    if weight:
                        total += np.multiply(
                            np.frombuffer(parts[index].data, own.dtype), weight, term
                        )
                if place is None:
                    self.pieces.write(piece, narrowed(total, piece.type))
        return self.pieces.result()


class LevelMixer:
    """The paper's x_i ← floor(Σ a_ij x_j), in levels of 1/Q.

    A float cannot always spell level/Q. So a number that is passed back just as it was returned
    stands for the level that it came from.
    """

    def __init__(self, pieces: Pieces, grid: Grid, memory: LevelMemory) -> None:
        self.pieces, self.cuts, self._q, self._memory = pieces, pieces.cuts, grid.q, memory
        self._levels = [pieces.levels(each, grid) for each in self.cuts.pieces]
        before = memory.pop(self.cuts.digest, ())
        for piece, levels, (values, exact) in zip(self.cuts.pieces, self._levels, before):
            np.copyto(levels, exact, where=pieces.read(piece) == values)

    def loads(self, view: View) -> Iterable[Load]:
        return ((as_bytes(levels.astype("<i8", copy=False)), 0) for levels in self._levels)

    def size(self, part: Part) -> int:
        return 8 * self.cuts.pieces[part.piece].size

    def result(self, view: View, round_: Round, heard: list[list[Part]]) -> Any:
        if len(self._memory) >= MAX_STREAMS:
            del self._memory[next(iter(self._memory))]
        kept = self._memory[self.cuts.digest] = []
        for index, (piece, own) in enumerate(zip(self.cuts.pieces, self._levels)):
            gaps = [np.frombuffer(parts[index].data, "<i8") - own for parts in heard]
            if max([1, *map(magnitude, gaps)]) * round_.denominator >= 2**62:
                gaps = [gap.astype(object) for gap in gaps]
            total = sum(above * gap for above, gap in zip(round_.numerators, gaps))
            levels = (own + total // round_.denominator).astype(np.int64)
            values = narrowed(values_of(levels, self._q), piece.type)
            self.pieces.write(piece, values)
            kept.append((widened(values, piece.type), levels))
        return self.pieces.result()
