"""Cuts a value into the pieces that travel, so that memory stays flat however long it is.

Arrays of one type are laid end to end. A piece is a stretch of one such run, so it may hold many
small arrays or part of a large one. Arrays that travel in few bits have runs of their own, in which
each begins a new block of the coder.
"""

import math
from collections.abc import Container, Iterable
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...formats.values.one_value import node_value
from ...protocols.arrays import Array
from ...protocols.catalog import MAX_LEVEL
from ...protocols.coder import BLOCK, blocks_for
from ...protocols.inputs import quantize
from ...values.floats import STORAGE, WORKING, narrowed, snap, widened
from ...values.walk import LeafError, Value
from ...wire import layout
from ...wire.codec import PeerError
from ..failures import CallError

MAX_NUMBERS = 2**30

# This is a piece's size in the type in which it is summed. Smaller pieces cost more Python for each
# byte, and larger ones miss the cache.
PIECE_BYTES = 500_000
# Pieces are cut smaller so that all trees get the same share, but by no more than this factor.
_SMALLEST_SHARE = 4
# An array with fewer numbers is sent exactly, whatever the `bits`.
MIN_CODED_NUMBERS = 256

_PLAIN = {STORAGE[name]: name for name in ("float64", "float32")}


class Grid(NamedTuple):
    """Holds the coordinator's explicit -Q, with which values count in levels of 1/Q."""

    q: int
    name: str  # of this node, for errors


class Cut(NamedTuple):
    type: str
    size: int  # with the zeros that fill blocks up
    spans: tuple[tuple[int, int, int], ...]  # (leaf, start, stop)
    is_coded: bool = False


class Cuts(NamedTuple):
    layout: bytes
    digest: int
    pieces: tuple[Cut, ...]
    total: int


# An array's key, its type and shape, and whether it travels in few bits.
Described = tuple[str, str, tuple[int, ...], bool]

EMPTY = Cut("float64", 0, ())


@lru_cache(maxsize=64)
def cut(
    verb: str, arrays: tuple[Described, ...], trees: int = 1, remarks: layout.Remarks = ()
) -> Cuts:
    total = sum(math.prod(shape) for _, _, shape, _ in arrays)
    if total > MAX_NUMBERS:
        raise CallError(
            f"The value holds {total:,} numbers, which is past the limit of 2^30 for a call. "
            "Pass it in parts."
        )
    runs: dict[tuple[str, bool], list[tuple[int, int]]] = {}
    for leaf, (_, type_, shape, is_coded) in enumerate(arrays):
        runs.setdefault((type_, is_coded), []).append((leaf, math.prod(shape)))
    pieces = tuple(piece for run, sizes in runs.items() for piece in _cut_run(*run, sizes, trees))
    spelled = ((key, "coded " * is_coded + type_, shape) for key, type_, shape, is_coded in arrays)
    text = layout.spell(verb, spelled, remarks)
    return Cuts(text, layout.digest(text + b"%d" % trees), pieces or (EMPTY,), total)


