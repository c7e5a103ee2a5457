"""Keeps one team's model and optimizer in line with those of the other workers."""

import contextlib
import warnings
from collections.abc import Generator, Mapping
from typing import Any

from torch.optim import Optimizer

from ..errors import InputError
from .algorithm import UNSEEN_UPDATES, Algorithm
from .exchange import Averager, are_alike, both_ways, digest
from .parts import Parts
from .step_watch import StepWatch

# A worker that comes or goes between the calls of an alignment spoils that attempt.
_ALIGN_ATTEMPTS = 3


class Worker:
    """Aligns this worker with the others, and then passes the loop's events on to the algorithm.

    `state_dict` is what a newcomer needs of it.
    """

    def __init__(
        self, parts: Parts, exchange: Averager, algorithm: Algorithm, terms: str, needs_loop: str
    ) -> None:
        """All workers need the same `terms`. `needs_loop` names any option that needs `steps`."""
        self._parts, self._exchange, self._algorithm = parts, exchange, algorithm
        self._terms, self._needs_loop = terms, needs_loop
        self._is_aligned = self._has_loop = False
        self._is_unused = True  # the `with` block has seen no update, loop or checkpoint
        self._updates_at_top: int | None = None  # None outside a step

    @property
    def has_local_work(self) -> bool:
        """Whether this worker's weights hold updates that the others have not got yet."""
        return self._algorithm.local_updates > 0

    @property
    def has_updated(self) -> bool:
        """Whether this worker is in a step, and has made an update in it."""
        return self._updates_at_top is not None and self._updates > self._updates_at_top

    @property
    def _updates(self) -> int:
        return self._algorithm.updates + self._algorithm.local_updates

    def state_dict(self) -> dict[str, Any]:
        states = {"parts": self._parts.state_dict(), "algorithm": self._algorithm.state_dict()}
        return states | {"terms": self._terms, "is_aligned": self._is_aligned}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        if state["terms"] != self._terms:
            raise InputError(f"Theirs has {state['terms']}, and this one has {self._terms}.")
        self._parts.load_state_dict(state["parts"])
        self._algorithm.load_state_dict(state["algorithm"])
        self._is_aligned = state["is_aligned"]

    def checkpoint(self) -> dict[str, Any]:
        outer = self._algorithm.outer_state()
        return self._parts.state_dict() | {"updates": self._updates, "outer": outer}

    def restore(self, checkpoint: Mapping[str, Any]) -> None:
        self._parts.load_state_dict(checkpoint)
        self._parts.survey()
        self._algorithm.restore(checkpoint["outer"], checkpoint["updates"])
        self._is_aligned, self._is_unused, self._updates_at_top = False, False, None

    @contextlib.contextmanager
    def working(self, optimizer: Optimizer, name: str) -> Generator[None]:
        """Watch the optimizer in a `with` block. `name` tells this team from the node's others."""
        self._exchange.begin(name)
        watch = StepWatch(optimizer, self._algorithm, self._before_update)
        with watch.watching(), contextlib.closing(self._algorithm):
            with warnings.catch_warnings():
                # A newcomer to a running loop makes these calls alone, and `steps` then heals it.
                warnings.filterwarnings("ignore", "Node .* is not among the members")
                self._align()
            self._is_aligned, self._is_unused = False, True
            yield
            if self._is_unused:
                if self._exchange.compare(self._parts.optimized()) is not None:
                    raise InputError(UNSEEN_UPDATES)
            elif self._is_aligned and not self._algorithm.is_concluded:
                self._algorithm.conclude()

    def average_gradients(self) -> None:
        self._before_update()
        self._algorithm.average_gradients()

    def expect_loop(self) -> None:
        """Have the workers align again, as the program may have loaded weights between loops."""
        self._is_aligned, self._is_unused, self._has_loop = False, False, True

    def begin_step(self, step: int, *, may_be_skipped: bool) -> None:
        self._ensure_aligned()
        self._algorithm.begin_step(step, may_be_skipped=may_be_skipped)
        self._updates_at_top = self._updates

    def end_step(self, step: int, *, is_last: bool) -> None:
        self._ensure_aligned()
        self._algorithm.end_step(step, is_last=is_last)

    def conclude(self) -> None:
        self._algorithm.conclude()
        self._updates_at_top = None

    def leave_loop(self, *, is_early: bool) -> None:
        self._algorithm.leave_loop(is_early=is_early)
        self._updates_at_top = None

    def _before_update(self) -> None:
        if self._needs_loop and not self._has_loop:
            raise InputError(f"{self._needs_loop} needs the loop `for step in team.steps(count)`.")
        self._ensure_aligned()

    def _ensure_aligned(self) -> None:
        if not self._is_aligned and not self._align():
            raise InputError(
                "The workers have not all loaded the same checkpoint. Load it on all, or pass "
                "start=checkpoint['step'] to team.steps, so that the others are given it."
            )
        self._is_aligned, self._is_unused = True, False

    def _align(self) -> bool:
        """Align the workers, or return False if they have not all made equally many updates."""
        self._parts.survey()
        terms, updates = digest(self._terms.encode()), self._algorithm.updates
        for attempts_left in reversed(range(_ALIGN_ATTEMPTS)):
            try:
                poll = self._exchange.poll(terms=both_ways(terms), updates=both_ways(updates))
                if not are_alike(poll["terms"]):
                    break
                if is_even := bool(are_alike(poll["updates"])):
                    self._algorithm.align()
                return is_even
            except InputError:
                if not attempts_left:
                    raise
        raise InputError(
            f"This worker's Team has {self._terms}, and another's has not. Make them alike."
        )
