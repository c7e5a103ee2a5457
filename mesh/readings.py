"""Turns a reading into whole numbers of a small unit, so that sums are the same in any order."""

import math
import numbers
from collections.abc import Sequence
from decimal import Decimal
from fractions import Fraction
from typing import Any, NamedTuple

from ..errors import InputError
from ..errors.log import warn_user
from ..errors.wording import quoted
from ..formats.values.one_value import describe_shape, is_masked, node_value
from ..protocols.inputs import Numbers
from ..values.containers import container_of
from ..values.labels import label_axes
from ..values.walk import Value
from ..wire.mesh import MAX_AXES, MAX_NAME_CHARS, MAX_NAMES, MAX_NUMBERS, MAX_UNITS, Form

# Units in one level of 1/Q. They keep a reading such as 0.1234567 from being rounded to a level.
GUARD = 10**12


class SensorReading(NamedTuple):
    form: Form
    names: tuple[str, ...]  # in order, if the form is "named"
    units: tuple[int, ...]  # the numbers, in units of 1/(Q · GUARD)
    floats: Sequence[float] = ()  # the same numbers, not rounded


def describe_form(form: Form) -> str:
    return "a set of named numbers" if form == "named" else describe_shape(form)


def reading_of(value: Any, q: int, origin: str) -> tuple[SensorReading | None, list[str]]:
    """Return `value` as a reading or None, and the names of its fields that are not numbers."""
    if value is None:
        return None, []
    kind = container_of(value)
    if not kind or kind.name in ("sequence", "iterator") or hasattr(value, "__array__"):
        found = _numbers(value, origin)
        _check_shape(found.shape)
        floats: list[float] = found.values[0].tolist()
        exact = (found.exact.get(at, one) for at, one in enumerate(floats))
        units = tuple(_units(one, q, origin) for one in exact)
        return SensorReading(found.shape, (), units, floats), []
    fields = {str(name).encode(errors="replace").decode(): one for name, one in kind.items(value)}
    parsed = {name: _number(one) for name, one in fields.items()}
    taken = {name: number for name, number in parsed.items() if number is not None}
    if len(taken) > MAX_NAMES or any(len(name) > MAX_NAME_CHARS for name in taken):
        raise InputError(
            f"{origin} is past the limit of {MAX_NAMES} names of {MAX_NAME_CHARS} characters. "
            "Pick some, as with --field."
        )
    names = tuple(sorted(taken))
    units = tuple(_units(taken[name], q, f"{origin}, at {quoted(name)},") for name in names)
    left_out = [name for name in fields if name not in taken]
    floats = [float(taken[name]) for name in names]
    return SensorReading("named", names, units, floats) if names else None, left_out


def _numbers(value: Any, origin: str) -> Numbers:
    if label_axes(value) and Value(value).leaves[0].is_labelled:
        warn_user("A mesh takes this by position, and not by its labels. Pass a dict.")
    try:
        return node_value(value, origin)
    except (InputError, TypeError, RuntimeError, ValueError):  # the last three are torch's
        if isinstance(value, str):
            raise
    walked = Value(value)
    if any(leaf.remark for leaf in walked.leaves):
        raise InputError(f"{origin} is not one array of real numbers. Pass its parts.")
    return node_value(walked.plain(), origin)


def _number(field: Any) -> float | Fraction | None:
    if getattr(field, "ndim", None) == 0:  # a scalar of numpy or torch
        field = None if is_masked(field) and field.mask else field.item()
    if isinstance(field, bool) or not isinstance(field, numbers.Real | Decimal):
        return None
    if isinstance(field, numbers.Rational):
        return Fraction(int(field.numerator), int(field.denominator))
    return number if math.isfinite(number := float(field)) else None


def _units(number: float | Fraction, q: int, origin: str) -> int:
    units = round((number if isinstance(number, Fraction) else Fraction(repr(number))) * q * GUARD)
    if abs(units) >= MAX_UNITS:
        raise InputError(
            f"{origin} is past ±{MAX_UNITS / GUARD / q:.1e}, the limit at this -Q. Use larger "
            "units, or a smaller -Q."
        )
    return units


def _check_shape(shape: tuple[int, ...]) -> None:
    if math.prod(shape) > MAX_NUMBERS:
        raise InputError(
            f"A mesh takes up to {MAX_NUMBERS:,} numbers from a node. For more, use --blind."
        )
    if len(shape) > MAX_AXES:
        raise InputError(f"A mesh takes an array of up to {MAX_AXES} axes. Flatten it.")
