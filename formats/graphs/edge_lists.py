"""Reads edge lists, and removes or refuses lines that are not links, such as counts and totals."""

import re
from collections import Counter
from decimal import Decimal
from itertools import chain

from ...errors.wording import counted, quoted
from ...topology.graph import check_size
from ..text.columns import heading
from ..text.numbers import looks_missing, looks_numeric
from ..text.table import TOTAL, Table, describe_columns, is_spoilt, leaving_out
from .link_columns import Ends, has_arrows
from .links import NamedLinks

_STRENGTH = re.compile(r"weight|chance|prob(ability)?|freq(uency)?|count|strength|quality|prr")
_ZERO = re.compile(r"[-+]?(0+[.,]?0*|[.,]0+)([eE][-+]?\d+)?")
_WHOLE_FLOAT = re.compile(r"\d\.\d+e\+\d\d|\d+\.0+")
_WHOLE = re.compile(r"[0-9]{1,18}")
_FRACTIONAL = re.compile(r"-?\d+[.,]\d*[1-9]0{0,20}")
_END_MARK = re.compile(r"(?i)end|eof|-1|\*+")
_SECTION = re.compile(r"(?i)\W*(?:(?P<nodes>nodes|vertices)|edges|links|arcs)\W*")
_BRACKETED = re.compile(r"\w*[(\[]([^()\[\]]+)[)\]][.,;]?")
_COUNT = re.compile(
    r"(?i)(nodes|vertices|edges|links) ?[:=]? ?\d+|[nm] ?[:=] ?\d+"
    r"|\(?\d+ (nodes|vertices|edges|rows?( affected)?)\)?"
)


def skip_worded_counts(table: Table) -> None:
    """Remove counts such as `Nodes: 4` above the links, and a database's `(3 rows)` below them."""
    for at in (0, 0, -1):
        row = table.rows[at]
        if len(table.rows) <= 2 or not _COUNT.fullmatch(" ".join(row)):
            continue
        if not row[0].isalpha() or sum(row[0] in other for other in table.rows) == 1:
            table.file.notice(f"line {table.lines.pop(at)} taken for a count.")
            del table.rows[at]


def strip_brackets(table: Table) -> None:
    """If every row is written like `(a, b)` or `edge(a, b).`, keep only what is inside."""
    if all(len(row) > 1 and _BRACKETED.fullmatch("\n".join(row)) for row in table.rows):
        for row in table.rows:
            inside = _BRACKETED.sub(r"\1", "\n".join(row))
            row[:] = [cell.strip("'\" ") for cell in inside.split("\n")]


def take_node_section(table: Table) -> list[str]:
    """Remove the nodes that are listed above the links, and return their names.

    They stand between titles such as `[nodes]` and `[edges]`, or between the two counts.
    """
    rows = table.rows
    lone = (at for at, row in enumerate(rows) if at and len(row) == 1 == len(rows[0]))
    title = _SECTION.fullmatch(rows[0][0])
    for at in lone:
        is_titled = title and title["nodes"] and _SECTION.fullmatch(rows[at][0])
        is_counted = (rows[0][0], rows[at][0]) == (str(at - 1), str(len(rows) - at - 1))
        if (is_titled or is_counted) and 2 < at < len(rows) - 1:
            names = [row[0] for row in rows[1:at]]
            table.file.notice(f"lines up to {table.lines[at]} taken for a list of the nodes.")
            table.skip(at + 1)
            return names
    if title and len(rows[0]) == 1 and not any(rows[0][0] in row for row in rows[1:]):
        table.skip_titles(len(rows) > 1)
    return []


