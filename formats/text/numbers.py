"""Parses numbers as people type them, in any common notation, and keeps them exact."""

import re
from collections.abc import Iterable, Sequence
from decimal import Decimal
from fractions import Fraction

import numpy as np

from ...errors.wording import quoted
from ...protocols.inputs import Numbers

_MAX_CHARS, _MAX_EXPONENT = 400, 300

_PLAIN = re.compile(r"[-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d{1,4})?")
_RATIO = re.compile(r"([-+]?\d+)/(0*[1-9]\d*)")
_LOOSE = re.compile(r"[-+−–]?(\d[\d.,'’ ]*|[.,]\d+)([eE][-+−]?\d+)?(/\d+)?")
# A number such as 1,234 or 1.234 has decimals or thousands, depending on the country.
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_MISSING = re.compile(r"(?i)|[-–?.]+|#?n/?a|[-+]?(nan|inf(inity)?)|null|none|missing|#.*[!?]|##+")


class NumberError(ValueError):
    """A cell is not a number. The caller adds the file and the line to the message."""


def looks_numeric(cell: str) -> bool:
    return _LOOSE.fullmatch(cell) is not None


def looks_grouped(cell: str) -> bool:
    return _DOUBTFUL.fullmatch(cell) is not None


def looks_missing(cell: str) -> bool:
    return _MISSING.fullmatch(cell) is not None


def decimal_mark(cells: Iterable[str], delimiter: str | None) -> str:
    """Return the decimal mark that these cells use, or "" if their commas are ambiguous."""
    commas = points = False
    for cell in cells:
        if "," in cell:
            doubtful = _DOUBTFUL.fullmatch(cell.replace("−", "-"))
            if not doubtful and looks_numeric(cell):
                return "," if cell.count(",") == 1 and cell.rfind(",") > cell.rfind(".") else "."
            commas = True
        elif "." in cell and not points:
            points = cell.count(".") == 1 and not _DOUBTFUL.fullmatch(cell)
    if points or not commas:
        return "."
    return "," if delimiter == ";" else ""


def parse_number(cell: str, mark: str = ".") -> float | Fraction:
    """Return a float if its shortest form equals the typed number, or else the exact fraction."""
    text = cell if mark == "." and _PLAIN.fullmatch(cell) else _respell(cell, mark)
    if len(text) <= 15 and "e" not in text and "E" not in text and "/" not in text:
        return float(text)
    if len(text) > _MAX_CHARS:
        raise NumberError(f"{quoted(cell)} has more than {_MAX_CHARS} digits.")
    if ratio := _RATIO.fullmatch(text):
        if len(text) > _MAX_EXPONENT:
            raise NumberError(f"{quoted(cell)} has more than {_MAX_EXPONENT} digits.")
        return Fraction(int(ratio[1]), int(ratio[2]))
    exact = Decimal(text)
    if exact.adjusted() > _MAX_EXPONENT and exact:
        raise NumberError(f"{quoted(cell)} is past 1e{_MAX_EXPONENT}. Use larger units.")
    number = float(exact)
    return number if Decimal(repr(number)) == exact else Fraction(exact)


def exact_number(cell: str, mark: str = ".") -> Fraction:
    number = parse_number(cell, mark)
    return number if isinstance(number, Fraction) else Fraction(repr(number))


def _respell(cell: str, mark: str) -> str:
    text = cell.replace("−", "-").replace("–", "-")
    if looks_missing(cell):
        what = quoted(cell) if cell else "a blank"
        raise NumberError(f"{what} is not a finite number. Give a number in its place.")
    if not mark and "," in text:
        raise NumberError(
            f"the comma in {quoted(cell)} could mark decimals or thousands. "
            "Write the numbers with a decimal point and without thousands separators."
        )
    other = "." if mark == "," else ","
    grouped = rf"[-+]?[1-9]\d{{0,2}}([{other} '’]\d{{3}})+(?!\d)"
    if found := re.match(grouped, text):
        text = re.sub(r"[^-+\d]", "", found[0]) + text[found.end() :]
    if mark == "," and "." not in text:
        text = text.replace(",", ".")
    if not (_PLAIN.fullmatch(text) or _RATIO.fullmatch(text)):
        raise NumberError(f"{quoted(cell)} is not a number. Write one like 17.5, without a unit.")
    return text


def collect(numbers: Sequence[float | Fraction], rows: int, shape: tuple[int, ...]) -> Numbers:
    exact = {at: number for at, number in enumerate(numbers) if isinstance(number, Fraction)}
    return Numbers(np.array(numbers, np.float64).reshape(rows, len(numbers) // rows), shape, exact)
