"""Finds the classes that a parcel names among the things that this node has itself.

A parcel holds only a class's name. A class is never imported or called by that name.
"""

import copy
import itertools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import is_dataclass
from functools import cached_property
from typing import Any

from ...errors import InputError
from ...values.containers import is_pytree, spell_key, split_pytree
from .packing import Parcel, factory_name, has_state


class Examples:
    """Finds a thing of this node's from which to rebuild an object of the donor's class.

    Each method takes a place, such as state['model'], and the name of the donor's class there. It
    raises InputError if this node has nothing like it.

    They raise InputError if this node has nothing like it.
    """

    def __init__(self, own: Callable[[], Parcel], more_classes: Iterable[Any] = ()) -> None:
        """`own` packs what this node has. It is called only when an example is needed."""
        self._own, self._more_classes = own, more_classes

    @cached_property
    def _by_name(self) -> dict[str, dict[str, Any]]:
        found = defaultdict[str, dict[str, Any]](dict)
        for key, thing in self._own().things():
            found[type(thing).__name__][key] = thing
        return found

    def object_at(self, key: str, name: str) -> Any:
        """This node's own object with `load_state_dict` in that very place."""
        if not has_state(found := self._by_name[name].get(key)):
            raise _lack(key, name, "to load it into")
        return found

    def pytree_structure(self, key: str, name: str, children: list[str]) -> Any:
        """The structure of the pytree in this place, or else the one that all of its class have."""
        examples = self._by_name[name]
        trees = [examples[key]] if key in examples else examples.values()
        found = [split_pytree(one)[1] for one in trees if child_names(one) == children]
        if not found or any(other != found[0] for other in found):
            raise _lack(key, name, "like it")
        return found[0]

    def empty_record(self, key: str, name: str) -> Any:
        """An instance of a dataclass, without its fields."""
        known: list[Any] = [*map(type, self._by_name[name].values()), *self._more_classes]
        for kind in known:
            if isinstance(kind, type) and kind.__name__ == name and is_dataclass(kind):
                return object.__new__(kind)
        raise _lack(key, name, "to fill")

    def mapping(self, key: str, name: str, factory: str | None) -> dict[Any, Any]:
        """A copy of a mapping of the program's own class, or of a defaultdict with its function."""
        examples = self._by_name[name]
        for one in itertools.chain([examples.get(key)], examples.values()):
            if isinstance(one, dict) and factory_name(one) == factory:
                return copy.copy(one)
        raise _lack(key, name, "to fill")


def child_names(thing: Any) -> list[str] | None:
    """The names of a pytree's children, or None if the thing is not a pytree."""
    return [spell_key(name) for name, _ in split_pytree(thing)[0]] if is_pytree(thing) else None


def tuple_like(key: str, name: str, fields: list[str] | None, own: Any, items: list[Any]) -> Any:
    """Make a named tuple, or torch's Size, from `items`. The class of `own` is tried first."""
    for kind in (type(own), *_subclasses(tuple)):
        if kind.__name__ != name:
            continue
        if fields is not None and tuple(fields) == getattr(kind, "_fields", None):
            return tuple.__new__(kind, items)
        if fields is None and kind.__module__ == "torch":
            return kind(items)
    raise InputError(f"Their {key} is a {name:.60}, and this program has no such named tuple.")


def _subclasses(kind: type) -> Iterator[type]:
    for child in type.__subclasses__(kind):
        yield child
        yield from _subclasses(child)


def _lack(key: str, name: str, purpose: str) -> InputError:
    return InputError(f"Their {key} is a {name:.60}, and this node has none {purpose}.")
