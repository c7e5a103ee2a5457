"""Puts a parcel's state in the place of a node's own, whatever that looks like.

Objects are loaded, arrays that fit and containers are changed in place, and the rest is replaced.
"""

import sys
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, MutableMapping
from dataclasses import is_dataclass
from decimal import Decimal
from fractions import Fraction
from typing import Any

import msgpack
import numpy as np

from ...errors import InputError
from ...errors.wording import cause
from ...protocols.arrays import Array
from ...values import jax_arrays
from ...values.containers import is_from, split_pytree
from ...values.leaves import is_tensor
from . import arrays
from .examples import Examples, child_names, tuple_like
from .packing import (
    FACTORIES,
    MAPPINGS,
    SEQUENCES,
    Mark,
    Parcel,
    checksum,
    has_state,
    split_digests,
)

_NOTHING: Any = object()


def count_parts(head: Array) -> int:
    """How many parts a parcel has, by its first. A bad head gives 1, and later fails to load."""
    reader = msgpack.Unpacker()
    reader.feed(head[:16].tobytes())
    try:
        reader.read_array_header()
        return max(1, int(reader.unpack()))
    except (ValueError, TypeError, msgpack.UnpackException):
        return 1


def load_object(own: Any, state: Any) -> None:
    """Call `load_state_dict`, and undo a torch optimizer's cast to its parameters' types."""
    own.load_state_dict(state)
    if not (is_from(own, "torch.optim", "Optimizer") and {"state", "param_groups"} <= state.keys()):
        return
    for group, given in zip(own.param_groups, state["param_groups"]):
        for parameter, number in zip(group["params"], given["params"]):
            held = own.state.get(parameter, {})
            for name, one in state["state"].get(number, {}).items():
                if is_tensor(one) and is_tensor(cast := held.get(name)) and cast.dtype != one.dtype:
                    held[name] = one.to(cast.device, copy=True)


