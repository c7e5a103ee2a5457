"""Names the tensors of a model and its optimizer in the same way on every worker."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import LRScheduler

from ..errors import InputError
from ..node.state.loading import load_object
from .wrappers import contents, layers_of, parameters_of

Tensors = dict[str, Tensor]


class Parts:
    """Gives a model's and its optimizer's tensors by name, and saves and loads their state.

    It follows a program that adds a group, unfreezes a layer or replaces a buffer.

    The caller must leave the dicts that it returns unchanged.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: Optimizer,
        state: dict[Any, Any],
        other_optimizers: Callable[[], Iterable[Optimizer]],
    ) -> None:
        """`state` is the user's. The `other_optimizers` are those of the node's other teams."""
        self._model, self._state, self._other_optimizers = model, state, other_optimizers
        self.has_wrapper = len(layers_of(optimizer)) > 1
        # A wrapper with an `optimizer` attribute, such as Accelerate's, has no state of its own.
        self._layers = layers_of(getattr(optimizer, "optimizer", optimizer))
        self._names: dict[Tensor, str] = {}
        self._tables: set[Tensor] = set()
        self._holders: dict[str, tuple[nn.Module, str]] = {}  # each buffer's module and attribute
        self._optimized: Tensors = {}
        self._parameters: Tensors = {}
        self._looked_at: list[int] | None = None  # the ids of all optimizers' parameters
        self.survey()

    def survey(self) -> None:
        model = self._model
        for name, tensor in (*model.named_parameters(), *model.named_buffers()):
            if nn.parameter.is_lazy(tensor):
                raise InputError(f"{name} has no shape yet. Run the model once before the Team.")
        self._looked_at = None
        self._names = {parameter: name for name, parameter in model.named_parameters()}
        embeddings = (m for m in model.modules() if isinstance(m, nn.Embedding | nn.EmbeddingBag))
        self._tables = {one.weight for one in embeddings if one.sparse}
        self._holders = {
            f"{path}.{name}".lstrip("."): (module, name)
            for path, module in model.named_modules()
            for name, buffer in module._buffers.items()  # pyright: ignore[reportPrivateUsage]
            if buffer is None or buffer.layout == torch.strided  # a sparse one counts as constant
            if name not in module._non_persistent_buffers_set  # pyright: ignore[reportPrivateUsage]
        }

    def optimized(self) -> Tensors:
        self._look()
        return self._optimized

    def trained(self) -> Tensors:
        return {name: one for name, one in self.optimized().items() if one.requires_grad}

    def strays(self) -> Tensors:
        """The optimizer's parameters that are not the model's, such as those of a loss."""
        return {name: one for name, one in self.optimized().items() if one not in self._names}

    def parameters(self) -> Tensors:
        """All parameters, sorted by name, except those that only another team's optimizer has."""
        self._look()
        return self._parameters

    def untended(self) -> Tensors:
        """The parameters that get gradients but are in no team's optimizer.

        An optimizer that no team knows of may step them.
        """
        own, found = self.optimized(), self.parameters()
        return {name: one for name, one in found.items() if one.requires_grad and name not in own}

    def buffers(self) -> Tensors:
        found = {key: getattr(module, name) for key, (module, name) in self._holders.items()}
        return {key: found[key] for key in sorted(found) if found[key] is not None}

    def everything(self) -> Tensors:
        return self.parameters() | self.buffers()

    def is_table(self, parameter: Tensor) -> bool:
        """Whether the parameter is a sparse embedding's table, whose gradient may be sparse."""
        return parameter in self._tables

    def drop_gradients(self) -> None:
        for one in self.optimized().values():
            one.grad = None

    def drop_spoiled_moments(self) -> None:
        """Make the optimizer start afresh on each parameter whose state holds NaN or infinity."""
        for layer in self._layers:
            for parameter, held in list(layer.state.items()):
                if any(torch.is_tensor(one) and not one.isfinite().all() for one in contents(held)):
                    del layer.state[parameter]

    def schedulers(self) -> list[Any]:
        """The schedulers in the user's state. Accelerate wraps one in an attribute."""
        inner = (getattr(one, "scheduler", one) for one in self._things())
        return [one for one in inner if isinstance(one, LRScheduler)]

    def scalers(self) -> list[Any]:
        return [one for one in self._things() if isinstance(one, torch.GradScaler)]

    # A checkpoint holds the result of `state_dict`, so its keys and their meanings must stay.

    def state_dict(self) -> dict[str, Any]:
        return self.optimizer_state() | {
            "model": self._model.state_dict(),
            "strays": {name: one.detach() for name, one in self.strays().items()},
            "frozen": [name for one, name in self._names.items() if not one.requires_grad]
            + [name for name, one in self.strays().items() if not one.requires_grad],
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        for key, (module, name) in self._holders.items():
            own, new = getattr(module, name), state["model"].get(key)
            if torch.is_tensor(new) and (own is None or own.shape != new.shape):
                setattr(module, name, new.to(new if own is None else own.device, copy=True))
        self._model.load_state_dict(state["model"])
        self.load_optimizer_state(state)
        overwrite(self.strays(), state["strays"])
        if "frozen" in state:
            frozen = set(state["frozen"])
            for name, one in ({n: one for one, n in self._names.items()} | self.strays()).items():
                one.requires_grad_(name not in frozen)

    def optimizer_state(self) -> dict[str, Any]:
        first, *inner = (layer.state_dict() for layer in self._layers)
        return {"optimizer": first, "wrapped": inner, "groups": [*map(list, self._groups())]}

    def load_optimizer_state(self, state: Mapping[str, Any]) -> None:
        """Load an optimizer's state, after adding any groups that it was given in mid-run."""
        outer, by_name = self._layers[0], {name: one for one, name in self._names.items()}
        for names in state.get("groups", ())[len(outer.param_groups) :]:
            if missing := [name for name in names if name not in by_name]:
                raise InputError(
                    f"Their optimizer has {missing[0]}, which is not in the model. Make it a "
                    "parameter of the model, or give it to the optimizer from the start."
                )
            outer.add_param_group({"params": [by_name[name] for name in names]})
        sharing = [one for one in self._layers[1:] if one.param_groups[0] is outer.param_groups[0]]
        for layer, given in zip(self._layers, (state["optimizer"], *state.get("wrapped", ()))):
            load_object(layer, given)
        for layer in sharing:  # loading has given each layer groups of its own
            layer.param_groups = outer.param_groups

    def learning_state(self) -> dict[str, Any]:
        """What an update changes. That includes the schedulers and scalers in the user's state."""
        return self.optimizer_state() | {
            "weights": {name: one.detach() for name, one in self.trained().items()},
            "helpers": [one.state_dict() for one in (*self.schedulers(), *self.scalers())],
        }

    def load_learning_state(self, state: dict[str, Any]) -> None:
        self.load_optimizer_state(state)
        overwrite(self.parameters(), state["weights"])
        for one, given in zip((*self.schedulers(), *self.scalers()), state["helpers"]):
            one.load_state_dict(given)

    def _look(self) -> None:
        """Name the parameters anew, which is slow, but only if an optimizer's have changed."""
        theirs = [one for other in self._other_optimizers() for one in parameters_of(other)]
        ids = [*map(id, parameters_of(self._layers[0])), 0, *map(id, theirs)]
        if ids != self._looked_at:
            self._looked_at, foreign = ids, set(theirs)
            self._optimized = {name: one for group in self._groups() for name, one in group.items()}
            found = {name: one for one, name in self._names.items() if one not in foreign}
            self._parameters = dict(sorted((found | self._optimized).items()))

    def _groups(self) -> list[Tensors]:
        return [
            {
                self._names.get(one) or f"group {number}, parameter {at}": one
                for at, one in enumerate(group["params"])
            }
            for number, group in enumerate(self._layers[0].param_groups)
        ]

    def _things(self) -> list[Any]:
        return [one for entry in self._state.values() for one in contents(entry)]


def overwrite(own: Tensors, new: Tensors) -> None:
    """Copy `new` into `own` in place, unseen by autograd. A buffer takes the new shape."""
    for name, tensor in new.items():
        if own[name].shape == tensor.shape:
            own[name].data.copy_(tensor)
        else:
            own[name].data = tensor.to(own[name], copy=True)
