"""Makes a team's collective calls. Every choice in them follows from an answer that all have.

An exchange begins with a *poll*, a short call in which the workers find out what there is to send.
"""

import enum
import hashlib
import math
from collections.abc import Callable, Collection, Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..errors import InputError
from ..node import Node
from ..node.node import forget_stream
from ..node.state import Parcel, Unwrapped
from ..node.state.arrays import tensor_bytes
from ..protocols.arrays import Array
from ..protocols.sums import NO_WEIGHT
from .parts import Tensors, overwrite

# A tensor's mark has a digest of its contents in this many low bits, and one of its shape above.
_CONTENT_BITS = 32
# Longer tensors of floats are marked by a sum, since a frozen model is marked in every period.
_MAX_HASHED_NUMBERS = 2**16
_COPIED_WORDS = 2**23  # the most 64-bit words that `copy` sends in one call
_INTEGERS = {1: torch.int8, 2: torch.int16, 4: torch.int32, 8: torch.int64}


class Extent(enum.IntEnum):
    """How much of a trained tensor's gradient or change is not zero. A poll takes the largest."""

    NOTHING = 1
    SPARSE = 2  # some rows of a sparse tensor
    SOME_ROWS = 3
    ALL_ROWS = 4


def extent_of(tensor: Tensor | None, *, by_row: bool) -> Extent:
    if tensor is None or tensor.is_sparse:
        return Extent.NOTHING if tensor is None else Extent.SPARSE
    return Extent.ALL_ROWS if not by_row or _rows_of(tensor).all() else Extent.SOME_ROWS


def lengths_of(tensors: Iterable[Tensor]) -> list[float]:
    """The Euclidean length of each tensor."""
    plain = (one.coalesce().values() if one.is_sparse else one for one in tensors)
    if not (wide := [one if one.element_size() >= 4 else one.float() for one in plain]):
        return []
    with torch.no_grad():  # one call for all, as in torch's own clip_grad_norm_
        return [one.item() for one in torch._foreach_norm(wide)]  # pyright: ignore[reportPrivateUsage, reportPrivateImportUsage]


def length_of(tensors: Iterable[Tensor]) -> float:
    """The Euclidean length of all the tensors, taken as one vector."""
    return math.hypot(*lengths_of(tensors))


def marks_of(tensors: Iterable[Tensor | None]) -> Array:
    """Short digests for a poll, which then shows whether all workers had the same tensors."""
    return both_ways([0 if one is None else _mark(one) for one in tensors])


def both_ways(numbers: ArrayLike) -> Array:
    """Stack the numbers on their negatives, so that a poll's maxima also give the minima."""
    return np.array([numbers, np.negative(numbers)], np.int64)


def are_alike(polled: Array) -> Array:
    return polled[0] == -polled[1]


def digest(*parts: Any) -> int:
    """62 bits of a hash of some bytes."""
    hasher = hashlib.sha256()
    for part in parts:
        hasher.update(part)
    return int.from_bytes(hasher.digest()[:8]) >> 2


