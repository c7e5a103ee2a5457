"""Measures each contender in turn, several times over, so that all see the same machine."""

import argparse
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from scipy.sparse import csr_array
from support.processes import MPIRUN

from ..measuring import ENDLESS, consensus, measure, node_pss_mib, spread, table

HERE = Path(__file__).parent

SCALAR, BARRIER, VECTOR = (
    "rounds/s, scalar",
    "rounds/s, barrier each round",
    "rounds/s, 100,000 long",
)
LAUNCH, ANSWER, MEMORY = "s to the first round", "s to within 1e-6", "MiB a node (PSS)"

Sample = tuple[str, str, float]  # measure, contender, figure


def rounds_to_one_millionth(n: int) -> int:
    """DISROPT has no stop rule, so it is told the least number of rounds that will do."""
    x, rounds = np.linspace(0, 1, n), 0
    while np.abs(x - 0.5).max() > 1e-6:
        x, rounds = (x + np.roll(x, 1) + np.roll(x, -1)) / 3, rounds + 1
    return rounds


def clusters(n: int) -> Iterator[Sample]:
    mpi = (*MPIRUN, "-n", n, sys.executable, HERE / "mpi_ring.py")
    bare = (sys.executable, HERE / "bare_zmq.py", n)
    rounds = 2000

    ours = consensus("run", nodes=n, max_rounds=rounds, **ENDLESS)
    yield SCALAR, "qconsensus", ours.rate
    yield LAUNCH, "qconsensus", ours.output["startup_seconds"]
    run = measure(*bare, 1, rounds)
    yield SCALAR, "bare pyzmq", run.rate
    yield LAUNCH, "bare pyzmq", run.output["began"] - run.launched
    run = measure(*mpi, "plain", 1, rounds)
    yield SCALAR, "mpi4py", run.rate
    yield LAUNCH, "mpi4py", run.output["began"] - run.launched

    yield BARRIER, "qconsensus", consensus("run", nodes=n, max_rounds=400, window=1, **ENDLESS).rate
    run = measure(*mpi, "disropt", 1, rounds_to_one_millionth(n))
    assert run.output["error"] <= 1e-6
    yield from ((name, "DISROPT", run.rate) for name in (SCALAR, BARRIER))
    yield LAUNCH, "DISROPT", run.output["began"] - run.launched
    yield ANSWER, "DISROPT", run.seconds
    ours = consensus("run", nodes=n, protocol="flow")
    assert ours.output["error"] <= 1e-6
    yield ANSWER, "qconsensus", ours.seconds
    yield BARRIER, "bare pyzmq", measure(*bare, 1, 400, "barrier").rate
    yield BARRIER, "mpi4py", measure(*mpi, "barrier", 1, 400).rate

    yield (
        VECTOR,
        "qconsensus",
        consensus("run", nodes=n, max_rounds=100, dim=10**5, values="random").rate,
    )
    yield VECTOR, "DISROPT", measure(*mpi, "disropt", 10**5, 100).rate
    yield VECTOR, "bare pyzmq", measure(*bare, 10**5, 100).rate
    yield VECTOR, "mpi4py", measure(*mpi, "plain", 10**5, 100).rate


def memory(n: int) -> Iterator[Sample]:
    yield MEMORY, "qconsensus", node_pss_mib(n, "consensus", "run", nodes=n, pace=0.005, **ENDLESS)
    for contender, kind in (("DISROPT", "disropt"), ("mpi4py", "plain")):
        command = (*MPIRUN, "-n", n, sys.executable, HERE / "mpi_ring.py", kind, 1, 10**8)
        yield MEMORY, contender, node_pss_mib(n, *command)


def simulators(n: int) -> Iterator[Sample]:
    from tvopt import distributed_solvers, networks

    def millions(rounds: int, work: Callable[[], object]) -> float:
        began = time.perf_counter()
        work()
        return n * rounds / (time.perf_counter() - began) / 1e6

    name, start = "million node-rounds/s", np.linspace(0, 1, n)
    yield name, "qconsensus", consensus("simulate", nodes=n, max_rounds=50_000).rate * n / 1e6
    network = networks.Network(networks.circle_graph(n))
    yield (
        name,
        "tvopt",
        millions(100, lambda: distributed_solvers.average_consensus(network, start[None], 100)),
    )
    matrix = csr_array(network.weights)

    def products() -> None:
        x = start
        for _ in range(50_000):
            x = matrix @ x

    yield name, "scipy", millions(50_000, products)


def report(title: str, samples: list[Sample]) -> None:
    found: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for name, contender, number in samples:
        found[name][contender].append(number)
    contenders = list(dict.fromkeys(contender for _, contender, _ in samples))

    def cell(name: str, contender: str) -> str:
        theirs, ours = found[name][contender], found[name]["qconsensus"]
        if not theirs or contender == "qconsensus":
            return spread(theirs) if theirs else ""
        lead = statistics.median(ours) / statistics.median(theirs)
        return f"{spread(theirs)} **{lead if 'rounds/s' in name else 1 / lead:.3g}×**"

    table([title, *contenders], ([name, *(cell(name, c) for c in contenders)] for name in found))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nodes", type=int, nargs="*", default=[8, 32])
    parser.add_argument("--repeat", type=int, default=3)
    arguments = parser.parse_args()
    turns = range(arguments.repeat)
    print("Medians (lowest–highest). In bold, how many times better qconsensus is.")
    for n in arguments.nodes:
        report(f"ring of {n}", [*(sample for _ in turns for sample in clusters(n)), *memory(n)])
    report("simulators, ring of 1,000", [sample for _ in turns for sample in simulators(1000)])


main()
