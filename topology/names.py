"""Node names. Nodes are numbered in the natural order of their names, which settles all ties."""

import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

_DIGITS = re.compile(r"([0-9]+)")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def clean_name(name: object) -> str:
    """One spelling for names that look the same, whatever system they were typed on."""
    return unicodedata.normalize("NFC", str(name)).strip()


def natural_order(names: Iterable[str]) -> list[str]:
    """Sorted with runs of digits compared as numbers: 2 before 10."""
    names = list(names)
    if all((name.isdigit() and name.isascii() and name[0] != "0") or name == "0" for name in names):
        return sorted(sorted(names), key=len)
    if all(map(_NUMBER.fullmatch, names)):
        return sorted(names, key=lambda name: (Decimal(name), name))
    return sorted(names, key=_key)


def _key(name: str) -> tuple[list[str | tuple[int, str]], str]:
    pieces = _DIGITS.split(name)
    numbers = (piece.lstrip("0") for piece in pieces[1::2])
    key: list[str | tuple[int, str]] = list(pieces)
    key[1::2] = [(len(number), number) for number in numbers]
    return key, name
