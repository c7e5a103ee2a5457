"""What `steps` costs: on each call, when a process is killed, and when a node joins.

Usage: python -m benchmarks.recovery [overhead] [pauses] [links]. `links` needs root.
"""

import json
import os
import socket
import statistics
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from support.hosts import hosts
from support.processes import Fleet, Process, wait_until

from qconsensus.lab import spawn
from qconsensus.node import Node

from .measuring import spread, table

STATE_BYTES, TURNS, NODES = 100 * 10**6, 7, 4


def overhead(fleet: Fleet, calls: int = 500) -> None:
    def work(node: Node, verb: str) -> list[float]:
        call, ratios = getattr(node, verb), []
        for _ in range(40):
            times = []
            for loop in (range(calls + 1), node.steps(calls + 1, {})):
                for step in loop:
                    call(1.0)
                    if step in (0, calls):
                        times.append(time.perf_counter())
            ratios.append((times[3] - times[2]) / (times[1] - times[0]))
        return ratios

    ways = (("average", "complete"), ("mix", "ring"))
    found = {verb: spawn(work, 8, args=(verb,), topology=graph)[0] for verb, graph in ways}
    rows = [(verb, f"{statistics.median(ratios):.3f}") for verb, ratios in found.items()]
    table(("8 nodes, one number", "time in steps over time in a plain loop"), rows)


def worker() -> None:
    """Prints the longest time between two answers, whenever the members have changed."""
    # Each process has another state, since a newcomer is sent only what differs from its own.
    state = {"x": np.full(STATE_BYTES // 4, os.getpid(), np.float32)}
    with Node() as node:
        size, longest, since, last = NODES, 0.0, 0, None
        for _ in node.steps(None, state):
            node.average(1.0)
            now = time.perf_counter()
            longest, last, since = max(longest, now - (last or now)), now, since + 1
            if len(node.members) != size:
                size, since = len(node.members), 0
            if since == 200:
                print(json.dumps([size, longest]), flush=True)
                longest = 0.0


def bare(host: str = "") -> None:
    """The same bytes over one TCP connection, into memory that the receiver already has."""
    data = np.ones(STATE_BYTES, np.uint8)
    if not host:
        with socket.create_server(("", 0) if len(sys.argv) > 3 else ("127.0.0.1", 0)) as server:
            print(server.getsockname()[1], flush=True)
            while True:
                with server.accept()[0] as connection:
                    connection.sendall(data)
    name, port = host.split(":")
    for _ in range(TURNS):
        began = time.perf_counter()
        with socket.create_connection((name, int(port))) as connection:
            assert connection.recv_into(data, 0, socket.MSG_WAITALL) == STATE_BYTES
        print(time.perf_counter() - began)


def pauses(fleet: Fleet, places: list[tuple[str, ...]] | None = None) -> None:
    host, at = "10.77.0.1" if places else "127.0.0.1", places or [()] * NODES
    options = {"nodes": NODES, "on_loss": "continue", "insecure": True, "bind": f"{host}:0"}
    hub = fleet.start(*at[0], "consensus-coordinator", blind=True, **options)
    env = {"CONSENSUS_COORDINATOR": hub.says(r"Listening on (\S+) ")[1], "CONSENSUS_INSECURE": "1"}
    env["PYTHONPATH"] = str(Path(__file__).parents[1])
    me = "python", "-m", "benchmarks.recovery"

    def start(k: int) -> Process:
        return fleet.start(*at[k], *me, "worker", env=env | {"CONSENSUS_NAME": str(k)})

    def next_pause(watcher: Process, seen: int) -> float:
        return 1000 * wait_until(lambda: watcher.lines()[seen:], "a change")[0][1]

    nodes, deaths, joins = [start(k) for k in range(NODES)], [], []
    next_pause(nodes[-1], 0)
    for turn in range(TURNS):
        victim = turn % (NODES - 1)  # the root too
        nodes[victim].kill()
        deaths.append(next_pause(nodes[-1], 1 + 2 * turn))
        nodes[victim] = start(victim)
        joins.append(next_pause(nodes[-1], 2 + 2 * turn))
    for process in (*nodes, hub):
        process.kill()
    sender = fleet.start(*at[0], *me, "bare", "", *["everywhere"] * bool(places), env=env)
    port = wait_until(sender.lines, "its port")[0]
    times = [
        1000 * t for t in fleet.start(*at[1], *me, "bare", f"{host}:{port}", env=env).ends().lines()
    ]
    ratio = statistics.median(joins) / statistics.median(times)
    head = (
        "1 Gbit/s" if places else "loopback",
        "a death, ms",
        "a join, ms",
        "bare TCP, ms",
        "ratio",
    )
    table(head, [(f"{NODES} nodes, 100 MB", *map(spread, (deaths, joins, times)), f"{ratio:.2f}")])


def links(fleet: Fleet) -> None:
    with hosts(NODES, "1gbit") as places:
        pauses(fleet, places)


if __name__ == "__main__":
    if sys.argv[1:2] in (["worker"], ["bare"]):
        {"worker": worker, "bare": bare}[sys.argv[1]](*sys.argv[2:3])
        sys.exit()
    parts = {part.__name__: part for part in (overhead, pauses, links)}
    with tempfile.TemporaryDirectory() as folder, Fleet(folder) as fleet:
        for name in sys.argv[1:] or parts:
            parts[name](fleet)
