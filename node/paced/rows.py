"""A value from the user's program as one row of numbers, which is what a protocol averages."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ...formats.one_value import node_value
from ...protocols.arrays import Array
from ...protocols.inputs import Numbers
from ...wire.layout import spell
from ..value import Value, narrowed, widened


class Row(NamedTuple):
    numbers: Numbers
    layout: bytes  # empty for a single array
    restore: Callable[[Array], Any]


def as_row(given: Any, weight: float) -> Row:
    """Whatever numpy takes for one array comes back as a float64 array, or as a float."""
    if not isinstance(given, Mapping):
        try:
            numbers = node_value(given, "The value")
        except (InputError, TypeError, RuntimeError):  # the last two are torch's
            pass
        else:
            is_array = bool(numbers.shape) or isinstance(given, np.ndarray)
            return Row(numbers, b"", lambda new: new if is_array else new.item())
    value = Value(given)
    leaves = value.leaves
    parts = [widened(leaf.array.reshape(-1), leaf.type) for leaf in leaves]
    ends = np.cumsum([len(part) for part in parts], dtype=int)
    flat = np.concatenate([np.empty(0), *parts])
    if not (weight and len(flat)):
        flat = np.zeros(max(len(flat), 1))
    if not np.isfinite(flat).all():
        key = leaves[np.searchsorted(ends, np.isfinite(flat).argmin(), "right")].key
        raise InputError(
            f"The value{key and ' at ' + key} holds NaN or infinity. Give finite numbers, or "
            "start the coordinator with --blind, which lets them spread."
        )

    def restore(new: Array) -> Any:
        pieces = np.split(new.reshape(-1), ends)
        return value.rebuilt([narrowed(piece, leaf.type) for piece, leaf in zip(pieces, leaves)])

    if len(leaves) == 1 and not leaves[0].key and leaves[0].array.size:
        return Row(Numbers(flat[None], leaves[0].array.shape), b"", restore)
    layout = spell("average", ((leaf.key, "numbers", leaf.array.shape) for leaf in leaves))
    return Row(Numbers(flat[None], flat.shape), layout, restore)
