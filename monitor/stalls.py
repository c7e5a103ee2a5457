"""Notices when a run can make no more progress."""

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.runner import Trace

# A run is given up after this many connected spans without a new low of V, plus ten for each node,
# since momentum and one-way rings swing with a period near n. The wait is also at least as long as
# the run was up to that low.
_PATIENCE_SPANS = 1000
# A user's protocol whose V keeps growing by this factor is left to diverge, and has not stalled.
_GROWTH = 100.0


class Stalls:
    """Finds the round at which V has stopped falling for too long, or the state has frozen."""

    def __init__(self, plan: Plan, start: Trace, v: float) -> None:
        protocol, options = plan.protocol, plan.options
        by_chance = options.quantizer == "stochastic" or protocol.goal == "adjacent"
        # Such runs end with certainty, however long they seem to rest.
        is_certain = (by_chance and plan.network.is_connected) or (plan.has_theory and bool(plan.q))
        self.is_impossible = is_certain and not protocol.is_own
        self._is_off = self.is_impossible or options.rounds is not None
        self._period = plan.network.sequence.period if protocol.memoryless else None
        if protocol.memoryless and plan.network.follows_values and not by_chance:
            self._period = 1 if options.schedule == "static" else None
        self._growth = self._magnitude(np.array([v]))[0] if protocol.is_own else None
        slowness = (1 + options.delay) / (1 - options.loss)
        self._patience = (_PATIENCE_SPANS + 10 * plan.network.n) * slowness
        self._last, self._changed_round = start, 0
        self._low, self._low_span = v, 0
        self._whole_low, self._whole_low_span = np.inf, 0

    def first(self, first: int, trace: Trace, v: Array, met: Array, spans: Array) -> int | None:
        """The first row of a window at which the run has stalled."""
        if self._is_off:
            return None
        lows = np.minimum.accumulate(np.concatenate(([self._low], v)))
        moves = (v < lows[:-1]) | met
        if self._growth is not None:
            highs = np.fmax.accumulate(np.concatenate(([self._growth], self._magnitude(v))))
            moves |= highs[1:] > highs[:-1]
            self._growth = highs[-1]
        since = np.maximum.accumulate(np.where(moves, spans, self._low_span))
        self._low, self._low_span = lows[-1], since[-1]
        stalled = spans - since >= np.maximum(self._patience, since)
        if self._period:
            # A state that a whole cycle of graphs leaves alone stays for ever.
            values = np.concatenate((self._last.values[-1:], trace.values))
            changed = (values[1:] != values[:-1]).any(axis=(1, 2))
            if trace.digests is not None and self._last.digests is not None:
                digests = np.concatenate((self._last.digests[-1:], trace.digests))
                changed |= (digests[1:] != digests[:-1]).any(axis=1)
            rounds = np.arange(first, first + len(v))
            latest = np.maximum.accumulate(np.where(changed, rounds, self._changed_round))
            self._last, self._changed_round = trace, latest[-1]
            stalled |= rounds - latest >= self._period
        return int(stalled.argmax()) if stalled.any() else None

    def in_whole(self, v: float, span: int) -> bool:
        """Whether the whole state has stalled, for when the tracked coordinates meet the goal."""
        if v < self._whole_low:
            self._whole_low, self._whole_low_span = v, span
        waited = span - self._whole_low_span
        return not self._is_off and waited >= max(self._patience, self._whole_low_span)

    @staticmethod
    def _magnitude(v: Array) -> Array:
        return np.floor(np.log(np.maximum(v, 1e-300)) / np.log(_GROWTH))
