"""GraphML, GML, node-link JSON and schedule files."""

import re
from collections.abc import Sequence
from typing import Any
from xml.parsers import expat

from ..errors.wording import quoted
from ..topology.graph import check_size
from ..topology.names import clean_name
from ..topology.sequences import check_period
from .links import NamedLinks
from .text import File

_MAX_XML_DEPTH = 100


def from_networkx(graphs: Sequence[Any]) -> NamedLinks:
    """One graph, or one for each round."""
    nodes = {node: clean_name(node) for graph in graphs for node in graph}
    links = NamedLinks(nodes=nodes.values(), directed=any(g.is_directed() for g in graphs))
    rounds: list[int] = []
    for round_, graph in enumerate(graphs):
        for a, b in (graph.to_directed(as_view=True) if links.directed else graph).edges():
            links.add(nodes[a], nodes[b])
            rounds.append(round_)
    if len(graphs) > 1:
        links.rounds, links.period = rounds, len(graphs)
    return links


def read_gml(file: File) -> NamedLinks:
    import networkx

    # networkx refuses repeated edges outside a multigraph, and repeated keys or labels in any.
    text = re.sub(r"(?m)^\s*(multigraph|key)\s+\S+\s*$", "", file.text)
    text = re.sub(r"(?m)^\s*graph\s*\[", "graph [ multigraph 1 ", text, count=1)
    # It also reads by line, and so stumbles over strings that span lines.
    text = re.sub(r'(?m)^\s*#.*|"[^"]*"', lambda found: found[0].replace("\n", " "), text)
    try:
        graph = networkx.parse_gml(text, label="id")
    except RecursionError:
        raise file.error("the GML is nested too deeply.") from None
    except Exception as error:  # its parser lets many kinds through
        raise file.error(f"not valid GML: {quoted(str(error), 200)}.") from None
    # networkx keeps the names in the labels, but in other people's files labels repeat.
    labels = {node: clean_name(label) for node, label in graph.nodes(data="label", default="")}
    if len(set(labels.values()) - {""}) == len(graph):
        graph = networkx.relabel_nodes(graph, labels)
    elif any(labels.values()):
        file.notice("its labels repeat or are missing, so nodes are named by their ids.")
    return from_networkx([graph])


def read_graphml(file: File) -> NamedLinks:
    """Streams the structure and skips the attributes, where networkx's refusals come from."""
    nodes: list[str] = []
    links = NamedLinks(nodes=nodes, directed=False)
    two_way: list[tuple[str, str]] = []
    defaults: list[str] = ["undirected"]
    parser = expat.ParserCreate()

    def start(tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        defaults.append(attributes.get("edgedefault", defaults[-1]))
        if len(defaults) > _MAX_XML_DEPTH:
            refuse(f"it is nested more than {_MAX_XML_DEPTH} deep.")
        if len(defaults) == 2 and tag != "graphml":
            refuse(f"this XML is {quoted(tag)}, not GraphML. Export the graph as GraphML.")
        if tag == "hyperedge":
            refuse("a hyperedge is not a link between two nodes. Replace it with edges.")
        needed = {"node": ("id",), "edge": ("source", "target")}.get(tag, ())
        if missing := [key for key in needed if key not in attributes]:
            refuse(f"this {tag} has no {missing[0]}.")
        ends = [clean_name(attributes[key]) for key in needed]
        if tag == "node":
            nodes.extend(ends)
        elif tag == "edge":
            links.add(*ends)
            if attributes.get("directed", defaults[-1]) in ("true", "1", "directed"):
                links.directed = True
            else:
                two_way.append((ends[1], ends[0]))

    def refuse(problem: str) -> None:
        raise file.error(problem, parser.CurrentLineNumber)

    def entity(*_: object) -> None:
        refuse("it declares XML entities, which can expand without limit. Remove the DOCTYPE.")

    def end(_: str) -> None:
        defaults.pop()

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.EntityDeclHandler = entity
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", file.data)
    if declared and file.text and file.guessed_encoding and file.recode(declared[1].decode()):
        file.reading.notices.pop()
    try:
        parser.Parse(file.text.lstrip(), True)
    except expat.ExpatError as error:
        raise file.error(f"not valid XML: {expat.ErrorString(error.code)}.", error.lineno) from None
    for a, b in two_way if links.directed else ():
        links.add(a, b)
    return links


def read_json_graph(file: File) -> NamedLinks:
    data = file.json()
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
        if isinstance(item, list):  # networkx writes a tuple so
            item = tuple(item)
        if item is None or isinstance(item, bool | dict):
            raise file.error("a node or a link's end has no id. Give each a number or a string.")
        return clean_name(int(item) if isinstance(item, float) and item.is_integer() else item)

    listed = data.get("nodes", [])
    if type(listed) is int and listed >= 0:
        check_size(listed)
        listed = range(listed)
    if not isinstance(listed, list | range):
        raise file.error('"nodes" must be a count or a list of names.')
    unnamed = any(isinstance(n, dict) and not {"id", "name"} & n.keys() for n in listed[:1])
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
                pair = [pair.get("source", pair.get("from")), pair.get("target", pair.get("to"))]
            if not isinstance(pair, list) or len(pair) < 2 or (key == "rounds" and len(pair) > 2):
                raise file.error(f"{quoted(str(pair))} is not a link. Write one as [a, b].")
            ends += pair[:2]
            when.append(round_)
    names = [name(end) for end in ends]
    if strange := [end for end in names if end not in known] if "nodes" in data else []:
        # D3's files point at nodes by their place in the list.
        by_place = all(type(end) is int and 0 <= end < len(nodes) for end in ends)
        if not by_place or known.intersection(names):
            raise file.error(f'a link names node {quoted(strange[0])}, which is not in "nodes".')
        names = [nodes[end] for end in ends]
    links.senders, links.receivers = names[::2], names[1::2]
    links.rounds = when if key == "rounds" else None
    return links
