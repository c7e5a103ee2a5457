"""Logistic regression on a ring, by gradient tracking. A node talks to its two neighbours only.

x is a node's model, and y follows the mean of all nodes' gradients. With a constant step, every x
reaches the optimum of the whole problem.
"""

import numpy as np

from qconsensus.lab import spawn
from qconsensus.node import Node

NODES, FEATURES, RIDGE, RATE = 8, 5, 0.2, 0.1


def shard(index: int) -> np.ndarray:
    """Each row is features times their label, ±1. Each node's features have a mean of their own."""
    chance = np.random.default_rng(index)
    features = chance.normal(chance.normal(size=FEATURES), size=(20, FEATURES))
    return features * np.sign(features.sum(axis=1) + chance.normal(size=20))[:, None]


def gradient(rows: np.ndarray, x: np.ndarray) -> np.ndarray:
    return RIDGE * x - rows.T @ (1 / (1 + np.exp(rows @ x))) / len(rows)


def track(node: Node, steps: int) -> np.ndarray:
    """Returns x before each step, and after the last."""
    rows, path = shard(int(node.name)), [np.zeros(FEATURES)]
    y = gradient(rows, x := path[0])
    for _ in range(steps):
        old, x = x, node.mix(x, stream="x") - RATE * y
        y = node.mix(y, stream="y") + gradient(rows, x) - gradient(rows, old)
        path.append(x)
    return np.array(path)


if __name__ == "__main__":
    paths = np.array(spawn(track, nodes=NODES, args=(600,), topology="ring"))
    everything, best = np.concatenate([shard(i) for i in range(NODES)]), np.zeros(FEATURES)
    for _ in range(5000):
        best -= RATE * gradient(everything, best)
    print(f"furthest from the central optimum: {np.abs(paths[:, -1] - best).max():.1e}")
