"""Reads `--weights`: a doubly stochastic matrix, or for a user's protocol a row-stochastic one."""

from collections.abc import Sequence
from decimal import Decimal

from ..errors import InputError
from ..errors.wording import listed, quoted
from ..topology.names import natural_order
from ..topology.rounding import MAX_DECIMALS, Cells, problem_of, repaired, with_whole_rows
from ..topology.weights import MAX_DENOMINATOR, Matrix
from .catalog import read_matrix
from .graphs.matrices import Entries
from .text.files import File
from .text.numbers import NumberError, exact_number


def read_weights(
    file: File, names: Sequence[str] | None, *, rows_only: bool = False
) -> tuple[list[str], Matrix]:
    """Return the node names and the weights. Unnamed rows are taken to be in node order."""
    entries = read_matrix(file)
    labels = entries.labels()
    if names is None:
        names = natural_order(labels)
    if entries.size != len(names):
        raise file.error(f"the matrix has {entries.size} rows, but there are {len(names)} nodes.")
    index = {name: i for i, name in enumerate(names)}
    if entries.names and (strange := [name for name in labels if name not in index]):
        raise file.error(f"the graph has no node {listed(strange)}. Use the graph's names.")
    place = [index[name] for name in labels] if entries.names else range(len(names))
    try:
        cells = {
            (place[i], place[j]): exact_number(text, entries.mark)
            for (i, j), text in entries.cells.items()
        }
    except NumberError as error:
        raise file.error(str(error)) from None
    if entries.is_half:
        cells |= {(j, i): weight for (i, j), weight in cells.items()}

    if problem_of(cells, names) or _is_too_long(cells):
        given, decimals = cells, _decimals(entries)
        cells = repaired(given, names, decimals) if given else None
        problem = problem_of(given, names, rows_only=rows_only)
        if cells is None and rows_only:
            is_exact = not (problem or _is_too_long(given))
            cells = given if is_exact else with_whole_rows(given, names, decimals)
        if cells is None:
            problem = problem or "its fractions are too long"
            raise InputError(
                f"{file.path} is not row-stochastic: {problem}. Make each row add up to 1."
                if rows_only
                else f"{file.path} breaks Assumption 1: {problem}. The matrix must be doubly "
                "stochastic with a positive diagonal; 1/3 may be written so."
            )
        if cells != given:
            file.notice("rounded decimals read as the nearby exact weights that add up to 1.")
    (i, j), first = min(cells.items())
    file.account(f"the first weight is {first}, from node {quoted(names[i])} to {quoted(names[j])}")
    return list(names), Matrix(len(names), {(i, j): a for (i, j), a in cells.items() if i != j})


def _is_too_long(cells: Cells) -> bool:
    return max(weight.denominator for weight in cells.values()) > MAX_DENOMINATOR


def _decimals(entries: Entries) -> int:
    """Estimate how many decimals the file was saved with, from the digits of its entries."""
    texts = {text.replace(",", ".") for text in entries.cells.values() if "/" not in text}
    numbers = [Decimal(text).normalize() for text in texts if text.replace(".", "")[:1].isdigit()]
    digits = max((len(number.as_tuple().digits) for number in numbers), default=0)
    decimals = max((-int(number.as_tuple().exponent) for number in numbers), default=0)
    return min(digits if digits >= 3 else decimals, decimals, MAX_DECIMALS)
