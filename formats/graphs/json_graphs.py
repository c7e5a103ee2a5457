"""Reads graphs in node-link JSON, and schedule files, which list the links of each round."""

import re
import sys
from functools import lru_cache
from typing import Any, NamedTuple

from ...errors.wording import quoted
from ...topology.graph import check_size
from ...topology.names import clean_name
from ...topology.sequences import check_period
from ..text.files import File
from .links import NamedLinks


class _Link(NamedTuple):
    """An object with two ends. It takes a third of a dict's memory."""

    source: Any
    target: Any


def _ends(item: dict[str, Any]) -> _Link:
    return _Link(item.get("source", item.get("from")), item.get("target", item.get("to")))


def _compact(item: dict[str, Any]) -> Any:
    """Keep only the ends of a link, and share the text of equal names."""
    ends = _ends(item)
    if None in ends or not item.keys().isdisjoint(("id", "name", "edges", "links", "rounds")):
        return item
    return _Link(*(sys.intern(end) if type(end) is str else end for end in ends))


def is_json(file: File) -> bool:
    return file.suffix == ".json" or bool(re.match(r'\{\s*"|\[\s*[\[{]', file.head))


def read_json_graph(file: File) -> NamedLinks:
    data = file.json(object_hook=_compact, parse_int=lru_cache(2**20)(int))
    if isinstance(data, list):
        if len(data) > 2 and all(isinstance(row, list) and len(row) == len(data) for row in data):
            raise file.error(
                "this looks like a matrix. Save it as CSV, or list its links as pairs."
            )
        data = {"edges": data}
    key = next(
        (k for k in ("rounds", "edges", "links") if isinstance(data, dict) and k in data), ""
    )
    if not key or not isinstance(data[key], list):
        raise file.error('a JSON graph needs a list called "edges", "links" or "rounds".')
    if key == "rounds" and data.get("version", 1) != 1:
        raise file.error("this schedule file is from a later release. Upgrade qconsensus.")

    def name(item: Any) -> str:
        if isinstance(item, dict):
            item = item.get("id", item.get("name"))
        if isinstance(item, list):  # networkx writes a tuple as a list
            item = tuple(item)
        if item is None or isinstance(item, bool | dict | _Link):
            raise file.error("a node or a link's end has no id. Give each a number or a string.")
        is_whole = isinstance(item, float) and item.is_integer()
        return sys.intern(clean_name(int(item) if is_whole else item))

    listed = data.get("nodes", [])
    if type(listed) is int and listed >= 0:
        check_size(listed)
        listed = range(listed)
    if not isinstance(listed, list | range):
        raise file.error('"nodes" must be a count or a list of names.')
    firsts = (n._asdict() if isinstance(n, _Link) else n for n in listed[:1])
    unnamed = any(isinstance(n, dict) and not {"id", "name"} & n.keys() for n in firsts)
    nodes = [name(node) for node in (range(len(listed)) if unnamed else listed)]
    known = set(nodes)
    if len(known) < len(nodes):
        raise file.error('a name appears twice in "nodes". Keep one.')

    rounds = data[key] if key == "rounds" else [data[key]]
    check_period(len(rounds))
    if not rounds or not all(isinstance(pairs, list) for pairs in rounds):
        raise file.error('"rounds" must hold a list of links for each round, and at least one.')
    links = NamedLinks(
        nodes=nodes,
        period=len(rounds),
        directed=bool(data["directed"]) if "directed" in data else None,
    )
    when: list[int] = []
    ends: list[Any] = []
    for round_, pairs in enumerate(rounds):
        for pair in pairs:
            if isinstance(pair, dict):
                pair = _ends(pair)
            is_pair = isinstance(pair, list | _Link) and len(pair) >= 2
            if not is_pair or (key == "rounds" and len(pair) > 2):
                raise file.error(f"{quoted(str(pair))} is not a link. Write one as [a, b].")
            ends += pair[:2]
        when += [round_] * len(pairs) * (key == "rounds")
        pairs.clear()  # to free their memory
    names = [name(end) for end in ends]
    if strange := [end for end in names if end not in known] if "nodes" in data else []:
        # D3's files point at nodes by their place in the list.
        by_place = all(type(end) is int and 0 <= end < len(nodes) for end in ends)
        if not by_place or known.intersection(names):
            raise file.error(f'a link names node {quoted(strange[0])}, which is not in "nodes".')
        names = [nodes[end] for end in ends]
    links.senders, links.receivers = names[::2], names[1::2]
    file.form = "a schedule" if key == "rounds" else "node-link JSON"
    links.rounds = when if key == "rounds" else None
    return links
