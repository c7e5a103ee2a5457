"""A whole job is suspended for longer than its timeout, and nobody is blamed for that."""

import os
import signal
import subprocess
import time

import psutil
import pytest
from support.processes import environment, wait_until

from qconsensus.wire.clock import RunningClock

TIMEOUT = 2

# Node 1 is away between the two loops until the file `go` exists, so node 0 waits for it.
TWO_LOOPS = """
import os, time
from qconsensus.node import Node
state = {"x": 0.0}
with Node() as node:
    for loop in range(2):
        for step in node.steps(5, state):
            state["x"] += node.average(1.0)
        print("loop", loop, node.members, flush=True)
        while node.name == "1" and not os.path.exists("go"):
            time.sleep(0.01)
print(state["x"])
"""


def suspend(*processes):
    """They wake in this order, a moment apart."""
    for process in processes:
        process.suspend()
    time.sleep(3 * TIMEOUT)
    for process in processes:
        process.resume()
        time.sleep(0.1)


def test_the_clock_leaves_out_all_but_the_start_of_a_long_gap():
    readings, pauses = iter([10, 11, 13, 100, 101]), []
    clock = RunningClock(2, readings.__next__, lambda *pause: pauses.append(pause))
    assert [clock.now() for _ in range(4)] == [11, 13, 15, 16] and pauses == [(85, 15)]


@pytest.mark.parametrize("order", [1, -1], ids=["coordinator last", "coordinator first"])
def test_a_blind_cluster(fleet, write, order):
    hub = fleet.coordinator(blind=True, nodes=2, timeout=TIMEOUT, join_timeout=100)
    env = {"CONSENSUS_COORDINATOR": hub.address, "CONSENSUS_TIMEOUT": str(2 * TIMEOUT)}
    script = write(TWO_LOOPS, "loops.py")
    workers = [fleet.start("python", script, env=env | {"CONSENSUS_NAME": n}) for n in "01"]
    wait_until(lambda: all("loop 0" in one.out for one in workers), "the first loop")
    suspend(*[*workers, hub][::order])
    write("", "go")
    assert all(one.ends().out.endswith("['0', '1']\n10.0\n") for one in workers)
    assert hub.result()["events"] == []


def test_a_paced_run(fleet):
    hub = fleet.coordinator(nodes=3, timeout=TIMEOUT, join_timeout=100, pace=0.1, rounds=40)
    nodes = [fleet.node(hub, value=value, timeout=2 * TIMEOUT) for value in (1, 2, 6)]
    hub.says("round")
    suspend(*nodes, hub)
    assert all(one.result()["value"] == pytest.approx(3, abs=1e-4) for one in nodes)
    assert hub.result()["events"] == []


def test_a_mesh(fleet):
    first = fleet.mesh_node(value=1, bind="127.0.0.1:0", timeout=TIMEOUT)
    nodes = [first, fleet.mesh_node(value=3, join=first.address, timeout=TIMEOUT)]
    wait_until(lambda: all(one.shows(value=2) for one in nodes), "the mean")
    before = [len(one.lines()) for one in nodes]
    suspend(*nodes)
    nodes.append(fleet.mesh_node(value=8, join=first.address, timeout=TIMEOUT))
    wait_until(lambda: all(one.shows(value=4) for one in nodes), "the new mean")
    assert all(line["nodes"] > 1 for one, n in zip(nodes, before) for line in one.lines()[n:])


def test_ctrl_z_stops_and_continues_the_workers_of_launch(tmp_path, write):
    command = "consensus", "launch", "--nodes=2", f"--timeout={TIMEOUT}", write(TWO_LOOPS, "a.py")
    streams = {"stdout": subprocess.PIPE, "text": True}
    # Only a process group whose parent is in its session is stopped by SIGTSTP.
    with psutil.Popen(command, cwd=tmp_path, env=environment(), process_group=0, **streams) as job:
        try:
            assert "loop 0" in job.stdout.readline()
            workers = [one for one in job.children() if "a.py" in one.cmdline()[-1]]
            os.killpg(job.pid, signal.SIGTSTP)
            wait_until(lambda: {one.status() for one in (job, *workers)} == {"stopped"}, "a stop")
            write("", "go")
            os.killpg(job.pid, signal.SIGCONT)
            assert job.stdout.read().count("10.0") == len(workers) == 2 and job.wait() == 0
        finally:
            if job.poll() is None:
                job.kill()
