"""The time and memory that each kind of file takes to read, for a million links or numbers."""

import json
import sys
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from .measuring import figure, measure, table

COUNT, NODES = 1_000_000, 200_000

# The peak is read from /proc, since a child's ru_maxrss starts at its parent's.
_READ = """
import json, re, sys, time, scipy.sparse.csgraph
from qconsensus.plan.options import Options
from qconsensus.plan.sources import load
def peak():
    return int(re.search(r"VmHWM:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
options, before, began = Options(**{sys.argv[1]: sys.argv[2]}), peak(), time.process_time()
load(options, options.reading())
print(json.dumps({"bytes": peak() - before, "seconds": time.process_time() - began}))
"""


def samples() -> Iterator[tuple[str, str, Iterable[str]]]:
    """Yield each file's title, its option and its lines."""
    rng = np.random.default_rng(0)
    links = rng.integers(1, NODES + 1, (COUNT, 2)).tolist()
    numbers = [f"{x:.4f}" for x in rng.random(COUNT)]
    yield "an edge list", "topology", (f"{a} {b}" for a, b in links)
    rows = (f"n{a},n{b},1{x}" for (a, b), x in zip(links, numbers))
    yield "a CSV file with names and lengths", "topology", ["source,target,km", *rows]
    ring = (f"{i} {(i + 1) % COUNT}" for i in range(COUNT))
    yield "an edge list of a ring, so a million nodes too", "topology", ring
    yield "DIMACS", "topology", [f"p edge {NODES} {COUNT}", *(f"e {a} {b}" for a, b in links)]
    head = f"%%MatrixMarket matrix coordinate pattern symmetric\n{NODES} {NODES} {COUNT}"
    yield "Matrix Market", "topology", [head, *(f"{max(one)} {min(one)}" for one in links)]
    edges = (f'<edge source="{a}" target="{b}"/>' for a, b in links)
    nodes = (f'<node id="{i + 1}"/>' for i in range(NODES))
    yield "GraphML", "topology", ["<graphml><graph>", *nodes, *edges, "</graph></graphml>"]
    graph = {"edges": [{"source": a, "target": b} for a, b in links]}
    yield "node-link JSON", "topology", [json.dumps(graph)]
    contacts = (f"{i // 1000} {a} {b}" for i, (a, b) in enumerate(links))
    yield "a trace", "trace", ["time a b", *contacts]
    yield "one value a line, so a million nodes too", "values", numbers
    yield "vectors of ten", "values", (",".join(numbers[i : i + 10]) for i in range(0, COUNT, 10))


def read(title: str, option: str, lines: Iterable[str]) -> tuple[str, ...]:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "sample")).write_text("\n".join(lines))
        found = measure(sys.executable, "-c", _READ, option, str(path)).output
    return title, figure(found["seconds"]), figure(found["bytes"] / COUNT)


if __name__ == "__main__":
    table(("a million links or numbers", "s", "bytes for each"), (read(*one) for one in samples()))
