"""Workers fit one linear model, each on data that the others never see. Any of them may be killed.

    consensus launch --nodes 4 --restarts 1 train_linear_model.py --kill 2

It runs unchanged under torchrun, mpirun and srun.
"""

import argparse
import os
import signal

import numpy as np

from qconsensus.node import Node

FEATURES, STEPS, RATE = 50, 200, 0.3


def shard(index: int) -> tuple[np.ndarray, np.ndarray]:
    """Too few rows to find the model alone."""
    truth, chance = np.random.default_rng(99).normal(size=FEATURES), np.random.default_rng(index)
    rows = chance.normal(size=(40, FEATURES))
    return rows, rows @ truth + chance.normal(0, 0.5, len(rows))


parser = argparse.ArgumentParser()
parser.add_argument("--kill", metavar="NODE", help="this node kills itself at step 20")
doomed = parser.parse_args().kill

with Node() as node:
    (rows, targets), model = shard(int(node.name)), np.zeros(FEATURES)
    if node.calls:
        print(f"catching up at step {node.calls}")
        model = node.average(model, weight=0)  # listen, and get the others' model
    while node.calls < STEPS:
        if (node.name, node.calls) == (doomed, 20):
            os.kill(os.getpid(), signal.SIGKILL)
        gradient = rows.T @ (rows @ model - targets) / len(rows)
        model = node.average(model - RATE * gradient)

rows, targets = map(np.concatenate, zip(*map(shard, range(node.size))))
ours, best = (
    np.mean((rows @ m - targets) ** 2) for m in (model, np.linalg.lstsq(rows, targets)[0])
)
print(f"loss {ours:.4f}, and {best:.4f} with all the data in one place")