def take_roster(table: Table) -> list[str]:
    """Remove a last line such as END. Remove and return a line that lists all the nodes."""
    rows = table.rows
    last = rows[-1][0]
    is_end = _END_MARK.fullmatch(last) or (last == "0" and len(rows[-1]) > 1)  # as in `0 0 0`
    is_marked = len(rows) > 2 and set(rows[-1]) == {last} and is_end
    if is_marked and not any(last in row[:2] for row in rows[:-1]):
        table.file.notice(f"line {table.lines.pop()} taken for an end mark.")
        rows.pop()
    for at, row in enumerate(rows[:2]):
        if len(rows) > at + 2 and len(set(row)) == len(row) > max(2, len(rows[-1])):
            names, body = set(row), rows[at + 1 :]
            is_even = all(len(link) == len(rows[-1]) for link in body)
            # In an adjacency list, no node heads two lines.
            is_roster = at or len(rows[-1]) > 2 or len({link[0] for link in rows}) < len(rows) > 3
            if is_even and is_roster and all(names.issuperset(link[:2]) for link in body):
                table.file.notice(f"line {table.lines.pop(at)} taken for a list of the nodes.")
                return rows.pop(at)[row[0].endswith(":") :]  # without a label such as `Nodes:`
    return []


def take_counts(table: Table) -> list[str]:
    """Remove a leading count `n`, `m`, `n m` or `n n m` that matches, and return its n nodes."""
    rows = table.rows
    taken = 2 if len(rows) > 2 and len(rows[0]) == len(rows[1]) == 1 < len(rows[2]) else 1
    cells, body = [cell for row in rows[:taken] for cell in row], rows[taken:]
    if not body or len(cells) > 3 or not all(map(_WHOLE.fullmatch, cells)):
        return []
    n, m = int(cells[0]), int(cells[-1])
    counts_links = m == len(body) or (2 * m == len(body) > 2 and len(cells) == 2)
    # If every row below has three or more cells, a first row of two is not a link.
    stands_out = taken == 1 and len(cells) == 2 < min(len(body), *map(len, body))
    if stands_out and not counts_links and max(map(len, body)) == min(map(len, body)):
        raise table.file.error(
            f"this looks like a count of {m:,} links, but {len(body):,} follow. "
            "Correct or remove it.",
            table.lines[0],
        )
    if (len(cells) > 1 and not counts_links) or (len(cells) == 3 and cells[0] != cells[1]):
        return []
    names = {cell for row in body for cell in row[:2]}
    numbers = [int(name) for name in names] if all(map(_WHOLE.fullmatch, names)) else []
    span = range(n) if "0" in names else range(1, n + 1)
    spans = bool(numbers) and n > 0 and max(numbers) in span
    spans = spans and (stands_out or (max(numbers) == span[-1] and 2 * len(names) > n))
    if not (n == len(names) or spans or (len(cells) == 1 and counts_links)):
        return []
    if taken == 1 and len(cells) == len(body[0]) == 2 and cells[0] in names and n != m:
        if any(set(row[:2]) == set(cells) for row in body) or m != len(body):
            return []  # keep the row as a link, since it repeats one or miscounts the links
        raise table.file.error(
            f"{quoted(' '.join(cells))} is a link, or a count of the nodes and links. For a count, "
            "remove it or put # before it.",
            table.lines[0],
        )
    table.file.notice(f"line {table.lines[0]} taken for a count, since it matches.")
    table.skip(taken)
    check_size(n * spans)
    return list(map(str, span)) if spans else []


