"""Real runs under random kills and restarts, then one long run watched for leaks.

Usage: python -m benchmarks.soak [RUNS [LONG_ROUNDS]]. Fails at a wrong answer, a hang or an orphan.
"""

import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import psutil
from support.processes import Fleet, Process, is_running, wait_until
from support.reference import outcome

from qconsensus.lab import simulate

from .measuring import MIB, table

_PROTOCOLS = ("synchronous", "balancing", "flow", "push-sum", "gossip")


def one_run(seed: int) -> Counter[str]:
    chance, counts = random.Random(seed), Counter(["runs"])
    options = {
        "nodes": chance.randint(3, 4),
        "protocol": chance.choice(_PROTOCOLS),
        "topology": chance.choice(("line", "star")),
        "schedule": chance.choice(("static", "drop:0.3", "split:2")),
        "dim": chance.choice((None, 20)),
        "values": "random",
        "seed": seed,
    }
    expected = simulate(**options)
    paced = options | {"pace": 1.2 / expected.rounds}
    with tempfile.TemporaryDirectory() as folder, Fleet(folder) as fleet:
        hub = fleet.coordinator(**paced)
        nodes = {name: fleet.node(hub, name) for name in expected.names}
        hub.says("round [1-9]")
        for _ in range(chance.randint(1, 2)):
            time.sleep(chance.uniform(0, 0.4))
            name = chance.choice([None, *nodes])
            victim = hub if name is None else nodes[name]
            victim.kill()
            victim.wait()
            counts["nodes killed" if name else "coordinators killed"] += 1
            if name:
                nodes[name] = fleet.node(hub, name)
            else:
                hub = fleet.coordinator(hub.address, **paced)
        assert outcome(hub.result()) == outcome(expected), f"seed {seed}: a wrong answer"
        for name, node in nodes.items():
            assert node.result()["value"] == expected.values[name], f"seed {seed}: a wrong answer"
        assert not any(map(is_running, fleet.started)), f"seed {seed}: an orphan"
    return counts


def _round_of(hub: Process) -> int:
    assert is_running(hub), "the run ended between two lines of progress; give it more rounds"
    return int(hub.says(r"(?s).*round ([\d,]+),")[1].replace(",", ""))


def long_run(rounds: int) -> None:
    with tempfile.TemporaryDirectory() as folder, Fleet(folder) as fleet:
        # Links that are nearly shut keep eight nodes apart for that long.
        options = {"weights": "1/100000", "schedule": "drop:0.2", "out": "record"}
        hub, rows = fleet.consensus("run", max_rounds=rounds, Q=10**12, json=True, **options), []
        for share in (0.1, 0.3, 0.5, 0.7, 0.9):
            wait_until(lambda share=share: _round_of(hub) >= share * rounds, "progress", 600)
            watched: list[psutil.Process] = [hub, hub.children(recursive=True)[-1]]
            sizes = (f"{p.memory_info().rss / MIB:.1f} MiB, {p.num_fds()}" for p in watched)
            rows.append((f"{share:.0%}", *sizes))
        assert hub.result(1)["rounds"] == rounds
    table((f"of {rounds:,} rounds", "coordinator: memory, descriptors", "a node"), rows)


def main(runs: int = 200, rounds: int = 100_000) -> None:
    began = time.monotonic()
    with ThreadPoolExecutor(2) as pool:
        counts = sum(pool.map(one_run, range(runs)), Counter())
    table(("soak", "count"), [*counts.items(), ("seconds", round(time.monotonic() - began))])
    if rounds:
        long_run(rounds)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
