"""Reads GML, which by Himsolt's specification is nested lists of keys and values.

networkx's reader is not used, because it refuses most of the Topology Zoo, and NaN as igraph writes
it. Only ids, labels, ends and direction matter here, so no other value is interpreted.
"""

import html
import re
from typing import NoReturn

from ...errors.wording import quoted
from ..text.files import File
from .links import NamedLinks, names_for

_TOKEN = re.compile(r'"[^"]*"|#.*|[\[\]]|[^\s\[\]"]+|"')
_INTEGER = re.compile(r"[-+]?\d{1,100}")
_ENTITY = re.compile(r"&#?\w{1,10};")
_MAX_DEPTH = 100

Item = dict[str, str]


def is_gml(file: File) -> bool:
    return file.suffix == ".gml" or bool(re.search(r'(?m)^(Creator ".*\s)?graph\s*\[', file.head))


def read_gml(file: File) -> NamedLinks:
    found = _items(file)
    if len(found["graph"]) != 1:
        raise file.error(f"it holds {len(found['graph'])} graphs, and one is needed.")
    file.form, is_directed = "GML", found["graph"][0].get("directed", "0") != "0"
    ids = [node.get("id", "") for node in found["node"]]
    if "" in ids or len(set(ids)) < len(ids):
        raise file.error("not valid GML: every node needs an id of its own.")
    names = dict(zip(ids, names_for(file, ids, [node.get("label", "") for node in found["node"]])))
    links = NamedLinks(nodes=names.values(), directed=is_directed)
    for edge in found["edge"]:
        ends = edge.get("source", ""), edge.get("target", "")
        if not names.keys() >= set(ends):
            raise file.error(f"not valid GML: the edge {quoted(' '.join(ends))} lacks a node.")
        links.add(names[ends[0]], names[ends[1]])
    return links


def _items(file: File) -> dict[str, list[Item]]:
    """Return the file's graphs, nodes and edges, each as a dict of the values other than lists."""
    found: dict[str, list[Item]] = {"graph": [], "node": [], "edge": []}
    path: list[tuple[str, Item]] = [("", {})]
    key = None

    def refuse(problem: str) -> NoReturn:
        raise file.error(f"not valid GML: {problem}.", file.text.count("\n", 0, token.start()) + 1)

    for token in _TOKEN.finditer(file.text):
        word = token[0]
        if word[0] == "#":
            continue
        if key is None and word == "]" and len(path) > 1:
            name, item = path.pop()
            if [above for above, _ in path[1:]] == ([] if name == "graph" else ["graph"]):
                found.get(name, []).append(item)
        elif key is None:
            if not (word[0].isalpha() or word[0] == "_"):
                refuse(f"{quoted(word)} is no key")
            key = word
        elif word == "[":
            if len(path) >= _MAX_DEPTH:
                refuse("it is nested too deeply")
            path.append((key, {}))
            key = None
        elif word in ("]", '"'):
            refuse(f"{quoted(key)} has no value")
        else:
            path[-1][1][key], key = _value(word), None
    if key or len(path) > 1:
        raise file.error("not valid GML: it ends inside a list. Is it cut short?")
    return found


def _value(word: str) -> str:
    if word[0] == '"':
        return _ENTITY.sub(lambda entity: html.unescape(entity[0]), word[1:-1].replace("\n", " "))
    return str(int(word)) if _INTEGER.fullmatch(word) else word
