"""What a dashboard costs a run, with a page that fetches its data twice a second.

Usage: python -m benchmarks.watching. Wall times vary by more than the cost, so it counts processor
time: that of the dashboard, and the coordinator's for the answers.
"""

import re
import tempfile
import time
import urllib.request

import psutil
from support.processes import Fleet, wait_until

from qconsensus.lab.status import status_of
from qconsensus.wire.address import Address
from qconsensus.wire.query import Asker

SECONDS, QUESTIONS = 15, 200
WORKER = """
from qconsensus.node import Node
with Node() as node:
    for step in node.steps(None, {}):
        node.average(1.0)
"""


def processor_seconds(process: psutil.Process) -> float:
    return sum(process.cpu_times()[:2])


def measure(label: str, *command: object) -> None:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with tempfile.TemporaryDirectory() as folder, Fleet(folder) as fleet:
        (fleet.folder / "worker.py").write_text(WORKER)
        run = fleet.consensus(*command)
        asker = Asker(Address("127.0.0.1", run.port()), None)
        wait_until(
            lambda: (now := status_of(asker.ask(60))).get("round") or now.get("step"), "work"
        )
        board = fleet.consensus("dashboard", asker.address)
        url = wait_until(lambda: re.search(r"http://\S+", board.out), "its URL")[0] + "data.json"
        wait_until(lambda: b"places" in direct.open(url).read(), "the first picture")
        before, began = processor_seconds(board), time.monotonic()
        while time.monotonic() < began + SECONDS:
            size = len(direct.open(url).read())
            time.sleep(0.5)
        share = (processor_seconds(board) - before) / (time.monotonic() - began)
        for node in run.children(recursive=True):  # so that the coordinator only answers
            node.suspend()
        before = processor_seconds(run)
        for _ in range(QUESTIONS):
            asker.ask(60)
        answer = (processor_seconds(run) - before) / QUESTIONS
        asker.close()
        memory = board.memory_info().rss
        print(
            f"{label}: the dashboard takes {share:.1%} of a core and {memory >> 20} MiB, an answer "
            f"{1000 * answer:.2f} ms, and the page's data {size / 1000:.0f} kB",
            flush=True,
        )


if __name__ == "__main__":
    measure("paced, 8", "run", "--nodes=8", "--topology=ring", "--rounds=1e9")
    measure("paced, 1,000", "run", "--nodes=1000", "--topology=torus", "--rounds=1e9")
    measure("blind, 8", "launch", "--nodes=8", "worker.py")