class Unwrapped:
    """Reads a parcel that has arrived, and rebuilds its state or value on this node."""

    def __init__(self, parts: list[Array], own: Parcel | None = None) -> None:
        """`own` has the arrays that the donor was told to leave out."""
        if not len(parts[0]):
            raise InputError("It does not fit in this host's memory.")
        _, refusal, self.loop, self._tree, *more = msgpack.unpackb(parts[0].data)
        mark, contents = more or (None, None)
        if refusal:
            raise InputError(refusal)
        self.mark = mark and Mark(*mark)
        self._parts = parts if contents is None else _completed(parts, own, *contents)
        is_marked = self.mark is not None
        self._checksum = is_marked and checksum(self._tree, (one.data for one in self._parts[1:]))
        self._made: list[Any] = []  # rebuilt things, in the order in which the donor numbered them
        self._used: set[int] = set()  # the ids of the node's own things that have found a place
        self._written: dict[int, list[tuple[int, Any, Any]]] = defaultdict(list)  # by owner
        self._examples = Examples(lambda: Parcel({}))
        self._spoiled: set[int] = set()  # parts whose place in memory another has taken

    def is_unchanged_at(self, step: int) -> bool:
        """Whether the state that came still matches its mark from an earlier step."""
        return bool(self.mark and self.mark.step < step and self.mark.checksum == self._checksum)

    def load_into(self, state: dict[Any, Any]) -> None:
        """Load into `state` in place. Raises InputError, or what the program's own code raises."""
        self._examples = Examples(lambda: Parcel(state))
        while True:
            self._fill(state, self._tree[-1], "state", state)
            # Where arrays of this node overlap and the donor's do not, only one can stay in place.
            shared = (one for group in self._written.values() if group[1:] for one in group)
            spoiled = {part for part, own, new in shared if not arrays.is_same(own, new)}
            if not spoiled:
                return
            self._spoiled |= spoiled
            self._made, self._used, self._written = [], set(), defaultdict(list)

    def load_value(self, like: Any) -> Any:
        """Rebuild a value that `Parcel.of_value` packed. It overwrites the objects in `like`."""
        main = vars(sys.modules["__main__"]).values()
        self._examples = Examples(lambda: Parcel.of_value(like), main)
        return self._load(self._tree, _NOTHING, "value")

    def _load(self, tree: Any, own: Any = _NOTHING, key: str = "") -> Any:
        if not isinstance(tree, list):
            return tree
        kind, *fields = tree
        if kind == "again":
            return self._again(self._made[fields[0]], own)
        if kind in _SMALL:
            return _SMALL[kind](*(self._load(one) if kind in _OF_INTS else one for one in fields))
        # The donor has two things here, so one of this node's cannot stand for both.
        own = _NOTHING if id(own) in self._used and kind != "object" else own
        made = getattr(self, _LARGE[kind])(own, key, *fields)
        self._made.append(made)
        self._used.add(id(made))
        return made

    def _again(self, made: Any, own: Any) -> Any:
        """Place a thing that occurs again. The program's own array there must not be left stale."""
        is_other = own is not made and id(own) not in self._used
        if (
            is_other
            and (isinstance(made, np.ndarray) or is_tensor(made))
            and arrays.overwrite(own, made)
        ):
            self._used.add(id(own))
            return own
        return made

    def _bytes(self, own: Any, key: str, part: int) -> bytes:
        return self._parts[part].tobytes()

    def _bytearray(self, own: Any, key: str, part: int) -> bytearray:
        return bytearray(self._parts[part].data)

    def _array(self, own: Any, key: str, part: int, *described: Any) -> Array:
        new = arrays.array_of(self._parts[part], *described)
        return own if self._overwrite(part, own, new) else new

    def _tensor(self, own: Any, key: str, part: int, *described: Any) -> Any:
        new = arrays.tensor_of(self._parts[part], *described[:3])
        return own if self._overwrite(part, own, new) else arrays.dressed(new, own, *described[3:])

    def _jax(
        self, own: Any, key: str, part: int, dtype: str, shape: Any, is_weak: bool, generator: Any
    ) -> Any:
        if "jax" not in sys.modules:  # and then numpy would not know bfloat16 either
            raise InputError("It holds JAX's arrays, and this program has not imported jax.")
        numbers = arrays.array_of(self._parts[part], dtype, shape, False)
        made = jax_arrays.from_numpy(numbers, own, is_weak=is_weak, key=generator)
        if not generator and made.dtype != numbers.dtype:
            raise InputError(f"Their {key} is {dtype}. Set jax_enable_x64 on all nodes or on none.")
        return made

    def _sparse(
        self, own: Any, key: str, parts: Any, shape: Any, coalesced: bool, device: str
    ) -> Any:
        indices, values = self._load(parts)
        torch = arrays.torch_module()
        new = torch.sparse_coo_tensor(
            indices, values, shape, is_coalesced=coalesced, check_invariants=True
        )
        return arrays.dressed(new, own, device, False, False)

    def _lazy(self, own: Any, key: str) -> Any:
        return arrays.torch_module().nn.parameter.UninitializedParameter()

    def _overwrite(self, part: int, own: Any, new: Any) -> bool:
        if part in self._spoiled or not arrays.overwrite(own, new):
            return False
        self._written[arrays.owner(own)].append((part, own, new))
        return True

    def _object(self, own: Any, key: str, name: str, tree: Any) -> Any:
        own = own if has_state(own) else self._examples.object_at(key, name)
        state = self._load(tree, key=key)
        try:
            self._give(own, state)
        except Exception as error:
            raise InputError(f"{key} refuses it: {cause(error)}") from error
        return own

    def _give(self, own: Any, state: Any) -> None:
        load_object(own, state)

    def _pytree(self, own: Any, key: str, name: str, pairs: Any) -> Any:
        """Rebuild a pytree from its children. What JAX calls static comes from this node's tree."""
        names = [child for child, _ in pairs]
        if fits := type(own).__name__ == name and child_names(own) == names:
            children, structure = split_pytree(own)
            had = [child for _, child in children]
        else:
            had, structure = (
                [_NOTHING] * len(names),
                self._examples.pytree_structure(key, name, names),
            )
        loaded = [self._load(tree, one, f"{key}[{at}]") for (at, tree), one in zip(pairs, had)]
        made = structure.unflatten(loaded)
        return own if fits and _take_over(own, made, loaded) else made

    def _record(self, own: Any, key: str, name: str, pairs: Any) -> Any:
        if type(own).__name__ != name or not is_dataclass(own):
            own = self._examples.empty_record(key, name)
        for field, tree in pairs:
            if field not in type(own).__dataclass_fields__:
                raise InputError(f"Their {key} has a field {field:.60}, and this node's has not.")
            item = self._load(tree, getattr(own, field, _NOTHING), f"{key}.{field}")
            object.__setattr__(own, field, item)  # it may be frozen
        return own

    def _mapping(
        self, own: Any, key: str, name: str, factory: Any, metadata: Any, pairs: Any
    ) -> Any:
        if isinstance(own, dict) and type(own).__name__ == name and not has_state(own):
            made = own
        elif name == "defaultdict" and (factory is None or factory in FACTORIES):
            made = defaultdict(factory and FACTORIES[factory])
        elif name in MAPPINGS and name != "defaultdict":
            made = MAPPINGS[name]()
        else:
            made = self._examples.mapping(key, name, factory)
        if metadata is not None:
            vars(made)["_metadata"] = self._load(metadata)
        return self._fill(made, pairs, key, own)

    def _fill(self, made: dict[Any, Any], pairs: Any, key: str, own: Any = None) -> Any:
        had = dict(own) if isinstance(own, dict) else {}
        items: list[tuple[Any, Any]] = []
        for spelled, tree in pairs:
            name = self._load(spelled, key=f"key in {key}")
            items.append((name, self._load(tree, had.get(name, _NOTHING), f"{key}[{name!r:.60}]")))
        made.clear()
        for name, item in items:
            made[name] = item
        return made

    def _sequence(self, own: Any, key: str, name: str, more: Any, trees: Any) -> Any:
        had = list(own) if isinstance(own, list | tuple | deque) else []
        had += [_NOTHING] * (len(trees) - len(had))
        is_set = name in ("set", "frozenset")  # whose order differs from process to process
        places = (f"item of {key}" if is_set else f"{key}[{at}]" for at in range(len(trees)))
        items = [self._load(*each) for each in zip(trees, had, places)]
        made: Any
        if name == "deque":
            made = own if type(own) is deque and own.maxlen == more else deque(maxlen=more)
        elif name in ("list", "set"):
            made = own if type(own) is SEQUENCES[name] else SEQUENCES[name]()
        elif name in SEQUENCES:
            return SEQUENCES[name](items)
        else:
            return tuple_like(key, name, more, own, items)
        made.clear()
        (made.update if name == "set" else made.extend)(items)
        return made