class Averager:
    """Makes the collective calls by which workers poll, average, compare and copy tensors."""

    def __init__(self, node: Node, bits: int | None) -> None:
        self.node, self._bits, self.is_coded = node, bits, bits is not None
        self._name, self._coded_names = "", list[str]()

    def begin(self, name: str) -> None:
        """`name` tells this team's calls and stream from those of another on the same node."""
        self._name = name
        self.forget_rounding()

    def forget_rounding(self) -> None:
        """Drop the rounding errors of `bits`, which would otherwise go into the next mean."""
        if self._name and self.is_coded:
            forget_stream(self.node, self._name)

    def poll(self, **fields: ArrayLike) -> dict[str, Array]:
        """Return the maximum over all workers of each field, whose entries are whole numbers."""
        arrays = [np.asarray(one, np.int64) for one in fields.values()]
        key = f"{self._name}: {', '.join(fields)}"
        flat = self.node.reduce({key: np.concatenate([one.ravel() for one in arrays])}, "max")[key]
        pieces = np.split(flat, np.cumsum([one.size for one in arrays]))
        return {name: got.reshape(one.shape) for name, one, got in zip(fields, arrays, pieces)}

    def gather(self, number: float) -> dict[str, float]:
        """Each worker's number, by name. A call must have come before it in the same step."""
        names = self.node.members
        own = np.array([number if name == self.node.name else -math.inf for name in names])
        found = self.node.reduce(own, "max").tolist()
        return {name: one for name, one in zip(names, found) if one != -math.inf}

    def those(self, is_one: bool) -> list[str]:
        """Return the names of the workers that pass a true `is_one`."""
        return [name for name, one in self.gather(is_one).items() if one]

    def average(
        self,
        tensors: Tensors,
        extents: dict[str, Extent],
        weight: float,
        tables: Collection[str] = (),
    ) -> Tensors | None:
        """Return the weighted mean, in `bits` if set, or None if no worker has a weight.

        A row that is zero on all workers stays zero. Of the `tables`, only the other rows travel.
        """
        partial = (Extent.SPARSE, Extent.SOME_ROWS) if self.is_coded else ()
        masks = {
            n: _rows_of(one) for n, one in tensors.items() if n in tables or extents[n] in partial
        }
        masks = self.node.reduce(masks, "max") if masks else {}
        dense = {name: one.to_dense() for name, one in tensors.items() if name not in tables}
        if sorted(dense) != self._coded_names:
            self._coded_names = sorted(dense)
            self.forget_rounding()  # a stream follows one set of tensors
        stream = self._name if self.is_coded else None
        mean = self._mean(dense, weight, self._bits, stream)
        # The tables' rows differ from step to step, so no stream can follow them.
        rows = {n: masks[n].nonzero()[:, 0].to(tensors[n].device) for n in sorted(tables)}
        picked = {name: tensors[name].index_select(0, rows[name]).to_dense() for name in rows}
        if mean is None or (picked := self._mean(picked, weight, self._bits)) is None:
            return None
        for name in masks.keys() - rows.keys():
            mean[name][~masks[name]] = 0
        for name, index in rows.items():
            shape = tensors[name].shape
            mean[name] = torch.sparse_coo_tensor(
                index[None], picked[name], shape, check_invariants=False, is_coalesced=True
            )
        return mean

    def share(self, tensors: dict[str, Any], marks: Array, weight: float) -> list[str]:
        """Replace the tensors whose polled marks differ by their exact mean; return their names.

        An entry that is None is passed over. Tensors of different shapes have no mean, so all get
        those of the worker that has the largest.
        """
        shapes = marks[0] >> _CONTENT_BITS != -marks[1] >> _CONTENT_BITS
        found = zip(tensors.items(), are_alike(marks), shapes)
        apart = {n: other for (n, one), alike, other in found if not alike and one is not None}
        if reshaped := {name: tensors[name].detach() for name in apart if apart[name]}:
            size = sum(one.numel() for one in reshaped.values())
            overwrite(tensors, self.copy(lambda: reshaped, size) or {})
        # Send copies, since a tensor that numpy has seen can no longer be resized.
        own = {name: tensors[name].detach().clone() for name in apart if not apart[name]}
        # A float mean would round a large integer, so average only its excess over the least.
        whole = {n: one.long() for n, one in own.items() if not _is_inexact(one)}
        least = self.node.reduce(whole, "min") if whole else {}
        mean = self._mean(own | {n: whole[n] - one for n, one in least.items()}, weight)
        if mean is not None:
            rounded = {n: one + mean[n].round().long().to(one.device) for n, one in least.items()}
            overwrite(tensors, mean | rounded)
        return list(apart)

    def compare(self, tensors: Tensors) -> dict[str, int] | None:
        """Return None if all workers' tensors have the same bits, or else this worker's digests."""
        own = {n: digest(_shape(one).encode(), _bytes(one)) for n, one in tensors.items()}
        whole = digest(repr(sorted(own.items())).encode())
        return None if are_alike(self.poll(weights=both_ways(whole))["weights"]) else own

    def align(self, tensors: Tensors) -> float | None:
        """Give all workers the first worker's tensors. Only those that differ are sent.

        It returns the largest relative change that this has made, or None if all were the same.
        """
        if (digests := self.compare(tensors)) is None:
            return None
        # A parameter's shape is in the call's structure, so that a misfit's error names it.
        own = {name: (both_ways(one), _outline(tensors[name])) for name, one in digests.items()}
        found = self.node.reduce(own, "max")
        apart = {name: tensors[name].detach() for name in own if not are_alike(found[name][0])}
        firsts = self.copy(lambda: apart, 0) or {}
        distance = max((_distance(one, apart[name]) for name, one in firsts.items()), default=0.0)
        overwrite(tensors, firsts)
        return self.node.reduce(distance, "max")

    def copy(self, make: Callable[[], dict[str, Any]], merit: float) -> dict[str, Any] | None:
        """Call `make` on the first worker of the highest merit, and send all others the result.

        The others return that result, and the worker that made it returns None.
        """
        node = self.node
        while True:
            merits = self.gather(merit)
            donor = max(merits, key=merits.__getitem__, default=node.name)
            words = _packed(make()) if donor == node.name else np.zeros(0, np.uint64)
            if (count := node.reduce(len(words), "max")) and donor != node.name:
                words = np.zeros(count, np.uint64)
            for start in range(0, count, _COPIED_WORDS):
                piece = words[start : start + _COPIED_WORDS]
                piece[:] = node.reduce(piece, "max")
            if donor in node.members:  # otherwise it was lost on the way, and another takes over
                return None if donor == node.name else _unpacked(words)

    def _mean(
        self, value: Tensors, weight: float, bits: int | None = None, stream: str | None = None
    ) -> Tensors | None:
        try:
            return value and self.node.average(value, weight, bits=bits, stream=stream)
        except InputError as error:
            if NO_WEIGHT.partition(",")[0] not in str(error):
                raise
            return None


