"""JAX's arrays and random keys, to numpy and back. JAX is only ever looked up, never imported."""

import sys
from typing import Any

import numpy as np

from ..errors import InputError
from ..protocols.arrays import Array
from .containers import is_from


def is_jax_array(given: Any) -> bool:
    return is_from(given, "jax", "Array") or is_from(given, "jax.core", "Tracer")


def key_kind(given: Any) -> str | None:
    """The name of a typed random key's generator, such as threefry2x32. None for anything else."""
    jax = sys.modules.get("jax")
    if jax and is_jax_array(given) and jax.dtypes.issubdtype(given.dtype, jax.dtypes.prng_key):
        return str(jax.random.key_impl(given))
    return None


def check_readable(array: Any, origin: str) -> None:
    """Raises InputError unless this process can read all of the array's numbers."""
    if is_from(array, "jax.core", "Tracer"):
        raise InputError(
            f"{origin} is being traced by JAX, and has no numbers yet. Return it from the function "
            "under jit, grad or vmap, and make the call outside."
        )
    if array.is_deleted():
        raise InputError(f"{origin} was donated to a jit function. Use that function's result.")
    if not array.is_fully_addressable:
        raise InputError(f"{origin} has shards in other processes. Gather it first.")


def to_numpy(array: Any) -> Array:
    """A JAX array as numpy's. A random key gives its raw bits."""
    return np.asarray(sys.modules["jax"].random.key_data(array) if key_kind(array) else array)


def from_numpy(numbers: Array, like: Any, *, is_weak: bool, key: str | None = None) -> Any:
    """A JAX array of `numbers`, placed as `like` is if that is a committed array of the same shape.

    A weakly typed array gives way to the other operand's type, as a Python number does.
    """
    jax = sys.modules["jax"]
    made = jax.device_put(numbers)
    if key:
        made = jax.random.wrap_key_data(made, impl=key)
    elif is_weak:  # no public function sets that, but an update keeps it
        made = jax.numpy.full(made.shape, made.dtype.type(0).item()).at[...].set(made)
    is_placed = is_jax_array(like) and not like.is_deleted() and like.committed
    return jax.device_put(made, like.sharding) if is_placed and like.shape == made.shape else made
