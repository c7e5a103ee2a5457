"""With `every=1`, all workers make the same update, from the mean of their gradients."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.utils.hooks import RemovableHandle

from ..errors import InputError
from ..errors.log import warn_user
from .algorithm import UNSEEN_UPDATES, Algorithm, Closure
from .exchange import Averager, Extent, extent_of, length_of, marks_of
from .parts import Parts, overwrite

# The weights are compared after the steps 1, 2, 4 and so on, and then once in this many steps.
_STEPS_BETWEEN_CHECKS = 1024
_TOLD_UNEVEN_STEPS = 5


class SharedGradients(Algorithm):
    """Averages the workers' gradients before each update.

    A worker that has missed an update is given the result by one that has not.
    """

    def __init__(self, parts: Parts, exchange: Averager) -> None:
        super().__init__(parts, exchange)
        self._steps = self._uneven_steps = 0  # counted over all loops
        self._is_averaged = False  # the present gradients are the mean
        self._spoiled: list[str] = []  # the workers whose gradients are not in that mean
        self._is_usable = True  # some worker's gradients were finite
        self._missed: int | None = None  # exchanges this worker was idle in; None if none was idle
        self._is_newcomer = False
        self._watched: dict[Tensor, RemovableHandle] = {}

    def state_dict(self) -> dict[str, Any]:
        return super().state_dict() | {"steps": self._steps}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._steps, self._is_newcomer, self._missed = state["steps"], True, None

    def outer_state(self) -> dict[str, Any]:
        return {"anchors": {}, "velocities": {}, "steps": 0}

    def restore(self, outer: dict[str, Any], updates: int) -> None:
        if outer["steps"]:  # only the anchors are the same in all workers' checkpoints
            overwrite(self._parts.everything(), outer["anchors"])
        self.updates = updates
        self._exchange.forget_rounding()

    def align(self) -> None:
        self._exchange.align(self._parts.everything())

    def close(self) -> None:
        while self._watched:
            self._watched.popitem()[1].remove()

    def average_gradients(self) -> None:
        self._average(is_busy=True)
        self._watch_gradients()

    def wrap_closure(self, closure: Closure) -> Closure:
        """Make the closure average its gradients and loss, so all line searches see the same."""

        def call() -> Any:
            self._is_averaged = False
            loss = closure()
            if not self.before_update(None):
                self._parts.drop_gradients()
            return loss if loss is None else self._exchange.node.average(loss)

        vars(call)["is_collective"] = True
        return closure if getattr(closure, "is_collective", False) else call

    def before_update(self, overflow: bool | None) -> bool:
        """Average the gradients if that is still due. Under a scaler, all skip if one overflows."""
        if not self._is_averaged:
            self._average(is_busy=True, is_scaled=overflow is not None)
            if self._parts.has_wrapper:  # a wrapper may make another backward pass
                self._watch_gradients()
        elif overflow is not None and self._is_newcomer and not self._parts.scalers():
            raise InputError(
                "This worker has been given the others' state without their GradScaler, so its "
                "scale may differ. Pass state={'scaler': scaler} to every Team."
            )
        if overflow is not None:
            return not (overflow or self._spoiled)
        if spoiled := self._spoiled:
            self._spoiled = []
            self._tell_left_out("gradient", spoiled)
        return self._is_usable

    def after_update(self) -> None:
        super().after_update()
        self.updates, self._is_averaged = self.updates + 1, False

    def end_step(self, step: int, *, is_last: bool) -> None:
        if not self._updates_in_step or self._has_long_steps or self._missed is not None:
            self._join()
        count = self._steps = self._steps + 1
        if not is_last and (count.bit_count() == 1 or count % _STEPS_BETWEEN_CHECKS == 0):
            self._mend_drift(self._exchange.align(self._parts.optimized()))

    def _share_the_rest(self) -> None:
        self._join(is_closing=True)

    def _mend_drift(self, distance: float | None) -> None:
        if distance is not None and not self.updates:
            raise InputError(UNSEEN_UPDATES)
        super()._mend_drift(distance)

    def _join(self, *, is_closing: bool = False) -> None:
        """Take part in the others' exchanges until they too have none left, and then catch up."""
        while self._average(is_busy=False, is_closing=is_closing):
            pass
        self._is_averaged &= self._missed is None
        if self._missed is not None:
            missed, self._missed = self._missed, None
            if missed:
                self._parts.drop_gradients()
            if self._step is not None and not self._has_long_steps:
                self._note_uneven_step()
            state = self._exchange.copy(
                lambda: {"updates": self.updates, "parts": self._parts.learning_state()}, -missed
            )
            if missed and state:
                self.updates = state["updates"]
                self._parts.load_learning_state(state["parts"])

    def _note_uneven_step(self) -> None:
        self._uneven_steps += 1
        if self._uneven_steps == _TOLD_UNEVEN_STEPS:
            warn_user(
                f"In {_TOLD_UNEVEN_STEPS} steps so far, only some workers have made an update, and "
                "the others were sent the whole model. If gradients are accumulated, decide by the "
                "loop's step when to update, since a restarted worker's own counter starts anew."
            )

    @torch.no_grad()
    def _average(self, *, is_busy: bool, is_scaled: bool = False, is_closing: bool = False) -> bool:
        """Make one exchange of gradients. Return False if all workers were idle in it.

        A gradient that is None counts as zeros, and stays None if it is so on all workers.
        """
        parts, exchange = self._parts, self._exchange
        parameters, trained = parts.parameters(), parts.trained() if is_busy else {}
        gradients = {name: one.grad for name, one in trained.items() if one.grad is not None}
        is_sound = math.isfinite(length_of(gradients.values()))
        extents = [
            extent_of(gradients.get(name), by_row=exchange.is_coded) if name in trained else 0
            for name in parameters
        ]
        others = parts.buffers() | parts.untended()
        poll = exchange.poll(
            busy=is_busy,
            idle=not is_busy,
            sound=is_busy and is_sound,
            spoiled=not is_sound,
            scaled=is_scaled,
            again=is_busy and self._updates_in_step > 0 and self._step is not None,
            extents=extents,
            marks=marks_of(others.get(name) for name in parts.everything()),
        )
        if not (poll["busy"] or is_closing):
            return False
        self._has_long_steps |= bool(poll["again"])
        if poll["busy"] and poll["idle"]:
            self._missed = (self._missed or 0) + (not is_busy)
        self._spoiled = exchange.those(not is_sound) if poll["spoiled"] else []
        weight = float(is_sound and (is_busy or not poll["busy"]))
        exchange.share(parts.everything(), poll["marks"], weight)
        self._is_averaged, self._is_usable = is_busy, bool(poll["sound"])
        if poll["sound"] and not (poll["scaled"] and poll["spoiled"]):
            extents = {name: Extent(one) for name, one in zip(parameters, poll["extents"]) if one}
            own = {n: gradients[n] if n in gradients else _zeros(parameters[n]) for n in extents}
            tables = {name for name in extents if parts.is_table(parameters[name])}
            own = {name: one.to(_gradient_type(parameters[name])) for name, one in own.items()}
            mean = exchange.average(own, extents, weight, tables)
            self._is_usable = mean is not None
            for name, gradient in mean.items() if mean and is_busy else ():
                if extents[name] > Extent.NOTHING:
                    _assign(parameters[name], gradient, is_sparse=extents[name] is Extent.SPARSE)
        return bool(poll["busy"])

    def _watch_gradients(self) -> None:
        def on_gradient(_: Tensor) -> None:
            self._is_averaged = False

        for one in self._parts.trained().values():
            if one not in self._watched:
                self._watched[one] = one.register_post_accumulate_grad_hook(on_gradient)


def _gradient_type(parameter: Tensor) -> torch.dtype:
    """The dtype of a parameter's gradient. A `grad_dtype` of None allows any: take a wide one."""
    given = getattr(parameter, "grad_dtype", parameter.dtype)
    return given or torch.promote_types(parameter.dtype, torch.float32)


def _zeros(parameter: Tensor) -> Tensor:
    """Return a zero gradient for the parameter, as a view that takes no memory."""
    return parameter.new_zeros((), dtype=_gradient_type(parameter)).expand(parameter.shape)


def _assign(parameter: Tensor, gradient: Tensor, *, is_sparse: bool) -> None:
    """Set the gradient. A dense one gets its parameter's strides, as fused optimizers assume."""
    if is_sparse:
        parameter.grad = gradient if gradient.is_sparse else gradient.to_sparse(1)
    elif parameter.grad is None or parameter.grad.is_sparse:
        empty = torch.empty_like(parameter, dtype=gradient.dtype)
        parameter.grad = empty.copy_(gradient.to_dense())
    else:
        parameter.grad.copy_(gradient.to_dense())
