"""Reads Pajek, DIMACS, PACE and METIS, which count the nodes and then link the numbers 1 to n."""

import re

from ...errors.wording import quoted
from ...topology.graph import check_size
from ..text.files import File
from ..text.table import count_rows
from .links import NamedLinks, names_for

_WORD = re.compile(r'"([^"]*)"|(\S+)')
_DIMACS = re.compile(r"p\s+(?!cnf)([a-z]{2,6})((?:\s+\d{1,18}){2,3})(?!\S)")
_NO_LINKS = ("*partition", "*vector", "*permutation", "*cluster")  # sections of a project file
_METIS = re.compile(r"(\d{1,9})[ \t]+(\d{1,9})(?:[ \t]+([01]{1,3})(?:[ \t]+(\d{1,3}))?)?")


class _Numbered:
    """Collects links between nodes numbered 1 to n, and refuses any other number."""

    def __init__(self, file: File, n: int) -> None:
        check_size(n)
        self._file, self.ids = file, [str(i + 1) for i in range(n)]
        self._links: list[tuple[int, int, bool]] = []

    def index(self, word: str, line: int) -> int:
        if not (word.isdecimal() and len(word) < 10 and 1 <= int(word) <= len(self.ids)):
            raise self._file.error(
                f"{quoted(word)} is not a node from 1 to {len(self.ids):,}.", line
            )
        return int(word) - 1

    def add(self, words: list[str], line: int, *, is_arc: bool) -> None:
        if len(words) < 2:
            raise self._file.error("a link needs two nodes.", line)
        self._links.append((self.index(words[0], line), self.index(words[1], line), is_arc))

    def __len__(self) -> int:
        return len(self._links)

    def links(self, names: list[str]) -> NamedLinks:
        return NamedLinks.mixed(
            names, ((names[a], names[b], is_arc) for a, b, is_arc in self._links)
        )


def is_pajek(file: File) -> bool:
    return bool(re.search(r"(?im)^\*(vertices|network|partition|vector)\b", file.head))


def read_pajek(file: File) -> NamedLinks:
    """Read Pajek. networkx's reader needs a line for every vertex, and lacks neighbour lists."""
    file.form, graph, section = "Pajek", None, ""
    labels: dict[int, str] = {}
    row = first_side = 0  # a two-mode network also declares the size of its first side
    for line, text in file.lines():
        words = [inside or word for inside, word in _WORD.findall(text)]
        if section in _NO_LINKS and words[0].lower() != "*network":
            continue
        if text.startswith("*"):
            section, row = words[0].lower(), 0
            if section == "*vertices":
                counts = re.match(r"\S+\s+(\d{1,18})(?:\s+(\d{1,18}))?(?!\S)", text)
                if graph is not None or not counts:
                    raise file.error("one *Vertices line must give the count of one network.", line)
                graph, first_side = _Numbered(file, int(counts[1])), int(counts[2] or 0)
        elif graph is None:
            continue  # a title
        elif section == "*vertices":
            labels[graph.index(words[0], line)] = "".join(words[1:2])
        elif section in ("*arcs", "*edges"):
            relation = int(words[0].endswith(":"))
            graph.add(words[relation:], line, is_arc=section == "*arcs")
        elif section in ("*arcslist", "*edgeslist"):
            for other in words[1:]:
                graph.add([words[0], other], line, is_arc=section == "*arcslist")
        elif section == "*matrix" and first_side + len(words) == len(graph.ids):
            row += 1
            for column, word in enumerate(words, first_side + 1):
                if word.strip("0."):
                    graph.add([str(row), str(column)], line, is_arc=not first_side)
        else:
            raise file.error(f"this line does not fit the section {quoted(section)}.", line)
    if graph is None:
        raise file.error("a Pajek file needs a *Vertices line.")
    names = names_for(file, graph.ids, [labels.get(i, "") for i in range(len(graph.ids))])
    return graph.links(names)


def _problem_line(file: File) -> re.Match[str] | None:
    return _DIMACS.match(next((text for _, text in file.lines("c")), ""))


def is_dimacs(file: File) -> bool:
    return file.head.startswith(("c", "p")) and bool(_problem_line(file))


def read_dimacs(file: File) -> NamedLinks:
    """Read DIMACS, or PACE, which is the same without the letter before each link."""
    if not (declared := _problem_line(file)):
        raise file.error("a DIMACS or PACE file begins with a line such as `p edge NODES LINKS`.")
    n, count, *more = map(int, declared[2].split())
    if declared[1] == "ocr" and more:  # the sizes of two sides come before the count of links
        n, count = n + count, more[0]
    file.form, graph = "DIMACS or PACE", _Numbered(file, n)
    for line, text in file.lines("c", "p", "n", "v", "x", "d"):  # the last four describe nodes
        words = text.split()
        graph.add(words[words[0] in ("a", "e") :], line, is_arc=words[0] == "a")
    # Some writers count each link at both its ends.
    if count not in (len(graph), 2 * len(graph), len(graph) / 2):
        raise file.error(f"it declares {count:,} links, but holds {len(graph):,}. Is it cut short?")
    return graph.links(graph.ids)


def _metis_lists(file: File) -> list[list[str]] | None:
    """Return each node's neighbours, or None unless they match the counts and name each other."""
    if not (declared := _METIS.fullmatch(file.head.partition("\n")[0])):
        return None
    n, flags = int(declared[1]), (declared[3] or "").zfill(3)
    if n > file.text.count("\n") + 1 or int(declared[2]) == 0 or count_rows(file.text) > n + 1:
        return None
    lines = [line for line in file.text.strip().split("\n") if not line.lstrip().startswith("%")]
    lines = "\n".join(lines).lstrip().split("\n")[1:]
    if len(lines) > n:  # an empty line is a node without links
        return None
    skip = int(flags[0]) + int(flags[1]) * int(declared[4] or 1)
    near = [line.split()[skip :: 1 + int(flags[2])] for line in lines]
    arcs = {(str(i), other) for i, others in enumerate(near, 1) for other in others}
    fits = len(arcs) == 2 * int(declared[2]) and all((b, a) in arcs for a, b in arcs)
    return near + [[]] * (n - len(near)) if fits else None


def is_metis(file: File) -> bool:
    return file.suffix == ".metis" or _metis_lists(file) is not None


def read_metis(file: File) -> NamedLinks:
    if (near := _metis_lists(file)) is None:
        raise file.error(
            "as METIS, its first line must count the nodes and links, and each link must be listed "
            "at both its ends. Is it cut short?"
        )
    file.form, ids = "METIS", [str(i + 1) for i in range(len(near))]
    links = ((a, b, False) for a, others in zip(ids, near) for b in others if int(a) <= int(b))
    return NamedLinks.mixed(ids, links)
