"""A torch network learns scikit-learn's digits, with the classes spread unevenly over the nodes.

consensus launch --nodes 8 digits.py average
consensus launch --nodes 8 --topology one-peer digits.py mix
torchrun --nproc-per-node 8 digits.py average
"""

import sys
from collections.abc import Iterator

import numpy as np
import torch
from sklearn.datasets import load_digits

from qconsensus.node import Node

STEPS, BATCH, RATE, TEST_IMAGES = 600, 16, 0.3, 450

images, labels = load_digits(return_X_y=True)
order = np.random.default_rng(0).permutation(len(labels))
images, labels = torch.tensor(images[order] / 16).float(), torch.tensor(labels[order])


def shard(index: int, nodes: int) -> np.ndarray:
    """Sorted by class and cut in two pieces for each node, so a node sees only a few classes."""
    pieces = np.array_split(TEST_IMAGES + np.argsort(labels[TEST_IMAGES:].numpy()), 2 * nodes)
    return np.concatenate((pieces[index], pieces[index + nodes]))


def new_model() -> torch.nn.Module:
    torch.manual_seed(0)
    return torch.nn.Sequential(torch.nn.Linear(64, 128), torch.nn.ReLU(), torch.nn.Linear(128, 10))


def learn(model: torch.nn.Module, rows: np.ndarray, step: int, batch: int = BATCH) -> None:
    chosen = np.random.default_rng(step).choice(rows, batch)
    model.zero_grad()
    torch.nn.functional.cross_entropy(model(images[chosen]), labels[chosen]).backward()
    for parameter in model.parameters():
        parameter.data -= RATE * min(1, 2 - 2 * step / STEPS) * parameter.grad


def accuracy(model: torch.nn.Module) -> float:
    return (
        100 * (model(images[:TEST_IMAGES]).argmax(1) == labels[:TEST_IMAGES]).float().mean().item()
    )


def train(node: Node, verb: str) -> Iterator[torch.nn.Module]:
    """Gives the model after each step. `verb` is average or mix."""
    model, rows = new_model(), shard(int(node.name), node.size)
    if node.calls and verb == "average":  # it was started again, and listens to catch up
        model.load_state_dict(node.average(model.state_dict(), weight=0))
    while node.calls < STEPS:
        learn(model, rows, node.calls)
        model.load_state_dict(getattr(node, verb)(model.state_dict()))
        yield model


if __name__ == "__main__":
    with Node() as node:
        *_, model = train(node, sys.argv[1] if sys.argv[1:] else "average")
    print(f"accuracy {accuracy(model):.1f}% after sending {node.bytes_sent / 1e6:.1f} MB")
