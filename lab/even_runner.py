"""Simulates `synchronous` faster where all degrees and weights are equal, as on a ring.

It works in place and gives the same bits. On a thousand nodes, making arrays and stepping through
`Links` would cost as much as the arithmetic.
"""

from collections.abc import Iterable

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.rules import Rules
from ..protocols.runner import Trace
from ..protocols.wiring import Wiring

_MAX_DEGREE = 8


class EvenRunner:
    """Takes the simulator's rounds instead of a `Runner`, for the plans that `serves` accepts."""

    def __init__(self, wiring: Wiring, start: Array) -> None:
        self._slots = wiring.by_slot[0]
        self._below = wiring.common.largest
        self.round, self._states = 0, start[None]

    @staticmethod
    def serves(plan: Plan, rules: Rules) -> bool:
        is_plain = (rules.protocol, rules.quantizer, rules.dimension) == ("synchronous", "floor", 1)
        if not (is_plain and plan.network.fixed):
            return False
        wiring = plan.network.round(0).wiring
        return 2 <= wiring.same_degree <= _MAX_DEGREE and bool(wiring.common.shared(rules.peak))

    def state(self, round_: int) -> Array | None:
        back = self.round - round_
        return self._states[-1 - back] if 0 <= back < len(self._states) else None

    def advance(self, wirings: Iterable[Wiring]) -> Trace:
        slots, count = self._slots, len(list(wirings))
        states = np.empty((count + 1, *self._states.shape[1:]), np.int64)
        states[0] = self._states[-1]
        heard, (x, *rows) = np.empty(slots.shape, np.int64), states[..., 0]
        total, *others = heard
        # numpy would convert a Python integer in every call.
        below, own_share = np.array(self._below), self._below - len(slots)
        for row in rows:
            x.take(slots, None, heard, "clip")
            for other in others:
                total += other
            total += x if own_share == 1 else x * own_share
            x = np.floor_divide(total, below, row)
        self.round, self._states = self.round + count, states
        return Trace(states[1:], None)
