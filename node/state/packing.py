"""Packs a state as a parcel: one part of msgpack for its structure, and a raw part for each array.

In the structure, None, booleans, floats and most integers and strings stand for themselves. All
else is a list that begins with the name of its kind. An array is left out if the recipient has one
with the same bytes, or is sent one earlier in the parcel.
"""

import hashlib
import sys
import zlib
from collections import Counter, OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, KeysView, ValuesView
from decimal import Decimal
from fractions import Fraction
from functools import partial
from typing import Any, NamedTuple

import msgpack
import numpy as np

from ...errors import InputError
from ...protocols.arrays import Array
from ...values import jax_arrays
from ...values.containers import MAX_DEPTH, container_of, is_pytree, spell_key
from ...values.leaves import check_whole_tensor, is_tensor
from . import arrays

SEQUENCES: dict[str, Any] = {kind.__name__: kind for kind in (list, tuple, set, frozenset)}
MAPPINGS = {kind.__name__: kind for kind in (dict, OrderedDict, Counter, defaultdict)}
FACTORIES = {kind.__name__: kind for kind in (int, float, str, list, dict, set)}

DIGEST_BYTES = 16


class Mark(NamedTuple):
    """What a state was like at some step, so that one which never changes is noticed."""

    step: int
    checksum: int


def checksum(tree: Any, parts: Iterable[memoryview]) -> int:
    total = zlib.crc32(msgpack.packb(tree))  # pyright: ignore[reportArgumentType]
    for part in parts:
        total = zlib.crc32(part, total)
    return total


def split_digests(digests: bytes) -> list[bytes]:
    return [digests[at : at + DIGEST_BYTES] for at in range(0, len(digests), DIGEST_BYTES)]


def has_state(thing: Any) -> bool:
    """Whether a thing has `state_dict` and `load_state_dict`.

    Flax's `Rngs` answers to any name, so for a pytree the class is asked.
    """
    asked = type(thing) if is_pytree(thing) else thing
    return all(callable(getattr(asked, name, None)) for name in ("state_dict", "load_state_dict"))


def factory_name(mapping: Any) -> str | None:
    return getattr(getattr(mapping, "default_factory", None), "__name__", None)


