"""Reducers do an all-reduce's arithmetic: mean, sum, minimum and maximum. They know no trees.

A reducer combines this node's part of a piece with the shares of the branches below it. At the root
it concludes the piece, and on every node it stores what the root has concluded.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np

from ...protocols import sums
from ...protocols.arrays import Array
from ...values.floats import STORAGE, narrowed
from ...wire.codec import PeerError
from ...wire.packed import DOUBLE
from ...wire.peer_messages import ShareCode
from ..failures import CallError
from .pieces import EMPTY, Cut, Grid, OneFloat, Pieces, as_bytes, numbers_in, split, working_type

# Up to this size a call's time goes into waiting for messages, and past it into moving bytes.
_SHORT_NUMBERS = 32_768

_NOBODY_LEFT = (
    "All weights are 0, since this node is the only member and has weight 0. If it came to listen, "
    "the others had finished or left by then. Otherwise give it a weight."
)

_NO_DATA = memoryview(b"")
_DTYPES: dict[Any, np.dtype[Any]] = {
    code: np.dtype("<" + code) for code in ("f4", "f8", "u1", "i8", "u8")
}
_CODES: dict[np.dtype[Any], ShareCode] = {dtype: code for code, dtype in _DTYPES.items()}

# The fields of a `Share`, in their order.
Combined = tuple[float, int, ShareCode, memoryview]


class Share(Protocol):
    """A branch's part of one piece. With weight 0 it has no data."""

    @property
    def weight(self) -> float: ...
    @property
    def exponent(self) -> int: ...
    @property
    def code(self) -> ShareCode: ...
    @property
    def data(self) -> memoryview: ...


def numbers_of(share: Share) -> Array:
    return np.frombuffer(share.data, _DTYPES[share.code])


def combined(weight: float, exponent: int, numbers: Array) -> Combined:
    return weight, exponent, _CODES[numbers.dtype], as_bytes(numbers) if weight else _NO_DATA


class Reducer(ABC):
    """Works out one all-reduce's result, piece by piece, from this node's value and others' shares.

    Piece 0 of a long value is empty, so that it can go last without holding anything up.
    """

    def __init__(self, pieces: Pieces, weight: float) -> None:
        self.pieces, self._given_weight = pieces, weight
        self.is_long = pieces.cuts.total > _SHORT_NUMBERS
        self.cuts: tuple[Cut, ...] = (EMPTY,) * self.is_long + pieces.cuts.pieces

    def result_bytes(self) -> int:
        """The size of the result as it travels."""
        return sum(cut.size * STORAGE[cut.type].itemsize for cut in self.pieces.cuts.pieces)

    def split_pieces(self, parts: int) -> None:
        """From now on, send each piece in this many parts. This is only for a long value."""
        whole = self.pieces.cuts.pieces
        self.cuts = (EMPTY, *(part for cut in whole for part in split(cut, parts)))

    def begin(self, *, is_absent: bool, is_first_call: bool) -> None:
        """Start, or start over. An absent node's value was meant for an earlier call."""
        self._weight, self._is_first_call = 0.0 if is_absent else self._given_weight, is_first_call

    def can_combine(self, piece: int) -> bool:
        """Whether the piece can be combined now, or has to wait until another is stored."""
        return True

    def check(self, piece: int, share: Share) -> None:
        """Raises PeerError for a share of the wrong size."""
        if len(share.data) != (share.weight and self._size(piece) * _DTYPES[share.code].itemsize):
            raise PeerError("a piece of the wrong size")

    @abstractmethod
    def combine(self, piece: int, shares: Sequence[Share]) -> Combined: ...

    @abstractmethod
    def conclude(self, piece: int, shares: Sequence[Share], members: int) -> memoryview:
        """At the root, work out a piece of the result. Raises a ConsensusError if it has none."""

    def store(self, piece: int, data: memoryview) -> None:
        """Write a piece of the result. Raises PeerError for data of the wrong size."""
        cut = self.cuts[piece]
        self.pieces.write(cut, numbers_in(data, STORAGE[cut.type], cut.size))

    def commit(self) -> None:  # noqa: B027 - most carry nothing from call to call
        """Update what is carried to the next call. A call that fails is never committed."""

    def _size(self, piece: int) -> int:
        """How many numbers a share of this piece has."""
        return self.cuts[piece].size

    def _check_weight(self, total: float, members: int) -> None:
        if not total:
            is_last = members == 1 and not self._is_first_call
            raise CallError(_NOBODY_LEFT if is_last else sums.NO_WEIGHT)

    def _add_up(self, own: Array, shares: Sequence[Share]) -> sums.Sum:
        """Add this node's numbers to the shares. A short value is always summed in float64."""
        others = [sums.Sum(one.weight, one.exponent, numbers_of(one)) for one in shares]
        return sums.add_up(own, self._weight, others, wide=not self.is_long)


