"""The arithmetic of `mix`: what goes to the neighbours, and Σ a_ij · value_j from what comes."""

from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np

from ...protocols.arrays import Array, magnitude
from ...protocols.inputs import values_of
from ...values.floats import narrowed, widened
from ...wire.calls import Part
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

    def fits(self, part: Part) -> bool:
        """Whether a neighbour's part has the right size."""
        ...

    def fold(self, index: int, round_: Round, parts: list[Part]) -> None:
        """One piece of each neighbour. They come in order, from 0 whenever the call starts over."""

    def result(self, view: View, round_: Round) -> Any: ...


class FloatMixer:
    def __init__(self, pieces: Pieces) -> None:
        self.pieces, self.cuts = pieces, pieces.cuts

    def loads(self, view: View) -> Iterable[Load]:
        return ((as_bytes(self.pieces.read(each)), 0) for each in self.cuts.pieces)

    def fits(self, part: Part) -> bool:
        piece = self.cuts.pieces[part.piece]
        return len(part.data) == piece.size * working_type(piece).itemsize

    def fold(self, index: int, round_: Round, parts: list[Part]) -> None:
        piece = self.cuts.pieces[index]
        own, place = self.pieces.read(piece), self.pieces.place(piece)
        with np.errstate(all="ignore"):
            total = np.multiply(own, round_.own_weight, out=place)
            term = np.empty_like(total)
            for weight, part in zip(round_.weights, parts):
                if weight:
                    total += np.multiply(np.frombuffer(part.data, own.dtype), weight, term)
            self.pieces.snap(piece, total, len(parts) + 1)
            if place is None:
                self.pieces.write(piece, narrowed(total, piece.type))

    def result(self, view: View, round_: Round) -> Any:
        return self.pieces.result()


class LevelMixer:
    """The paper's x_i ← floor(Σ a_ij x_j), in levels of 1/Q.

    A float cannot always spell level/Q. So a number that is passed back just as it was returned
    stands for the level that it came from.
    """

    def __init__(self, pieces: Pieces, grid: Grid, memory: LevelMemory) -> None:
        self.pieces, self.cuts, self._q, self._memory = pieces, pieces.cuts, grid.q, memory
        self._levels = [pieces.levels(each, grid) for each in self.cuts.pieces]
        self._kept: list[tuple[Array, Array]] = []
        before = memory.pop(self.cuts.digest, ())
        for piece, levels, (values, exact) in zip(self.cuts.pieces, self._levels, before):
            np.copyto(levels, exact, where=pieces.read(piece) == values)

    def loads(self, view: View) -> Iterable[Load]:
        return ((as_bytes(levels.astype("<i8", copy=False)), 0) for levels in self._levels)

    def fits(self, part: Part) -> bool:
        return len(part.data) == 8 * self.cuts.pieces[part.piece].size

    def fold(self, index: int, round_: Round, parts: list[Part]) -> None:
        piece, own = self.cuts.pieces[index], self._levels[index]
        gaps = [np.frombuffer(part.data, "<i8") - own for part in parts]
        if max([1, *map(magnitude, gaps)]) * round_.denominator >= 2**62:
            gaps = [gap.astype(object) for gap in gaps]
        total = sum(above * gap for above, gap in zip(round_.numerators, gaps))
        levels = (own + total // round_.denominator).astype(np.int64)
        values = narrowed(values_of(levels, self._q), piece.type)
        self.pieces.write(piece, values)
        self._kept[index:] = [(widened(values, piece.type), levels)]

    def result(self, view: View, round_: Round) -> Any:
        if len(self._memory) >= MAX_STREAMS:
            del self._memory[next(iter(self._memory))]
        self._memory[self.cuts.digest] = self._kept
        return self.pieces.result()
