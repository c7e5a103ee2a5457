"""How cost grows with nodes, length and rounds, and what encryption and changing graphs cost."""

import os
import statistics
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from support.processes import Fleet

from qconsensus.lab import run
from qconsensus.wire.keys import write_secret

from .measuring import ENDLESS, MIB, Run, consensus, figure, measure, spread, table

_ONE_NODE = """
import json, sys, numpy
from qconsensus.node import Node
with Node(sys.argv[1]) as node:
    value = numpy.random.default_rng().random(10**7)
    node.average(value)
    print(json.dumps({"rounds": node.rounds}))
"""


def _row(label: str, done: Run) -> tuple[object, ...]:
    times = done.output["startup_seconds"], done.output["seconds"], done.rate, done.peak_mib
    return label, done.output["rounds"], *map(figure, times)


def growth() -> None:
    head = ("run", "rounds", "s to start", "s of rounds", "rounds/s", "largest process, MiB")
    cases = (
        ("run", {"nodes": 32, "max_rounds": 300, **ENDLESS}),
        ("run", {"nodes": 320, "max_rounds": 300, **ENDLESS}),
        ("run", {"nodes": 32, "max_rounds": 3000, **ENDLESS}),
        ("run", {"nodes": 8, "max_rounds": 40, "values": "random", "dim": 100_000}),
        ("run", {"nodes": 8, "max_rounds": 40, "values": "random", "dim": 1_000_000}),
        ("run", {"nodes": 1000, "topology": "regular:4", "protocol": "flow"}),
        ("run", {"nodes": 128, "topology": "complete"}),
        ("simulate", {"nodes": 100_000, "max_rounds": 100}),
        ("simulate", {"nodes": 1_000_000, "max_rounds": 100}),
        (
            "simulate",
            {"nodes": 1_000_000, "topology": "torus", "protocol": "flow", "max_rounds": 100},
        ),
    )

    def label(command: str, options: dict[str, object]) -> str:
        shown = (f"{k} {v}" for k, v in options.items() if k not in ("Q", "max_rounds", "values"))
        return f"{command}, {', '.join(shown)}"

    table(head, (_row(label(*case), consensus(case[0], **case[1])) for case in cases))


def long_vector() -> None:
    with (
        tempfile.TemporaryDirectory() as folder,
        Fleet(folder) as fleet,
        ThreadPoolExecutor() as pool,
    ):
        hub = fleet.start(
            "consensus-coordinator", bind="127.0.0.1:0", nodes=3, topology="line", Q=100
        )
        address = hub.says(r"Listening on (\S+) ")[1]
        running = [pool.submit(measure, sys.executable, "-c", _ONE_NODE, address) for _ in range(3)]
        nodes = [node.result() for node in running]
        peak, size = os.wait4(hub.pid, 0)[2].ru_maxrss / 1024, 8e7 / MIB
    rows = [("a node", max(node.peak_mib for node in nodes)), ("the coordinator", peak)]
    rounds, seconds = nodes[0].output["rounds"], nodes[0].seconds
    title = f"10 million numbers, line of 3, {rounds} rounds in {seconds:.0f} s"
    table(
        (title, "peak MiB", "times one vector"), ((n, figure(m), figure(m / size)) for n, m in rows)
    )


def relative_costs() -> None:
    with tempfile.TemporaryDirectory() as folder:
        write_secret(secret := Path(folder, "secret"))
        scalar = {"nodes": 32, "max_rounds": 1000, **ENDLESS}
        vector = {"nodes": 8, "max_rounds": 60, "values": "random", "dim": 100_000}
        cases = (
            ("--schedule drop:0.1", scalar, {"schedule": "drop:0.1"}),
            ("--schedule matching", scalar, {"schedule": "matching"}),
            ("a secret, scalars", scalar, {"secret_file": secret}),
            ("a secret, 100,000 numbers", vector, {"secret_file": secret}),
        )

        def ratio(base: dict[str, object], more: dict[str, object]) -> float:
            return consensus("run", **base).rate / consensus("run", **base, **more).rate

        rows = ((name, spread([ratio(base, more) for _ in range(3)])) for name, base, more in cases)
        table(("with", "time for a round, against without"), rows)


def coordinator_cost() -> None:
    def microseconds(n: int, window: int, ticks: int) -> float:
        """The difference of two runs, so that joining and leaving drop out."""

        def cpu(count: int) -> float:
            began = time.process_time()
            run(nodes=n, window=window, max_rounds=window * count, **ENDLESS)
            return time.process_time() - began

        return (cpu(ticks + 2) - cpu(2)) / (n * ticks) * 1e6

    run(nodes=200, max_rounds=1)  # imports
    rows = (
        (window, figure(statistics.median(microseconds(64, window, ticks) for _ in range(3))))
        for window, ticks in ((1, 100), (128, 10))
    )
    table(("window", "coordinator's µs for a node and tick, ring of 64"), rows)


if __name__ == "__main__":
    for part in (growth, long_vector, relative_costs, coordinator_cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
