"""Turns each kind of leaf (a tensor, a number, a table) into real numbers, with a way back."""

import functools
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..errors.log import warn_user
from ..errors.wording import quoted
from ..formats.values.one_value import is_masked, node_value
from ..protocols.arrays import Array
from . import jax_arrays
from .containers import is_from
from .floats import widened
from .labels import in_label_order, label_axes

_FLOATS = {8: "float64", 4: "float32", 2: "float16"}


class Leaf(NamedTuple):
    """One array of a value, with the way back to the object that the user gave."""

    key: str  # such as ['encoder'][0]; empty for a value that is a single array
    type: str  # the type of its result: a key of STORAGE
    array: Array
    restore: Callable[[Array], Any]  # from an array of its STORAGE type to what the user gave
    remark: str = ""  # what else nodes must agree on, beside its type and shape
    is_labelled: bool = False  # its rows or columns have labels other than 0, 1, 2 and so on
    is_loose: bool = False  # a list or a table, which may hold integers among its floats

    @property
    def is_whole(self) -> bool:
        """Whether it holds integers or booleans."""
        return self.array.dtype.kind in "biu" and self.type != "bfloat16"

    def numbers(self) -> Array:
        """The array in a type that numpy can compute with: bfloat16 becomes float32."""
        return widened(self.array, self.type) if self.type == "bfloat16" else self.array

    def then(self, step: Callable[[Any], Any], remark: str = "") -> "Leaf":
        """This leaf, with one more step on its way back."""
        first = self.restore
        return self._replace(restore=lambda new: step(first(new)), remark=self.remark + remark)


def leaf_of(given: Any, key: str) -> Leaf:
    origin = f"The value at {key}" if key else "The value"
    return next(make for fits, make in _KINDS if fits(given))(given, key, origin)


def is_tensor(given: Any) -> bool:
    return is_from(given, "torch", "Tensor")


def check_whole_tensor(tensor: Any, origin: str) -> None:
    if is_from(tensor, "torch.distributed.tensor", "DTensor"):
        raise InputError(
            f"{origin} is a DTensor, of which each rank holds another shard. Pass its "
            "full_tensor(), or its to_local() if all nodes of this cluster hold the same shard."
        )


def _tensor(given: Any, key: str, origin: str) -> Leaf:
    torch = sys.modules["torch"]
    if torch.nn.parameter.is_lazy(given):
        raise InputError(f"{origin} belongs to a lazy layer, and has no shape yet. Run it once.")
    check_whole_tensor(given, origin)
    device, brain = given.device, given.dtype == torch.bfloat16
    try:
        tensor = given.detach().cpu().resolve_conj()
        tensor = torch.view_as_real(tensor) if given.is_complex() else tensor
        array = (tensor.view(torch.int16) if brain else tensor).numpy(force=True)
    except (TypeError, RuntimeError) as error:
        raise InputError(
            f"{origin} is a tensor of {given.dtype}, {given.layout}, on {device}. Only dense "
            "tensors of numbers will do."
        ) from error

    def restore(new: Array) -> Any:
        made = torch.from_numpy(new.view(np.int16) if brain else new)
        made = made.view(torch.bfloat16) if brain else made
        made = torch.view_as_complex(made) if given.is_complex() else made
        place = "cpu" if made.dtype == torch.float64 and device.type == "mps" else device
        if given.stride() == made.stride():
            return made.to(place)
        # Fused optimizers take it for granted that a gradient has its parameter's strides.
        return torch.empty_like(given, dtype=made.dtype, device=place).copy_(made)

    if brain:
        return Leaf(key, "bfloat16", array.view(np.uint16), restore)
    leaf = _array(array, key, origin)
    return leaf._replace(restore=restore, remark=", complex" * given.is_complex())


def _jax_array(given: Any, key: str, origin: str) -> Leaf:
    jax_arrays.check_readable(given, origin)
    if jax_arrays.key_kind(given):
        raise InputError(f"{origin} is a random key, which has no mean. Leave it out.")
    leaf, dtype = _array(given, key, origin), given.dtype

    def restore(new: Array) -> Any:
        # JAX seldom has float64, and a count such as an optimizer's has to keep its type.
        if leaf.is_whole and new.dtype.kind == "f":
            with np.errstate(invalid="ignore"):
                new = whole if ((whole := new.astype(dtype)) == new).all() else new
        return jax_arrays.from_numpy(new, given, is_weak=given.weak_type and new.dtype == dtype)

    return leaf.then(restore)


