"""The ways to train digits.py on 8 nodes: a table, and a plot of accuracy against bytes.

Usage: python digits_compared.py [PLOT.png [NODES]]
"""

import os
import signal
import sys
import tempfile

import digits
import matplotlib.pyplot as plt
import numpy as np
import torch

from qconsensus.lab import spawn
from qconsensus.node import Node

NODES, DEATH_STEP = int(sys.argv[2]) if sys.argv[2:] else 8, 100
WAYS = {
    "average": ("average", {}),
    "average, a worker killed": ("average", {"restarts": 1}),
    "mix, one-peer": ("mix", {"topology": "one-peer"}),
    "mix, hypercube": ("mix", {"topology": "hypercube"}),
    "mix --bits 4, hypercube": ("mix", {"topology": "hypercube", "bits": 4}),
}


def die_once(name: str, step: int) -> None:
    if (name, step) == ("3", DEATH_STEP):
        os.kill(os.getpid(), signal.SIGKILL)


def watch(node: Node, verb: str, with_death: bool) -> dict[int, tuple[float, float]]:
    """Megabytes and accuracy, by step."""
    seen = {}
    for step, model in digits.train(node, verb):
        if (step + 1) % 20 == 0:
            seen[step + 1] = node.bytes_sent / 1e6, digits.accuracy(model)
        if with_death and os.environ["CONSENSUS_RESTARTS"] == "0":
            die_once(node.name, step)
    return seen


def distributed_data_parallel(node: Node, store: str) -> str:
    """The same death under torch's own tool. The node serves only to start the process."""
    rank = int(node.name)
    torch.distributed.init_process_group("gloo", f"file://{store}", rank=rank, world_size=NODES)
    model = torch.nn.parallel.DistributedDataParallel(digits.new_model())
    for step in range(digits.STEPS):
        die_once(node.name, step)
        try:
            digits.backward(model, digits.shard(rank, NODES), step)
        except RuntimeError:
            return f"ends with an error at step {step}"
    return "finishes"


if __name__ == "__main__":
    (model, optimizer, schedule), everything = digits.new_state().values(), digits.shard(0, 1)
    for step in range(digits.STEPS):
        digits.backward(model, everything, step, NODES * digits.BATCH)
        optimizer.step()
        schedule.step()
    print("| way | accuracy, % | worst node, % | MB a node |\n| --- | --- | --- | --- |")
    print(f"| in one place | {digits.accuracy(model):.1f} | | |", flush=True)
    plt.axhline(digits.accuracy(model), color="grey", linestyle=":", label="in one place")
    for way, (verb, options) in WAYS.items():
        runs = spawn(watch, NODES, args=(verb, "restarts" in options), **options)
        sent, right = np.array([run[digits.STEPS] for run in runs]).T
        print(f"| {way} | {right.mean():.1f} | {right.min():.1f} | {sent.mean():.2f} |", flush=True)
        if "restarts" not in options:
            plt.semilogx(*np.mean([list(run.values()) for run in runs], axis=0).T, label=way)
    plt.gca().set(xlabel="MB sent by a node", ylabel="test accuracy, %", ylim=(70, 100))
    plt.legend()
    plt.savefig(sys.argv[1] if sys.argv[1:] else "digits.png")

    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    with tempfile.TemporaryDirectory() as folder:
        ends = spawn(
            distributed_data_parallel, NODES, args=(f"{folder}/store",), on_loss="continue"
        )
    print("DistributedDataParallel, a worker killed:", *{end for end in ends if end})
