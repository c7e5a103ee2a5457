"""Reads arrays from numpy's .npy and .npz, scipy's .npz and MATLAB's .mat, without unpickling."""

import contextlib
import io
import math
import warnings
import zipfile
from collections.abc import Generator
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import listed, quoted
from ...protocols.arrays import Array
from ...topology.graph import check_size
from .files import File, Reading
from .matlab import read_variables

# A program's matrix with more entries is saved as sparse, to keep it within the limit on file size.
_MAX_DENSE_ENTRIES = 2**20


def is_npy(file: File) -> bool:
    return file.data.startswith(b"\x93NUMPY")


def is_npz(file: File) -> bool:
    return bool(file.members) and not file.sheet


def is_mat(file: File) -> bool:
    is_marked = file.data.startswith(b"MATLAB ") and file.data[126:128] in (b"IM", b"MI")
    return is_marked or (file.suffix == ".mat" and b"\0\0" in file.data[:20])


def holds_array(file: File) -> bool:
    return is_npy(file) or is_npz(file) or is_mat(file)


def is_matrix(given: object) -> bool:
    """Whether a program has given a numpy array, or one of scipy's sparse ones."""
    return isinstance(given, np.ndarray) or hasattr(given, "tocoo")


def as_file(matrix: Any, name: str, reading: Reading) -> File:
    """Save a program's matrix as a file in memory, so that it is read just as a file would be."""
    from scipy.sparse import coo_array, save_npz

    if matrix.dtype.kind not in "biuf":
        raise InputError(f"{name} holds {matrix.dtype}, not real numbers. Give a numeric array.")
    stream = io.BytesIO()
    is_square = matrix.ndim == 2 and matrix.shape[0] == matrix.shape[1]
    if isinstance(matrix, np.ndarray) and not (is_square and matrix.size > _MAX_DENSE_ENTRIES):
        np.save(stream, np.asarray(matrix))
    else:
        save_npz(stream, coo_array(matrix), compressed=False)
    return File(name, reading, stream.getvalue())


def read_named_arrays(file: File) -> dict[str, Array]:
    """Return all arrays of a .npz file by name."""
    if not is_npz(file):
        raise file.error(
            "this is not a .npz file with arrays. Save them by name, as in "
            "numpy.savez('data.npz', A=A, b=b)."
        )
    with _reading(file, ".npz"):
        return _members(file)


def read_array(file: File) -> Any:
    """Return the file's one array of real numbers, which may be one of scipy's sparse ones."""
    kind = ".mat" if is_mat(file) else ".npz" if is_npz(file) else ".npy"
    file.form = f"a {kind} array"
    with _reading(file, kind):
        read = _npz if kind == ".npz" else _npy
        array = _the_one(file, read_variables(file)) if kind == ".mat" else read(file)
    if array.dtype.kind not in "biuf":
        raise file.error(f"it holds {array.dtype}, not real numbers. Save a numeric array.")
    if 0 in array.shape:
        raise file.error("its array is empty.")
    return array


@contextlib.contextmanager
def _reading(file: File, kind: str) -> Generator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # the array readers raise many kinds of exception on a damaged file
        raise file.error(f"this {kind} file is damaged ({error!s:.200}). Save it again.") from None


def _members(file: File) -> dict[str, Array]:
    archive = zipfile.ZipFile(io.BytesIO(file.data))
    return {name.removesuffix(".npy"): _npy(file, archive.read(name)) for name in file.members}


def _npy(file: File, data: bytes | None = None) -> Array:
    """Read a .npy array as a view of its bytes, so that a false header cannot allocate memory."""
    stream = io.BytesIO(data := data or file.data)
    header = np.lib.format.read_array_header_1_0, np.lib.format.read_array_header_2_0
    shape, fortran, dtype = header[np.lib.format.read_magic(stream) != (1, 0)](stream)
    if dtype.hasobject:
        return np.empty(0, dtype)
    return np.frombuffer(data, dtype, offset=stream.tell()).reshape(
        shape, order="F" if fortran else "C"
    )


def _npz(file: File) -> Any:
    from scipy.sparse import load_npz

    arrays = _members(file)
    if not {"format", "shape", "data"} <= arrays.keys():
        return _the_one(file, arrays)
    check_size(int(arrays["shape"].max()))
    file.form = "a sparse .npz array"
    array: Any = load_npz(io.BytesIO(file.data))
    if hasattr(array, "indptr"):  # scipy's compiled code trusts the indices
        array.check_format(full_check=True)
        if (array.indptr[1:] < array.indptr[:-1]).any():
            raise ValueError("its rows are out of order")
    return array


def _the_one(file: File, arrays: dict[str, Any]) -> Any:
    names = [name for name, array in arrays.items() if math.prod(array.shape) > 1] or list(arrays)
    if len(names) != 1:
        what = f"several arrays: {listed(names)}" if names else "no array of numbers"
        raise file.error(f"it holds {what}. Save the one that you mean in a file of its own.")
    file.form += f", {quoted(names[0])}"
    return arrays[names[0]]
