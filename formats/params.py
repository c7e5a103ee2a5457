"""Reads `--param NAME=VALUE`, which gives the keyword arguments of a user's protocol."""

import contextlib
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import InputError
from ..errors.wording import quoted
from ..protocols.arrays import frozen
from .text.numbers import NumberError, exact_number

_WORDS = {"True": True, "False": False, "None": None}
# A record holds a parameter in full if its JSON is at most this long, and otherwise only its type.
_MAX_DESCRIBED_CHARS = 20_000


def read_params(given: object) -> dict[str, Any]:
    """Return the parameters from a program's mapping, or from the command line's NAME=VALUE."""
    if isinstance(given, Mapping):
        pairs = list(given.items())
    else:
        texts = given if isinstance(given, list | tuple) else [given]
        pairs = [_parse(text) for text in texts]
    params: dict[str, Any] = {}
    for name, value in pairs:
        if not (isinstance(name, str) and name.isidentifier()):
            raise InputError(f"--param takes the name of an argument, not {name!r:.60}.")
        if name in params:
            raise InputError(f"--param gives {name} twice. Give it once.")
        # Nodes get arrays in this form, and the order in memory can decide a product's last bit.
        params[name] = frozen(value) if type(value) is np.ndarray else value
    return params


def _parse(text: object) -> tuple[str, Any]:
    """Split NAME=VALUE. The value is a number, fraction, True, False, None, JSON or else text."""
    if not (isinstance(text, str) and "=" in text):
        raise InputError(
            f"--param takes NAME=VALUE, such as rate=0.02 (in Python, a dict), not "
            f"{quoted(str(text))}."
        )
    name, _, value = (part.strip() for part in text.partition("="))
    for read in (int, float, _WORDS.__getitem__, json.loads, _fraction):
        with contextlib.suppress(ValueError, KeyError, RecursionError, NumberError, OverflowError):
            return name, read(value)
    return name, value


def _fraction(text: str) -> float:
    if "/" not in text:
        raise ValueError(text)
    return float(exact_number(text))


def describe_param(value: object) -> Any:
    """Return the value in a form that JSON can hold, or its type's name if it does not fit."""

    def plain(part: Any) -> Any:
        is_short = isinstance(part, np.ndarray | np.generic) and part.size <= _MAX_DESCRIBED_CHARS
        return part.tolist() if is_short else f"<{type(part).__name__}>"

    with contextlib.suppress(ValueError, TypeError, RecursionError):
        if len(text := json.dumps(value, default=plain, allow_nan=False)) <= _MAX_DESCRIBED_CHARS:
            return json.loads(text)
    return str(value) if isinstance(value, float) else f"<{type(value).__name__}>"