def _take_over(own: Any, made: Any, children: list[Any]) -> bool:
    """Give a pytree the fields of another. False if it is not of a kind that changes.

    A loop may change one in place, as with a Flax NNX model, and know it by a name of its own.
    """
    is_frozen = is_dataclass(own) and own.__dataclass_params__.frozen  # pyright: ignore[reportAttributeAccessIssue]
    if is_frozen or (isinstance(own, Mapping | tuple) and not isinstance(own, MutableMapping)):
        return False
    fields: Any = object.__getstate__(made)  # its __dict__, or that and its slots
    for group in fields if isinstance(fields, tuple) else [fields]:
        for name, field in dict(group or {}).items():
            object.__setattr__(own, name, field)
    return all(a is b for (_, a), b in zip(split_pytree(own)[0], children))


def _completed(
    parts: list[Array], own: Parcel | None, digests: bytes, sent: list[int]
) -> list[Array]:
    """Add copies of the arrays that were left out, since loading may overwrite or adopt each."""
    readers, arrived = own.readers() if own else {}, dict(zip(sent, parts[1:]))
    whole = parts[:1]
    for index, digest in enumerate(split_digests(digests)):
        whole.append(arrived[index] if index in arrived else readers[digest]().copy())
        readers.setdefault(digest, whole[-1].view)
    return whole


_OF_INTS = ("fraction", "range")
_SMALL: dict[str, Callable[..., Any]] = {
    "str": lambda data: data.decode(errors="surrogatepass"),
    "int": lambda data: int.from_bytes(data, "little", signed=True),
    "complex": complex,
    "decimal": Decimal,
    "fraction": Fraction,
    "range": range,
    "scalar": lambda data, dtype: arrays.array_of(np.frombuffer(data, np.uint8), dtype, [], False)[
        ()
    ],
    "dtype": arrays.torch_type,
}
_LARGE = {
    name: f"_{name}"
    for name in (
        *("bytes", "bytearray", "array", "tensor", "jax", "sparse", "lazy"),
        *("object", "pytree", "record", "mapping", "sequence"),
    )
}