class Parcel:
    """Takes a state apart into the parts that travel to another node.

    It refers to the state's arrays, which must stay as they are until its parts are read.
    """

    def __init__(
        self, state: dict[Any, Any], loop: int = 0, mark: Mark | None = None, refusal: str = ""
    ) -> None:
        """Raises InputError for a state that cannot be sent."""
        self._parts: list[Callable[[], Array]] = []
        # By id: a thing's number, its place, and the thing itself, so that the id is not reused.
        self._seen: dict[int, tuple[int, str, Any]] = {}
        self._tree, self._is_empty = self._spell(dict(state), "state", 0), not state
        self._loop, self._mark, self._refusal = loop, mark, refusal
        self._digests: bytes | None = None
        self._sent = list(range(len(self._parts)))

    @staticmethod
    def refusal(why: str) -> "Parcel":
        return Parcel({}, refusal=why)

    @staticmethod
    def of_value(value: Any) -> "Parcel":
        """Pack a single value, which may be anything that a state may hold."""
        parcel = Parcel({})
        parcel._seen, parcel._is_empty = {}, False
        parcel._tree = parcel._spell(value, "value", 0)
        parcel._sent = list(range(len(parcel._parts)))
        return parcel

    def things(self) -> Iterator[tuple[str, Any]]:
        """The state's containers, objects and arrays, each with a place such as state['model']."""
        return ((key, thing) for _, key, thing in self._seen.values())

    def mark_at(self, step: int) -> Mark | None:
        """The state's mark at this step. None for an empty state, which is not meant to change."""
        parts = (read().data for read in self._parts)
        return None if self._is_empty else Mark(step, checksum(self._tree, parts))

    def is_unchanged_at(self, step: int) -> bool:
        """Whether the state still matches the mark that it was given at an earlier step."""
        mark = self._mark
        return mark is not None and mark.step < step and self.mark_at(mark.step) == mark

    def digests(self) -> bytes:
        """The digests of the state's arrays, joined in their order."""
        if self._digests is None:
            hashes = (hashlib.sha256(read().data).digest() for read in self._parts)
            self._digests = b"".join(digest[:DIGEST_BYTES] for digest in hashes)
        return self._digests

    def readers(self) -> dict[bytes, Callable[[], Array]]:
        """By digest, a function that gives an array's bytes."""
        return dict(zip(split_digests(self.digests()), self._parts))

    def leave_out(self, held: bytes) -> None:
        """Send no array that has one of these digests, and none twice."""
        known, self._sent = set(split_digests(held)), []
        for index, digest in enumerate(split_digests(self.digests())):
            if digest not in known:
                known.add(digest)
                self._sent.append(index)

    def parts(self) -> Iterator[memoryview]:
        """Yield the parts one at a time, since a tensor on another device is copied to be read."""
        is_whole = len(self._sent) == len(self._parts)
        contents = None if is_whole else [self._digests, self._sent]
        # Training checkpoints store the first four fields, so those must stay as they are.
        head = [1 + len(self._sent), self._refusal, self._loop, self._tree]
        head += [self._mark, contents] if self._mark or contents else []
        yield memoryview(msgpack.packb(head))  # pyright: ignore[reportArgumentType]
        for index in self._sent:
            yield self._parts[index]().data

    def _spell(self, thing: Any, key: str, depth: int) -> Any:
        kind = type(thing)
        if thing is None or kind in (bool, float) or (kind is int and abs(thing) < 2**63):
            return thing
        if kind is str and thing.isprintable():
            return thing
        if (spelled := _spell_small(thing)) is not None:
            return spelled
        if depth > MAX_DEPTH:
            raise InputError(f"{key:.60} is nested over {MAX_DEPTH} deep, or holds itself.")
        # Two entries that are one array or list must be one on the other side too.
        if found := self._seen.get(id(thing)):
            return ["again", found[0]]
        spelled = self._spell_large(thing, key, depth + 1)
        self._seen[id(thing)] = len(self._seen), key, thing
        return spelled

    def _spell_large(self, thing: Any, key: str, depth: int) -> list[Any]:
        kind = type(thing)
        if kind in (np.ndarray, np.memmap) and not thing.dtype.hasobject:
            described = arrays.describe_array(thing)
            return ["array", self._add(arrays.array_bytes, thing, described[2]), *described]
        if kind in (bytes, bytearray):
            return [kind.__name__, self._add(np.frombuffer, thing, np.uint8)]
        if is_tensor(thing):
            return self._spell_tensor(thing, key, depth)
        if jax_arrays.is_jax_array(thing):
            return self._spell_jax_array(thing, key)
        if has_state(thing):
            return ["object", kind.__name__, self._spell(thing.state_dict(), key, depth)]
        if (container := container_of(thing)) and container.name == "pytree":
            children = ((spell_key(name), item) for name, item in container.items(thing))
            pairs = [[name, self._spell(item, f"{key}[{name}]", depth)] for name, item in children]
            return ["pytree", kind.__name__, pairs]
        if container and container.name == "record":
            fields = container.items(thing)
            pairs = [[name, self._spell(item, f"{key}.{name}", depth)] for name, item in fields]
            return ["record", kind.__name__, pairs]
        if container and isinstance(thing, dict):
            # torch's load_state_dict reads the versions of layers from there.
            metadata = (
                self._spell(vars(thing).get("_metadata"), key, depth)
                if kind is OrderedDict
                else None
            )
            pairs = [
                [self._spell(name, key, depth), self._spell(item, f"{key}[{name!r:.60}]", depth)]
                for name, item in container.items(thing)
            ]
            return ["mapping", kind.__name__, factory_name(thing), metadata, pairs]
        if isinstance(thing, tuple) or kind in (list, set, frozenset, deque):
            items = [self._spell(item, f"{key}[{at}]", depth) for at, item in enumerate(thing)]
            more = getattr(thing, "maxlen" if kind is deque else "_fields", None)
            return ["sequence", kind.__name__, more, items]
        if hasattr(thing, "tolist") or isinstance(thing, KeysView | ValuesView):
            what = "an array of objects" if kind is np.ndarray else f"a {kind.__name__}"
            raise InputError(
                f"{key:.300} is {what}, which cannot be sent to another node. Pass list() of it, "
                "or an array of numbers or text."
            )
        raise InputError(
            f"{key:.300} is a {kind.__name__}, which cannot be sent to another node. It may hold "
            "numbers, strings, None, bytes, arrays, tensors, dicts, lists, tuples, sets and "
            "dataclasses or pytrees of them, and objects with state_dict and load_state_dict."
        )

    def _spell_tensor(self, tensor: Any, key: str, depth: int) -> list[Any]:
        torch = sys.modules["torch"]
        if torch.nn.parameter.is_lazy(tensor):
            return ["lazy"]
        check_whole_tensor(tensor, f"{key:.300}")
        if tensor.is_sparse:
            parts = self._spell([tensor._indices(), tensor._values()], key, depth)
            return ["sparse", parts, tuple(tensor.shape), tensor.is_coalesced(), str(tensor.device)]
        if tensor.layout != torch.strided or tensor.is_meta or tensor.is_quantized:
            raise InputError(
                f"{key:.300} is a tensor that cannot be sent. Make it a plain dense one, with data."
            )
        described = arrays.describe_tensor(tensor)
        return ["tensor", self._add(arrays.tensor_bytes, tensor, described[2]), *described]

    def _spell_jax_array(self, array: Any, key: str) -> list[Any]:
        jax_arrays.check_readable(array, f"{key:.300}")
        generator = jax_arrays.key_kind(array)
        like = jax_arrays.to_numpy(array) if generator else array
        part = self._add(lambda: arrays.array_bytes(jax_arrays.to_numpy(array), False))
        is_weak = not generator and bool(array.weak_type)
        return ["jax", part, like.dtype.name, like.shape, is_weak, generator]

    def _add(self, read: Callable[..., Array], *arguments: Any) -> int:
        self._parts.append(partial(read, *arguments))
        return len(self._parts)


def _spell_small(thing: Any) -> list[Any] | None:
    kind = type(thing)
    if kind is str:
        return ["str", thing.encode(errors="surrogatepass")]
    if kind is int:
        return ["int", thing.to_bytes(thing.bit_length() // 8 + 1, "little", signed=True)]
    if kind is complex:
        return ["complex", thing.real, thing.imag]
    if kind is Decimal:
        return ["decimal", str(thing)]
    if kind is Fraction:
        return ["fraction", *map(_spell_small, thing.as_integer_ratio())]
    if kind is range:
        return ["range", *map(_spell_small, (thing.start, thing.stop, thing.step))]
    if isinstance(thing, np.generic) and not thing.dtype.hasobject:
        array = np.asarray(thing)
        return ["scalar", array.tobytes(), arrays.describe_array(array)[0]]
    if kind is getattr(sys.modules.get("torch"), "dtype", None):
        return ["dtype", str(thing).removeprefix("torch.")]
    return None
