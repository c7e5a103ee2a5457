"""Edge lists: a link a line, perhaps under a title and a header, perhaps with further columns."""

import re
from decimal import Decimal
from itertools import chain

from ..errors.wording import counted
from .links import NamedLinks
from .numbers import looks_missing, looks_numeric
from .table import Table, heading

_SUFFIX = "(node|vertex|)(id|name|)"
_SENDER = re.compile(
    rf"(source|src|from|sender|origin|start|tail|tx|parent){_SUFFIX}"
    r"|from(bus|host|site)|(node|vertex|end|endnodes|endpoint|id|mote|host|site|person)(1|a|i|from)"
)
_RECEIVER = re.compile(
    rf"(target|dst|dest|destination|to|receiver|end|head|rx|sink|child){_SUFFIX}"
    r"|to(bus|host|site)|(node|vertex|end|endnodes|endpoint|id|mote|host|site|person)(2|b|j|to)"
)
_STRENGTH = re.compile(r"weight|chance|prob(ability)?|freq(uency)?|count|strength|quality|prr")
_ZERO = re.compile(r"[-+]?(0+[.,]?0*|[.,]0+)([eE][-+]?\d+)?")
_WHOLE_FLOAT = re.compile(r"\d\.\d+e\+\d\d|\d+\.0+")
_PAIRS = (("u", "v"), ("i", "j"), ("v1", "v2"))
_ARROWS = frozenset(("-", "--", "->", "-->", "<->", "→", "pp"))
_HEADER_ROWS = 10


def endpoint_columns(table: Table) -> tuple[int, int, list[str]] | None:
    """Find a header that names the two ends, and remove it with the titles above it."""
    for at, row in enumerate(table.rows[:_HEADER_ROWS]):
        names = [heading(cell) for cell in row]
        senders = [i for i, name in enumerate(names) if _SENDER.fullmatch(name)]
        receivers = [i for i, name in enumerate(names) if _RECEIVER.fullmatch(name)]
        for one, other in _PAIRS:
            if one in names and other in names and len(names) <= 4 and "v3" not in names:
                senders, receivers = [names.index(one)], [names.index(other)]
        if row == ["", "0", "1"] != table.rows[-1] and len(table.rows) > 3:  # pandas' defaults
            senders, receivers = [1], [2]
        if not senders or not receivers:
            continue
        # `start` and `end` may be times, so a plainer name wins.
        sender = min(senders, key=lambda i: names[i] == "start")
        receiver = min(receivers, key=lambda i: names[i] == "end")
        # Nodes may really be called node1 and node2, or source and sink: then they appear again.
        ends = {row[sender], row[receiver]} - {"0", "1"}
        if any(not ends.isdisjoint(other) for other in table.rows[at + 1 :]):
            if row not in table.rows[at + 1 :]:
                return None
            _drop_repeated_headers(table, at)
        table.skip_titles(at)
        table.skip(1)
        if _has_row_names(table, len(names)):
            return sender + 1, receiver + 1, ["", *names]
        return sender, receiver, names
    return None


def _has_row_names(table: Table, width: int) -> bool:
    """R numbers its rows in a first column that has no heading."""
    numbered = enumerate(table.rows, 1)
    return all(len(row) == width + 1 and row[0] == str(number) for number, row in numbered)


def _drop_repeated_headers(table: Table, at: int) -> None:
    keep = [i for i, row in enumerate(table.rows) if i <= at or row != table.rows[at]]
    table.rows[:] = [table.rows[i] for i in keep]
    table.lines[:] = [table.lines[i] for i in keep]


def _skip_words_above_numbers(table: Table) -> None:
    """Where nodes are numbers, the rows of words at the top are titles and a header."""
    rows = table.rows
    words = 0
    while words < min(len(rows) - 1, _HEADER_ROWS) and not looks_numeric(rows[words][0]):
        words += 1
    body = rows[words:]
    if words and all(looks_numeric(cell) for row in body for cell in row[:2]):
        nodes = {cell for row in body for cell in row[:2]}
        width = len(body[0])
        # `hub 1` above `1 2` is a link.
        linked = (
            i
            for i, row in enumerate(rows[:words])
            if len(row) == width and row[1:2] and row[1] in nodes
        )
        table.skip_titles(next(linked, words))


def _has_arrows(rows: list[list[str]]) -> bool:
    return all(len(row) > 2 and row[1] in _ARROWS for row in rows)


def refuse_lookalikes(table: Table) -> None:
    """Tables whose first two columns are not their links, though they would read as such."""
    rows, widths, what = table.rows, set(map(len, table.rows)), None
    names = {row[0] for row in rows} if max(widths) > 2 else set()
    further = {cell for row in rows for cell in row[2:]}
    if _has_arrows(rows):
        return
    entry = "".join(rows[-1][1:2])
    matrix_like = looks_numeric(entry) or looks_missing(entry) or entry.lower() in ("true", "false")
    if matrix_like and max(widths) >= 4 and abs(max(widths) - len(rows)) <= 1:
        what = "a matrix, but its rows are not all numbers and of one length"
    elif rows[-1][0].count("(") > rows[-1][0].count(")"):
        what = "a list of pairs in brackets"
    elif any(cells[:2] == ["#", "GMT"] for cells in table.comments.values()) or (
        len(widths - {1}) > 1 and further <= names.union(row[1] for row in rows if row[1:])
    ):
        what = "an adjacency list, with several neighbours on a line"
    elif table.delimiter is None and any(not looks_numeric(cell) for cell in further & names):
        what = "a list whose names hold spaces"
    if what:
        raise table.file.error(
            f"this looks like {what}. Save a whole matrix, or one link a line with commas between "
            "the names. If it is such a list already, give --topology-format edges."
        )


def read_edge_list(table: Table, columns: tuple[int, int, list[str]] | None) -> NamedLinks:
    """`columns` is what `endpoint_columns` found."""
    if columns:
        sender, receiver, header = columns
        strength = next((i for i, name in enumerate(header) if _STRENGTH.fullmatch(name)), None)
    else:
        _skip_words_above_numbers(table)
        rows = table.rows
        arrows = _has_arrows(rows)
        sender, receiver = 0, 2 if arrows else 1
        strength = 2 if max(map(len, rows)) == 3 and not arrows else None
        if rows[0][1:] == [str(len(rows) - 1)] and rows[0][0] == str(
            len({c for r in rows[1:] for c in r[:2]})
        ):
            table.file.notice("its first line read as a link. If it holds counts, remove it.")
    lone: list[str] = []
    links, zeros, needed = NamedLinks(nodes=lone), 0, max(sender, receiver) + 1
    for row, line in zip(table.rows, table.lines):
        if len(row) == 1 and table.delimiter == "\t":
            row = row[0].split()  # typed by hand below lines that have tabs
        if len(row) < needed:
            row = row + [""] * (needed - len(row))
        a, b = row[sender], row[receiver]
        if not a:
            raise table.file.error("a link's first end is blank. Fill it in or remove it.", line)
        if not b:
            lone.append(a)
        elif strength is not None and strength < len(row) and _ZERO.fullmatch(row[strength]):
            lone += a, b
            zeros += 1
        else:
            links.add(a, b)
    if links.senders and all(
        map(_WHOLE_FLOAT.fullmatch, chain(links.senders, links.receivers, lone))
    ):
        # numpy saves node 3 as 3.000000000000000000e+00.
        for names in (links.senders, links.receivers, lone):
            names[:] = [f"{Decimal(name).normalize():f}" for name in names]
    if zeros:
        table.file.notice(f"{counted(zeros, 'row')} with a weight of 0 read as no link.")
    return links