def _cut_run(type_: str, is_coded: bool, sizes: list[tuple[int, int]], trees: int) -> list[Cut]:
    unit = BLOCK if is_coded else 1
    length = sum(-(-size // unit) for _, size in sizes)
    most = max(1, PIECE_BYTES // WORKING[type_].itemsize // unit)
    least = most // _SMALLEST_SHARE // (_SMALLEST_SHARE if is_coded else 1)
    most *= 2 if is_coded else 1  # since coding takes some hundred calls of numpy for each piece
    count = trees * -(-length // (trees * most))
    step = max(1, least, -(-length // max(count, 1))) * unit
    spans: dict[int, list[tuple[int, int, int]]] = {}
    start = 0
    for leaf, size in sizes:
        for first in range(start - start % step, start + size, step) if size else ():
            span = leaf, max(first - start, 0), min(first + step - start, size)
            spans.setdefault(first, []).append(span)
        start += -(-size // unit) * unit
    return [Cut(type_, min(step, start - at), tuple(one), is_coded) for at, one in spans.items()]


@lru_cache(maxsize=1024)
def split(piece: Cut, parts: int) -> tuple[Cut, ...]:
    """Split a piece into this many parts, or fewer if it is short."""
    unit = BLOCK if piece.is_coded else 1
    step, found = max(1, -(-piece.size // (unit * parts))) * unit, list[Cut]()
    for low in range(0, piece.size, step):
        high = min(low + step, piece.size)
        spans = tuple(
            (leaf, start + max(low - at, 0), min(start + high - at, stop))
            for at, (leaf, start, stop) in zip(_offsets(piece), piece.spans)
            if at < high and low < at + stop - start
        )
        found.append(Cut(piece.type, high - low, spans, piece.is_coded))
    return tuple(found)


class Pieces:
    """Lets a call read its input and write its result, one piece at a time."""

    def __init__(self, verb: str, value: Value, trees: int, is_coded: bool, copies: bool) -> None:
        """Without `copies`, the user's own memory is read, and again if the call starts over."""
        self._value, least = value, MIN_CODED_NUMBERS if is_coded else math.inf
        described = [
            (one.key, one.type, one.array.shape, one.array.size >= least and not one.is_whole)
            for one in value.leaves
        ]
        self.cuts = cut(verb, tuple(described), trees, value.remarks())
        self._whole: Container[int] = {at for at, leaf in enumerate(value.leaves) if leaf.is_whole}
        self._snapped: Container[int] = {
            at for at, leaf in enumerate(value.leaves) if leaf.is_whole or leaf.is_loose
        }
        self._flat = [
            leaf.array.flatten() if copies else leaf.array.reshape(-1) for leaf in value.leaves
        ]
        # Each result has its own memory, so that keeping a small one does not hold a large one.
        self._results = [np.empty(leaf.array.size, STORAGE[leaf.type]) for leaf in value.leaves]

    def read(self, piece: Cut) -> Array:
        """A piece of the input, in its WORKING type. The array may be the user's own memory."""
        if _is_plain(piece):
            ((leaf, start, stop),) = piece.spans
            return np.ascontiguousarray(widened(self._flat[leaf][start:stop], piece.type))
        numbers = (np.zeros if piece.is_coded else np.empty)(piece.size, WORKING[piece.type])
        for at, (leaf, start, stop) in zip(_offsets(piece), piece.spans):
            numbers[at : at + stop - start] = widened(self._flat[leaf][start:stop], piece.type)
        return numbers

    def levels(self, piece: Cut, grid: Grid) -> Array:
        """floor(value · Q), as a paced run takes it. Raises InputError for NaN and the like."""
        levels = [np.empty(0, np.int64)]
        for leaf, start, stop in piece.spans:
            if len(part := self._flat[leaf][start:stop]):
                # Integers stay integers, since a float may not hold them.
                exact = widened(part, piece.type) if piece.type == "bfloat16" else part
                try:
                    numbers = node_value(exact, "With -Q, the value")
                    found = quantize(numbers, grid.q, MAX_LEVEL, lambda _: grid.name).levels
                except InputError as error:
                    raise LeafError(str(error), self._key(leaf)) from None
                assert found is not None
                levels.append(found[0])
        return np.concatenate(levels)

    def place(self, piece: Cut) -> Array | None:
        """Where this piece of the result can be worked out, in place of a `write`."""
        if not _is_plain(piece) or STORAGE[piece.type] != WORKING[piece.type]:
            return None
        ((leaf, start, stop),) = piece.spans
        return self._results[leaf][start:stop]

    def write(self, piece: Cut, numbers: Array) -> None:
        """`numbers` are of the piece's STORAGE type."""
        for at, (leaf, start, stop) in zip(_offsets(piece), piece.spans):
            self._results[leaf][start:stop] = numbers[at : at + stop - start]

    def key_at(self, piece: Cut, index: int) -> str:
        """The key of the array that holds that number of a piece."""
        starts = zip(_offsets(piece), piece.spans)
        return self._key([leaf for at, (leaf, _, _) in starts if at <= index][-1])

    def has_integers(self, piece: Cut) -> bool:
        return bool(self._whole) and any(leaf in self._whole for leaf, _, _ in piece.spans)

    def snap(self, piece: Cut, mean: Array, terms: int) -> None:
        """Correct `mean` in place, so that where all nodes hold one integer, it is that integer."""
        for at, (leaf, start, stop) in zip(_offsets(piece), piece.spans) if self._snapped else ():
            if leaf in self._snapped:
                snap(mean[at : at + stop - start], self._flat[leaf][start:stop], terms)

    def spoil(self, leaf: int, type_: str) -> None:
        self._results[leaf][:] = narrowed(np.array([np.nan]), type_)

    def own(self) -> Any:
        """The result of a call that this node makes alone."""
        for piece in self.cuts.pieces:
            self.write(piece, narrowed(self.read(piece), piece.type))
        return self.result()

    def result(self) -> Any:
        return self._value.rebuilt(self._results)

    def _key(self, leaf: int) -> str:
        return self._value.leaves[leaf].key


class _OneArray(Pieces):
    """Serves a value that is one contiguous array of float32 or float64, without the slow walk."""

    _whole = _snapped = ()

    def __init__(self, cuts: Cuts, array: Array) -> None:  # pyright: ignore[reportMissingSuperCall]
        self.cuts, self._result = cuts, np.empty_like(array)
        self._flat, self._results = [array.ravel()], [self._result.ravel()]

    def read(self, piece: Cut) -> Array:
        if piece.is_coded or not piece.size:
            return super().read(piece)
        ((_, start, stop),) = piece.spans
        return self._flat[0][start:stop]

    def write(self, piece: Cut, numbers: Array) -> None:
        for _, start, stop in piece.spans:
            self._results[0][start:stop] = numbers[: stop - start] if piece.is_coded else numbers

    def result(self) -> Any:
        return self._result

    def _key(self, leaf: int) -> str:
        return ""


class OneFloat(Pieces):
    """Serves a value that is one Python float, and makes an array only if it is asked for one."""

    _whole = _snapped = ()

    def __init__(self, verb: str, value: float, trees: int) -> None:  # pyright: ignore[reportMissingSuperCall]
        self.cuts, self.value = _cut_float(verb, trees), value

    def read(self, piece: Cut) -> Array:
        return np.array([self.value])

    def write(self, piece: Cut, numbers: Array) -> None:
        self.set_result(float(numbers[0]))

    def set_result(self, number: float) -> None:
        self._result = number

    def result(self) -> float:
        return self._result


@lru_cache(maxsize=64)
def _cut_float(verb: str, trees: int) -> Cuts:
    return cut(verb, (("", "float64", (), False),), trees)


def typed_pieces(how: str, given: Any, trees: int) -> Pieces:
    """Cut a value for `reduce`, whose result keeps its types. A sum of booleans counts them."""
    value = Value(given, is_exact=True)
    for at, leaf in enumerate(value.leaves):
        if how != "sum" and ", complex" in leaf.remark:
            raise LeafError(f"Complex numbers have no {how}. Pass their abs().", leaf.key)
        if leaf.is_whole:
            is_count = how == "sum" and leaf.array.dtype == bool
            value.retype(at, "int64" if is_count else leaf.array.dtype.name)
    return Pieces(f"reduce with {how}", value, trees, is_coded=False, copies=False)


def pieces_of(
    verb: str, value: Any, trees: int = 1, *, is_coded: bool = False, copies: bool = False
) -> Pieces:
    """Cut a value into pieces. A long one is cut so that this many `trees` get equal shares."""
    if type(value) is np.ndarray and value.dtype in _PLAIN and value.flags.c_contiguous:
        described = (
            "",
            _PLAIN[value.dtype],
            value.shape,
            is_coded and value.size >= MIN_CODED_NUMBERS,
        )
        return _OneArray(cut(verb, (described,), trees), value.copy() if copies else value)
    return Pieces(verb, Value(value), trees, is_coded, copies)


def stretches(piece: Cut) -> tuple[int, ...]:
    """How many blocks each array has in a coded piece."""
    return tuple([blocks_for(stop - start) for _, start, stop in piece.spans])


def _is_plain(piece: Cut) -> bool:
    """Whether the piece is a part of one array, and nothing else."""
    return len(piece.spans) == 1 and piece.size == piece.spans[0][2] - piece.spans[0][1]


def _offsets(piece: Cut) -> Iterable[int]:
    """Where each span begins in the piece."""
    if piece.is_coded:
        return accumulate((BLOCK * blocks for blocks in stretches(piece)), initial=0)
    return accumulate((stop - start for _, start, stop in piece.spans), initial=0)


def numbers_in(data: memoryview, dtype: np.dtype[Any], count: int) -> Array:
    """Read a neighbour's piece. Raises PeerError unless it has `count` numbers."""
    if len(data) != count * dtype.itemsize:
        raise PeerError("a piece of the wrong size")
    return np.frombuffer(data, dtype)


def working_type(piece: Cut) -> np.dtype[Any]:
    """The type of the numbers that `Pieces.read` gives for this piece."""
    return WORKING[piece.type]


def as_bytes(array: Array) -> memoryview:
    return array.data.cast("B") if len(array) else memoryview(b"")
