"""Reads Matrix Market files by NIST's specification, and keeps their numbers as typed.

scipy's reader is not used, because it stops at the first unknown character and so takes 0,5 for 0.
"""

import re
import sys
from collections.abc import Iterator
from functools import cache

from ...errors.wording import quoted
from ...topology.graph import MAX_LINKS, MAX_NODES
from ..text.files import File
from ..text.numbers import NumberError, exact_number, parse_number
from ..text.table import count_rows
from .matrices import Entries

_BANNER = re.compile(r"(?im)^[ \t]*%%? ?MatrixMarket\b(.*)")
_KINDS = re.compile(
    r"matrix (coordinate|array) (real|double|integer|pattern)( general| symmetric| skew-symmetric|)"
)
_SIZES = re.compile(r"(\d{1,18})\s+(\d{1,18})(?:\s+(\d{1,18}))?")


def is_matrix_market(file: File) -> bool:
    return bool(_BANNER.search(file.text[:10_000]))


def read_matrix_market(file: File) -> Entries:
    banner = _BANNER.search(file.text)
    if not (kinds := banner and _KINDS.fullmatch(" ".join(banner[1].lower().split()))):
        raise file.error(
            "not valid Matrix Market of real numbers, which begins with a line such as "
            "%%MatrixMarket matrix coordinate real general."
        )
    line, text = next(body := file.lines(), (1, ""))
    held = count_rows(file.text) - 1
    is_dense, symmetry = kinds[1] == "array", kinds[3].strip() or "general"
    if not (sizes := _SIZES.fullmatch(text)) or sizes[1] != sizes[2] or is_dense == bool(sizes[3]):
        raise file.error("its size line must give a square matrix.", line)
    n, gap = int(sizes[1]), {"general": None, "symmetric": 0, "skew-symmetric": 1}[symmetry]
    count = int(sizes[3] or (n * n if gap is None else n * (n + 1) // 2 - gap * n))
    if n > MAX_NODES or count != held or (count > 2 * MAX_LINKS and not is_dense):
        raise file.error(
            f"it declares {quoted(text)}, which is less or more than it holds ({held:,}), "
            f"or past the limit of {MAX_NODES:,} nodes. Correct the size line, or fetch it again.",
            line,
        )
    # An array goes down its columns, and a symmetric one holds only the lower triangle.
    places = ((i, j) for j in range(n) for i in range(0 if gap is None else j + gap, n))
    cells, shared = dict[tuple[int, int], str](), cache(int)  # equal numbers share one object
    for line, text in body:
        try:
            at, number = _entry(
                text.split(), places if is_dense else None, n, kinds[2] == "pattern"
            )
            if at in cells and kinds[2] != "pattern":  # repeated entries add up
                number = str(exact_number(cells[at]) + exact_number(number))
        except NumberError as error:
            raise file.error(f"not valid Matrix Market: {error}", line) from None
        cells[shared(at[0]), shared(at[1])] = sys.intern(number)
    for i, j in list(cells) if gap is not None else ():
        if (i == j and not gap) or (i, j) not in cells:
            continue
        number = cells[i, j]
        mirrored = str(-exact_number(number)) if gap else number
        other = cells.setdefault((j, i), mirrored) if gap else cells.pop((j, i), mirrored)
        if other != mirrored and exact_number(other) != exact_number(mirrored):
            raise file.error(
                f"it is {symmetry}, but its entries {i + 1} {j + 1} and {j + 1} {i + 1} differ."
            )
    file.form = "Matrix Market"
    zeros = {number for number in set(cells.values()) if not exact_number(number)}
    for at in [at for at, number in cells.items() if number in zeros]:
        del cells[at]
    return Entries(n, None, cells, first=1, is_half=gap == 0)


def _entry(
    words: list[str], places: Iterator[tuple[int, int]] | None, n: int, is_pattern: bool
) -> tuple[tuple[int, int], str]:
    if places:
        at, rest = next(places), words
    else:
        indices = [int(word) - 1 for word in words[:2] if word.isdecimal() and len(word) < 19]
        if len(indices) < 2 or min(indices) < 0 or max(indices) >= n:
            raise NumberError(f"an entry begins with a row and a column from 1 to {n:,}.")
        at, rest = (indices[0], indices[1]), ["1"] if is_pattern else words[2:]
    if len(rest) != 1:
        raise NumberError("an entry has one number.")
    # Fortran writes its exponents with a D. The format has no marks for thousands.
    number = rest[0].lower().replace("d", "e").replace(",", ".")
    parse_number(number)
    return at, number
