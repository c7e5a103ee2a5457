"""`--weights FILE`: a doubly stochastic matrix, recovered exactly even from rounded decimals."""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction

from ..errors import InputError
from ..errors.wording import listed, quoted
from ..topology.names import natural_order
from ..topology.weights import MAX_DENOMINATOR, Matrix
from .graphs import read_matrix
from .matrices import Entries
from .numbers import NumberError, exact_number
from .text import File

Cells = dict[tuple[int, int], Fraction]

# Fewer decimals than this are taken at their word: 0.3 is not a third.
_MIN_ROUNDED_DECIMALS = 2
# Without a simple fraction to go by, it takes this many to believe that a sum is off by rounding.
_MIN_ADJUSTED_DECIMALS = 4
# Digits past these are a float's noise.
_MAX_DECIMALS = 15


def read_weights(file: File, names: Sequence[str] | None) -> tuple[list[str], Matrix]:
    """Rows are in node order, unless the file names them. Without `names`, the file sets them."""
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

    problem = _problem(cells, names)
    if problem or max(weight.denominator for weight in cells.values()) > MAX_DENOMINATOR:
        decimals = _decimals(entries)
        repairs = (_simplest, _adjusted) if decimals >= _MIN_ADJUSTED_DECIMALS else (_simplest,)
        cells = (
            _repair(cells, names, decimals, repairs) if decimals >= _MIN_ROUNDED_DECIMALS else None
        )
        if cells is None:
            raise InputError(
                f"{file.path} breaks Assumption 1: {problem or 'its fractions are too long'}. The "
                "matrix must be doubly stochastic with a positive diagonal; 1/3 may be written so."
            )
        file.notice("rounded decimals read as the nearby exact weights that add up to 1.")
    (i, j), first = min(cells.items())
    file.account(f"the first weight is {first}, from node {quoted(names[i])} to {quoted(names[j])}")
    return list(names), Matrix(len(names), {(i, j): a for (i, j), a in cells.items() if i != j})


def _problem(cells: Cells, names: Sequence[str]) -> str | None:
    for (i, _), weight in cells.items():
        if weight < 0:
            return f"row {i + 1} (node {names[i]}) has the negative weight {float(weight):g}"
    for axis, sums in zip(("row", "column"), _sums(cells, len(names))):
        for i, total in enumerate(sums):
            if total != 1:
                return f"{axis} {i + 1} (node {names[i]}) adds up to {float(total):.12g}, not 1"
    for i, name in enumerate(names):
        if not cells.get((i, i)):
            return f"row {i + 1} (node {name}) has a zero on the diagonal"
    return None


def _sums(cells: Cells, n: int) -> tuple[list[Fraction], list[Fraction]]:
    rows, columns = [Fraction()] * n, [Fraction()] * n
    for (i, j), weight in cells.items():
        rows[i] += weight
        columns[j] += weight
    return rows, columns


def _decimals(entries: Entries) -> int:
    """How many decimals the file was saved with, taking its largest entries' word for it."""
    texts = {text.replace(",", ".") for text in entries.cells.values() if "/" not in text}
    numbers = [Decimal(text).normalize() for text in texts if text.replace(".", "")[:1].isdigit()]
    digits = max((len(number.as_tuple().digits) for number in numbers), default=0)
    decimals = max((-int(number.as_tuple().exponent) for number in numbers), default=0)
    return min(digits if digits >= 3 else decimals, decimals, _MAX_DECIMALS)


def _repair(
    cells: Cells,
    names: Sequence[str],
    decimals: int,
    repairs: Sequence[Callable[[Cells, int, Fraction], Cells | None]],
) -> Cells | None:
    for repair in repairs:
        # A float's last digits may be off by more than a rounding, and some tools cut, not round.
        for slack in (Fraction(1, 2), 1, 4) if decimals > 6 else (Fraction(1, 2), 1):
            fixed = repair(cells, len(names), Fraction(slack, 10**decimals))
            if fixed and not _problem(fixed, names):
                fixed = {at: weight for at, weight in fixed.items() if weight}
                if max(weight.denominator for weight in fixed.values()) <= MAX_DENOMINATOR:
                    return fixed
    return None


def _simplest(cells: Cells, n: int, slack: Fraction) -> Cells | None:
    """Each link's weight as the simplest fraction that rounds to it; the diagonal gets the rest."""
    simple = {a: _between(max(a - slack, a / 2), a + slack) for a in set(cells.values()) if a > 0}
    links = {(i, j): simple.get(a, a) for (i, j), a in cells.items() if i != j}
    # Any decimal is near some fraction. Only a short one is evidence.
    if any(a.denominator**2 * slack > 1 for a in links.values()):
        return None
    return _with_diagonal(links, cells, n, slack)


def _adjusted(cells: Cells, n: int, slack: Fraction) -> Cells | None:
    """The decimals as they are, with each row's and column's rounding error moved away."""
    grid = 10**_MAX_DECIMALS
    links = {(i, j): Fraction(round(a * grid), grid) for (i, j), a in cells.items() if i != j}
    rows, columns = _sums(links, n)
    excess = [row - column for row, column in zip(rows, columns)]
    near: list[list[int]] = [[] for _ in range(n)]
    for i, j in links:
        near[i].append(j)
        near[j].append(i)
    for sums in _sums(cells, n):
        if any(abs(total - 1) > slack * (len(set(near[i])) + 1) for i, total in enumerate(sums)):
            return None
    # Hand each node's excess of row over column to its parent in a spanning tree, leaves first.
    order, parent = [0], {0: 0}
    for node in order:
        for other in near[node]:
            if other not in parent:
                parent[other] = node
                order.append(other)
    for node in reversed(order[1:]):
        up, amount = parent[node], excess[node]
        if (node, up) in links:
            links[node, up] -= amount
        else:
            links[up, node] += amount
        excess[up] += amount
    return _with_diagonal(links, cells, n, slack * len(cells))


def _with_diagonal(links: Cells, cells: Cells, n: int, slack: Fraction) -> Cells | None:
    diagonal = {(i, i): 1 - total for i, total in enumerate(_sums(links, n)[0])}
    close = all(at in cells and abs(a - cells[at]) <= slack for at, a in diagonal.items())
    return links | diagonal if close else None


def _between(low: Fraction, high: Fraction) -> Fraction:
    """The fraction with the smallest denominator in a positive interval."""
    if math.ceil(low) <= high:
        return Fraction(math.ceil(low))
    whole = math.floor(low)
    return whole + 1 / _between(1 / (high - whole), 1 / (low - whole))
