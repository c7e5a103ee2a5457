"""Lists the known formats, recognises a file's format, and reads it or refuses it by name."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from ..errors import InputError
from .graphs import gml, json_graphs, matrices, matrix_market, numbered_graphs, xml_graphs
from .graphs import tables as graph_tables
from .graphs.links import NamedLinks
from .graphs.matrices import Entries
from .text import arrays as array_files
from .text.files import File
from .trials import Trials

_EXPORT = "Export it as an edge list, with one link a line, or as GraphML."


@dataclass(frozen=True)
class Format:
    title: str
    signature: Callable[[File], bool]
    read: Callable[[File], NamedLinks] | str  # or advice, for a format that is not read

    def refusal(self, file: File) -> InputError:
        return file.error(f"this is {self.title}, which is not read. {self.read}")


def _unread(title: str, pattern: str, way_out: str = _EXPORT) -> Format:
    return Format(title, lambda file: bool(re.search(pattern, file.head)), way_out)


def _never(file: File) -> bool:
    return False


def _edges(file: File) -> NamedLinks:
    if array_files.holds_array(file):
        return matrices.listed_links(file, array_files.read_array(file))
    return graph_tables.read_edges(file)


def _matrix(file: File) -> NamedLinks:
    return read_matrix(file).links(file)


# The first format whose signature fits is taken. Binary ones go first, as the rest decode the text.
FORMATS = {
    "npy": Format("a numpy array", array_files.is_npy, matrices.read_array_graph),
    "npz": Format("a numpy or scipy archive", array_files.is_npz, matrices.read_array_graph),
    "mat": Format("a MATLAB data file", array_files.is_mat, matrices.read_array_graph),
    "xlsx": Format("a workbook", lambda file: bool(file.sheet), graph_tables.read_plain_table),
    "matrix-market": Format("Matrix Market", matrix_market.is_matrix_market, _matrix),
    "html": _unread("an HTML page", r"(?i)\A<(!doctype )?html", "Download the raw file."),
    "git-lfs": _unread("a Git LFS pointer", r"\Aversion \S+git-lfs", "Run git lfs pull."),
    "gexf": Format("GEXF", xml_graphs.is_gexf, xml_graphs.read_xml_graph),
    "graphml": Format("XML", xml_graphs.is_xml, xml_graphs.read_xml_graph),
    "json": Format("JSON", json_graphs.is_json, json_graphs.read_json_graph),
    "dot": _unread(
        "Graphviz's DOT",
        r'(?i)\A(strict\s+)?(di)?graph\b\s*("[^"]*"|[\w.]*)\s*\{',
        "Convert it with Graphviz's gv2gml.",
    ),
    "gml": Format("GML", gml.is_gml, gml.read_gml),
    "pajek": Format("Pajek", numbered_graphs.is_pajek, numbered_graphs.read_pajek),
    "dimacs": Format("DIMACS", numbered_graphs.is_dimacs, numbered_graphs.read_dimacs),
    "pace": Format("PACE", _never, numbered_graphs.read_dimacs),
    "tsplib": _unread(
        "TSPLIB",
        r"(?ms)^DIMENSION\s*:.*^[A-Z_]+_SECTION",
        "Keep only the lines of its NODE_COORD_SECTION, and give those to --positions.",
    ),
    "tntp": _unread(
        "TNTP",
        r"(?m)^<(NUMBER OF \w+|END OF METADATA)>",
        "Remove the lines up to the one that begins with ~, and give --topology-format edges.",
    ),
    "ucinet": _unread("UCINET's DL", r"(?i)\Adl\b[\s,]*(n[rcm]?|format)\s*[= ]"),
    "vna": _unread("NetDraw's VNA", r"(?i)\A\*(node|tie) data"),
    "gdf": _unread("GUESS's GDF", r"\Anodedef>"),
    "leda": _unread("a LEDA graph", r"\ALEDA\.GRAPH"),
    "stp": _unread("SteinLib's STP", r"(?im)^SECTION Graph$"),
    "sndlib": _unread("SNDlib's native format", r"\A\?SNDlib"),
    "opendss": _unread("an OpenDSS script", r"(?im)^new\s+(object=)?\W?(line|circuit)\..*bus"),
    "yaml": _unread("YAML", r"(?m)^\w+:\n- "),
    "lgl": Format("LGL", lambda file: file.suffix == ".lgl", _EXPORT),
    "tgf": Format("the Trivial Graph Format", lambda file: file.suffix == ".tgf", _EXPORT),
    "graph6": Format(
        "graph6 or sparse6",
        lambda file: file.suffix in (".g6", ".s6") or bool(re.match(r">>\w+6<<", file.head)),
        _EXPORT,
    ),
    "matpower": _unread(
        "a MATPOWER case",
        r"(?m)^(function\s+mpc\b|mpc\.\w+\s*=)",
        "In MATLAB or Octave, write its links out: csvwrite('links.csv', mpc.branch(:, 1:2)).",
    ),
    "matlab": _unread(
        "source code, such as MATLAB's",
        r"(?m)^(function\b.*=|[\w.]+\s*(=|<-)\s*[\w.]*[\[({]|\[[\d., ]+;)",
        "Nothing in a file is run. Save the matrix as CSV, .mat or .npy.",
    ),
    "konect": Format(
        "KONECT", lambda file: bool(graph_tables.konect_kind(file)), graph_tables.read_konect
    ),
    "metis": Format("METIS", numbered_graphs.is_metis, numbered_graphs.read_metis),
    "adjacency-list": Format(
        "an adjacency list", graph_tables.is_adjacency_list, graph_tables.read_adjacency_list
    ),
    "edges": Format("an edge list", _never, _edges),
    "matrix": Format("a matrix", _never, _matrix),
    "table": Format("a table", lambda file: True, graph_tables.read_plain_table),
}
# A table of values, times or positions may fit these signatures too.
_TABLES = ("xlsx", "konect", "metis", "adjacency-list", "table")


def recognise(file: File) -> str:
    return next(name for name, format_ in FORMATS.items() if format_.signature(file))


def read_graph(file: File) -> NamedLinks:
    recognised = recognise(file)

    def read(file: File) -> NamedLinks:
        format_ = FORMATS[file.reading.topology_format or recognised]
        if isinstance(format_.read, str):
            raise format_.refusal(file)
        return format_.read(file)

    return Trials(file, read, NamedLinks.describe).result()


def read_matrix(file: File) -> Entries:
    if array_files.holds_array(file):
        return matrices.array_entries(file, array_files.read_array(file))
    if matrix_market.is_matrix_market(file):
        return matrix_market.read_matrix_market(file)
    expect_table(file, "a matrix")
    return matrices.read_text_matrix(file)


def expect_table(file: File, wanted: str) -> None:
    """Refuse a file that is not a plain table, and name the format that it has instead."""
    if (name := recognise(file)) not in _TABLES:
        format_ = FORMATS[name]
        if isinstance(format_.read, str):
            raise format_.refusal(file)
        raise file.error(f"this is {format_.title}, where {wanted} is needed. Save that as CSV.")
