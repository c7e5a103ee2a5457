"""Reads the arrays of numbers in a MATLAB data file of version 5 to 7.

scipy's reader is not used, because it is compiled and trusts the file: one damaged byte can crash
the process, and a small file can unpack without limit.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...protocols.arrays import Array
from ...topology.graph import check_size
from .files import File
from .packing import MAX_FILE_BYTES, TOO_LARGE

_HEADER_BYTES = 128
# These are MATLAB's codes for the types of elements and for the classes of arrays.
_DTYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15
_STRUCT, _SPARSE, _NUMERIC = 2, 5, range(6, 16)
_IS_LOGICAL, _IS_COMPLEX = 0x200, 0x800


def read_variables(file: File) -> dict[str, Any]:
    """Return the arrays by name. Of a structure, only SuiteSparse's matrix field A is read."""
    if file.data.startswith(b"MATLAB 7.3") or not file.data.startswith(b"MATLAB"):
        raise file.error("only .mat versions 5 to 7 are read. In MATLAB, save it with '-v7'.")
    order, room = "<" if file.data[126:128] == b"IM" else ">", MAX_FILE_BYTES
    found: dict[str, Any] = {}
    for kind, body in _elements(memoryview(file.data)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            data = zlib.decompressobj().decompress(body, room + 1)
            if (room := room - len(data)) < 0:
                raise file.error(TOO_LARGE)
            kind, body = next(_elements(memoryview(data), order))
        if kind != _MATRIX:
            raise ValueError("a variable is not an array")
        name, array = _variable(body, order)
        if name and array is not None:
            found[name] = array
    return found


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    while data:
        kind, size = struct.unpack_from(order + "II", data)
        if kind >> 16:  # up to four bytes are packed into the tag
            yield kind & 0xFFFF, data[4 : 4 + (kind >> 16)]
            size = 0
        elif 8 + size > len(data):
            raise ValueError("it is cut short")
        else:
            yield kind, data[8 : 8 + size]
        data = data[8 + size + (0 if kind == _COMPRESSED else -size % 8) :]


def _variable(body: memoryview, order: str) -> tuple[str, Any]:
    """Return a variable's name and its array, which is None if it holds no numbers."""
    parts = _elements(body, order)

    def numbers() -> Array:
        kind, data = next(parts)
        return np.frombuffer(data, order + _DTYPES[kind])

    flags = int(numbers()[0]) if body else 0
    if (class_ := flags & 0xFF) not in (_STRUCT, _SPARSE, *_NUMERIC):
        return "", None
    shape, name = tuple(numbers().tolist()), bytes(next(parts)[1]).decode("latin-1")
    if class_ == _STRUCT:
        width, fields = int(numbers()[0]), bytes(next(parts)[1])
        for at, (_, field) in zip(range(0, len(fields), width), parts):
            if fields.startswith(b"A\0", at):
                return f"{name}.A", _variable(field, order)[1]
        return name, None
    if flags & _IS_COMPLEX:
        return name, np.empty(2, complex)  # `read_array` refuses this stand-in by its type
    if class_ != _SPARSE:
        return name, numbers().reshape(shape, order="F")
    from scipy.sparse import coo_array

    check_size(max(shape))
    rows, starts = numbers(), numbers()
    if starts[0] != 0 or starts[-1] > len(rows) or (starts[1:] < starts[:-1]).any():
        raise ValueError("its columns are out of order")
    columns = np.repeat(np.arange(shape[1]), np.diff(starts))
    data = np.ones(len(columns), bool) if flags & _IS_LOGICAL else numbers()[: len(columns)]
    return name, coo_array((data.astype(float), (rows[: len(columns)], columns)), shape)