class Mean(Reducer):
    """Works out the weighted mean. With a grid, it sums levels of 1/Q exactly."""

    def __init__(self, pieces: Pieces, weight: float, grid: Grid | None = None) -> None:
        super().__init__(pieces, weight)
        self._grid = grid

    def combine(self, piece: int, shares: Sequence[Share]) -> Combined:
        total = self._add_up(self._own(piece), shares)
        return combined(total.weight, total.exponent, total.data)

    def conclude(self, piece: int, shares: Sequence[Share], members: int) -> memoryview:
        total, cut = self._add_up(self._own(piece), shares), self.cuts[piece]
        self._check_weight(total.weight, members)
        with np.errstate(all="ignore"):
            mean = sums.mean_of_limbs(total, self._grid.q) if self._grid else sums.mean(total)
            self.pieces.snap(cut, mean, members)
            return as_bytes(narrowed(mean, cut.type))

    def _size(self, piece: int) -> int:
        return self.cuts[piece].size * (2 if self._grid else 1)

    def _own(self, piece: int) -> Array:
        if not self._weight:
            return np.zeros(self._size(piece))
        if self._grid:
            return sums.to_limbs(self.pieces.levels(self.cuts[piece], self._grid))
        return self.pieces.read(self.cuts[piece])


class FloatMean(Mean):
    """Gives the same bits as `Mean` for one float with weight 1, in Python's own arithmetic.

    With more nodes than cores, each call of numpy runs from a cold cache, and those were a third of
    a short call's time. Anything but a plain finite sum is left to `Mean`.
    """

    def __init__(self, pieces: OneFloat) -> None:  # pyright: ignore[reportMissingSuperCall]
        self.pieces = self._float = pieces
        self._given_weight, self.is_long, self._grid = 1.0, False, None
        self.cuts = pieces.cuts.pieces

    def combine(self, piece: int, shares: Sequence[Share]) -> Combined:
        if (total := self._plain_sum(shares)) is None:
            return super().combine(piece, shares)
        return total[0], 0, "f8", memoryview(DOUBLE.pack(total[1]))

    def conclude(self, piece: int, shares: Sequence[Share], members: int) -> memoryview:
        if (total := self._plain_sum(shares)) is None:
            return super().conclude(piece, shares, members)
        return memoryview(DOUBLE.pack(total[1] / total[0]))

    def store(self, piece: int, data: memoryview) -> None:
        if len(data) != DOUBLE.size:
            raise PeerError("a piece of the wrong size")
        self._float.set_result(DOUBLE.unpack(data)[0])

    def _plain_sum(self, shares: Sequence[Share]) -> tuple[float, float] | None:
        """The weight and the sum, added in the order of `sums.add_up`."""
        weight, total = 0.0, -0.0
        for share in shares:
            if share.exponent or share.code != "f8" or not share.weight:
                return None
            weight, total = weight + share.weight, total + DOUBLE.unpack(share.data)[0]
        total += self._float.value
        return (weight + 1.0, total) if self._weight and math.isfinite(total) else None


class Total(Reducer):
    """Works out the sum. Integers go as two halves, so only a total that overflows is refused."""

    def combine(self, piece: int, shares: Sequence[Share]) -> Combined:
        total = self._total(piece, shares)
        return combined(total.weight, total.exponent, total.data)

    def conclude(self, piece: int, shares: Sequence[Share], members: int) -> memoryview:
        total, cut = self._total(piece, shares), self.cuts[piece]
        self._check_weight(total.weight, members)
        if working_type(cut).kind == "f":
            with np.errstate(all="ignore"):
                return as_bytes(narrowed(np.ldexp(total.data, total.exponent), cut.type))
        numbers, fits = sums.from_halves(total.data, STORAGE[cut.type])
        if not fits.all():
            key = self.pieces.key_at(cut, int(fits.argmin()))
            raise CallError(
                f"The sum{key and ' at ' + key} does not fit {cut.type}. Pass "
                f"{'floats' if cut.type.endswith('64') else 'int64'}."
            )
        return as_bytes(numbers)

    def _size(self, piece: int) -> int:
        return self.cuts[piece].size * (1 if working_type(self.cuts[piece]).kind == "f" else 2)

    def _total(self, piece: int, shares: Sequence[Share]) -> sums.Sum:
        own = self.pieces.read(self.cuts[piece])
        if own.dtype.kind == "f":
            return self._add_up(own, shares)
        halves = sums.to_halves(own) * bool(self._weight)
        for share in shares:
            halves += numbers_of(share).astype(np.int64) if share.weight else 0
        return sums.Sum(self._weight + sum(share.weight for share in shares), 0, halves)


class Extreme(Reducer):
    """Works out the minimum or the maximum. A NaN on any node gives NaN in the result."""

    def __init__(self, pieces: Pieces, pick: np.ufunc) -> None:
        super().__init__(pieces, 1.0)
        self._pick = pick

    def combine(self, piece: int, shares: Sequence[Share]) -> Combined:
        weight, numbers = self._extreme(piece, shares)
        return combined(weight, 0, numbers)

    def conclude(self, piece: int, shares: Sequence[Share], members: int) -> memoryview:
        weight, numbers = self._extreme(piece, shares)
        self._check_weight(weight, members)
        with np.errstate(invalid="ignore"):
            return as_bytes(narrowed(numbers, self.cuts[piece].type))

    def _extreme(self, piece: int, shares: Sequence[Share]) -> tuple[float, Array]:
        weight, numbers = self._weight, self.pieces.read(self.cuts[piece])
        for share in (share for share in shares if share.weight):
            theirs = numbers_of(share)
            with np.errstate(invalid="ignore"):
                numbers = self._pick(numbers, theirs) if weight else theirs
            weight += share.weight
        return weight, numbers
