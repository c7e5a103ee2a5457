"""A torch network learns scikit-learn's digits, with the classes spread unevenly over the nodes.

consensus launch --nodes 8 digits.py average
consensus launch --nodes 8 --topology one-peer digits.py mix
torchrun --nproc-per-node 8 digits.py average

Give launch `--restarts 1`, or `--on-loss continue --timeout 5`, and kill or freeze a worker. With
`average`, all still end on the same bits.
"""

import hashlib
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from sklearn.datasets import load_digits

from qconsensus.node import Node

STEPS, BATCH, RATE, TEST_IMAGES = 600, 16, 0.05, 450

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


def new_state() -> dict[str, Any]:
    """All that a worker needs to take a step."""
    model = new_model()
    optimizer = torch.optim.SGD(model.parameters(), RATE, momentum=0.9)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, 2 - 2 * k / STEPS))
    return {"model": model, "optimizer": optimizer, "schedule": schedule}


def backward(model: torch.nn.Module, rows: np.ndarray, step: int, batch: int = BATCH) -> None:
    chosen = np.random.default_rng(step).choice(rows, batch)
    model.zero_grad()
    torch.nn.functional.cross_entropy(model(images[chosen]), labels[chosen]).backward()


def accuracy(model: torch.nn.Module) -> float:
    return (
        100 * (model(images[:TEST_IMAGES]).argmax(1) == labels[:TEST_IMAGES]).float().mean().item()
    )


def train(node: Node, verb: str) -> Iterator[tuple[int, torch.nn.Module]]:
    """Gives each step, and the model after it. `verb` is average or mix."""
    state, rows = new_state(), shard(int(node.name), node.size)
    model, optimizer, schedule = state.values()
    for step in node.steps(STEPS, state):
        backward(model, rows, step)
        if verb == "average":
            means = node.average([parameter.grad for parameter in model.parameters()])
            for parameter, mean in zip(model.parameters(), means):
                parameter.grad = mean
        optimizer.step()
        schedule.step()
        if verb == "mix":
            model.load_state_dict(node.mix(model.state_dict()))
        yield step, model


if __name__ == "__main__":
    with Node() as node:
        for step, model in train(node, sys.argv[1] if sys.argv[1:] else "average"):
            if step % 100 == 0:
                print(f"step {step}: {accuracy(model):.1f}% with {len(node.members)} workers")
    weights = torch.nn.utils.parameters_to_vector(model.parameters()).detach().numpy()
    print(
        f"accuracy {accuracy(model):.1f}% after sending {node.bytes_sent / 1e6:.1f} MB; "
        f"weights {hashlib.sha256(weights).hexdigest()[:16]}"
    )
