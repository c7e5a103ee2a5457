"""Cuts a value into the pieces that travel, so that memory stays flat however long it is.

Arrays of one type are laid end to end. A piece is a stretch of one such run, so it may hold many
small arrays or part of a large one.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...formats.one_value import node_value
from ...protocols.arrays import Array
from ...protocols.catalog import MAX_LEVEL
from ...protocols.inputs import quantize
from ...wire import layout
from ...wire.codec import PeerError
from ..value import STORAGE, Value, narrowed, widened

MAX_NUMBERS = 2**30

# As it is summed. Smaller pieces cost more Python for each byte, and larger ones miss the cache.
PIECE_BYTES = 500_000


_WORKING = {name: STORAGE["float64" if name == "float64" else "float32"] for name in STORAGE}
_PLAIN = {STORAGE[name]: name for name in ("float64", "float32")}


class Grid(NamedTuple):
    """An explicit -Q."""

    q: int
    name: str  # of this node, for errors


class Cut(NamedTuple):
    type: str
    start: int  # in the run of that type
    size: int
    spans: tuple[tuple[int, int, int], ...]  # (leaf, start, stop)


class Cuts(NamedTuple):
    layout: bytes
    digest: int
    pieces: tuple[Cut, ...]
    sizes: dict[str, int]  # of each type's run
    starts: tuple[int, ...]  # of each leaf in its run
    total: int


EMPTY = Cut("float64", 0, 0, ())


@lru_cache(maxsize=64)
def cut(verb: str, arrays: tuple[tuple[str, str, tuple[int, ...]], ...]) -> Cuts:
    total = sum(math.prod(shape) for _, _, shape in arrays)
    if total > MAX_NUMBERS:
        raise InputError(
            f"The value holds {total:,} numbers, which is past the limit of 2^30 for a call. "
            "Pass it in parts."
        )
    sizes, starts = {"float64": 0}, []
    spans: dict[tuple[str, int], list[tuple[int, int, int]]] = {}
    for leaf, (_, type_, shape) in enumerate(arrays):
        starts.append(start := sizes.get(type_, 0))
        stop = sizes[type_] = start + math.prod(shape)
        step = PIECE_BYTES // _WORKING[type_].itemsize
        for first in range(start - start % step, stop, step):
            span = leaf, max(first, start) - start, min(first + step, stop) - start
            spans.setdefault((type_, first), []).append(span)
    pieces = tuple(
        Cut(type_, first, sum(b - a for _, a, b in within), tuple(within))
        for (type_, first), within in spans.items()
    )
    text = layout.spell(verb, arrays)
    return Cuts(text, layout.digest(text), pieces or (EMPTY,), sizes, tuple(starts), total)


class Pieces:
    """One call's input, to read by the piece, and its result, to write by the piece."""

    def __init__(self, verb: str, value: Value) -> None:
        self._value, leaves = value, value.leaves
        self.cuts = cut(verb, tuple([(leaf.key, leaf.type, leaf.array.shape) for leaf in leaves]))
        self._flat = [leaf.array.reshape(-1) for leaf in leaves]
        self._runs = {type_: np.empty(n, STORAGE[type_]) for type_, n in self.cuts.sizes.items()}

    def read(self, piece: Cut) -> Array:
        """As float32 or float64. It may be the user's own memory."""
        if len(piece.spans) == 1:
            ((leaf, start, stop),) = piece.spans
            return np.ascontiguousarray(widened(self._flat[leaf][start:stop], piece.type))
        parts = [widened(self._flat[leaf][a:b], piece.type) for leaf, a, b in piece.spans]
        return np.concatenate(parts) if parts else np.empty(0)

    def levels(self, piece: Cut, grid: Grid) -> Array:
        """floor(value · Q), as a paced run takes it. Raises InputError for NaN and the like."""
        levels = [np.empty(0, np.int64)]
        for leaf, start, stop in piece.spans:
            if len(part := self._flat[leaf][start:stop]):
                # Integers stay integers, since a float may not hold them.
                exact = widened(part, piece.type) if piece.type == "bfloat16" else part
                numbers = node_value(exact, "With -Q, the value")
                found = quantize(numbers, grid.q, MAX_LEVEL, lambda _: grid.name).levels
                assert found is not None
                levels.append(found[0])
        return np.concatenate(levels)

    def place(self, piece: Cut) -> Array:
        """Where this piece of the result goes."""
        return self._runs[piece.type][piece.start : piece.start + piece.size]

    def write(self, piece: Cut, data: memoryview) -> None:
        place = self.place(piece)
        place[:] = numbers_in(data, place.dtype, piece.size)

    def own(self) -> Any:
        """The result of a call that this node makes alone."""
        for piece in self.cuts.pieces:
            self.place(piece)[:] = narrowed(self.read(piece), piece.type)
        return self.result()

    def result(self) -> Any:
        places = zip(self._value.leaves, self.cuts.starts)
        return self._value.rebuilt([self._runs[x.type][at : at + x.array.size] for x, at in places])


class _OneArray(Pieces):
    """A float, or a contiguous array of float32 or float64. It needs no walk, which is slow."""

    def __init__(self, verb: str, array: Array, type_: str, *, is_float: bool) -> None:  # pyright: ignore[reportMissingSuperCall]
        self.cuts, self._is_float = cut(verb, (("", type_, array.shape),)), is_float
        self._flat, self._result = [array.ravel()], np.empty_like(array)

    def read(self, piece: Cut) -> Array:
        return self._flat[0][piece.start : piece.start + piece.size]

    def place(self, piece: Cut) -> Array:
        return self._result.ravel()[piece.start : piece.start + piece.size]

    def result(self) -> Any:
        return self._result.item() if self._is_float else self._result


def pieces_of(verb: str, value: Any) -> Pieces:
    if type(value) is float:
        return _OneArray(verb, np.array(value), "float64", is_float=True)
    if type(value) is np.ndarray and value.dtype in _PLAIN and value.flags.c_contiguous:
        return _OneArray(verb, value, _PLAIN[value.dtype], is_float=False)
    return Pieces(verb, Value(value))


def numbers_in(data: memoryview, dtype: np.dtype[Any], count: int) -> Array:
    """A neighbour's piece. Raises PeerError unless it has `count` numbers."""
    if len(data) != count * dtype.itemsize:
        raise PeerError("a piece of the wrong size")
    return np.frombuffer(data, dtype)


def working_type(piece: Cut) -> np.dtype[Any]:
    """What `Pieces.read` gives."""
    return _WORKING[piece.type]


def as_bytes(array: Array) -> memoryview:
    return array.data.cast("B") if len(array) else memoryview(b"")
