"""Builds a paced coordinator's answer to `consensus status`."""

import math
from typing import Any, NamedTuple

import numpy as np

from ..monitor.monitor import Monitor
from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.inputs import levels_of, values_of
from ..wire import messages as m
from ..wire.packed import Packed

MAX_SHOWN_LINKS = 20_000


class Glimpse(NamedTuple):
    """Holds the small part of a monitor that `consensus status` shows.

    It is kept after an average has ended, so that the monitor's long vectors can be freed.
    """

    plan: Plan
    round: int
    spread: float
    values: Array  # by node and reported coordinate
    tracked: tuple[int, ...]
    curve: list[tuple[int, float]]
    theory: dict[str, Any] | None
    rounds_left: float

    @staticmethod
    def of(monitor: Monitor) -> "Glimpse":
        plan, rules, state = monitor.plan, monitor.rules, monitor.latest
        values = values_of(levels_of(state, rules.guard_bits), plan.q) if plan.q else state.copy()
        curve = monitor.curve.points()
        left = 0 if monitor.verdict else _rounds_left(monitor, curve)
        head = plan, monitor.round, monitor.spread, values, rules.tracked
        return Glimpse(*head, curve, monitor.theory(), left)

    def message(self, rounds_per_second: float | None) -> m.Rounds:
        values = np.nan_to_num(self.values)  # the wire takes no infinity, and a run may diverge
        graph = self.plan.network.at(values).sequence.graph(self.round)
        left = self.rounds_left / rounds_per_second if rounds_per_second else math.inf
        return m.Rounds(
            round=self.round,
            spread=float(np.nan_to_num(self.spread)),
            names=tuple(self.plan.network.names),
            tracked=self.tracked,
            values=Packed.of(
                values[:, self.tracked] if values.shape[1] > len(self.tracked) else values
            ),
            links=Packed.of(graph.ends[:MAX_SHOWN_LINKS]),
            link_count=len(graph.ends),
            directed=graph.directed,
            curve=Packed.of(np.nan_to_num(np.array(self.curve, np.float64))),
            bound=(self.theory["contraction"], self.theory["B"]) if self.theory else None,
            seconds_left=left if math.isfinite(left) else None,
        )


def _rounds_left(monitor: Monitor, curve: list[tuple[int, float]]) -> float:
    """Estimate the rounds left from the fall in the run's last third. Infinite if unknown."""
    plan, most = monitor.plan, monitor.plan.last_round - monitor.round
    if plan.options.rounds is not None:
        return most
    (first, before), (last, now) = curve[2 * (len(curve) - 1) // 3], curve[-1]
    if not 0 < now < before:
        return math.inf
    # The disagreement is a sum of squares. Without an epsilon, the spread has to fall to a level.
    excess = now / plan.epsilon if plan.epsilon else (monitor.spread * (plan.q or 1)) ** 2
    return min(most, (last - first) * math.log(max(excess, 1)) / math.log(before / now))
