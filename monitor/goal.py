"""Decides when a run has converged."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from .measures import Measures, floor_mean, measure_state

# A user's protocol must keep its agreement for _TRIAL_ROUNDS, plus a schedule's cycle and the
# longest delay. The cycle counts only up to _MAX_TRIAL_CYCLE_ROUNDS.
_TRIAL_ROUNDS, _MAX_TRIAL_CYCLE_ROUNDS = 100, 1000


@dataclass(frozen=True)
class Trial:
    """An agreement that counts as convergence if the values stay where they are."""

    round: int
    state: Array
    until: int  # the last round that is looked at
    low: Array  # the bounds for each coordinate
    high: Array
    digest: int | None  # every node's digest must equal this, if the agreement is exact

    def admits(self, whole: Measures) -> bool:
        return bool(((whole.low >= self.low) & (whole.high <= self.high)).all())

    def first_break(
        self, first: int, measures: Measures, digests: Array | None, tracked: Sequence[int]
    ) -> int | None:
        """The first round of a window in which the values have moved."""
        low, high = self.low[:, tracked], self.high[:, tracked]
        moved = ((measures.low < low) | (measures.high > high)).any(axis=1)
        if self.digest is not None and digests is not None:
            moved |= (digests != self.digest).any(axis=1)
        rounds = first + np.flatnonzero(moved)
        return next(iter(rounds[(rounds > self.round) & (rounds <= self.until)].tolist()), None)


class Goal:
    """Applies the run's stop rule to the coordinates that `start` holds."""

    def __init__(self, plan: Plan, start: Array, guard_bits: int, exponent: int) -> None:
        self._quantized, self._epsilon = plan.q is not None, plan.epsilon
        self._kind, self._plan, self._exponent = plan.protocol.goal, plan, exponent
        self.start = measure_state(start, exponent)
        if self._kind in ("average", "exact"):
            self._mean = floor_mean(start)
            # Rounding to a level adds up to half of one; 1/64 covers the way onto the grid.
            self._near = (31 << guard_bits) // 64 if self._kind == "average" else 0

    @property
    def is_equality(self) -> bool:
        return self._kind in ("equal", "exact") and self._quantized and self._epsilon is None

    def lyapunov(self, measures: Measures) -> Array:
        """V̲ for a quantized run, V for another."""
        return measures.v_min if self._quantized else measures.v

    def met(self, measures: Measures) -> Array:
        """Whether the goal is met, for each round of `measures`."""
        low, high = measures.low, measures.high
        if self._plan.options.rounds is not None:
            return np.zeros(len(low), bool)
        if self._kind in ("average", "exact"):
            met = np.maximum((high - self._mean).max(1), (self._mean - low).max(1)) <= self._near
        else:
            met = (high - low).max(axis=1) <= (self._kind == "adjacent")
        if self._epsilon is None:
            return met
        # The protocol's own end still counts, since it can come no closer than that.
        return met | (self.lyapunov(measures) <= self._epsilon * self.lyapunov(self.start))

    def trial(self, round_: int, state: Array, measures: Measures, digest: int | None) -> Trial:
        """Put a state that meets the goal on trial. It may move as far as ε lets values differ."""
        cycle = min(self._plan.network.sequence.period or 0, _MAX_TRIAL_CYCLE_ROUNDS)
        until = round_ + _TRIAL_ROUNDS + cycle + self._plan.options.delay
        allowed = math.sqrt((self._epsilon or 0) * self.lyapunov(self.start)[0])
        slack = int(allowed) if self._quantized else math.ldexp(allowed, self._exponent)
        low, high = measures.low - slack, measures.high + slack
        return Trial(round_, state, until, low, high, digest if self.is_equality else None)
