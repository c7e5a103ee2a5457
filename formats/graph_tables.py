"""A plain table as a graph: by its evidence an edge list, a matrix or an adjacency list."""

import re

from .edge_lists import read_edge_list, refuse_strays, take_counts
from .link_columns import (
    Ends,
    ends_by_evidence,
    has_arrows,
    named_ends,
    settle_first_row,
    take_words_above_numbers,
)
from .links import NamedLinks
from .matrices import Entries, text_matrix
from .numbers import exact_number, looks_missing, looks_numeric
from .table import Table, read_table
from .text import File


def read_plain_table(file: File) -> NamedLinks:
    table = read_table(file)
    ends, nodes = named_ends(table), []
    if ends is None:
        if (entries := text_matrix(table)) and (entries.names or _is_adjacency(entries)):
            if not entries.names:
                file.notice("a square table. For an edge list, give --topology-format edges.")
            return entries.links()
        if entries:
            file.notice("a square table. For a matrix, give --topology-format matrix.")
        elif _lists_neighbours(table.rows):
            return read_adjacency_list(file)
        nodes = take_counts(table)
        if not entries:
            _refuse_lookalikes(table)
        ends = settle_first_row(table, ends_by_evidence(table))
    elif table.rows:
        ends = settle_first_row(table, ends)
    if table.rows:
        refuse_strays(table, ends)
    return read_edge_list(table, ends, nodes)


def read_edges(file: File) -> NamedLinks:
    """The user has said that it is an edge list, so only a plain header is not a link."""
    table = read_table(file)
    if (ends := named_ends(table)) is None:
        ends = Ends(0, 2 if has_arrows(table.rows) else 1, None)
        take_words_above_numbers(table, ends)
    return read_edge_list(table, ends, [])


def konect_kind(file: File) -> str:
    found = re.match(r"\s*% ?(sym|asym|bip)\b", file.text)
    return found[1] if found else ""


def read_konect(file: File) -> NamedLinks:
    links = read_edges(file)
    file.form = "a KONECT edge list"
    return tell_sides_apart(file, links)


def tell_sides_apart(file: File, links: NamedLinks) -> NamedLinks:
    """In KONECT's two-sided networks, each side counts its nodes from 1."""
    if konect_kind(file) == "bip":
        file.notice("a bipartite network, so the nodes of its sides are named a1, a2… and b1, b2…")
        links.senders = [f"a{name}" for name in links.senders]
        links.receivers = [f"b{name}" for name in links.receivers]
        links.nodes = ()
    return links


def is_adjacency_list(file: File) -> bool:
    lines = file.head.split("\n")
    has_colons = all(re.match(r"[^:,;\t{]+:(\s|$|\[)", line) for line in lines)
    by_networkx = re.search(r"(?m)^# GMT ", file.text[:2000]) and "{" not in file.head
    return has_colons or bool(by_networkx) or file.suffix in (".adjlist", ".adj")


def read_adjacency_list(file: File) -> NamedLinks:
    """A node and its neighbours on each line, perhaps with a colon after the node."""
    file.form, nodes = "an adjacency list", []
    links, rows = NamedLinks(nodes=nodes), read_table(file).rows
    if all(":" in line for _, line in file.lines()):
        pairs = (line.partition(": " if ": " in line else ":") for _, line in file.lines())
        rows = [[node.strip(), *_neighbours(rest.strip(" \t[]"))] for node, _, rest in pairs]
    for node, *near in rows:
        nodes.append(node)
        for other in filter(None, near):
            links.add(node, other)
    return links


def _neighbours(text: str) -> list[str]:
    return [cell.strip(" '\"") for cell in (text.split(",") if "," in text else text.split())]


def _lists_neighbours(rows: list[list[str]]) -> bool:
    """Each node heads one line, and the lines are ragged or name each other."""
    widths = set(map(len, rows))
    if max(widths) < 3 or len({row[0] for row in rows}) < len(rows):
        return False
    near = {row[0]: set(row[1:]) for row in rows}
    if any(len(near[row[0]] - {row[0]}) < len(row) - 1 for row in rows):
        return False
    if all(node in near.get(other, ()) for node in near for other in near[node]):
        return True
    return len(widths) > 2 and all(others <= near.keys() for others in near.values())


def _is_adjacency(entries: Entries) -> bool:
    """Whether a square table of numbers looks more like a matrix than like a few links."""
    cells = entries.cells
    hollow = not any(i == j for i, j in cells)
    binary = all(exact_number(cell, entries.mark) == 1 for cell in set(cells.values()))
    fractional = any(
        exact_number(cell, entries.mark) % 1 for (_, j), cell in cells.items() if j < 2
    )
    if entries.size <= 2:
        return hollow or fractional
    symmetric = all(cells.get((j, i)) == cell for (i, j), cell in cells.items())
    return hollow or binary or fractional or (symmetric and entries.size > 3) or entries.size > 8


def _refuse_lookalikes(table: Table) -> None:
    """Tables whose first two columns are not their links, though they would read as such."""
    rows, widths, what = table.rows, set(map(len, table.rows)), None
    if has_arrows(rows):
        return
    names = {row[0] for row in rows} if max(widths) > 2 else set()
    further = {cell for row in rows for cell in row[2:]}
    entry = "".join(rows[-1][1:2])
    matrix_like = looks_numeric(entry) or looks_missing(entry) or entry.lower() in ("true", "false")
    is_binary = min(widths) > 3 and further <= {"0", "1"} >= {
        cell for row in rows for cell in row[:2]
    }
    if is_binary or (matrix_like and max(widths) >= 4 and abs(max(widths) - len(rows)) <= 1):
        what = "a matrix, but it is not square or its cells are not all numbers"
    elif rows[-1][0].count("(") > rows[-1][0].count(")"):
        what = "a list of pairs in brackets"
    elif any(cells[:2] == ["#", "GMT"] for cells in table.comments.values()):
        what = "networkx's multiline adjacency list"
    elif len(widths - {1}) > 1 and further <= names.union(row[1] for row in rows if row[1:]):
        what = "an adjacency list (for that, give --topology-format adjacency-list)"
    elif table.delimiter is None and any(not looks_numeric(cell) for cell in further & names):
        what = "a list whose names hold spaces"
    if what:
        raise table.file.error(
            f"this looks like {what}. Save a whole matrix, or one link a line with commas between "
            "the names. If it is such a list already, give --topology-format edges."
        )
