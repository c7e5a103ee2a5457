"""Parses a sensor's line: a number, a vector, a JSON object, or a word for having no reading."""

import contextlib
import json
import re
from collections.abc import Sequence
from typing import Any

from ..errors import InputError
from ..errors.wording import listed
from ..formats.text.numbers import looks_numeric
from ..wire.mesh import MAX_NUMBERS

_NO_READING = re.compile(r"(?i)null|none|unavailable|unknown|[-+]?(nan(\(\w*\))?|inf(inity)?)")
_SEPARATOR = re.compile(r"\s*,\s*|\s+")
# Matches numbers that may have decimal commas, such as "21,5" or "21,5 40,25".
_DECIMAL_COMMAS = re.compile(r"[-+]?\d+,\d+(\s+[-+]?\d+(,\d+)?)*")
_ABSENT: Any = object()


class NoSuchFields(InputError):
    """A JSON line has none of the wanted fields. It may be another message of the same device."""


def sensor_value(text: str, fields: Sequence[str], origin: str) -> str | dict[str, Any] | None:
    """Return a JSON line's fields, None for no reading, or else the text for `node_value`.

    Each of the `fields` is a PATH, or NAME=PATH.
    """
    if _is_absence(text.strip('"')):
        return None
    if not text.startswith("{"):
        if fields:
            raise InputError(f"{origin} is not a JSON object, which --field needs.")
        cells = _SEPARATOR.split(text.strip("[] "), MAX_NUMBERS)
        if len(cells) > MAX_NUMBERS:
            raise InputError(
                f"{origin} is past a mesh's limit of {MAX_NUMBERS:,} numbers. "
                "For more, use --blind."
            )
        # A vector of which a part has failed is no reading either.
        has_failed = any(map(_is_absence, cells)) and all(
            _is_absence(one) or looks_numeric(one) for one in cells
        )
        return None if has_failed else text
    try:
        found = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{origin} is not a whole JSON object: {str(error)[:100]}.") from None
    if not fields:
        # A field of null or `unavailable` withdraws its number. Other text tells of an event.
        if not any(type(one) in (int, float) or _is_absence(one) for one in found.values()):
            raise NoSuchFields(f"{origin} has no number of its own. Pick nested ones with --field.")
        return found
    paths = {field.partition("=")[0]: field.partition("=")[2] or field for field in fields}
    picked = {name: one for name, path in paths.items() if (one := _at(found, path)) is not _ABSENT}
    if not picked:
        raise NoSuchFields(
            f"{origin} has no field {listed([*paths.values()])}, only {listed([*found])}."
        )
    return {name: _unquoted(one) for name, one in picked.items()}


def comma_note(text: str, origin: str) -> str | None:
    if len(text) > 200 or not _DECIMAL_COMMAS.fullmatch(text):
        return None
    numbers = ", ".join(text.replace(",", " ").split())
    return (
        f"{origin}, {text}, is read as the vector ({numbers}). If its comma is a decimal one, have "
        "the sensor print a point, as with LC_ALL=C."
    )


def _is_absence(field: Any) -> bool:
    return field is None or (isinstance(field, str) and bool(_NO_READING.fullmatch(field)))


def _at(thing: Any, path: str) -> Any:
    """Follow a dotted path into JSON. A key may itself hold dots, and a number indexes a list."""
    items = thing if isinstance(thing, dict) else {}
    if isinstance(thing, list):
        items = {str(at): one for at, one in enumerate(thing)}
    if path in items:
        return items[path]
    for dot in re.finditer(r"\.", path):
        head, rest = path[: dot.start()], path[dot.end() :]
        if head in items and (found := _at(items[head], rest)) is not _ABSENT:
            return found
    return _ABSENT


def _unquoted(field: Any) -> Any:
    """Try text as a number, since some devices quote numbers and the user chose this field."""
    with contextlib.suppress(ValueError):
        return float(field) if isinstance(field, str) else field
    return field
