"""Paced runs beside an earlier release, which must give the same levels after the same rounds.

Usage: python -m benchmarks.release BIN [CASE...], where BIN is the folder with that release's
`consensus` and `python`. The lab's case needs ../shared/data.
"""

import json
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path

from support.processes import ROOT, SCRIPTS, Fleet

from .measuring import ENDLESS, spread, table

TURNS = 3
_LAB = ROOT.parent / "shared/data/intel-lab"
CASES = {
    "lab": (
        "run",
        {
            "topology": _LAB / "links.txt",
            "values": _LAB / "temperatures.csv",
            "protocol": "balancing",
        },
    ),
    "complete": ("run", {"topology": "complete", "nodes": 64}),
    "thousand": ("run", {"topology": "regular:4", "nodes": 1000, "protocol": "flow"}),
    "barrier": ("run", {"nodes": 8, "window": 1, "max_rounds": 500, **ENDLESS}),
    "ring": ("run", {"nodes": 32, "max_rounds": 1000, **ENDLESS}),
    "long": ("run", {"nodes": 8, "max_rounds": 60, "values": "random", "dim": 10**5}),
    "simulator": ("simulate", {"nodes": 1000, "max_rounds": 50_000}),
}
_NODE = """
import sys, time, zlib, numpy
from qconsensus.node import Node
with Node(sys.argv[1], sys.argv[2]) as node:
    value = numpy.random.default_rng(int(node.name)).random(10**6, numpy.float32)
    node.average(0.0)
    began = time.perf_counter()
    mean = node.average(value)
    print([time.perf_counter() - began, node.rounds, zlib.crc32(mean.tobytes())])
"""

# Seconds of the rounds, a second figure, and what must be the same.
Found = tuple[float, float, object]


def command(fleet: Fleet, folder: Path, case: str) -> Found:
    began, process = (
        time.monotonic(),
        fleet.start(folder / "consensus", CASES[case][0], json=True, **CASES[case][1]),
    )
    process.wait(600)
    seconds, result = time.monotonic() - began, json.loads(process.out)
    return result["seconds"], seconds, (result["rounds"], result["levels"])


def average(fleet: Fleet, folder: Path, case: str) -> Found:
    options = {"nodes": 8, "topology": "complete", "protocol": "flow", "repeat": 2}
    hub = fleet.start(folder / "consensus-coordinator", bind="127.0.0.1:0", **options)
    address, before = hub.says(r"Listening on (\S+) ")[1], hub.memory_info().rss
    nodes = [fleet.start(folder / "python", "-c", _NODE, address, k) for k in range(8)]
    seconds, *same = zip(*(json.loads(node.ends().out) for node in nodes))
    return max(seconds), (os.wait4(hub.pid, 0)[2].ru_maxrss * 1024 - before) / 64e6, same


def row(case: str, folders: list[Path]) -> list[str]:
    measured = average if case == "average" else command
    with tempfile.TemporaryDirectory() as scratch, Fleet(scratch) as fleet:
        turns = [[measured(fleet, folder, case) for folder in folders] for _ in range(TURNS)]
    assert all(old[2] == new[2] for old, new in turns), f"{case}: the results differ"

    def cell(at: int) -> str:
        old, new = ([found[at] for found in each] for each in zip(*turns))
        lead = statistics.median(a / b for a, b in zip(old, new))
        return f"{spread(old)} → {spread(new)} **{lead:.2f}×**"

    return [case, cell(0), cell(1)]


if __name__ == "__main__":
    head = "case", "s of rounds", "s in all; for average, the coordinator's vectors a node"
    table(
        head,
        (row(case, [Path(sys.argv[1]), SCRIPTS]) for case in sys.argv[2:] or [*CASES, "average"]),
    )
