"""Eight processes on a ring fit one linear model, each on data that the others never see.

They average their gradients with `flow --bits 8`, and reach the loss of training in one place.
"""

import multiprocessing
import subprocess

import numpy as np

from qconsensus.node import Node

WORKERS, FEATURES, STEPS, RATE = 8, 50, 30, 0.7


def shard(index: int) -> tuple[np.ndarray, np.ndarray]:
    """Too few rows to find the model alone."""
    truth, chance = np.random.default_rng(99).normal(size=FEATURES), np.random.default_rng(index)
    rows = chance.normal(size=(40, FEATURES))
    return rows, rows @ truth + chance.normal(0, 0.5, len(rows))


def train(address: str, index: int) -> np.ndarray:
    (rows, targets), model = shard(index), np.zeros(FEATURES)
    with Node(address, name=index) as node:
        for _ in range(STEPS):
            model -= RATE * node.average(rows.T @ (rows @ model - targets) / len(rows))
    return model


if __name__ == "__main__":
    options = f"--bind 127.0.0.1:0 --nodes {WORKERS} --protocol flow --bits 8 --repeat {STEPS}"
    command = ["consensus-coordinator", *options.split()]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as hub:
        address = hub.stderr.readline().split()[2].decode()  # Listening on HOST:PORT …
        with multiprocessing.Pool(WORKERS) as pool:
            models = pool.starmap(train, [(address, i) for i in range(WORKERS)], chunksize=1)
        hub.communicate()
    rows, targets = map(np.concatenate, zip(*map(shard, range(WORKERS))))
    central = np.linalg.lstsq(rows, targets)[0]
    print(f"central loss {np.mean((rows @ central - targets) ** 2):.6f}")
    print(f"worst worker's loss {max(np.mean((rows @ m - targets) ** 2) for m in models):.6f}")
