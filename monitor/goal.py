"""When a run has converged."""

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from .measures import Measures, floor_mean, measure_state


class Goal:
    """The stop rule, for the coordinates of `start`."""

    def __init__(self, plan: Plan, start: Array, guard_bits: int, exponent: int) -> None:
        self._quantized, self._epsilon = plan.q is not None, plan.epsilon
        self._kind = plan.protocol.goal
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
        """For each round."""
        low, high = measures.low, measures.high
        if self._kind in ("average", "exact"):
            met = np.maximum((high - self._mean).max(1), (self._mean - low).max(1)) <= self._near
        else:
            met = (high - low).max(axis=1) <= (self._kind == "adjacent")
        if self._epsilon is None:
            return met
        # The protocol's own end still counts, since it can come no closer than that.
        return met | (self.lyapunov(measures) <= self._epsilon * self.lyapunov(self.start))