def _packed(state: dict[str, Any]) -> Array:
    """Pack a state into 64-bit words: the number of parts, their lengths, and the padded parts."""
    parts = [np.frombuffer(part, np.uint8) for part in Parcel(state).parts()]
    head = np.array([len(parts), *map(len, parts)], "<u8").view(np.uint8)
    padded = (piece for one in parts for piece in (one, np.zeros(-len(one) % 8, np.uint8)))
    return np.concatenate([head, *padded]).view("<u8")


def _unpacked(words: Array) -> dict[str, Any]:
    sizes = words[1 : 1 + int(words[0])].tolist()
    starts = np.cumsum([1 + len(sizes), *(math.ceil(size / 8) for size in sizes)])
    parts = [words[start:].view(np.uint8)[:size] for start, size in zip(starts, sizes)]
    Unwrapped(parts).load_into(state := {})
    return state


def _bytes(tensor: Tensor) -> memoryview:
    return tensor_bytes(tensor, list(range(tensor.dim()))).data


def _shape(tensor: Tensor) -> str:
    return f"{tuple(tensor.shape)} {tensor.dtype}"


def _outline(tensor: Tensor) -> dict[str, int]:
    """Put a parameter's shape into a key, so that it must match. A buffer's size may differ."""
    return {_shape(tensor): 0} if isinstance(tensor, torch.nn.Parameter) else {}


def _mark(tensor: Tensor) -> int:
    if tensor.is_floating_point() and tensor.numel() > _MAX_HASHED_NUMBERS:
        content = int(tensor.detach().view(_INTEGERS[tensor.element_size()]).sum())
    else:
        content = digest(_bytes(tensor))
    shape = digest(_shape(tensor).encode()) >> _CONTENT_BITS
    return shape << _CONTENT_BITS | content % 2**_CONTENT_BITS


def _is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def _distance(new: Tensor, old: Tensor) -> float:
    if new.shape != old.shape or not _is_inexact(new):
        return 1.0
    gap = length_of([new - old.to(new)])
    return gap and (gap / size if (size := length_of([new])) and math.isfinite(gap) else 1.0)


def _rows_of(tensor: Tensor) -> Tensor:
    """For each row, whether it holds anything but zeros."""
    if not tensor.is_sparse:
        return (tensor.flatten(1).any(1) if tensor.dim() > 1 else tensor != 0).cpu()
    rows = torch.zeros(len(tensor), dtype=torch.bool)
    return rows.index_fill_(0, tensor.coalesce().indices()[0].cpu(), True)
