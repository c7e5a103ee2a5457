"""Reads the nodes and edges of GraphML and GEXF as a stream. Data attributes are skipped, since
they are what makes networkx refuse real files.
"""

import re
import sys
from typing import NoReturn
from xml.parsers import expat

from ...errors.wording import counted, quoted
from ...topology.names import clean_name
from ..text.files import File
from .links import NamedLinks

_MAX_DEPTH = 100
# For each root element, the elements that make up the graph, by their parent. Anything else, such
# as the content of <data>, belongs to an application.
_STRUCTURE = {
    "graphml": {
        "graphml": ("graph",),
        "graph": ("node", "edge", "hyperedge"),
        "node": ("graph",),
        "edge": ("graph",),
    },
    "gexf": {
        "gexf": ("graph",),
        "graph": ("nodes", "edges"),
        "nodes": ("node",),
        "edges": ("edge",),
        "node": ("nodes", "edges"),
    },
}
_DIRECTIONS = {"graphml": ("edgedefault", "directed"), "gexf": ("defaultedgetype", "type")}


def is_xml(file: File) -> bool:
    return bool(re.match(r"<(\?xml|!|(\w+:)?(graphml|gexf))", file.head))


def is_gexf(file: File) -> bool:
    return is_xml(file) and bool(re.search(r"<(\w+:)?gexf\b", file.head))


class _Reader:
    """Collects the nodes and links of a GraphML or GEXF file from the XML parser's events."""

    def __init__(self, file: File) -> None:
        self._file, self._parser, self.root = file, expat.ParserCreate(), ""
        self.nodes: list[str] = []
        self.ends, self.are_arcs = list[str](), bytearray()  # two ends and one flag for each link
        self._graphs = 0
        # This stack holds each open element's tag ("" if foreign), and whether its edges are arcs.
        self._path: list[tuple[str, bool]] = []
        self._parser.StartElementHandler, self._parser.EndElementHandler = self._start, self._end
        self._parser.EntityDeclHandler = self._entity

    def read(self) -> None:
        try:
            self._parser.Parse(self._file.text.lstrip(), True)
        except expat.ExpatError as error:
            problem = f"not valid XML: {expat.ErrorString(error.code)}."
            raise self._file.error(problem, error.lineno) from None

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        tag = tag.rpartition(":")[2]
        parent, is_arc = self._path[-1] if self._path else ("", False)
        if not self._path:
            if tag not in _STRUCTURE:
                self._refuse(
                    f"this XML is {quoted(tag)}, not GraphML or GEXF. Export one of those."
                )
            self.root = tag
        elif tag not in _STRUCTURE[self.root].get(parent, ()):
            tag = ""
        for key in _DIRECTIONS[self.root] if tag in ("graph", "edge") else ():
            if key in attributes:
                is_arc = attributes[key] in ("true", "1", "directed")
        self._path.append((tag, is_arc))
        self._graphs += tag == "graph" and parent == self.root
        if len(self._path) > _MAX_DEPTH:
            self._refuse(f"it is nested more than {_MAX_DEPTH} deep.")
        if self._graphs > 1:
            self._refuse("it holds several graphs. Keep one, or put them in a schedule file.")
        if tag == "hyperedge":
            self._refuse("a hyperedge is not a link between two nodes. Replace it with edges.")
        needed = {"node": ("id",), "edge": ("source", "target")}.get(tag, ())
        if missing := [key for key in needed if key not in attributes]:
            self._refuse(f"this {tag} has no {missing[0]}.")
        ends = [sys.intern(clean_name(attributes[key])) for key in needed]
        if tag == "node":
            self.nodes += ends
        elif tag == "edge":
            self.ends += ends
            self.are_arcs.append(is_arc)
        elif tag == "graph" and attributes.get("mode") == "dynamic":
            self._file.notice("its times are ignored, so every link is always up.")

    def _end(self, _: str) -> None:
        self._path.pop()

    def _entity(self, *_: object) -> None:
        self._refuse(
            "it declares XML entities, which can expand without limit. Remove the DOCTYPE."
        )

    def _refuse(self, problem: str) -> NoReturn:
        raise self._file.error(problem, self._parser.CurrentLineNumber)


def read_xml_graph(file: File) -> NamedLinks:
    declared = re.match(rb"""<\?xml[^>]*encoding=["']([\w-]+)""", file.data)
    if declared and file.text and file.guessed_encoding and file.recode(declared[1].decode()):
        file.remarks.pop()
    (reader := _Reader(file)).read()
    file.form = "GEXF" if reader.root == "gexf" else "GraphML"
    if strange := sorted(set(reader.ends).difference(reader.nodes)):
        file.notice(
            f"edges name {counted(len(strange), 'node')} that it does not declare, such as "
            f"{quoted(strange[0])}. They are added."
        )
    ends = iter(reader.ends)
    return NamedLinks.mixed(reader.nodes, zip(ends, ends, map(bool, reader.are_arcs)))
