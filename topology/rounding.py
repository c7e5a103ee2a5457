"""Recovers a stochastic matrix exactly from its rounded decimals."""

import math
from collections.abc import Sequence
from fractions import Fraction

from .weights import MAX_DENOMINATOR

Cells = dict[tuple[int, int], Fraction]

# Fewer decimals than this are taken at their word: 0.3 is not a third.
_MIN_ROUNDED_DECIMALS = 2
# Without a simple fraction to go by, it takes this many decimals to blame a wrong sum on rounding.
_MIN_ADJUSTED_DECIMALS = 4
# Digits past these are a float's noise.
MAX_DECIMALS = 15


def problem_of(cells: Cells, names: Sequence[str], *, rows_only: bool = False) -> str | None:
    """Why the matrix breaks Assumption 1, or with `rows_only` why it is not row-stochastic."""
    for (i, _), weight in cells.items():
        if weight < 0:
            return f"row {i + 1} (node {names[i]}) has the negative weight {float(weight):g}"
    for axis, sums in zip(("row",) if rows_only else ("row", "column"), _sums(cells, len(names))):
        for i, total in enumerate(sums):
            if total != 1:
                return f"{axis} {i + 1} (node {names[i]}) adds up to {float(total):.12g}, not 1"
    for i, name in enumerate(() if rows_only else names):
        if not cells.get((i, i)):
            return f"row {i + 1} (node {name}) has a zero on the diagonal"
    return None


def _sums(cells: Cells, n: int) -> tuple[list[Fraction], list[Fraction]]:
    rows, columns = [Fraction()] * n, [Fraction()] * n
    for (i, j), weight in cells.items():
        rows[i] += weight
        columns[j] += weight
    return rows, columns


def repaired(cells: Cells, names: Sequence[str], decimals: int) -> Cells | None:
    """Recover a matrix that meets Assumption 1, or None if rounding does not explain the fault."""
    enough = (decimals >= _MIN_ROUNDED_DECIMALS) + (decimals >= _MIN_ADJUSTED_DECIMALS)
    for repair in (_simplest, _adjusted)[:enough]:
        # A float's last digits may be off by more than a rounding, and some tools cut, not round.
        for slack in (Fraction(1, 2), 1, 4) if decimals > 6 else (Fraction(1, 2), 1):
            fixed = repair(cells, len(names), Fraction(slack, 10**decimals))
            if fixed and not problem_of(fixed, names):
                fixed = {at: weight for at, weight in fixed.items() if weight}
                if max(weight.denominator for weight in fixed.values()) <= MAX_DENOMINATOR:
                    return fixed
    return None


def with_whole_rows(cells: Cells, names: Sequence[str], decimals: int) -> Cells | None:
    """Recover a row-stochastic matrix, or None if rounding does not explain the fault."""
    if decimals < _MIN_ROUNDED_DECIMALS or min(cells.values(), default=-1) < 0:
        return None
    slack, grid = Fraction(4 if decimals > 6 else 1, 10**decimals), 10**MAX_DECIMALS
    rows: list[Cells] = [{} for _ in names]
    for at, weight in cells.items():
        rows[at[0]][at] = weight
    fixed: Cells = {}
    for row in rows:
        simple = {at: _between(max(a - slack, a / 2), a + slack) for at, a in row.items()}
        if sum(simple.values()) != 1 or any(a.denominator**2 * slack > 1 for a in simple.values()):
            simple = {at: Fraction(round(a * grid), grid) for at, a in row.items()}
            excess = sum(simple.values()) - 1
            if abs(excess) > (slack * len(row) if decimals >= _MIN_ADJUSTED_DECIMALS else 0):
                return None
            simple[max(simple, key=simple.__getitem__)] -= excess
        fixed |= {at: weight for at, weight in simple.items() if weight}
    return fixed


def _simplest(cells: Cells, n: int, slack: Fraction) -> Cells | None:
    """Give each link the simplest fraction that rounds to its weight, and the diagonal the rest."""
    simple = {a: _between(max(a - slack, a / 2), a + slack) for a in set(cells.values()) if a > 0}
    links = {(i, j): simple.get(a, a) for (i, j), a in cells.items() if i != j}
    # Any decimal is near some fraction. Only a short one is evidence.
    if any(a.denominator**2 * slack > 1 for a in links.values()):
        return None
    return _with_diagonal(links, cells, n, slack)


def _adjusted(cells: Cells, n: int, slack: Fraction) -> Cells | None:
    """Keep the decimals, but shift each row's and column's rounding error onto the diagonal."""
    grid = 10**MAX_DECIMALS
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
