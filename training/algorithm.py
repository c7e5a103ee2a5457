"""Defines the events that both training algorithms are told of, and the code that they share.

An *update* is a step of the optimizer, and a *step* is a turn of the loop of `Team.steps`. A step
may have no update or many, and not as many on each worker. So a worker that has none left to make
goes on joining the others' calls as an idle one, until all are idle.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from ..errors.log import warn_user
from ..errors.wording import nodes
from .exchange import Averager
from .parts import Parts

Closure = Callable[[], Any]

_TOLD_INCIDENTS = 10

UNSEEN_UPDATES = (
    "The workers' weights have changed apart, but no optimizer's step() was called, so nothing was "
    "averaged. Give the Team the optimizer that updates the weights, and call its step()."
)


class Algorithm(ABC):
    """Keeps the workers' models together, by reacting to the optimizer's and the loop's events.

    Other objects may read its fields. `state_dict` is what a newcomer needs of it.
    """

    def __init__(self, parts: Parts, exchange: Averager) -> None:
        self._parts, self._exchange = parts, exchange
        self.updates = 0  # the updates that all workers have shared, so the same on all
        self.local_updates = 0  # this worker's updates since the last shared one
        self.is_concluded = False  # the models have been compared since the last update
        self._step: int | None = None  # None outside a loop
        self._updates_in_step = self._incidents = 0
        self._has_long_steps = False  # a step of this loop has had several exchanges

    def state_dict(self) -> dict[str, Any]:
        counts = self.updates, self.local_updates, self.is_concluded, self._has_long_steps
        return {"counts": counts}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.updates, self.local_updates, self.is_concluded, self._has_long_steps = state["counts"]

    @abstractmethod
    def outer_state(self) -> dict[str, Any]:
        """Return the algorithm's part of a checkpoint."""

    @abstractmethod
    def restore(self, outer: dict[str, Any], updates: int) -> None:
        """Resume from a checkpoint whose model is already loaded, and drop any earlier state."""

    @abstractmethod
    def align(self) -> None:
        """Give all workers the first one's weights, before any is trained."""

    def close(self) -> None:  # noqa: B027 - not every algorithm leaves hooks on the model
        """Clean up at the end of the team's `with` block."""

    # The optimizer's events.

    def look_for_loads(self) -> None:  # noqa: B027 - only local steps keep weights of their own
        """Notice any weights that the program itself has changed since `note_weights`."""

    def note_weights(self) -> None:  # noqa: B027
        """Note the weights as the optimizer has left them, for `look_for_loads`."""

    def average_gradients(self) -> None:  # noqa: B027
        """Average the gradients now, because the program asks for that ahead of the update."""

    def wrap_closure(self, closure: Closure) -> Closure:
        """Stand in for `before_update` when a closure computes the update's gradients."""
        self.before_update(None)
        return closure

    @abstractmethod
    def before_update(self, overflow: bool | None) -> bool:
        """Whether the update is to be made. `overflow` is None without a GradScaler."""

    def after_update(self) -> None:
        self._updates_in_step, self.is_concluded = self._updates_in_step + 1, False

    # The loop's events.

    def begin_step(self, step: int, *, may_be_skipped: bool) -> None:
        """Begin a step. If slower workers may skip it, no worker may make a call inside it."""
        self._step, self._updates_in_step, self.is_concluded = step, 0, False

    @abstractmethod
    def end_step(self, step: int, *, is_last: bool) -> None:
        """End a step of the loop. After the last step, `conclude` follows."""

    def leave_loop(self, *, is_early: bool) -> None:
        """Note that the loop is over. This makes no call, since other workers may be going on."""
        self._step, self._has_long_steps = None, False
        self.is_concluded |= is_early

    def conclude(self) -> None:
        """Share what is left, and see to it that all hold the same model."""
        self._share_the_rest()
        self._mend_drift(self._exchange.align(self._parts.everything()))
        self.is_concluded = True

    @abstractmethod
    def _share_the_rest(self) -> None: ...

    def _mend_drift(self, distance: float | None) -> None:
        """Warn if `Averager.align` has moved the weights by more than rounding explains."""
        if distance and distance > 1e-4:
            warn_user(
                "The workers' weights had drifted apart, and all now have the first one's. Step "
                "the optimizer that the Team was given, and put whatever steers a step, such as a "
                "scheduler, into its state. Unlike processors may also round differently."
            )

    def _tell_left_out(self, what: str, names: list[str]) -> None:
        self._tell(
            f"the {what} of {nodes(names)} held NaN or infinity, and was left out. Check its data, "
            "or lower the learning rate."
        )

    def _tell(self, text: str) -> None:
        """Warn of an incident. One may recur in every step, so later warnings grow rarer."""
        self._incidents += 1
        when = f"At update {self.updates:,}" if self._step is None else f"In step {self._step:,}"
        if self._incidents <= _TOLD_INCIDENTS:
            warn_user(f"{when}, {text}")
        elif self._incidents.bit_count() == 1:
            warn_user(f"{when}, {text} That makes {self._incidents:,} such cases.")
