"""Mixers do the arithmetic of `mix`: what to send, and Σ a_ij · value_j from what comes back."""

from abc import ABC, abstractmethod

import numpy as np

from ...protocols.arrays import Array, magnitude
from ...protocols.inputs import values_of
from ...values.floats import narrowed, widened
from ...wire.packed import DOUBLE
from ...wire.peer_messages import Part
from .local_view import LocalView, MixRound
from .pieces import Grid, OneFloat, Pieces, as_bytes, working_type
from .streams import Streams

# The data and serial of a Part.
Load = tuple[memoryview, int]


class Mixer(ABC):
    """Loads each piece of a value for sending, and folds the neighbours' pieces into the result.

    Pieces are loaded in order, and folded in order once they have been loaded.
    """

    def __init__(self, pieces: Pieces) -> None:
        self.pieces, self._cuts = pieces, pieces.cuts.pieces

    def begin(self, view: LocalView, round_: MixRound) -> None:
        """Start, or start over from piece 0."""
        self._round = round_

    @abstractmethod
    def load(self, index: int) -> Load: ...

    @abstractmethod
    def fits(self, part: Part) -> bool:
        """Whether a neighbour's part has the right size."""

    @abstractmethod
    def fold(self, index: int, parts: list[Part]) -> None:
        """Work out one piece of the result, from that piece of each neighbour."""

    def commit(self) -> None:  # noqa: B027 - a plain mix carries nothing from call to call
        """Update what is carried to the next call. A call that fails is never committed."""


class FloatMixer(Mixer):
    def load(self, index: int) -> Load:
        return as_bytes(self.pieces.read(self._cuts[index])), 0

    def fits(self, part: Part) -> bool:
        piece = self._cuts[part.piece]
        return len(part.data) == piece.size * working_type(piece).itemsize

    def fold(self, index: int, parts: list[Part]) -> None:
        piece = self._cuts[index]
        own, place = self.pieces.read(piece), self.pieces.place(piece)
        with np.errstate(all="ignore"):
            total = np.multiply(own, self._round.own_weight, out=place)
            term = np.empty_like(total)
            for weight, part in zip(self._round.weights, parts):
                if weight:
                    total += np.multiply(np.frombuffer(part.data, own.dtype), weight, term)
            self.pieces.snap(piece, total, len(parts) + 1)
            if place is None:
                self.pieces.write(piece, narrowed(total, piece.type))


class OneFloatMixer(Mixer):
    """Gives the same bits as `FloatMixer` for one float, in Python's own arithmetic."""

    def __init__(self, pieces: OneFloat) -> None:  # pyright: ignore[reportMissingSuperCall]
        self.pieces = self._float = pieces

    def load(self, index: int) -> Load:
        return memoryview(DOUBLE.pack(self._float.value)), 0

    def fits(self, part: Part) -> bool:
        return len(part.data) == DOUBLE.size

    def fold(self, index: int, parts: list[Part]) -> None:
        total = self._float.value * self._round.own_weight
        for weight, part in zip(self._round.weights, parts):
            if weight:
                total += DOUBLE.unpack(part.data)[0] * weight
        self._float.set_result(total)


class LevelMixer(Mixer):
    """Works out the paper's x_i ← floor(Σ a_ij x_j), in levels of 1/Q.

    A float cannot always spell level/Q. So a number that is passed back just as it was returned
    stands for the level that it came from.
    """

    def __init__(self, pieces: Pieces, grid: Grid, streams: Streams) -> None:
        super().__init__(pieces)
        self._q, self._streams = grid.q, streams
        self._levels = [pieces.levels(each, grid) for each in self._cuts]
        self._kept: list[tuple[Array, Array]] = []
        before = streams.levels(pieces.cuts.digest)
        for piece, levels, (values, exact) in zip(self._cuts, self._levels, before):
            np.copyto(levels, exact, where=pieces.read(piece) == values)

    def load(self, index: int) -> Load:
        return as_bytes(self._levels[index].astype("<i8", copy=False)), 0

    def fits(self, part: Part) -> bool:
        return len(part.data) == 8 * self._cuts[part.piece].size

    def fold(self, index: int, parts: list[Part]) -> None:
        piece, own, round_ = self._cuts[index], self._levels[index], self._round
        gaps = [np.frombuffer(part.data, "<i8") - own for part in parts]
        if max([1, *map(magnitude, gaps)]) * round_.denominator >= 2**62:
            gaps = [gap.astype(object) for gap in gaps]
        total = sum(above * gap for above, gap in zip(round_.numerators, gaps))
        levels = (own + total // round_.denominator).astype(np.int64)
        values = narrowed(values_of(levels, self._q), piece.type)
        self.pieces.write(piece, values)
        self._kept[index:] = [(widened(values, piece.type), levels)]

    def commit(self) -> None:
        self._streams.commit_levels(self.pieces.cuts.digest, self._kept)
