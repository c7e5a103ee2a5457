"""The one walk over a value: it finds the arrays, and the way back to the structure."""

import numbers
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np

from ..errors import InputError
from ..protocols.arrays import Array
from .containers import MAX_ARRAYS, MAX_DEPTH, container_of, spell_key
from .jax_arrays import key_kind, to_numpy
from .labels import digest, label_axes
from .leaves import Leaf, is_text, leaf_of

_NUMBERS = (numbers.Real, Decimal, np.bool_)

_own_texts: dict[str, str] = {}  # texts that this process has passed, by their digest's wording
_MAX_OWN_TEXTS = 4096

_Builder = Callable[[list[Any]], Any]


class LeafError(InputError):
    """A part of a value cannot be used. The text may show private data, but `key` does not."""

    def __init__(self, text: str, key: str = "") -> None:
        super().__init__(text)
        self.key = key


class Value:
    """A program's value, taken apart into arrays, with the way to put it together again.

    `leaves` are in the same order on every node, whatever the order of a dict's keys.
    """

    def __init__(self, given: Any, *, is_exact: bool = False) -> None:
        """With `is_exact`, it refuses an integer that would have to be rounded to a float."""
        self._is_exact = is_exact
        self.leaves: list[Leaf] = []
        self.constants: list[tuple[str, str]] = []  # None, texts and random keys, by place
        self._build = self._walk(given, "", 0)

    def rebuilt(self, arrays: list[Array]) -> Any:
        """The same structure with other numbers: an array for each leaf, of its STORAGE type."""
        pairs = zip(self.leaves, arrays)
        return self._build([leaf.restore(new.reshape(leaf.array.shape)) for leaf, new in pairs])

    def retype(self, leaf: int, type_: str) -> None:
        """Give one leaf's result another STORAGE type."""
        self.leaves[leaf] = self.leaves[leaf]._replace(type=type_)

    def remarks(self) -> tuple[tuple[str, str], ...]:
        """What nodes must agree on beside their arrays' types and shapes, by key."""
        return *((one.key, one.remark) for one in self.leaves if one.remark), *self.constants

    def plain(self) -> Any:
        """The same structure, with numpy's arrays as its leaves."""
        return self._build([one.numbers()[()] for one in self.leaves])

    def _walk(self, given: Any, key: str, depth: int) -> _Builder:
        if depth > MAX_DEPTH:
            raise InputError(f"The value is nested over {MAX_DEPTH} deep, or holds itself.")
        if isinstance(given, list) and (array := _plain_list(given, depth)) is not None:
            builder = self._add(array, key, given)
            self.leaves[-1] = self.leaves[-1]._replace(is_loose=True)
            return builder
        if (kind := container_of(given)) is None:
            return self._add(given, key)
        items = kind.items(given)
        if kind.name == "iterator":
            return self._walk([item for _, item in items], key, depth)
        keys = [
            f"{key}.{k}" if kind.name == "record" else f"{key}[{spell_key(k)}]" for k, _ in items
        ]
        places = range(len(items))
        order = places if kind.name == "sequence" else sorted(places, key=keys.__getitem__)
        parts = {at: self._walk(items[at][1], keys[at], depth + 1) for at in order}
        return lambda new: kind.rebuilt(given, [(items[at][0], parts[at](new)) for at in places])

    def _add(self, given: Any, key: str, listed: list[Any] | None = None) -> _Builder:
        """`listed` is the list of numbers that `given` was made from."""
        if (at := len(self.leaves)) + len(self.constants) == MAX_ARRAYS:
            raise InputError(f"The value holds over {MAX_ARRAYS:,} arrays. Join some of them.")
        try:
            self.leaves.append(leaf_of(given, key))
        except InputError as error:
            if not (given is None or is_text(given) or (key and key_kind(given))):
                raise LeafError(str(error), key) from None
            if not key:
                raise LeafError(f"The value is {given!r:.60}, and holds no number.") from None
            self.constants.append((key, _spell_constant(given)))
            return lambda _: given
        if self._is_exact and _has_rounded_integer(listed or given, self.leaves[-1].array):
            raise LeafError(
                f"The value{key and ' at ' + key} has an integer that would have to be rounded, "
                "since it is past 64 bits or stands among floats. Pass such integers as an array "
                "of int64 or uint64 of their own, or make them floats.",
                key,
            )
        if type(given) is bool:  # beside None or text it is a setting, such as an optimizer's
            return lambda new: given if self.constants and new[at] == given else new[at]
        return lambda new: new[at]


def _spell_constant(given: Any) -> str:
    """Describe a constant for other nodes. A text may be private, so they get only its digest."""
    if given is None:
        return "None"
    if key_kind(given):
        return f"a random key (#{digest(to_numpy(given).tobytes())})"
    text = spell_key(given)
    spelled = f"a text (#{digest(text.encode(errors='replace'))})"
    if len(_own_texts) >= _MAX_OWN_TEXTS and spelled not in _own_texts:
        _own_texts.clear()
    _own_texts[spelled] = text if len(text) <= 100 else f"{text[:100]}… {spelled[7:]}"
    return spelled


def with_own_texts(message: str) -> str:
    """Put back the texts that this process has passed, where a message shows their digests."""
    return re.sub(r"a text \(#\w+\)", lambda found: _own_texts.get(found[0], found[0]), message)


def _has_rounded_integer(given: Any, array: Array) -> bool:
    """Whether making floats of what was given has changed an integer."""
    if array.dtype.kind != "f" or not (np.abs(array) >= np.float64(2**53)).any():
        return False
    if hasattr(given, "iloc"):  # from pandas, where each column has a type of its own
        given = given.astype(object)
    elif (axes := label_axes(given)) and not hasattr(given, "dtype"):
        given = [np.asarray(given[name]).tolist() for name in axes[1]]
    elif getattr(given, "dtype", object) != object:  # noqa: E721 - dtypes compare with types
        return False
    numbers_ = np.array(given, object).ravel().tolist()
    return any(isinstance(one, numbers.Integral) and float(one) != int(one) for one in numbers_)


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
