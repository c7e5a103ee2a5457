"""The tensors of a model and its optimizer, by names that are the same on every worker."""

import torch
from torch import Tensor, nn

from ..errors import InputError

Tensors = dict[str, Tensor]


class Parts:
    """It looks them up each time, since a program may add a group, unfreeze or move a model."""

    def __init__(self, model: nn.Module, optimizer: torch.optim.Optimizer) -> None:
        self._model, self._optimizer = model, optimizer
        self._names: dict[Tensor, str] = {}
        self._tables: set[Tensor] = set()
        self._holders: list[tuple[str, nn.Module, str]] = []
        self.shared_buffers: Tensors = {}  # as all workers last had them
        self.survey()

    def survey(self) -> None:
        model = self._model
        for name, tensor in (*model.named_parameters(), *model.named_buffers()):
            if nn.parameter.is_lazy(tensor):
                raise InputError(f"{name} has no shape yet. Run the model once before the Team.")
        self._names = {parameter: name for name, parameter in model.named_parameters()}
        embeddings = (m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        self._tables = {one.weight for one in embeddings if one.sparse}
        self._holders = [
            (f"{path}.{name}".lstrip("."), module, name)
            for path, module in model.named_modules()
            for name, buffer in module.named_buffers(recurse=False)
            if buffer.layout == torch.strided  # a sparse one is taken to be constant
            if name not in module._non_persistent_buffers_set  # pyright: ignore[reportPrivateUsage]
        ]
        self.shared_buffers.clear()
        self.shared_buffers |= {name: buffer.clone() for name, buffer in self.buffers().items()}

    def trained(self) -> Tensors:
        return {name: one for name, one in self._optimized().items() if one.requires_grad}

    def train_only(self, names: set[str]) -> None:
        for name, one in self._optimized().items():
            one.requires_grad_(name in names)

    def is_table(self, parameter: Tensor) -> bool:
        """Whether its gradient may be sparse."""
        return parameter in self._tables

    def strays(self) -> Tensors:
        """The optimizer's parameters that are not the model's, such as those of a loss."""
        return {name: one for name, one in self._optimized().items() if one not in self._names}

    def buffers(self) -> Tensors:
        return {key: getattr(module, name) for key, module, name in self._holders}

    def everything(self) -> Tensors:
        return {name: one for one, name in self._names.items()} | self.strays() | self.buffers()

    def moved(self) -> list[bool]:
        """For each buffer, whether it has changed. Most are constant, and are never sent."""
        return [
            not _is_same(now, self.shared_buffers[name]) for name, now in self.buffers().items()
        ]

    def settle(self, means: Tensors) -> None:
        buffers = self.buffers()
        overwrite(buffers, means)
        self.shared_buffers |= {name: buffers[name].clone() for name in means}

    def revert(self) -> None:
        overwrite(self.buffers(), self.shared_buffers)

    def _optimized(self) -> Tensors:
        return {
            self._names.get(one) or f"group {number}, parameter {at}": one
            for number, group in enumerate(self._optimizer.param_groups)
            for at, one in enumerate(group["params"])
        }


def overwrite(own: Tensors, new: Tensors) -> None:
    """In place, and unseen by autograd. A mean of integers is rounded."""
    for name, tensor in new.items():
        is_rounded = tensor.is_floating_point() and not own[name].is_floating_point()
        own[name].data.copy_(tensor.round() if is_rounded else tensor)


def _is_same(a: Tensor, b: Tensor) -> bool:
    return a.dtype == b.dtype and torch.equal(a, b.to(a.device))
