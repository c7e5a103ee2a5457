"""With `every=H`, local steps are followed by an outer step, as in DiLoCo (Douillard and others).

A program may load other weights at any time. That shows as a change which the optimizer has not
made. If all workers have got the same weights in that way, those become the anchors.
"""

import math
import statistics
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..errors.log import warn_user
from ..errors.wording import counted
from .algorithm import Algorithm
from .exchange import Averager, Extent, are_alike, extent_of, length_of, lengths_of, marks_of
from .parts import Parts, Tensors, overwrite


class Terms(NamedTuple):
    every: int
    rate: float  # of the outer step
    momentum: float
    clip: float | None
    is_weighted: bool  # a worker's change is weighted by its count of updates


class LocalSteps(Algorithm):
    """Lets each worker train alone for a period, and then applies the mean of their changes.

    The *anchors* are the trained weights as all workers last shared them, in float32 at least. Any
    other tensor that comes to differ, such as a buffer or a moving average, is simply averaged.
    """

    def __init__(self, parts: Parts, exchange: Averager, terms: Terms) -> None:
        super().__init__(parts, exchange)
        self._terms = terms
        self._anchors: Tensors = {}
        self._velocities: Tensors = {}
        self._others: Tensors = {}  # buffers and the like, as all workers last shared them
        self._loaded: Tensors = {}  # weights as the program has last set them in this period
        self._lengths: dict[str, float] = {}  # the weights' lengths at the last `note_weights`
        self._is_in_period = False  # the workers' weights may differ
        # A period ends in its last step's update, so that the rest of that step sees the shared
        # model. If steps have several updates, or may be skipped, it ends with the step.
        self._is_due = self._ends_in_update = self._may_be_skipped = False
        self._is_repeating = False  # this worker has made several updates in one step

    def state_dict(self) -> dict[str, Any]:
        kept = {"others": self._others, "loaded": self._loaded}
        flags = self._is_in_period, self._is_repeating
        return super().state_dict() | self.outer_state() | kept | {"flags": flags}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        self._anchors, self._velocities, self._others, self._loaded = (
            self._placed(state[key]) for key in ("anchors", "velocities", "others", "loaded")
        )
        self._is_in_period, self._is_repeating = state["flags"]
        self.note_weights()

    def outer_state(self) -> dict[str, Any]:
        steps = self.local_updates
        return {"anchors": self._anchors, "velocities": self._velocities, "steps": steps}

    def restore(self, outer: dict[str, Any], updates: int) -> None:
        self._anchors, self._velocities = map(self._placed, (outer["anchors"], outer["velocities"]))
        self.updates, self.local_updates = updates - outer["steps"], outer["steps"]
        self._updates_in_step, self._is_in_period = outer["steps"], outer["steps"] > 0
        self._loaded = {}
        self._exchange.forget_rounding()
        self._keep_others([])
        self.note_weights()

    def align(self) -> None:
        if self._is_in_period:
            self._exchange.align(self._anchors)
            return
        self._exchange.align(own := self._parts.everything())
        for name, anchor in list(self._anchors.items()):
            if name not in own or not torch.equal(anchor.to(own[name]), own[name]):
                self._drop(name)
                self._exchange.forget_rounding()
        self._loaded = {}
        self._keep_others([])
        self.note_weights()

    def look_for_loads(self) -> None:
        own = self._parts.parameters()
        self._loaded |= {name: own[name].detach().clone() for name in self._changed_by_program()}
        self._anchor()

    def note_weights(self) -> None:
        self._lengths = self._measured()

    def before_update(self, overflow: bool | None) -> bool:
        """Under a scaler, each worker skips its own overflows."""
        self._is_in_period = True
        return not overflow

    def after_update(self) -> None:
        super().after_update()
        self.local_updates += 1
        self._is_repeating |= self._step is not None and self._updates_in_step > 1
        if self._may_be_skipped:
            return
        if self._updates_in_step >= self._terms.every:
            self._average(is_busy=True)
        elif self._is_due and self._ends_in_update and not self._has_long_steps:
            self._average(is_busy=False)

    def begin_step(self, step: int, *, may_be_skipped: bool) -> None:
        super().begin_step(step, may_be_skipped=may_be_skipped)
        if not self._is_in_period:
            self._anchor()
        self._is_in_period, self._is_due = True, (step + 1) % self._terms.every == 0
        self._may_be_skipped, self._ends_in_update = may_be_skipped, not self._is_repeating

    def end_step(self, step: int, *, is_last: bool) -> None:
        while self._is_due or self._has_long_steps:
            if not self._average(is_busy=False, is_closing=is_last):
                break

    def leave_loop(self, *, is_early: bool) -> None:
        super().leave_loop(is_early=is_early)
        self._is_due = self._is_repeating = self._may_be_skipped = False
        if not is_early:
            return
        lost, self.local_updates, self._is_in_period = self.local_updates, 0, False
        if not lost:
            return
        if self._anchors and len(self._changed_by_program()) == len(self._anchors):
            warn_user(
                "The loop was left between two averages, with weights that the program has set. "
                "They are kept, and were not compared with the other workers'."
            )
            return
        overwrite(self._parts.everything(), self._others | self._anchors)
        warn_user(
            f"The loop was left between two averages, so {counted(lost, 'local step')} had to be "
            "taken back. Break where step % every == 0."
        )

    def _share_the_rest(self) -> None:
        while self._average(is_busy=False, is_closing=True):
            pass

    @torch.no_grad()
    def _average(self, *, is_busy: bool, is_closing: bool = False) -> bool:
        """End a period. False if all workers were idle, that is, at the end of a step."""
        parts, exchange = self._parts, self._exchange
        just_loaded = self._changed_by_program()
        self.look_for_loads()
        own, trained = parts.everything(), parts.trained()
        changes = {name: self._change(name, own[name]) for name in self._anchors}
        extents = {n: extent_of(one, by_row=exchange.is_coded) for n, one in changes.items()}
        moving = {name for name, one in changes.items() if name in trained or one.any()}
        poll = exchange.poll(
            busy=is_busy,
            updates=self.local_updates,
            extents=[extents[name] if name in moving else 0 for name in own],
            # At the end, no outer step may move what the program has just set on all workers.
            stepped=[not (is_closing and name in just_loaded) for name in own],
            loads=marks_of(self._loaded.get(name) for name in own),
            marks=marks_of(None if name in moving else one for name, one in own.items()),
        )
        found = zip(own, poll["extents"] * poll["stepped"])
        extents = {name: Extent(one) for name, one in found if one}
        for name, is_alike in zip(own, are_alike(poll["loads"])):
            if name in self._loaded and (is_alike or name not in extents):
                exchange.forget_rounding()
                self._drop(name)
                self._anchors[name] = _wide(self._loaded[name])
                changes.pop(name, None)
        for name in self._anchors.keys() - extents.keys():
            self._drop(name)
        self._anchor(*extents)
        changes = {n: changes[n] if n in changes else self._change(n, own[n]) for n in extents}
        is_sound = self._step_outer(changes, extents)
        marks = poll["marks"]
        if not poll["stepped"].all():
            marks = exchange.poll(marks=marks_of(own.values()))["marks"]
        others = {name: None if name in extents else one for name, one in own.items()}
        is_heard = is_sound and (self.local_updates > 0 or not poll["updates"])
        self._keep_others(exchange.share(others, marks, float(is_heard)))
        self.updates += int(poll["updates"])
        self.local_updates = self._updates_in_step = 0
        self._loaded, self._is_in_period, self._is_due = {}, False, False
        self._has_long_steps |= bool(poll["busy"]) and self._step is not None
        self.note_weights()
        return bool(poll["busy"])

    def _step_outer(self, changes: Tensors, extents: dict[str, Extent]) -> bool:
        """Apply the mean of the changes. False if this worker's was left out or shortened."""
        terms, exchange = self._terms, self._exchange
        lengths = exchange.gather(length := length_of(changes.values()))
        if spoiled := [name for name, one in lengths.items() if not math.isfinite(one)]:
            self._tell_left_out("change", spoiled)
        factor = self._clip(lengths).get(exchange.node.name, 1.0)
        weight = float(0 < length < math.inf) * ((terms.is_weighted and self.local_updates) or 1)
        changes = changes if factor == 1 else {name: one * factor for name, one in changes.items()}
        is_any = any(0 < one < math.inf for one in lengths.values())
        mean = exchange.average(changes, extents, weight) if is_any else None
        for name, change in (mean or {}).items():
            # One rounding for each operation: a fused one would differ from one CPU to another.
            velocity = self._velocities.get(name)
            if velocity is not None:  # a weight that no worker has changed comes to rest at once
                velocity.mul_(terms.momentum).add_(change).masked_fill_(change == 0, 0)
            velocity = self._velocities.setdefault(name, change)
            self._anchors[name].add_((velocity * terms.momentum).add_(change).mul_(terms.rate))
        overwrite(self._parts.everything(), self._anchors)
        if spoiled:
            self._mend_optimizer(is_sound=math.isfinite(length), has_donor=is_any)
        return math.isfinite(length) and factor == 1

    def _clip(self, lengths: dict[str, float]) -> dict[str, float]:
        """Return, by worker's name, the factor that shortens each change that is too long."""
        finite = {name: one for name, one in lengths.items() if 0 < one < math.inf}
        if (clip := self._terms.clip) is None:
            return {}
        updates = dict.fromkeys(finite, 1.0) | self._exchange.gather(self.local_updates or 1)
        # The median of two would be half the wild one's length.
        median = min if len(finite) == 2 else statistics.median
        factors: dict[str, float] = {}
        for name, length in finite.items():
            # A worker that has made more updates than the others may have gone so much further.
            scaled = (one * max(1, updates[name] / updates[other]) for other, one in finite.items())
            if (ratio := length / median(scaled)) > clip:
                factors[name] = clip / ratio
                self._tell(
                    f"the change of node {name} was {ratio:.3g} times as long as the workers' "
                    f"median, and was shortened to {clip:g} times."
                )
        return factors

    def _mend_optimizer(self, *, is_sound: bool, has_donor: bool) -> None:
        """Repair a spoiled worker's optimizer, as NaN in its moments would spoil later periods."""
        parts = self._parts
        state = self._exchange.copy(parts.optimizer_state, is_sound) if has_donor else None
        if not is_sound:
            if state:
                parts.load_optimizer_state(state)
            parts.drop_spoiled_moments()

    def _anchor(self, *names: str) -> None:
        """Give an anchor to each trained parameter that lacks one, and likewise to `names`."""
        own = self._parts.parameters()
        for name in (*self._parts.trained(), *names):
            if name not in self._anchors:
                self._anchors[name] = _wide(own[name]).clone()

    def _drop(self, name: str) -> None:
        self._anchors.pop(name, None)
        self._velocities.pop(name, None)

    def _change(self, name: str, weights: Tensor) -> Tensor:
        """Subtract the anchor, cast to the weights' type so that rounding is not a change."""
        return _wide(weights) - _wide(self._anchors[name].to(weights))

    def _keep_others(self, names: list[str]) -> None:
        """Copy the buffers and whatever else has ever differed, to go back to after a `break`."""
        own, wanted = self._parts.everything(), (*self._parts.buffers(), *self._others, *names)
        self._others = {n: own[n].detach().clone() for n in wanted if n in own}

    def _changed_by_program(self) -> list[str]:
        now = self._measured()
        return [name for name, one in self._lengths.items() if now.get(name, one) != one]

    def _measured(self) -> dict[str, float]:
        """Measure each trained tensor's length, which cheaply shows a change made in any way."""
        trained = self._parts.trained()
        lengths = zip(trained, lengths_of(trained.values()))
        return {name: -1 if math.isnan(one) else one for name, one in lengths}

    def _placed(self, tensors: Tensors) -> Tensors:
        own = self._parts.everything()
        return {n: one.to(own[n].device, copy=True) for n, one in tensors.items() if n in own}


def _wide(tensor: Tensor) -> Tensor:
    return tensor.detach().to(torch.promote_types(tensor.dtype, torch.float32))
