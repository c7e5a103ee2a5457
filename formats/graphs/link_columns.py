"""Which two columns of a table hold the ends of its links, and where its header is."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import combinations
from operator import eq
from typing import NamedTuple

import numpy as np

from ...errors.wording import quoted
from ...topology.graph import Graph
from ..text.numbers import looks_numeric
from ..text.table import Table, describe_columns, heading
from ..text.times import rises

_SUFFIX = "(node|vertex|bus|host|site|station|)(id|name|)"
_SENDER = re.compile(
    rf"(source|src|from|sender|origin|start|tail|tx|parent){_SUFFIX}"
    r"|(node|vertex|end|endnodes|endpoint|id|mote|host|site|person)(1|a|i|from)|fbus|initnode"
)
_RECEIVER = re.compile(
    rf"(target|dst|dest|destination|to|receiver|end|head|rx|sink|child){_SUFFIX}"
    r"|(node|vertex|end|endnodes|endpoint|id|mote|host|site|person)(2|b|j|to)|tbus|termnode"
)
_PAIRS = (("u", "v"), ("i", "j"), ("v1", "v2"))
# Two headings that differ only so, as bus0 and bus1 do, or from_stop and to_stop.
_ENDINGS = (("0", "1"), ("1", "2"), ("a", "b"), ("from", "to"))
_BEGINNINGS = (
    *(("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst")),
    *(("origin", "destination"), ("von", "nach")),
)
_LINK_ID = re.compile(r"(edge|link|line|branch)(id|no|)|index|id|")
_NOUN = re.compile(
    r"(node|sensor|mote|host|agent|robot|station|device|neighbou?r|peer)s?(id|name|)"
)
_ARROWS = frozenset(("-", "--", "->", "-->", "<->", "=>", "→", "–", "—", "pp"))
HEADER_ROWS = 10
_MAX_COLUMNS = 12


class Ends(NamedTuple):
    sender: int
    receiver: int
    header: list[str] | None


def named_ends(table: Table) -> Ends | None:
    """By --link-columns, or by a header that says so. The header and its titles are removed."""
    wanted = table.file.reading.link_columns
    for at, row in enumerate(table.rows[:HEADER_ROWS]):
        names = [heading(cell) for cell in row]
        is_asked = any(heading(one) in names for one in wanted if not one.isdecimal())
        pair = _headed_pair(names, row, table)
        if is_asked or (pair and _is_header(table, at, pair)):
            shift = len(header := table.take_header(at)) - len(row)
            if wanted or not pair:
                return _wanted(table, header)
            return Ends(pair[0] + shift, pair[1] + shift, header)
    if not wanted:
        return None
    ends = _wanted(table, None)
    return ends._replace(header=take_words_above_numbers(table, ends))


def _wanted(table: Table, header: list[str] | None) -> Ends:
    a, b = (
        table.find_column(header, one, "--link-columns") for one in table.file.reading.link_columns
    )
    if a == b:
        raise table.file.error("--link-columns names the same column twice. Give two.")
    return Ends(a, b, header)


def _headed_pair(names: list[str], row: list[str], table: Table) -> tuple[int, int] | None:
    # Above a matrix, names run on: node1, node2, node3, or the whole alphabet.
    names = ["" if re.sub("[12]$", "3", name) in set(names) - {name} else name for name in names]
    for one, other in _PAIRS:
        if one in names and other in names and sum(len(name) == 1 for name in names) <= 4:
            return names.index(one), names.index(other)
    if row == ["", "0", "1"] and len(table.rows) > 2:  # pandas' defaults
        return 1, 2
    senders = [i for i, name in enumerate(names) if _SENDER.fullmatch(name)]
    receivers = [i for i, name in enumerate(names) if _RECEIVER.fullmatch(name)]
    if senders and receivers:
        # `start` and `end` may be times, so a plainer name wins.
        sender = min(senders, key=lambda i: names[i] == "start")
        return sender, min(receivers, key=lambda i: names[i] == "end")
    if len(row) == 2 and all(map(_NOUN.fullmatch, names)):
        return 0, 1
    # Only in a row of words can bus0 and bus1 be told from the names of two nodes.
    twins = _twins(names) if len(row) > 2 and not any(map(looks_numeric, row)) else None
    is_link = twins == (0, 1) and heading(table.rows[-1][0]).startswith(names[0][:-1])
    return None if is_link else twins


def _twins(names: list[str]) -> tuple[int, int] | None:
    for i, name in enumerate(names[:_MAX_COLUMNS]):
        twins = [new + name.removeprefix(old) for old, new in _BEGINNINGS if name.startswith(old)]
        twins += [name.removesuffix(old) + new for old, new in _ENDINGS if name[2:].endswith(old)]
        for twin in twins:
            if name and twin in names:
                return i, names.index(twin)
    return None


def _is_header(table: Table, at: int, pair: tuple[int, int]) -> bool:
    """Nodes may really be called node1 and node2, or source and sink: then they appear again."""
    row = table.rows[at]
    ends = {row[i] for i in pair} - {"0", "1"}
    others = (other for other in table.rows if other != row)
    return "weight" in map(heading, row) or all(map(ends.isdisjoint, others))


def take_words_above_numbers(table: Table, ends: Ends) -> list[str] | None:
    """Where nodes are numbers, the rows of words at the top are titles and a header."""
    rows, (a, b, _) = table.rows, ends
    most = min(len(rows) - 1, HEADER_ROWS)
    words = next((i for i in range(most) if any(map(looks_numeric, rows[i][a : a + 1]))), most)
    if not words:
        return None
    nodes = {cell for row in rows[words:] for cell in (*row[a : a + 1], *row[b : b + 1])}
    if not (nodes and all(map(looks_numeric, nodes))):
        return None
    width = len(rows[words])
    # `hub 1` above `1 2` is a link.
    linked = (i for i, row in enumerate(rows[:words]) if len(row) == width > b and row[b] in nodes)
    count = next(linked, words)
    header = rows[count - 1] if count and len(rows[count - 1]) == width else None
    table.skip_titles(count)
    return header


def has_arrows(rows: list[list[str]]) -> bool:
    return all(len(row) > 2 and row[1] in _ARROWS for row in rows)


def ends_by_evidence(table: Table) -> Ends:
    """The first two columns, unless the table shows that the first is an id or a time."""
    if has_arrows(table.rows):
        return Ends(0, 2, None)
    ends = Ends(0, 1, take_words_above_numbers(table, Ends(0, 1, None)))
    width = min(len(table.rows[-1]), _MAX_COLUMNS)
    if width < 3 or len(table.rows) < 3:
        return ends
    columns = [table.column(at) for at in range(width)]
    first, second = set(columns[0]), set(columns[1])
    is_id, is_apart = len(first) == len(columns[0]), first.isdisjoint(second)
    is_rising, has_loops = rises(columns[0]), any(map(eq, columns[0], columns[1]))
    titles = [heading(cell) for cell in ends.header or ()]
    is_headed_id = is_id and titles and _LINK_ID.fullmatch(titles[0]) and "parent" not in titles
    if not (is_id or is_rising or is_apart):
        return ends
    is_split = not _is_connected(columns[0][1:], columns[1][1:]) if is_id or is_apart else False
    for a, b in combinations(range(1, width), 2):
        one, other = columns[a], columns[b]
        shared = set(one) & set(other)
        if not shared or any("." in cell and looks_numeric(cell) for cell in shared):
            continue
        are_words = not any(map(looks_numeric, shared))
        if is_id and is_apart and is_split and are_words:
            return Ends(a, b, ends.header)
        # The ends of links share most of their names, yet differ in every row.
        are_ends = 2 * len(shared) >= len({*one, *other}) and not any(map(eq, one, other))
        is_time = is_rising and len(shared) >= 10 and 2 * len(first & second) < len(first)
        is_label = is_headed_id or (is_id and is_rising and has_loops) or (is_apart and are_words)
        mends_split = is_split and (is_rising or (is_id and is_apart)) and len(set(other)) > 2
        if (are_ends and (is_time or is_label)) or (mends_split and _is_connected(one, other)):
            raise table.file.error(
                f"its links could be in {describe_columns(ends.header, 0, 1)}, or in "
                f"{describe_columns(ends.header, a, b)} after an id or a time. Say which with "
                f"--link-columns 1,2 or --link-columns {a + 1},{b + 1}, or use --trace."
            )
    return ends


def settle_first_row(table: Table, ends: Ends) -> Ends:
    """A first row whose names occur nowhere else is a header, or a link apart from the rest."""
    (first, *rest), (a, b, header) = table.rows, ends
    pair = [first[i] for i in (a, b) if i < len(first)]
    if header or len(rest) < 2 or len(pair) < 2:
        return ends
    if any(map(looks_numeric, pair)):
        # pandas numbers the columns that have no names.
        is_numbering = first == [str(i) for i in range(len(first))]
        if is_numbering and not any(looks_numeric(cell) for row in rest for cell in row[:2]):
            table.skip_titles(1)
        return ends
    links = [(row[a], row[b]) for row in rest if len(row) > max(a, b)]
    degrees = Counter(name for link in set(map(frozenset, links)) for name in link)
    if not links or not degrees.keys().isdisjoint(pair):
        return ends
    # Words above a column of numbers, or names without digits above names that all have one.
    above_numbers = any(
        not looks_numeric(cell) and all(map(looks_numeric, table.column(i)[1:]))
        for i, cell in enumerate(first[:_MAX_COLUMNS])
    )
    has_digits = [bool(re.search(r"\d", name)) for name in (*pair, *degrees)]
    is_title = len(first) != len(rest[0]) == len(rest[-1])
    stem = heading(pair[0])[:-1]
    are_twins = _twins([*map(heading, pair)]) and not any(stem in heading(n) for n in degrees)
    if above_numbers or is_title or are_twins or (not any(has_digits[:2]) and all(has_digits[2:])):
        table.skip_titles(1)
        return settle_first_row(table, ends) if is_title else ends._replace(header=first)
    has_other_pairs = any(degrees[one] == degrees[other] == 1 for one, other in links)
    shapes = {re.sub(r"\d+", "0", name) for name in degrees}
    are_alike = all(re.sub(r"\d+", "0", name) in shapes for name in pair)  # as n1 and n27 are
    if has_other_pairs or are_alike or table.file.reading.drops_small_parts:
        return ends
    raise table.file.error(
        f"{quoted(pair[0])} and {quoted(pair[1])} occur nowhere else, so this is a header or a "
        f"link by itself. For a header, give --link-columns {quoted(','.join(pair), 130)}; "
        "for a link, --topology-format edges.",
        table.lines[0],
    )


def _is_connected(senders: Sequence[str], receivers: Sequence[str]) -> bool:
    index = {name: i for i, name in enumerate({*senders, *receivers})}
    ends = np.array([[index[name] for name in column] for column in (senders, receivers)])
    return not Graph.of_pairs(len(index), ends.T).parts().any()
