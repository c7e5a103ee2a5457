"""With `pace="own"`, this module decides which steps of a period a slower worker leaves out.

Workers do not hear from each other inside a period. So at its end they agree on the time of the
fastest one's step, and from that each knows when the next period will be over.
"""

import contextlib
import statistics
import time
from collections import deque
from collections.abc import Callable, Generator
from typing import Any

from .exchange import Averager
from .parts import Parts

# A worker takes all steps of a period if they need at most this multiple of the period's time.
# _SLACK allows for noise. _FASTEST_SLACK is for the fastest worker, whose pace defines the period.
_SLACK, _FASTEST_SLACK = 1.15, 1.5
_NANOSECONDS = 10**9
_UNTIMED = 2**62


class OwnPace:
    """Times this worker's steps, and leaves out those that would keep the others waiting."""

    def __init__(self, every: int, parts: Parts, exchange: Averager) -> None:
        self._every, self._parts, self._exchange = every, parts, exchange
        self._fastest_seconds: float | None = None  # the fastest worker's time for a step
        self._was_fastest = False
        self._recent: deque[float] = deque(maxlen=3)  # the seconds of this worker's last steps
        self._taken: list[float] = []  # the seconds of each step taken in the present period
        self._is_resting = False  # this worker has left out a step of the present period
        self._accumulated, self._steps_per_update = 0, 1  # steps since the last update, and for it
        self._moves: dict[int, int] = {}  # by scheduler: in how many steps in a row it was moved

    def state_dict(self) -> dict[str, Any]:
        return {"fastest": self._fastest_seconds}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._fastest_seconds = state["fastest"]
        self.begin_period()

    def begin_period(self) -> None:
        self._taken, self._is_resting = [], False

    def takes(self, step: int, count: int | None) -> bool:
        """Whether to take this step. A worker stops only after an update."""
        may_stop = self._taken and not (self._is_resting or self._accumulated)
        if may_stop and self._fastest_seconds is not None:
            first = step - step % self._every
            stop = first + self._every if count is None else min(first + self._every, count)
            allowed = self._fastest_seconds * (len(self._taken) + stop - step)
            spent, usual = self._spent(), statistics.median_low(self._recent)
            slack = _FASTEST_SLACK if self._was_fastest else _SLACK
            is_late = spent + usual * (stop - step) > slack * allowed
            self._is_resting = is_late and spent + usual * self._steps_per_update > allowed
        return not self._is_resting

    @contextlib.contextmanager
    def taking(self, has_updated: Callable[[], bool]) -> Generator[None]:
        """Times a step, and notes which schedulers the program moves in it."""
        schedulers, began = self._parts.schedulers(), time.perf_counter()
        before = [*map(_position, schedulers)]
        yield
        self._taken.append(time.perf_counter() - began)
        self._recent.append(self._taken[-1])
        self._accumulated += 1
        if has_updated():
            self._steps_per_update, self._accumulated = self._accumulated, 0
        for at, one in enumerate(schedulers):
            self._moves[at] = self._moves.get(at, 0) + 1 if _position(one) > before[at] else 0

    def skip(self) -> None:
        """Move on each scheduler that the program moves in every step."""
        for at, one in enumerate(self._parts.schedulers()):
            if self._moves.get(at, 0) > 1:
                _move(one, _position(one) + 1)

    def end_step(self, step: int, *, is_last: bool) -> None:
        """Workers compare their speeds when a period ends, and once early in the first."""
        is_end = is_last or (step + 1) % self._every == 0
        if not (is_end or (self._fastest_seconds is None and step % self._every)):
            return
        own = round(self._spent() / len(self._taken) * _NANOSECONDS) if self._taken else _UNTIMED
        schedulers = self._parts.schedulers()
        poll = self._exchange.poll(speed=-own, schedulers=[*map(_position, schedulers)])
        self._fastest_seconds = -int(poll["speed"]) / _NANOSECONDS
        self._was_fastest = own == -int(poll["speed"])
        for one, position in zip(schedulers, poll["schedulers"]):
            _move(one, position)
        if is_end:
            self.begin_period()

    def _spent(self) -> float:
        """The seconds of this period's steps, less the first one's extra time.

        A period's first step may also warm up, evaluate or save.
        """
        first, *later = self._taken
        return min(first, statistics.median_low(self._recent)) + sum(later)


def _position(scheduler: Any) -> int:
    """How many steps a scheduler has made. A ChainedScheduler has no count of its own."""
    inner = getattr(scheduler, "_schedulers", [scheduler])[0]
    return getattr(scheduler, "last_epoch", inner.last_epoch)


def _move(scheduler: Any, position: int) -> None:
    """Step a scheduler up to `position`, unless it follows a metric, as ReduceLROnPlateau does."""
    if not hasattr(scheduler, "num_bad_epochs"):
        for _ in range(position - _position(scheduler)):
            scheduler.step()
