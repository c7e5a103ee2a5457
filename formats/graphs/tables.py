"""Reads a plain table as an edge list, a matrix or an adjacency list, whichever it resembles."""

import re
from itertools import chain

from ..text.files import Choice, File
from ..text.numbers import exact_number
from ..text.table import Table, read_table
from .edge_lists import (
    read_edge_list,
    refuse_strays,
    skip_worded_counts,
    strip_brackets,
    take_counts,
    take_node_section,
    take_roster,
)
from .link_columns import (
    Ends,
    ends_by_evidence,
    has_arrows,
    link_choices,
    named_ends,
    settle_first_row,
    take_plain_header,
)
from .links import NamedLinks
from .lookalikes import refuse_lookalikes, refuse_odd_matrix
from .matrices import Entries, refuse_odd_cell, text_matrix

_NODE_AND_COLON = re.compile(r"(?!.* -+> .*:)[^:,;\t{]+:(\s|$|\[)|\d+:[\d, ]+$")


def read_plain_table(file: File) -> NamedLinks:
    table = read_table(file)
    skip_worded_counts(table)
    strip_brackets(table)
    nodes = take_node_section(table)
    ends = named_ends(table)
    if ends is None:
        file.choices = lambda: chain(link_choices(table, None), _other_formats(table))
        if (entries := text_matrix(table)) and (entries.names or _is_adjacency(entries)):
            if not entries.names:
                file.notice("a square table. For an edge list, give --topology-format edges.")
            return entries.links(file)
        if entries:
            file.notice("a square table. For a matrix, give --topology-format matrix.")
        elif _lists_neighbours(table.rows):
            return read_adjacency_list(file)
        else:
            refuse_odd_cell(table)
        nodes += take_roster(table)
        if not entries:
            refuse_odd_matrix(table)
        nodes += take_counts(table)
        header = take_plain_header(table, Ends(0, 1, None))
        keep_wanted_links(table, header)
        file.choices = lambda: chain(link_choices(table, header), _other_formats(table))
        ends = ends_by_evidence(table, header)
        if not entries and ends[:2] in ((0, 1), (0, 2)):
            refuse_lookalikes(table)
    else:
        nodes += [] if ends.header else take_roster(table) + take_counts(table)
        keep_wanted_links(table, ends.header)
    if table.rows:
        ends = settle_first_row(table, ends)
        file.choices = lambda: _as_it_stands(ends)
        refuse_strays(table, ends)
    return read_edge_list(table, ends, nodes)


def _other_formats(table: Table) -> list[Choice]:
    is_ragged = len(set(map(len, table.rows))) > 1
    return [{"--topology-format": name} for name in ("edges", "adjacency-list")[: 1 + is_ragged]]


def _as_it_stands(ends: Ends) -> list[Choice]:
    columns = f"{ends.sender + 1},{ends.receiver + 1}"
    return [
        {"--topology-format": "edges"} | ({} if columns == "1,2" else {"--link-columns": columns})
    ]


def keep_wanted_links(table: Table, header: list[str] | None) -> None:
    for column, text in table.file.reading.link_where:
        table.keep_rows(header, column, text, "--link-where")


def read_edges(file: File) -> NamedLinks:
    """Read a file that is known to be an edge list, so every line below a header is a link."""
    table = read_table(file)
    ends = named = named_ends(table)
    if ends is None:
        ends = Ends(0, 2 if has_arrows(table.rows) else 1, None)
        ends = ends._replace(header=take_plain_header(table, ends))
    keep_wanted_links(table, ends.header)
    tell_sides_apart(table)
    return read_edge_list(table, ends, [], is_third_weight=named is None)


def konect_kind(file: File) -> str:
    found = re.match(r"\s*% ?(sym|asym|bip)\b", file.text)
    return found[1] if found else ""


def read_konect(file: File) -> NamedLinks:
    links = read_edges(file)
    file.form = "a KONECT edge list"
    return links


def tell_sides_apart(table: Table) -> None:
    """Prefix the names in a bipartite KONECT network, where each side counts its nodes from 1."""
    if konect_kind(table.file) == "bip":
        table.file.notice(
            "a bipartite network, so the nodes of its sides are named a1, a2… and b1, b2…"
        )
        for row in table.rows:
            row[:2] = [side + name for side, name in zip("ab", row)]


def is_adjacency_list(file: File) -> bool:
    has_colons = all(map(_NODE_AND_COLON.match, file.head.split("\n")))
    by_networkx = re.search(r"(?m)^# GMT ", file.text[:2000]) and "{" not in file.head
    return has_colons or bool(by_networkx) or file.suffix == ".adjlist"


def read_adjacency_list(file: File) -> NamedLinks:
    """Read a node and its neighbours from each line, perhaps with a colon after the node."""
    file.form, nodes = "an adjacency list", []
    links, rows = NamedLinks(nodes=nodes), read_table(file).rows
    if all(":" in line for _, line in file.lines()):
        pairs = (line.partition(": " if ": " in line else ":") for _, line in file.lines())
        rows = [[node.strip(), *_neighbours(rest.strip(" \t[]"))] for node, _, rest in pairs]
    for node, *near in rows:
        if node.count("(") > node.count(")"):
            raise file.error("its names are in brackets and hold spaces. Save it as GraphML.")
        if not node:
            raise file.error("a line's first cell is blank. Begin each line with its node.")
        nodes.append(node)
        for other in filter(None, near):
            links.add(node, other)
    return links


def _neighbours(text: str) -> list[str]:
    return [
        cell.strip(" '\"") for cell in re.split("[,;]" if re.search("[,;]", text) else r"\s", text)
    ]


def _lists_neighbours(rows: list[list[str]]) -> bool:
    """Whether each node heads one line, and the lines are ragged or name each other."""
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
