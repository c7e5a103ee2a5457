"""Edge lists: a link a line, perhaps under a title and a header, perhaps with further columns."""

import re

from ..errors.wording import counted
from .links import NamedLinks
from .numbers import looks_numeric
from .table import Table, heading

_SUFFIX = "(node|vertex|)(id|name|)"
_SENDER = re.compile(
    rf"(source|src|from|sender|origin|start|tail|tx|parent){_SUFFIX}"
    r"|(node|vertex|end|endpoint|id|mote|host|site|person)(1|a|i|from)"
)
_RECEIVER = re.compile(
    rf"(target|dst|dest|destination|to|receiver|end|head|rx|sink|child){_SUFFIX}"
    r"|(node|vertex|end|endpoint|id|mote|host|site|person)(2|b|j|to)"
)
_STRENGTH = re.compile(r"weight|chance|prob(ability)?|freq(uency)?|count|strength|quality|prr")
_ZERO = re.compile(r"[-+]?(0+[.,]?0*|[.,]0+)([eE][-+]?\d+)?")
_HEADER_ROWS = 10


def endpoint_columns(table: Table) -> tuple[int, int, list[str]] | None:
    """Find a header that names the two ends, and remove it with the titles above it."""
    for at, row in enumerate(table.rows[:_HEADER_ROWS]):
        names = [heading(cell) for cell in row]
        senders = [i for i, name in enumerate(names) if _SENDER.fullmatch(name)]
        receivers = [i for i, name in enumerate(names) if _RECEIVER.fullmatch(name)]
        if "u" in names and "v" in names:
            senders, receivers = [names.index("u")], [names.index("v")]
        if not senders or not receivers:
            continue
        # `start` and `end` may be times, so a plainer name wins.
        sender = min(senders, key=lambda i: names[i] == "start")
        receiver = min(receivers, key=lambda i: names[i] == "end")
        # Nodes may really be called node1 and node2, or source and sink: then they appear again.
        if any(row[sender] in other or row[receiver] in other for other in table.rows[at + 1 :]):
            if row not in table.rows[at + 1 :]:
                return None
            _drop_repeated_headers(table, at)
        table.skip_titles(at)
        table.skip(1)
        return sender, receiver, names
    return None


def _drop_repeated_headers(table: Table, at: int) -> None:
    keep = [i for i, row in enumerate(table.rows) if i <= at or row != table.rows[at]]
    table.rows[:] = [table.rows[i] for i in keep]
    table.lines[:] = [table.lines[i] for i in keep]


def skip_words_above_numbers(table: Table) -> None:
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


def read_edge_list(table: Table) -> NamedLinks:
    if found := endpoint_columns(table):
        sender, receiver, header = found
        strength = next((i for i, name in enumerate(header) if _STRENGTH.fullmatch(name)), None)
    else:
        skip_words_above_numbers(table)
        sender, receiver = 0, 1
        strength = 2 if max(map(len, table.rows)) == 3 else None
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
    if zeros:
        table.file.notice(f"{counted(zeros, 'row')} with a weight of 0 read as no link.")
    return links