def refuse_strays(table: Table, ends: Ends) -> None:
    """Refuse lines that would read as links but are not, and remove a last row of totals."""
    file, (a, b, _) = table.file, ends
    between = re.search(r"\w(\W+)\w", table.rows[-1][0])
    if len(table.rows) > max(map(len, table.rows)) == 1 and between:
        raise file.doubt(
            f"no line has two names, such as {quoted(table.rows[-1][0])}. As a separator, use a "
            "comma, a semicolon, a bar, a tab or spaces, or name yours with --separator.",
            table.lines[-1],
            [{"--separator": between[1]}] if len(between[1]) == 1 else [],
        )
    if ends.header and _STRENGTH.fullmatch(heading("".join(ends.header[b : b + 1]))):
        raise file.error("its second column holds weights. A link needs two columns of names.")
    firsts, seconds = table.column(a), table.column(b)
    _refuse_tables_of_nodes(table, set(firsts), seconds)
    uses = Counter(chain(firsts, seconds))

    def is_word(name: str) -> bool:
        return bool(name) and not looks_numeric(name)

    if not (words := sum(map(is_word, uses))):
        return
    last = table.rows[-1]
    if len(table.rows) > 2 and TOTAL.fullmatch(last[0]) and uses[last[0]] <= 1:
        file.notice(f"line {table.lines.pop()} taken for a total.")
        table.rows.pop()
    are_numbered = len(uses) > 2 * words
    for one, other, line in zip(firsts, seconds, table.lines):
        if spoilt := next(filter(is_spoilt, (one, other)), None):
            raise file.error(
                f"{quoted(spoilt)} is a spreadsheet's error, not a name. Mend it.", line
            )
        if not are_numbered:
            continue
        is_rare = uses[one] == uses[other] == 1 + (one == other)
        is_remark = is_word(one) and (is_word(other) and is_rare if other else words == 1)
        if is_remark or (is_word(other) and looks_missing(other)):
            raise file.error(
                f"{quoted(f'{one} {other}'.strip())} stands among numbered nodes. Remove the line "
                "or put # before it.",
                line,
            )


def _refuse_tables_of_nodes(table: Table, nodes: set[str], seconds: list[str]) -> None:
    """Refuse a table of nodes whose second column holds lists of neighbours or measurements."""
    if not len(nodes) == len(seconds) > 2:
        return
    lists = (re.split(r"[,; ]+", cell.strip("[]")) for cell in seconds if cell not in nodes)
    if any(len(names) > 1 and nodes.issuperset(names) for names in lists):
        what = "lists of neighbours. Write an adjacency list as `a: b, c`"
    elif 4 * sum(map(bool, map(_FRACTIONAL.fullmatch, set(seconds) - nodes))) > len(seconds):
        if any(map(_FRACTIONAL.fullmatch, nodes)):
            return
        what = "measurements. Give those to --values or --positions"
    else:
        return
    raise table.file.error(f"its second column seems to hold {what}.")


def read_edge_list(
    table: Table, ends: Ends, nodes: list[str], *, is_third_weight: bool = False
) -> NamedLinks:
    """A weight of 0 is no link. With `is_third_weight`, column 3 of 3 holds it, however headed."""
    sender, receiver, header = ends
    strength = next(
        (i for i, name in enumerate(header or ()) if _STRENGTH.fullmatch(heading(name))), None
    )
    width = max(map(len, table.rows), default=0)
    if (is_third_weight or not header) and receiver == 1 and width == 3:
        strength = 2
    weights = () if strength is None else (row[strength] for row in table.rows if row[strength:])
    if strength is not None and all(_ZERO.fullmatch(one) or one[:1] in "-−" for one in weights):
        strength = None  # no weight is above 0, as with gains in decibels, so 0 is a link too
    table.file.form = f"an edge list, with the ends in {describe_columns(header, sender, receiver)}"
    between = 1 if has_arrows(table.rows) else None
    table.file.form += leaving_out(header, width, sender, receiver, between)
    links, zeros, needed = NamedLinks(nodes=nodes), 0, max(sender, receiver) + 1
    for row, line in zip(table.rows, table.lines):
        if len(row) == 1 and table.delimiter == "\t" and not table.file.sheet:
            row = row[0].split()  # this line was typed with spaces in a file that has tabs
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
    """Turn names such as 3.0 or 3.000e+00, as pandas and numpy save them, back into 3."""
    odd = {name for column in columns for name in column if not name.isdecimal()}
    if odd and all(map(_WHOLE_FLOAT.fullmatch, odd)):
        plain = {name: f"{Decimal(name).normalize():f}" for name in odd}
        for column in columns:
            column[:] = [plain.get(name, name) for name in column]