def _table(given: Any, key: str, origin: str) -> Leaf:
    types = given.schema.items() if is_from(given, "polars", "DataFrame") else ()
    if dated := [name for name, kind in types if kind.is_temporal()]:
        raise InputError(f"{origin} has times in its column {quoted(dated[0])}. Leave that out.")
    array, is_pandas = np.asarray(given), hasattr(given, "iloc")
    if array.dtype == object and is_pandas and all(map(_is_numeric, np.ravel(given.dtypes))):
        array = given.to_numpy(np.float64, na_value=np.nan)
    ordered, undo, labels = in_label_order(array, label_axes(given) or ())
    if is_from(given, "xarray", "DataArray") and given.ndim > 1:
        labels += f", axes {given.dims}"
    leaf = _array(ordered, key, origin).then(undo, labels)
    return leaf._replace(is_labelled=bool(labels) or ordered is not array, is_loose=True)


def _is_numeric(dtype: Any) -> bool:
    return dtype.kind in "biuf"


def _array(given: Any, key: str, origin: str) -> Leaf:
    array = np.asarray(given)
    if is_masked(given):
        array = np.where(given.mask, np.nan, array)
    if (dtype := array.dtype).kind == "c":
        parts = _array(np.stack((np.real(array), np.imag(array)), -1), key, origin)
        return parts.then(lambda new: new.view(f"<c{2 * new.itemsize}")[..., 0], ", complex")
    if dtype.kind == "V" and dtype.name == "bfloat16":  # from ml_dtypes, as jax uses
        return Leaf(key, "bfloat16", array.view(np.uint16), lambda new: new.view(dtype))
    if dtype.kind == "O":
        cells, array = array, node_value(array, origin).values.reshape(array.shape)
        warn_of_text(cells)
    elif dtype.kind not in "biuf":
        raise InputError(f"{origin} holds {quoted(str(dtype))}, and only numbers will do.")
    type_ = _FLOATS.get(dtype.itemsize, "float64") if dtype.kind == "f" else "float64"
    return Leaf(key, type_, array, lambda new: new)


def _scalar(given: Any, key: str, origin: str) -> Leaf:
    leaf = _array(given, key, origin)
    return leaf.then((lambda new: new[()]) if isinstance(given, np.generic) else np.ndarray.item)


def _is_scalar(given: Any) -> bool:
    is_short = isinstance(given, int) and -(2**63) <= given < 2**63
    return is_short or (isinstance(given, float | complex | np.generic) and not is_text(given))


def is_text(given: Any) -> bool:
    return isinstance(given, str | bytes)


def warn_of_text(given: Any) -> None:
    """Warn if text was read as numbers, since a code such as "008.45" only looks like one."""
    if hasattr(given, "__array__") and np.asarray(given).dtype.kind in "biuf":
        return
    if any(isinstance(cell, str) for cell in np.array(given, object).flat):
        _warn_of_text_once()


@functools.cache
def _warn_of_text_once() -> None:
    warn_user(
        "A text in this value spells a number, and so is averaged as one. If it is a code or a "
        "name, leave it out of the value. If it is a number, pass float() of it."
    )


def _other(given: Any, key: str, origin: str) -> Leaf:
    """Make a leaf of text, a fraction or a range, and refuse what holds no numbers."""
    if is_from(given, "polars", "LazyFrame"):
        raise InputError(f"{origin} is a LazyFrame, which has no numbers yet. Pass its collect().")
    found = node_value(given, origin)
    warn_of_text(given)
    leaf = _array(found.values.reshape(found.shape), key, origin)
    return leaf if found.shape else leaf.then(float)


_KINDS: tuple[tuple[Callable[[Any], bool], Callable[[Any, str, str], Leaf]], ...] = (
    (is_tensor, _tensor),
    (_is_scalar, _scalar),
    (jax_arrays.is_jax_array, _jax_array),
    (lambda one: label_axes(one) is not None, _table),
    (lambda one: hasattr(one, "__array__") and not is_text(one), _array),
    (lambda _: True, _other),
)
