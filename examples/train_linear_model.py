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
    for turn, step in enumerate(node.steps(STEPS, {"model": model})):
        if turn == 0 and step > 0:
            print(f"back at step {step}")
        if (node.name, turn) == (doomed, 20) and step == turn:
            os.kill(os.getpid(), signal.SIGKILL)
        model -= RATE * node.average(rows.T @ (rows @ model - targets) / len(rows))

rows, targets = map(np.concatenate, zip(*map(shard, range(node.size))))
ours, best = (
    np.mean((rows @ m - targets) ** 2) for m in (model, np.linalg.lstsq(rows, targets)[0])
)
print(f"loss {ours:.4f}, and {best:.4f} with all the data in one place")
