"""Refuses tables that would read as edge lists but look like another format, such as a matrix."""

from ..text.numbers import looks_missing, looks_numeric
from ..text.table import Table
from .link_columns import has_arrows


def refuse_lookalikes(table: Table) -> None:
    if what := _likeness(table):
        raise table.file.error(
            f"this looks like {what}. Save a whole matrix, or one link a line with commas between "
            "the names.",
            table.lines[-1],
        )


def _likeness(table: Table) -> str | None:
    rows = table.rows
    if has_arrows(rows):
        rows = [[row[0], *row[2:]] for row in rows]
        return "an adjacency list with arrows" if _is_ragged_with_names(rows) else None
    widths, firsts, last = set(map(len, rows)), {row[0] for row in rows}, rows[-1]
    if any(cells[:2] == ["#", "GMT"] for cells in table.comments.values()):
        return "networkx's multiline adjacency list"
    if sum(map(last[0].count, "([{")) > sum(map(last[0].count, ")]}")) and len(last) > 1:
        return "a list in brackets, or a table that needs --separator"
    if _is_metis(rows):
        return "METIS, but its counts or its lists of neighbours do not match"
    if widths <= {1, 2} and _has_hubs(table):
        return "LGL, in which each `# node` has its neighbours below it"
    if len(rows) == 2 and min(widths) > 5 and all(map(str.isdecimal, rows[0] + last)):
        return "a list of links in two rows"
    if last[0] == "e" and any(map(str.isdecimal, firsts)):
        return "DIMACS without its line `p edge NODES LINKS`"
    if _is_ragged_with_names(rows) or (last[0].endswith(":") and last[0].count(":") == 1):
        return "an adjacency list"
    further = {cell for row in rows for cell in row[2:]}
    if table.delimiter is None and not all(map(looks_numeric, further & firsts)):
        return "a list whose names hold spaces" + ", or an adjacency list" * (len(widths) > 1)
    return None


def refuse_odd_matrix(table: Table) -> None:
    """Refuse what looks like a matrix but is malformed, or has unexplained short rows above it."""
    size = len(table.rows[-1])
    above, rows = table.rows[:-size], table.rows[-size:]
    if size > 3 and above and all(len(row) < size for row in above):
        is_full = all(len(row) == size and all(map(looks_numeric, row)) for row in rows)
        if is_full and not any(row[at].strip("0.") for at, row in enumerate(rows)):
            raise table.file.error(
                "a matrix seems to follow, and this is no part of it. Put # before it.",
                table.lines[0],
            )
    if _is_matrix(table.rows) and not _is_metis(table.rows):
        raise table.file.error(
            "this looks like a matrix, but it is not square, not all numbers, or named otherwise "
            "along its edges. Save a whole matrix, or one link a line.",
            table.lines[-1],
        )


def _has_hubs(table: Table) -> bool:
    hubs = [cells for cells in table.comments.values() if len(" ".join(cells).split()) == 2]
    is_bare = all(len(row) == 1 or "." in row[1] for row in table.rows)
    return is_bare and len(hubs) == len(table.comments) > 1 and 1 in table.comments


def _is_metis(rows: list[list[str]]) -> bool:
    """Whether the rows look like METIS: `n m`, and then lines of numbers of varying length."""
    (first, *rest), widths = rows, set(map(len, rows[1:]))
    if len(first) != 2 or len(widths) < 2 or not all(c.isdecimal() for r in rows for c in r):
        return False
    n, m = map(float, first)
    if any(float(cell) > n for row in rest for cell in row):
        return False
    is_cut_short = len(rest) < n < m and (max(widths) > 3 or len(widths) > 2)
    return n == len(rest) or is_cut_short


def _is_matrix(rows: list[list[str]]) -> bool:
    widths, entry = set(map(len, rows)), "".join(rows[-1][1:2])
    if widths == {1}:  # the rows may be digits with no separator, such as 0110
        return len(rows) > 2 and all(len(c) == len(rows) and not c.strip("01") for (c,) in rows)
    has_corner = not rows[0][0] and len(rows) > 2
    body = [row[1:] for row in rows[1:]] if has_corner else rows
    if (min(widths) > 3 or has_corner) and all(cell in ("0", "1") for row in body for cell in row):
        return True
    is_entry = looks_numeric(entry) or looks_missing(entry) or entry.lower() in ("true", "false")
    return is_entry and max(widths) >= 4 and abs(max(widths) - len(rows)) <= 1


def _is_ragged_with_names(rows: list[list[str]]) -> bool:
    if len(set(map(len, rows)) - {1}) < 2:
        return False
    names = {cell.rstrip(",") for row in rows for cell in row[:2]}
    return all(cell.rstrip(",") in names for row in rows for cell in row[2:])
