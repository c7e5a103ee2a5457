"""Edge lists. Every line is a link, a node, a title, a header, a count, a comment or an error."""

import re
from collections import Counter
from decimal import Decimal

from ..errors.wording import counted, quoted
from ..topology.graph import check_size
from .link_columns import Ends
from .links import NamedLinks
from .numbers import looks_numeric
from .table import TOTAL, Table, describe_columns, heading, is_spoilt

_STRENGTH = re.compile(r"weight|chance|prob(ability)?|freq(uency)?|count|strength|quality|prr")
_ZERO = re.compile(r"[-+]?(0+[.,]?0*|[.,]0+)([eE][-+]?\d+)?")
_WHOLE_FLOAT = re.compile(r"\d\.\d+e\+\d\d|\d+\.0+")
_WHOLE = re.compile(r"[0-9]{1,18}")


def take_counts(table: Table) -> list[str]:
    """Remove a leading `n`, `m`, `n m` or `n n m` that matches. Returns the nodes that n counts."""
    rows = table.rows
    taken = 2 if len(rows) > 2 and len(rows[0]) == len(rows[1]) == 1 < len(rows[2]) else 1
    cells, body = [cell for row in rows[:taken] for cell in row], rows[taken:]
    if not body or len(cells) > 3 or not all(map(_WHOLE.fullmatch, cells)):
        return []
    n, m = int(cells[0]), int(cells[-1])
    counts_links = m == len(body) or (2 * m == len(body) > 2 and len(cells) == 2)
    if (len(cells) > 1 and not counts_links) or (len(cells) == 3 and cells[0] != cells[1]):
        return []
    names = {cell for row in body for cell in row[:2]}
    numbers = [int(name) for name in names] if all(map(_WHOLE.fullmatch, names)) else []
    span = range(n) if "0" in names else range(1, n + 1)
    spans = bool(numbers) and n > 0 and max(numbers) == span[-1] and 2 * len(names) > n
    if not (n == len(names) or spans or (len(cells) == 1 and counts_links)):
        return []
    if taken == 1 and len(cells) == len(body[0]) == 2 and cells[0] in names and n != m:
        if any(set(row[:2]) == set(cells) for row in body) or m != len(body):
            return []  # as a link it would change nothing
        raise table.file.error(
            f"{quoted(' '.join(cells))} is a link, or a count of the nodes and links. For a count, "
            "remove it or put # before it; for a link, give --topology-format edges.",
            table.lines[0],
        )
    table.file.notice(f"line {table.lines[0]} taken for a count, since it matches.")
    table.skip(taken)
    check_size(n * spans)
    return list(map(str, span)) if spans else []


def refuse_strays(table: Table, ends: Ends) -> None:
    """Lines that would read as links, and are none."""
    file, (a, b, _) = table.file, ends
    if (
        len(table.rows) > 1
        and max(map(len, table.rows)) == 1
        and re.search(r"\w\W+\w", table.rows[-1][0])
    ):
        raise file.error(
            f"no line has two names, such as {quoted(table.rows[-1][0])}. As a separator, use a "
            "comma, a semicolon, a bar, a tab or spaces.",
            table.lines[-1],
        )
    if ends.header and _STRENGTH.fullmatch(heading("".join(ends.header[b : b + 1]))):
        raise file.error("its second column holds weights. A link needs two columns of names.")
    uses = Counter(table.column(a) + table.column(b))
    words = {name for name in uses if name and not looks_numeric(name)}
    if not words:
        return
    last = table.rows[-1]
    if len(table.rows) > 2 and TOTAL.fullmatch(last[0]) and uses[last[0]] <= 1:
        file.notice(f"line {table.lines.pop()} taken for a total.")
        table.rows.pop()
    are_numbered = len(uses) - len(words) > len(words)
    for one, other, line in zip(table.column(a), table.column(b), table.lines):
        if spoilt := next(filter(is_spoilt, (one, other)), None):
            raise file.error(
                f"{quoted(spoilt)} is a spreadsheet's error, not a name. Mend it.", line
            )
        if are_numbered and one in words and other in words and uses[one] == uses[other] == 1:
            raise file.error(
                f"{quoted(f'{one} {other}')} stands among numbered nodes. Remove the line or put # "
                "before it, or if it is a link, give --topology-format edges.",
                line,
            )


def read_edge_list(table: Table, ends: Ends, nodes: list[str]) -> NamedLinks:
    sender, receiver, header = ends
    strength = next(
        (i for i, name in enumerate(header or ()) if _STRENGTH.fullmatch(heading(name))), None
    )
    if not header and receiver == 1 and max(map(len, table.rows), default=0) == 3:
        strength = 2
    table.file.form = f"an edge list, with the ends in {describe_columns(header, sender, receiver)}"
    links, zeros, needed = NamedLinks(nodes=nodes), 0, max(sender, receiver) + 1
    for row, line in zip(table.rows, table.lines):
        if len(row) == 1 and table.delimiter == "\t" and not table.file.sheet:
            row = row[0].split()  # typed by hand below lines that have tabs
        if len(row) < needed:
            row = row + [""] * (needed - len(row))
        a, b = row[sender], row[receiver]
        if not a:
            raise table.file.error("a link's first end is blank. Fill it in or remove it.", line)
        if not b:
            nodes.append(a)
        elif strength is not None and strength < len(row) and _ZERO.fullmatch(row[strength]):
            nodes += a, b
            zeros += 1
        else:
            links.add(a, b)
    respell_whole_floats(links.senders, links.receivers, nodes)
    if zeros:
        table.file.notice(f"{counted(zeros, 'row')} with a weight of 0 read as no link.")
    return links


def respell_whole_floats(*columns: list[str]) -> None:
    """numpy saves node 3 as 3.000000000000000000e+00, and pandas as 3.0 in a column with a gap."""
    odd = {name for column in columns for name in column if not name.isdecimal()}
    if odd and all(map(_WHOLE_FLOAT.fullmatch, odd)):
        plain = {name: f"{Decimal(name).normalize():f}" for name in odd}
        for column in columns:
            column[:] = [plain.get(name, name) for name in column]
