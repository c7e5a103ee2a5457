"""Describes a state's arrays and tensors, turns them into bytes and back, and overwrites them.

torch is only ever looked up, never imported.
"""

import sys
from typing import Any

import numpy as np
from numpy.lib import format as npy

from ...errors import InputError
from ...protocols.arrays import Array


def describe_array(array: Array) -> list[Any]:
    dtype, is_fortran = array.dtype, array.flags.f_contiguous and not array.flags.c_contiguous
    # numpy spells a type from another package, such as jax's bfloat16, by its name alone.
    return [
        dtype.name if dtype.isbuiltin == 2 else npy.dtype_to_descr(dtype),
        array.shape,
        is_fortran,
    ]


def array_bytes(array: Array, is_fortran: bool) -> Array:
    return array.ravel("F" if is_fortran else "C").view(np.uint8) if array.nbytes else _no_bytes()


def array_of(data: Array, spelled: Any, shape: list[int], is_fortran: bool) -> Array:
    dtype = npy.descr_to_dtype(_tuples(spelled))
    if dtype.hasobject:
        raise InputError("It holds an array of objects.")
    return np.ndarray(shape, dtype, data, order="F" if is_fortran else "C")


def torch_module() -> Any:
    if (torch := sys.modules.get("torch")) is None:
        raise InputError("It holds tensors, and this program has not imported torch.")
    return torch


def torch_type(name: str) -> Any:
    if not isinstance(dtype := vars(torch_module()).get(name), torch_module().dtype):
        raise InputError(f"This torch has no type {name!r:.60}.")
    return dtype


def describe_tensor(tensor: Any) -> list[Any]:
    """Describe a tensor. Its axes go in stride order, to keep a format such as channels_last."""
    torch = sys.modules["torch"]
    axes = sorted(range(tensor.dim()), key=lambda axis: -tensor.stride(axis))
    traits = str(tensor.device), tensor.requires_grad, isinstance(tensor, torch.nn.Parameter)
    return [str(tensor.dtype).removeprefix("torch."), tuple(tensor.shape), axes, *traits]


def tensor_bytes(tensor: Any, axes: list[int]) -> Array:
    if not tensor.numel():
        return _no_bytes()
    plain = tensor.detach().resolve_conj().resolve_neg().permute(axes).cpu().contiguous()
    # After `numpy()`, the program could no longer resize the tensor.
    return np.from_dlpack(plain.as_strided((plain.numel(),), (1,)).view(sys.modules["torch"].uint8))


def tensor_of(data: Array, name: str, shape: list[int], axes: list[int]) -> Any:
    """Make a tensor on the CPU, in the memory of `data`."""
    torch, dtype = torch_module(), torch_type(name)
    flat = torch.from_numpy(data).view(dtype) if len(data) else torch.empty(0, dtype=dtype)
    return flat.reshape([shape[axis] for axis in axes]).permute(np.argsort(axes).tolist())


def dressed(tensor: Any, own: Any, device: str, requires_grad: bool, is_parameter: bool) -> Any:
    """Give a tensor the donor's traits, so that it can take the place of `own`.

    It goes to the device of `own`, or else to the donor's device if this host has that.
    """
    torch = sys.modules["torch"]
    try:
        tensor = tensor.to(own.device if isinstance(own, torch.Tensor) else device)
    except (RuntimeError, AssertionError):
        tensor = tensor.cpu()
    if is_parameter:
        return torch.nn.Parameter(tensor, requires_grad)
    return tensor.requires_grad_(requires_grad)


def overwrite(own: Any, new: Any) -> bool:
    """Copy `new` into `own`. Returns False if `own` does not fit, or cannot be written to."""
    if isinstance(new, np.ndarray):
        fits = type(own) is np.ndarray or isinstance(own, np.memmap)
        if (
            fits := fits
            and (own.shape, own.dtype) == (new.shape, new.dtype)
            and own.flags.writeable
        ):
            own[...] = new
        return fits
    torch = sys.modules["torch"]
    if not isinstance(own, torch.Tensor) or torch.nn.parameter.is_lazy(own):
        return False
    if (own.shape, own.dtype, own.layout) != (new.shape, new.dtype, new.layout) or own.is_meta:
        return False
    try:
        with torch.no_grad():
            own.copy_(new)
    except RuntimeError:  # an expanded tensor, say
        return False
    return True


def owner(array: Any) -> int:
    """A number that is the same for arrays and tensors that may share memory."""
    while getattr(array, "base", None) is not None and isinstance(array, np.ndarray):
        array = array.base
    if hasattr(array, "untyped_storage"):
        return array.untyped_storage().data_ptr()
    return array.ctypes.data if isinstance(array, np.ndarray) else id(array)


def is_same(own: Any, new: Any) -> bool:
    """Whether two arrays or tensors are equal, bit for bit."""
    if isinstance(new, np.ndarray):
        return np.array_equal(array_bytes(own, False), array_bytes(new, False))
    axes = list(range(new.dim()))
    return np.array_equal(tensor_bytes(own, axes), tensor_bytes(new, axes))


def _no_bytes() -> Array:
    return np.empty(0, np.uint8)


def _tuples(spelled: Any) -> Any:
    """Restore the tuples that spell a structured type's fields, which msgpack gives as lists."""
    if not isinstance(spelled, list):
        return spelled
    return [(name, _tuples(kind), *map(tuple, shape)) for name, kind, *shape in spelled]
