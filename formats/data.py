"""Reads `--data`, which gives a user's protocol named arrays with a row for each node."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import InputError
from ..errors.wording import byte_size, counted, quoted
from ..protocols.arrays import Array, frozen
from ..wire.limits import MAX_DATA_ARRAYS, MAX_DATA_BYTES
from .text.arrays import read_named_arrays
from .text.files import File, Reading


@dataclass(frozen=True)
class NodeData:
    """Holds the arrays of `--data` as the user gave them, until the nodes are known."""

    origin: str
    arrays: dict[str, Array]
    labels: dict[str, list[str]]  # the names of an array's rows, if it came with some

    @property
    def rows(self) -> int:
        """The number of rows of the first array that is not a scalar, or 0 if all are."""
        return next((len(array) for array in self.arrays.values() if array.ndim), 0)

    def in_node_order(self, names: Sequence[str], kept: Array | None) -> dict[str, Array]:
        """Return the arrays with their rows in node order, and only the `kept` rows if given."""
        ordered: dict[str, Array] = {}
        for name, array in self.arrays.items():
            labels = self.labels.get(name, [])
            if labels and sorted(labels) == sorted(names):
                row_of = {label: row for row, label in enumerate(labels)}
                array = array[[row_of[node] for node in names]]
            elif labels and labels != list(map(str, range(len(labels)))):
                raise InputError(
                    f"{self.origin}: the rows of {quoted(name)} have names, but not the nodes'. "
                    "Use the nodes' names, or give a plain array with its rows in node order."
                )
            if kept is not None and array.shape[:1] == (len(names),):
                array = array[kept]
            if array.shape[:1] != (count := len(names if kept is None else kept),):
                raise InputError(
                    f"{self.origin}: {quoted(name)} has the shape {array.shape}, but there "
                    f"{'is' if count == 1 else 'are'} {counted(count, 'node')}. Give each array a "
                    "row for each node. What all nodes share belongs in --param (params=)."
                )
            ordered[name] = frozen(array)
        return self._within_limit(ordered)

    def of_one_node(self, nodes: int) -> dict[str, Array]:
        """Return the data that one node brings to a cluster of `nodes`, as arrays of one row.

        If every array has one row, that is the node's. Otherwise each array is the row itself.
        """
        firsts = {array.shape[:1] for array in self.arrays.values()}
        if firsts == {(nodes,)} and nodes > 1:
            raise InputError(
                f"{self.origin}: every array has {nodes} rows, so it could be the data of all "
                "nodes. Save this node's with one row each, as A[i : i + 1], or give the whole "
                "file to the coordinator."
            )
        axis = ... if firsts == {(1,)} else None
        return self._within_limit({k: frozen(array[axis]) for k, array in self.arrays.items()})

    def _within_limit(self, arrays: dict[str, Array]) -> dict[str, Array]:
        if (size := sum(array[:1].nbytes for array in arrays.values())) > MAX_DATA_BYTES:
            raise InputError(
                f"{self.origin}: {byte_size(size)} for each node are past the limit of "
                f"{MAX_DATA_BYTES >> 20} MiB. Use fewer numbers, or float32."
            )
        return arrays


def node_data(given: Any, reading: Reading) -> NodeData:
    """Load the arrays from the path of a .npz file, or from a mapping of names to arrays."""
    origin = "data"
    if isinstance(given, str | bytes | os.PathLike):
        origin = os.fsdecode(given)
        given = read_named_arrays(File(origin, reading))
    if not (hasattr(given, "keys") and hasattr(given, "items")):
        raise InputError(
            f"data takes a dict of arrays by name, or a .npz file, not {type(given).__name__}."
        )
    if len(given.keys()) > MAX_DATA_ARRAYS:
        raise InputError(f"{origin}: it has more than {MAX_DATA_ARRAYS} arrays. Stack some.")
    arrays: dict[str, Array] = {}
    labels: dict[str, list[str]] = {}
    for name, rows in given.items():
        if not (isinstance(name, str) and name.isprintable() and len(name) <= 200):
            raise InputError(f"{origin}: an array's name is short text, unlike {name!r:.60}.")
        if isinstance(rows, Mapping):
            labels[name], rows = [*map(str, rows)], list(rows.values())
        elif hasattr(rows, "iloc"):  # it comes from pandas
            labels[name] = [*map(str, rows.index)]
        arrays[name] = _numbers(rows, f"{origin}: {quoted(name)}")
    return NodeData(origin, arrays, labels)


def _numbers(rows: Any, origin: str) -> Array:
    if np.ma.is_masked(rows):
        raise InputError(f"{origin} has masked entries. Fill them, and give the mask as an array.")
    try:
        array = np.asarray(rows)
    except (ValueError, TypeError, RuntimeError):
        array = np.empty(0, object)
    if array.dtype.kind not in "biufc" or array.dtype.char in "gG":
        raise InputError(
            f"{origin} is not an array of numbers. If the nodes have rows of different lengths, "
            "pad them with zeros, and give the lengths as another array."
        )
    return array
