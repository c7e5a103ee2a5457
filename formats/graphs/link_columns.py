"""Finds a table's header, and the two columns that hold the ends of its links."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import combinations, islice
from operator import eq
from typing import NamedTuple

import numpy as np

from ...errors.wording import quoted
from ...topology.graph import Graph
from ..text.columns import Column, heading
from ..text.files import Choice
from ..text.numbers import looks_missing, looks_numeric
from ..text.table import Table, describe_columns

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
# Two headings name the ends if they differ only by such a pair, as bus0 and bus1 do.
_ENDINGS = (("0", "1"), ("1", "2"), ("a", "b"), ("from", "to"))
_BEGINNINGS = (
    *(("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst")),
    *(("origin", "destination"), ("von", "nach"), ("start", "end")),
)
_NOUN = re.compile(
    r"(node|sensor|mote|host|agent|robot|station|device|neighbou?r|peer)s?(id|name|)"
)
_ARROWS = frozenset(("-", "--", "->", "-->", "<->", "=>", "→", "–", "—", "pp"))
HEADER_ROWS = 10
_MAX_COLUMNS = 12
# Ends share at least this fraction of their names, and this many shared names are no accident.
_CLEAR_OVERLAP, _TELLING_NAMES = 0.5, 10


class Ends(NamedTuple):
    sender: int
    receiver: int
    header: list[str] | None


def named_ends(table: Table, *, is_trace: bool = False) -> Ends | None:
    """Find the ends by --link-columns or by headings, and remove the header. None if neither."""
    wanted = table.file.reading.link_columns
    for at, row in enumerate(table.rows[:HEADER_ROWS]):
        names = [heading(cell) for cell in row]
        is_asked = any(heading(one) in names for one in wanted if not one.isdecimal())
        if is_trace and len(row) > 3 and "time" not in names:  # `start` and `end` are then times
            names = ["" if name in ("start", "end") else name for name in names]
        pair = _headed_pair(names, row, table)
        if is_asked or (pair and _is_header(table, at, pair)):
            shift = len(header := table.take_header(at)) - len(row)
            if wanted or not pair:
                return _wanted(table, header)
            return Ends(pair[0] + shift, pair[1] + shift, header)
    if not wanted:
        return None
    ends = _wanted(table, None)
    return ends._replace(header=take_plain_header(table, ends))


def _wanted(table: Table, header: list[str] | None) -> Ends:
    a, b = (
        table.find_column(header, one, "--link-columns") for one in table.file.reading.link_columns
    )
    if a == b:
        raise table.file.error("--link-columns names the same column twice. Give two.")
    return Ends(a, b, header)


def _headed_pair(names: list[str], row: list[str], table: Table) -> tuple[int, int] | None:
    # Ignore headings in a series, such as node1, node2, node3 or a to z, which label a matrix.
    names = ["" if re.sub("[12]$", "3", name) in set(names) - {name} else name for name in names]
    for one, other in _PAIRS:
        if one in names and other in names and sum(len(name) == 1 for name in names) <= 4:
            return names.index(one), names.index(other)
    if row == ["", "0", "1"] and len(table.rows) > 2:  # pandas writes this header by default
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
            if name and twin in names and not re.search("time|date|^start$", name):
                return i, names.index(twin)
    return None


def _is_header(table: Table, at: int, pair: tuple[int, int]) -> bool:
    """Whether the row is a header. If nodes are really called source and sink, they recur."""
    row = table.rows[at]
    ends = {row[i] for i in pair} - {"0", "1"}
    others = (other for other in table.rows if other != row)
    return "weight" in map(heading, row) or all(map(ends.isdisjoint, others))


def _take_words_above_numbered_nodes(table: Table, ends: Ends) -> list[str] | None:
    """If nodes are numbers, remove the rows of words at the top, and return any header there."""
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


def take_plain_header(table: Table, ends: Ends) -> list[str] | None:
    """Remove the titles, and remove and return a header known only by standing above numbers."""
    return _take_words_above_numbered_nodes(table, ends) or _take_word_above_numbers(table)


def _take_word_above_numbers(table: Table) -> list[str] | None:
    rows = table.rows
    at = next((i for i, row in enumerate(rows[:HEADER_ROWS]) if len(row) > 1), 0)
    first, below = rows[at], Table(table.file, rows[at + 1 :], [], None, {}).columns(None)
    if len(rows) < at + 3 or len(first) < len(rows[-1]) or any(map(looks_numeric, first)):
        return None
    is_word = (
        (one.is_numeric or one.is_stamped) if not looks_missing(cell) else one.counts_rows
        for cell, one in zip(first, below)
    )
    if not any(is_word) or any(
        cell in one.distinct for cell in first for one in below[:_MAX_COLUMNS]
    ):
        return None
    table.skip_titles(at + 1)
    return first


def has_arrows(rows: list[list[str]]) -> bool:
    return all(len(row) > 2 and row[1] in _ARROWS for row in rows)


def ends_by_evidence(table: Table, header: list[str] | None) -> Ends:
    """Choose the first two columns unless two others fit better. Raise Doubt if it is unclear."""
    if has_arrows(table.rows):
        return Ends(0, 2, header)
    columns = table.columns(header)[:_MAX_COLUMNS]
    if len(columns) < 3 or len(table.rows) < 3:
        return Ends(0, 1, header)
    first, second = columns[:2]
    # Links share their names between their ends, unless they make a star or have two sides.
    is_ruled_out = any(one.is_row_id or one.is_empty or _is_dated(one) for one in (first, second))
    titles = [heading(one.title or "") for one in columns]
    is_ruled_out |= first.is_unique and titles[0] in ("id", "nr", "no") and "parent" not in titles
    is_apart = is_ruled_out or not first.overlap(second)
    if is_apart and not is_ruled_out and _is_two_sided(first, second):
        return Ends(0, 1, header)
    rivals = [(a, b) for a, b in _pairs(columns) if a is not first and _are_ends(a, b)]
    rivals = [(a, b) for a, b in rivals if is_apart or _beats_first_two(a, b, first, second)]
    rivals = [(a, b) for a, b in rivals if a.is_worded] or rivals
    has_keyword = is_apart and any(one.is_keywords for one in (first, second))
    if len(rivals) == 1 and is_apart:
        (a, b), kinds = rivals[0], (one for _, some in _by_keyword(table, columns) for one in some)
        # Under some keyword, as in `noise 0 -105`, the same columns may hold no link.
        other, is_uniform = {a.at: b, b.at: a}, header or first.is_unique
        is_in_all_rows = all(
            can_be_end(one) and (is_uniform or len(one.cells) == 1 or one.overlap(other[one.at]))
            for one in kinds
            if one.at in other
        )
        is_clear = (has_keyword or is_ruled_out) and a.overlap(b) >= _CLEAR_OVERLAP
        # In `switch port switch port`, the first column has a partner too.
        partners = (one for one in columns[2:] if one not in (a, b) and _are_ends(first, one))
        is_alone = first.is_unique or not any(partners)
        if is_in_all_rows and is_alone and (a.is_worded or is_clear):
            return Ends(a.at, b.at, header)
    is_keyed = has_keyword and (_has_repeats(first, second) or _rivals_by_keyword(table, columns))
    is_scattered = is_apart and first.is_unique and not table.file.reading.drops_small_parts
    if rivals or is_ruled_out or is_keyed or (is_scattered and not _is_connected(first, second)):
        raise table.file.doubt(
            f"{describe_columns(header, 0, 1)} may not be the ends of its links, since one of "
            "them looks like a keyword, an id or a time."
            + " For contacts over time, use --trace."
            * (first.rises and not first.counts_rows)
        )
    return Ends(0, 1, header)


def link_choices(table: Table, header: list[str] | None) -> Iterator[Choice]:
    """Yield options for each pair of possible ends, likeliest first, some with --link-where."""
    parts = [({}, columns := table.columns(header)[:_MAX_COLUMNS])]
    parts += [({"--link-where": wish}, some) for wish, some in _by_keyword(table, columns, header)]
    found = [(wish, a, b) for wish, some in parts for a, b in _pairs(some)]
    for wish, a, b in sorted(found, key=lambda one: _unlikeliness(*one)):
        if not wish or _is_connected(a, b):
            yield wish | {"--link-columns": f"{a.flag},{b.flag}"}


def _unlikeliness(wish: Choice, a: Column, b: Column) -> tuple[bool, bool, bool, float]:
    """Return a key that sorts first the pairs of columns that are most like the ends of links."""
    mostly_repeats = 2 * len(set(zip(a.cells, b.cells))) < len(a.cells)
    is_signed = any(one.cells[-1].startswith(("-", "−")) for one in (a, b))  # as decibels are
    return is_signed, mostly_repeats or not _are_ends(a, b), bool(wish), -a.overlap(b)


def _is_dated(column: Column) -> bool:
    return column.is_stamped and not column.is_numeric  # a long number may also be a name


def can_be_end(column: Column) -> bool:
    return not (column.is_empty or column.is_measured or column.is_row_id or _is_dated(column))


def _has_repeats(a: Column, b: Column) -> bool:
    return len(set(zip(a.cells, b.cells))) < len(a.cells)


def _is_two_sided(a: Column, b: Column) -> bool:
    """Whether both columns have names of one style, and make a connected graph with no repeats."""
    styles = [{re.sub(r"\d+", "0", name) for name in islice(one.cells, 100)} for one in (a, b)]
    return styles[0] == styles[1] and not _has_repeats(a, b) and _is_connected(a, b)


def _pairs(columns: Sequence[Column]) -> Iterator[tuple[Column, Column]]:
    return combinations(filter(can_be_end, columns), 2)


def _has_loops(a: Column, b: Column) -> bool:
    return any(map(eq, a.cells, b.cells))


def _are_ends(a: Column, b: Column) -> bool:
    """Whether two columns look like ends, which share their names but differ in each row."""
    if not (share := a.overlap(b)) or _has_loops(a, b) or (a.is_constant and a.is_numeric):
        return False
    return a.is_worded or share >= _CLEAR_OVERLAP or _is_connected(a, b)


def _beats_first_two(a: Column, b: Column, first: Column, second: Column) -> bool:
    """Whether `a` and `b` are likelier ends than the first two, if `first` may be an id or time."""
    if not first.rises or len(b.distinct) < 3 or not _is_connected(a, b):
        return False
    lead = a.overlap(b) - first.overlap(second)
    if _has_loops(first, second) or not _is_connected(first, second):
        return lead > 0 or first.is_unique
    if len(a.distinct & b.distinct) >= _TELLING_NAMES:
        return lead > 0
    # A row id and any other column make a tree, so links with cycles are the likelier ones.
    has_cycles = (
        len({*map(frozenset, zip(a.cells, b.cells))}) == len(a.cells) > len(a.distinct | b.distinct)
    )
    return first.counts_rows and has_cycles


def _by_keyword(
    table: Table, columns: Sequence[Column], header: list[str] | None = None
) -> Iterator[tuple[str, list[Column]]]:
    """For each keyword in the first two columns, yield its `C=TEXT` and its rows' other columns."""
    for keys in (one for one in columns[:2] if one.is_keywords and not one.is_constant):
        for word in dict.fromkeys(keys.cells):
            rows = [row for row, cell in zip(table.rows, keys.cells) if cell == word]
            others = (Column(rows, one.at, header) for one in columns if one is not keys)
            yield f"{keys.flag}={word}", list(others)


