"""Reads one node's value from text or from a Python object."""

import math
import numbers
import re
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import quoted
from ...protocols.arrays import MAX_DIMENSION, Array
from ...protocols.inputs import Numbers
from ..text.numbers import NumberError, collect, parse_number


def node_value(value: Any, origin: str) -> Numbers:
    """Return a node's own input as a single row. Text is a number, or a list such as 1,2,3."""
    if isinstance(value, str):
        text = value.strip().removeprefix("\ufeff")
        inner = text.removeprefix("[").removesuffix("]").strip()
        if max(inner.count(","), inner.count(" ") // 2) >= MAX_DIMENSION:
            raise InputError(f"{origin} is past the limit of {MAX_DIMENSION:,} numbers.")
        cells = re.split(r"\s*,\s*|\s+", inner)
        value = cells if len(cells) > 1 or inner != text else text
    try:
        found = one_value(value)
    except NumberError as error:
        raise InputError(f"{origin}: {error}") from None
    if not found.values.size or not np.isfinite(found.values).all():
        raise InputError(f"{origin} is empty, or holds NaN or infinity. Give finite numbers.")
    return found


def one_value(value: Any) -> Numbers:
    if hasattr(value, "__array__") and np.asarray(value).dtype.kind in "biuf":
        return from_array(unmasked(value)[None])
    try:
        cells = np.array(value, dtype=object)
    except ValueError:
        raise NumberError("its rows have unequal lengths, or are nested too deeply.") from None
    return collect([_number(cell) for cell in cells.ravel()], 1, cells.shape)


def _number(cell: Any) -> float | Fraction:
    if isinstance(cell, float | np.floating):
        return float(cell)
    if isinstance(cell, int) and abs(cell) > 10**300:
        raise NumberError("it is past 1e300. Use larger units.")
    if type(cell) is not bool and isinstance(cell, str | Decimal | numbers.Rational):
        return parse_number(str(cell).strip(), "")
    if cell is None:
        return parse_number("null")
    if isinstance(cell, list | tuple | np.ndarray):
        raise NumberError("its rows have unequal lengths.")
    raise NumberError(f"{quoted(str(cell))} is not a real number.")


def describe_shape(shape: tuple[int, ...]) -> str:
    if len(shape) == 1:
        return f"a vector of length {shape[0]}"
    return f"an array of shape {shape}" if shape else "a single number"


def is_masked(given: Any) -> bool:
    """Whether any entry is masked. It checks the class, as a DataFrame's columns are attributes."""
    return hasattr(type(given), "filled") and bool(np.any(given.mask))


def unmasked(given: Any) -> Array:
    """Return a plain array with NaN for each masked entry, whatever lies under the mask."""
    if is_masked(given):
        return given.astype(float).filled(np.nan)
    return np.asarray(given)


def from_array(array: Array) -> Numbers:
    rows = array.reshape(len(array), math.prod(array.shape[1:]))
    exact: dict[int, Fraction] = {}
    if array.dtype.kind in "iu":
        long = np.flatnonzero((rows > 10**15) | (rows < -(10**15)))
        exact = {at: Fraction(int(rows.flat[at])) for at in long.tolist()}
    return Numbers(np.ascontiguousarray(rows, np.float64), array.shape[1:], exact)
