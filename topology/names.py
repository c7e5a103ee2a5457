"""Cleans and sorts node names. Nodes are numbered in that natural order, which settles ties."""

import re
import sys
import unicodedata
from collections.abc import Iterable
from decimal import Decimal

from ..errors import InputError

MAX_NAME_CHARS = 200

_DIGITS = re.compile(r"([0-9]+)")
_NUMBER = re.compile(r"-?[0-9]+(\.[0-9]+)?")


def clean_name(name: object) -> str:
    """One spelling for names that look the same, whatever system they were typed on."""
    return unicodedata.normalize("NFC", str(name)).strip()


def natural_order(names: Iterable[str]) -> list[str]:
    """Sort names with runs of digits compared as numbers: 2 before 10."""
    names = list(names)
    if all((name.isdigit() and name.isascii() and name[0] != "0") or name == "0" for name in names):
        return sorted(sorted(names), key=len)
    if all(map(_NUMBER.fullmatch, names)):
        return sorted(names, key=lambda name: (Decimal(name), name))
    return sorted(sorted(names), key=_key)


def _key(name: str) -> str:
    """Return text that sorts in natural order, and takes far less memory than a list of parts.

    A number becomes a NUL, its length and its digits. So it goes before any other character, and
    before all longer numbers. A NUL of the name's own is marked, to go after every number.
    """

    def spell(digits: re.Match[str]) -> str:
        number = digits[0].lstrip("0")
        return f"\0{chr(min(len(number), sys.maxunicode - 1))}{number}"

    return _DIGITS.sub(spell, name.replace("\0", f"\0{chr(sys.maxunicode)}"))


def node_name(given: object) -> str:
    """Clean and check the name that a process asks for."""
    name = clean_name(given)
    # Surrogates stand for bytes of an argument that are not valid in the locale.
    if not 0 < len(name) <= MAX_NAME_CHARS or any("\ud800" <= char <= "\udfff" for char in name):
        raise InputError(f"A node's name is text of 1 to {MAX_NAME_CHARS} characters.")
    return name
