"""A value from the user's program as one row of numbers, which is what a protocol averages."""

import contextlib
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...formats.values.one_value import node_value
from ...protocols.arrays import Array
from ...protocols.inputs import Numbers
from ...values.containers import is_pytree
from ...values.floats import narrowed, widened
from ...values.labels import label_axes
from ...values.leaves import warn_of_text
from ...values.walk import LeafError, Value
from ...wire.layout import spell

_TABLE_LIBRARIES = {"pandas", "polars", "pyarrow"}  # xarray imports pandas


class Row(NamedTuple):
    numbers: Numbers
    layout: bytes  # describes the value's structure; empty for a single array
    restore: Callable[[Array], Any]

    def copy(self) -> "Row":
        """A row with numbers of its own, since this one's may be the user's own memory."""
        return self._replace(numbers=replace(self.numbers, values=self.numbers.values.copy()))


def as_row(given: Any, weight: float) -> Row:
    """Flatten a value into a row, with the way back.

    Whatever numpy takes for one array comes back as a float64 array, or as a float.
    """
    value, numbers = None, None
    if not (isinstance(given, Mapping) or is_pytree(given)):
        with contextlib.suppress(InputError, TypeError, RuntimeError, ValueError):  # from a tensor
            numbers = node_value(given, "The value")
    if numbers:
        with contextlib.suppress(*[InputError] * (label_axes(given) is None)):
            value = Value(given) if _TABLE_LIBRARIES & sys.modules.keys() else None
        if not (value and any(leaf.is_labelled for leaf in value.leaves)):
            warn_of_text(given)
            is_array = bool(numbers.shape) or isinstance(given, np.ndarray)
            return Row(numbers, b"", lambda new: new if is_array else new.item())
    value = value or Value(given)
    leaves, remarks = value.leaves, value.remarks()
    parts = [widened(leaf.array.reshape(-1), leaf.type) for leaf in leaves]
    ends = np.cumsum([len(part) for part in parts], dtype=int)
    flat = np.concatenate([np.empty(0), *parts])
    if not (weight and len(flat)):
        flat = np.zeros(max(len(flat), 1))
    if not np.isfinite(flat).all():
        key = leaves[np.searchsorted(ends, np.isfinite(flat).argmin(), "right")].key
        raise LeafError(
            f"The value{key and ' at ' + key} holds NaN or infinity. Give finite numbers, or "
            "start the coordinator with --blind, which lets them spread.",
            key,
        )

    def restore(new: Array) -> Any:
        pieces = np.split(new.reshape(-1), ends)
        if numbers:
            return np.array(value.rebuilt(pieces[:-1]), np.float64)
        return value.rebuilt([narrowed(piece, leaf.type) for piece, leaf in zip(pieces, leaves)])

    if numbers and not remarks:  # the labels are just 0, 1, 2 and so on, in some order
        return Row(Numbers(flat[None], numbers.shape), b"", restore)
    if len(leaves) == 1 and not (leaves[0].key or remarks) and leaves[0].array.size:
        return Row(Numbers(flat[None], leaves[0].array.shape), b"", restore)
    layout = spell("average", ((leaf.key, "numbers", leaf.array.shape) for leaf in leaves), remarks)
    return Row(Numbers(flat[None], flat.shape), layout, restore)
