"""Looks inside optimizers that hold others, such as SAM, Lookahead, Opacus's and Accelerate's."""

from collections.abc import Iterable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    return [one for group in optimizer.param_groups for one in group["params"]]


def layers_of(optimizer: Optimizer) -> list[Optimizer]:
    """The optimizer, and then those inside it that work on its parameters."""
    layers, own = [optimizer], set(parameters_of(optimizer))
    for layer in layers:
        for held in vars(layer).values():
            for one in contents(held):
                is_new = isinstance(one, Optimizer) and one not in layers
                if is_new and not own.isdisjoint(parameters_of(one)):
                    layers.append(one)
    return layers


def contents(thing: Any) -> Iterable[Any]:
    """The entries of a list, a tuple or a dict. Anything else stands for itself."""
    if isinstance(thing, dict):
        return thing.values()
    return thing if isinstance(thing, list | tuple) else [thing]
