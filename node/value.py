"""A value from the user's program: its arrays, and the way back to its structure.

A value is numbers, arrays and tensors in nested dicts, lists and tuples. torch is only ever looked
up, never imported.
"""

import copy
import numbers
import sys
from collections.abc import Callable, Mapping, MutableMapping
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..errors.wording import quoted
from ..formats.one_value import node_value
from ..protocols.arrays import Array

MAX_DEPTH = 100
MAX_ARRAYS = 100_000

# The type in which a result is held. numpy has no bfloat16, so that is held as its bits.
STORAGE = {
    "float64": np.dtype("<f8"),
    "float32": np.dtype("<f4"),
    "float16": np.dtype("<f2"),
    "bfloat16": np.dtype("<u2"),
}
_FLOATS = {8: "float64", 4: "float32", 2: "float16"}
_NUMBERS = (numbers.Real, Decimal, np.bool_)

_Builder = Callable[[list[Any]], Any]


class Leaf(NamedTuple):
    key: str  # such as ['encoder'][0]; empty for a value that is a single array
    type: str  # of its result: a key of STORAGE
    array: Array
    restore: Callable[[Array], Any]  # from an array of its STORAGE type to what the user gave

    @property
    def is_whole(self) -> bool:
        """Whether it holds integers or booleans."""
        return self.array.dtype.kind in "biu" and self.type != "bfloat16"


class Value:
    """`leaves` are in the same order on every node, whatever the order of a dict's keys."""

    def __init__(self, given: Any) -> None:
        self.leaves: list[Leaf] = []
        self._build = self._walk(given, "", 0)

    def rebuilt(self, arrays: list[Array]) -> Any:
        """The same structure around other numbers: an array for each leaf, of its STORAGE type."""
        pairs = zip(self.leaves, arrays)
        return self._build([leaf.restore(new.reshape(leaf.array.shape)) for leaf, new in pairs])

    def _walk(self, given: Any, key: str, depth: int) -> _Builder:
        if depth > MAX_DEPTH:
            raise InputError(f"The value is nested over {MAX_DEPTH} deep, or holds itself.")
        if isinstance(given, Mapping):
            spelled = sorted(((repr(name), name) for name in given), key=lambda pair: pair[0])
            parts = {n: self._walk(given[n], f"{key}[{text}]", depth + 1) for text, n in spelled}
            return lambda new: _like_mapping(given, {name: parts[name](new) for name in given})
        if isinstance(given, list) and (array := _plain_list(given, depth)) is not None:
            given = array
        elif isinstance(given, list | tuple):
            items = [self._walk(item, f"{key}[{i}]", depth + 1) for i, item in enumerate(given)]
            make = getattr(given, "_make", list if isinstance(given, list) else tuple)
            return lambda new: make(item(new) for item in items)
        if (at := len(self.leaves)) == MAX_ARRAYS:
            raise InputError(f"The value holds over {MAX_ARRAYS:,} arrays. Join some of them.")
        self.leaves.append(_leaf(given, key))
        return lambda new: new[at]


def widened(array: Array, type_: str) -> Array:
    """Numbers of any type, as the float32 or float64 that they are summed in."""
    if type_ == "bfloat16":
        return (array.astype("<u4") << 16).view("<f4")
    return array.astype("<f8" if type_ == "float64" else "<f4", copy=False)


def narrowed(array: Array, type_: str) -> Array:
    """Floats, rounded to the nearest of a STORAGE type."""
    if type_ != "bfloat16":
        return array.astype(STORAGE[type_], copy=False)
    bits = array.astype(np.float32).view(np.uint32)
    rounded = (bits + 0x7FFF + (bits >> 16 & 1)) >> 16  # ties go to even
    return np.where(np.isnan(array), 0x7FC0, rounded).astype("<u2")


def is_tensor(given: Any) -> bool:
    return isinstance(given, getattr(sys.modules.get("torch"), "Tensor", ()))


def _like_mapping(given: Mapping[Any, Any], items: dict[Any, Any]) -> Any:
    if not isinstance(given, dict):
        return items
    # A copy keeps the class, and the `_metadata` that torch's load_state_dict reads.
    same: MutableMapping[Any, Any] = copy.copy(given)
    for name, item in items.items():
        same[name] = item
    return same


def _plain_list(given: list[Any], depth: int) -> Array | None:
    """A list of numbers, or equally long lists of them, as one array."""
    if not _holds_numbers(given, depth):
        return None
    try:
        array = np.array(given)
        return array.astype(np.float64) if array.dtype == object else array
    except (ValueError, OverflowError):
        return None


def _holds_numbers(given: list[Any], depth: int) -> bool:
    types = set(map(type, given))
    if types == {list}:
        return depth < MAX_DEPTH and all(_holds_numbers(row, depth + 1) for row in given)
    if np.ndarray in types and any(getattr(item, "ndim", 0) for item in given):
        return False
    return all(issubclass(kind, _NUMBERS) or kind is np.ndarray for kind in types)


def _leaf(given: Any, key: str) -> Leaf:
    origin = f"The value at {key}" if key else "The value"
    if is_tensor(given):
        return _tensor_leaf(given, key, origin)
    restore: Callable[[Array], Any] = _as_it_is
    if hasattr(given, "__array__"):
        array = np.asarray(given)
        if hasattr(given, "filled") and np.any(given.mask):
            array = np.where(given.mask, np.nan, array)
        if isinstance(given, np.generic):
            restore = _as_numpy_scalar
    elif isinstance(given, float) or (isinstance(given, int) and abs(given) < 2**63):
        array, restore = np.array(given), float
    else:  # text, a fraction, a range, or something to refuse
        found = node_value(given, origin)
        array, restore = found.values.reshape(found.shape), _as_it_is if found.shape else float
    dtype = array.dtype
    if dtype.kind == "V" and dtype.name == "bfloat16":  # from ml_dtypes, as jax uses
        return Leaf(key, "bfloat16", array.view(np.uint16), lambda new: restore(new.view(dtype)))
    if dtype.kind == "O":
        array = node_value(array, origin).values.reshape(array.shape)
    elif dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {quoted(str(dtype))}, and only real numbers will do.")
    type_ = _FLOATS.get(dtype.itemsize, "float64") if dtype.kind == "f" else "float64"
    return Leaf(key, type_, array, restore)


def _tensor_leaf(given: Any, key: str, origin: str) -> Leaf:
    torch, device = sys.modules["torch"], given.device
    brain = given.dtype == torch.bfloat16
    try:
        tensor = given.detach().cpu()
        array = (tensor.view(torch.int16) if brain else tensor).numpy(force=True)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{origin} is a tensor of {given.dtype}, {given.layout}, on {device}. Only dense "
            "tensors of real numbers will do."
        ) from error

    def restore(new: Array) -> Any:
        made = torch.from_numpy(new.view(np.int16) if brain else new)
        return (made.view(torch.bfloat16) if brain else made).to(device)

    if brain:
        return Leaf(key, "bfloat16", array.view(np.uint16), restore)
    return _leaf(array, key)._replace(restore=restore)


def _as_it_is(array: Array) -> Array:
    return array


def _as_numpy_scalar(array: Array) -> Any:
    return array[()]