def _rivals_by_keyword(table: Table, columns: Sequence[Column]) -> bool:
    return any(_are_ends(*pair) for _, some in _by_keyword(table, columns) for pair in _pairs(some))


def settle_first_row(table: Table, ends: Ends) -> Ends:
    """Decide whether a first row whose names occur nowhere else is a header or a separate link."""
    rows, (a, b, header) = table.rows, ends
    first, pair = rows[0], [rows[0][i] for i in (a, b) if i < len(rows[0])]
    if header or len(rows) < 3 or len(pair) < 2:
        return ends
    if any(map(looks_numeric, pair)):
        # pandas numbers the columns that have no names.
        is_numbering = first == [str(i) for i in range(len(first))]
        if is_numbering and not any(looks_numeric(cell) for row in rows[1:] for cell in row[:2]):
            table.skip_titles(1)
        return ends
    links = [row for row in rows[1:] if len(row) > max(a, b)]
    if not links or any(row[a] in pair or row[b] in pair for row in links):
        return ends
    degrees = Counter(
        name for link in {frozenset((row[a], row[b])) for row in links} for name in link
    )
    # A row of names without digits is a header if all the names below it have a digit.
    has_digits = [bool(re.search(r"\d", name)) for name in (*pair, *degrees)]
    is_title = len(first) != len(rows[1]) == len(rows[-1])
    stem = heading(pair[0])[:-1]
    are_twins = _twins([*map(heading, pair)]) and not any(stem in heading(n) for n in degrees)
    if is_title or are_twins or (not any(has_digits[:2]) and all(has_digits[2:])):
        table.skip_titles(1)
        return settle_first_row(table, ends) if is_title else ends._replace(header=first)
    has_other_pairs = any(degrees[row[a]] == degrees[row[b]] == 1 for row in links)
    shapes = {re.sub(r"\d+", "0", name) for name in degrees}
    are_alike = all(re.sub(r"\d+", "0", name) in shapes for name in pair)  # as n1 and n27 are
    if has_other_pairs or are_alike or table.file.reading.drops_small_parts:
        return ends
    as_link = {"--topology-format": "edges", "--link-columns": f"{a + 1},{b + 1}"}
    raise table.file.doubt(
        f"{quoted(pair[0])} and {quoted(pair[1])} occur nowhere else, so this is a header or a "
        "link by itself.",
        table.lines[0],
        [{"--link-columns": ",".join(pair)}, as_link],
    )


def _is_connected(senders: Column, receivers: Column) -> bool:
    index = {name: i for i, name in enumerate({*senders.cells, *receivers.cells})}
    a, b = (np.fromiter(map(index.get, one.cells), np.int64) for one in (senders, receivers))
    return not Graph.of(len(index), a, b).parts().any()
