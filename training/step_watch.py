"""Follows the steps of a user's optimizer, which may wrap others or be driven by a GradScaler.

A scaler that has found an overflow would not call `step` on that worker alone. An optimizer that
says that it supports scaling is always called, and finds `grad_scale` and `found_inf` on itself. So
we say that, and unscale the gradients ourselves.
"""

import contextlib
import inspect
from collections.abc import Callable, Generator
from types import MethodType
from typing import Any

import torch
from torch.optim import Optimizer

from ..errors import InputError
from .algorithm import Algorithm
from .wrappers import layers_of, parameters_of

_SUPPORTS_SCALING = "_step_supports_amp_scaling"

_Arguments = tuple[tuple[Any, ...], dict[str, Any]]


class StepWatch:
    """Tells an algorithm of each step, once, however many layers of optimizers it passes through.

    A step is reported from torch's hooks, which the innermost layer always has. So a wrapper such
    as Opacus's has made its gradients private before any are sent.
    """

    def __init__(
        self, optimizer: Optimizer, algorithm: Algorithm, prepare: Callable[[], None]
    ) -> None:
        """`prepare` is called before the algorithm hears of a step."""
        self._layers, self._algorithm, self._prepare = layers_of(optimizer), algorithm, prepare
        self._outermost: Optimizer | None = None  # the layer that the present step began in
        self._is_updating = False  # the present step has reached a layer with hooks
        self._overflow: bool | None = None  # None unless the present step comes from a scaler

    @contextlib.contextmanager
    def watching(self) -> Generator[None]:
        if not any(map(_runs_hooks, self._layers)):
            raise InputError(
                f"A Team cannot see the steps of this {type(self._layers[0]).__name__}. Have it "
                "call torch.optim.Optimizer.__init__, or keep the optimizer that it wraps in an "
                "attribute."
            )
        before, after = map(_uncompiled, (self._before, self._after))
        with contextlib.ExitStack() as stack:
            for layer in self._layers:
                stack.enter_context(_with_attribute(layer, _SUPPORTS_SCALING, True))
                if _runs_hooks(layer):
                    stack.enter_context(layer.register_step_pre_hook(before))
                    stack.enter_context(layer.register_step_post_hook(after))
                else:
                    stack.enter_context(_with_attribute(layer, "step", self._wrapped(layer)))
            stack.callback(self._layers.clear)
            yield

    def _wrapped(self, layer: Optimizer) -> MethodType:
        """Wrap the `step` of a layer that runs no hooks. A scheduler may keep it past the block."""
        step: Any = layer.step
        enter, leave = map(_uncompiled, (self._enter, self._after))

        def wrapped(_: Optimizer, *args: Any, **kwargs: Any) -> Any:
            if not self._layers:
                return step(*args, **kwargs)
            enter(layer)
            result = step(*args, **kwargs)
            leave(layer)
            return result

        vars(wrapped).update({k: v for k, v in vars(step).items() if k != "__wrapped__"})
        return MethodType(wrapped, layer)

    def _enter(self, layer: Optimizer) -> None:
        self._prepare()
        self._outermost = self._outermost or layer
        self._algorithm.look_for_loads()
        for one in self._layers:
            self._unscale(one)

    def _unscale(self, layer: Any) -> None:
        if (found := vars(layer).get("found_inf")) is None:
            return
        if layer.grad_scale is not None:  # otherwise the program has called `unscale_`
            factor = layer.grad_scale.double().reciprocal().item()
            for parameter in parameters_of(layer):
                if parameter.grad is not None:
                    parameter.grad.detach().mul_(factor)
        self._overflow, layer.grad_scale, layer.found_inf = bool(found), None, None

    def _before(
        self, layer: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> _Arguments | None:
        self._enter(layer)
        self._is_updating = True
        closure = kwargs.get("closure") or next(iter(args[1:]), None)
        if callable(closure) and self._overflow is None:
            return args[:1], kwargs | {"closure": self._algorithm.wrap_closure(closure)}
        if not self._algorithm.before_update(self._overflow):
            for parameter in parameters_of(layer):
                parameter.grad = None  # so the step changes nothing
            if self._overflow is not None:
                _report_overflow()
        return None

    def _after(self, layer: Optimizer, *_: Any) -> None:
        self._algorithm.note_weights()
        if layer is self._outermost:
            has_updated, self._is_updating = self._is_updating, False
            self._outermost = self._overflow = None
            if has_updated:
                self._algorithm.after_update()


def _uncompiled(function: Callable[..., Any]) -> Any:
    """Make torch.compile call the function as it is, and not trace into our sockets."""
    return torch.compiler.disable(function)


def _runs_hooks(optimizer: Optimizer) -> bool:
    """Whether `step` runs hooks. That takes `Optimizer.__init__`, which many wrappers skip."""
    is_patched = getattr(type(optimizer).step, "hooked", False)
    return is_patched and "_optimizer_step_pre_hooks" in vars(optimizer)


@contextlib.contextmanager
def _with_attribute(thing: object, name: str, value: object) -> Generator[None]:
    """Set an attribute for a block, and then restore it unless someone else has replaced it."""
    before = vars(thing).get(name)
    vars(thing)[name] = value
    try:
        yield
    finally:
        if vars(thing).get(name) is value:
            del vars(thing)[name]
            vars(thing).update({} if before is None else {name: before})


def _report_overflow() -> None:
    """Have the scaler whose `step` is running lower its scale, as it does on the other workers.

    A scaler hands an optimizer only a copy of its finding, and need not be in the Team's state. So
    it is looked for among our callers.
    """
    frame = inspect.currentframe()
    while frame and not isinstance(frame.f_locals.get("self"), torch.GradScaler):
        frame = frame.f_back
    if frame:
        scaler, optimizer = frame.f_locals["self"], frame.f_locals["optimizer"]
        for found in scaler._found_inf_per_device(optimizer).values():
            found.fill_(1)
