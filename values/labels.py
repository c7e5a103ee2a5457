"""Sorts a table by its labels, so that all nodes combine the cells that have the same labels."""

import contextlib
import hashlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..errors.wording import listed
from ..protocols.arrays import Array
from .containers import is_from, spell_key


def label_axes(given: Any) -> Sequence[Any] | None:
    """The labels along each axis of a table: a pandas index, a list of names, or None for none."""
    if is_from(given, "pandas", "Series", "DataFrame"):
        return given.axes
    if is_from(given, "polars", "DataFrame"):
        return None, given.columns
    if is_from(given, "polars", "Series") and hasattr(given.dtype, "fields"):
        return None, given.struct.fields
    if is_from(given, "pyarrow", "Table", "RecordBatch"):
        return None, given.column_names
    if is_from(given, "xarray", "DataArray"):
        return [given.indexes.get(name) for name in given.dims]
    return None


def in_label_order(
    array: Array, axes: Sequence[Any]
) -> tuple[Array, Callable[[Array], Array], str]:
    """The array sorted by its labels, a function that undoes that, and the labels in words.

    Labels that only count from 0 need no words.
    """
    orders, words = list[tuple[int, Array]](), ""
    for axis, index in enumerate(axes):
        if index is None:
            continue
        order, hashed = _order(index)
        if (order != np.arange(len(order))).any():
            array = array.take(order, axis)
            orders.append((axis, np.argsort(order)))
        if hashed:
            first = [spell_key(index[at])[:20] for at in order[:4].tolist()]
            more = f" and {len(order) - 4:,} more" * (len(order) > 4)
            which = ("row", "column")[axis] if axis < 2 else f"axis {axis}"
            words += f", {which} labels {listed(first)}{more} (#{hashed})"

    def undo(new: Array) -> Array:
        for axis, back in orders:
            new = new.take(back, axis)
        return new

    return array, undo, words


def _order(index: Any) -> tuple[Array, str]:
    """The stable order that sorts the labels, and their digest (empty if they count from 0)."""
    keys, mark = None, ""
    with contextlib.suppress(OverflowError, ValueError):  # a label does not fit 64 bits
        if isinstance(index, list):
            pass
        elif index.dtype.kind in "mM" and hasattr(index, "asi8"):
            keys, mark = index.as_unit("ns").asi8, index.dtype.kind
        elif index.inferred_type in ("integer", "empty") and not index.hasnans:
            keys = index.to_numpy(np.int64)
    if keys is None:
        spelled = [spell_key(label) for label in index]
        if not all(one.removeprefix("-").isdecimal() and len(one) < 19 for one in spelled):
            order = np.array(sorted(range(len(spelled)), key=spelled.__getitem__), np.int64)
            return order, digest("\n".join(sorted(spelled)).encode(errors="replace"))
        keys = np.array(spelled, np.int64)
    order = np.argsort(keys, kind="stable")
    if not mark and (keys[order] == np.arange(len(keys))).all():
        return order, ""
    return order, digest(mark.encode() + keys[order].astype("<i8").tobytes())


def digest(data: bytes) -> str:
    """A short hash, which is enough to tell that two nodes differ."""
    return hashlib.blake2b(data, digest_size=6).hexdigest()
