"""Takes each kind of container apart and rebuilds it, for values and the states of `steps`."""

import copy
import dataclasses
import numbers
import sys
from collections.abc import Callable, Iterator, Mapping, ValuesView
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError

MAX_DEPTH = 100
MAX_ARRAYS = 100_000

Items = list[tuple[Any, Any]]  # each item with its key, index or field name


class Container(NamedTuple):
    name: str
    fits: Callable[[Any], bool]
    items: Callable[[Any], Items]
    rebuilt: Callable[[Any, Items], Any]  # makes one like the given, with other items


def container_of(given: Any) -> Container | None:
    return next((kind for kind in _KINDS if kind.fits(given)), None)


def is_from(given: Any, module: str, *names: str) -> bool:
    """Whether `given` is of one of these classes. A module that is not loaded has no instances."""
    found = sys.modules.get(module)
    return isinstance(given, tuple(getattr(found, name, ()) for name in names))


def spell_key(key: Any) -> str:
    """A key as text. Equal keys, such as 0 and np.int64(0), give the same text."""
    if isinstance(key, np.generic) and key.dtype.kind in "biufUS":
        key = key.item()
    if isinstance(key, tuple):
        return f"({', '.join(map(spell_key, key))},)"
    if isinstance(key, numbers.Integral) or (isinstance(key, float) and key.is_integer()):
        return repr(int(key))
    return str.__repr__(key) if isinstance(key, str) else repr(key)


def _like_mapping(given: Any, items: Items) -> Any:
    if not isinstance(given, dict):
        return dict(items)
    # A copy keeps the class, and the `_metadata` that torch's load_state_dict reads.
    same = copy.copy(given)
    for name, item in items:
        same[name] = item
    return same


def _like_sequence(given: Any, items: Items) -> Any:
    make = getattr(type(given), "_make", tuple) if isinstance(given, tuple) else list
    return make(item for _, item in items)


def _is_record(given: Any) -> bool:
    return dataclasses.is_dataclass(type(given)) and not hasattr(given, "__array__")


def _fields(given: Any) -> Items:
    names = (one.name for one in dataclasses.fields(given))
    return [(name, getattr(given, name)) for name in names if hasattr(given, name)]


def _like_record(given: Any, items: Items) -> Any:
    same = copy.copy(given)
    for name, item in items:
        object.__setattr__(same, name, item)  # it may be frozen
    return same


def _drawn(given: Any) -> Items:
    if len(items := list(enumerate(islice(given, MAX_ARRAYS + 1)))) > MAX_ARRAYS:
        raise InputError(f"An iterator gives over {MAX_ARRAYS:,} items. Pass them as an array.")
    return items


def is_pytree(given: Any) -> bool:
    """Whether the class of `given` was registered with JAX, as those of Flax and Optax are."""
    trees = sys.modules.get("jax.tree_util")
    if trees is None or given is None or type(given).__module__ in ("builtins", "collections"):
        return False
    is_named_tuple = isinstance(given, tuple) and hasattr(given, "_fields")
    # The mean of sparse arrays is not that of their parts.
    is_sparse = is_from(given, "jax.experimental.sparse", "JAXSparse")
    return not (is_named_tuple or is_sparse or trees.all_leaves([given]))


def split_pytree(given: Any) -> tuple[Items, Any]:
    """A pytree's direct children, and JAX's description of all else in it."""
    flatten = sys.modules["jax.tree_util"].tree_flatten_with_path
    children, structure = flatten(given, is_leaf=lambda one: one is not given)
    return [(_child_name(path[0]), child) for path, child in children], structure


def _child_name(entry: Any) -> Any:
    names = (getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))
    return next(names, entry)


_KINDS = (
    Container(
        "pytree",
        is_pytree,
        lambda one: split_pytree(one)[0],
        lambda one, items: split_pytree(one)[1].unflatten([item for _, item in items]),
    ),
    Container(
        "mapping",
        lambda one: isinstance(one, Mapping) or is_from(one, "torch.nn", "ParameterDict"),
        lambda one: list(one.items()),
        _like_mapping,
    ),
    Container(
        "sequence",
        lambda one: isinstance(one, list | tuple) or is_from(one, "torch.nn", "ParameterList"),
        lambda one: list(enumerate(one)),
        _like_sequence,
    ),
    Container("record", _is_record, _fields, _like_record),
    Container(
        "iterator",
        lambda one: isinstance(one, Iterator | ValuesView) and not hasattr(one, "__array__"),
        _drawn,
        _like_sequence,
    ),
)
