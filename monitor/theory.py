"""States the paper's guarantees with the constants from its proofs, and checks that they hold.

With weights of at least η and a graph that is connected over every B rounds, V (or V̲, when
quantized) shrinks by a factor of at least 1 − η/(2n²) in each such window.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..topology.connectivity import Windows
from ..topology.network import Round
from .goal import Goal
from .measures import Measures

# Sums of squares are floats. This is far above their error and far below any real breach.
_RELATIVE_ERROR = 1e-9


@dataclass(frozen=True)
class Seen:
    """For each round of a window: the connected spans completed, and the B and η so far."""

    spans: Array
    b: Array
    eta: Array


class Connectivity:
    """Follows a schedule's B and η, which a random one only shows as it goes."""

    def __init__(self, plan: Plan) -> None:
        network = plan.network
        # Without a connected graph, or a rule that needs one, every round counts as a span.
        is_needed = network.is_connected and (plan.has_theory or plan.options.rounds is None)
        self._b, self._own_eta = network.b or (None if is_needed else 1), plan.protocol.eta
        self._eta = self._own_eta or network.eta or 1.0
        self._windows = Windows(network.n) if self._b is None else None

    def start(self) -> Seen:
        return Seen(np.array([0]), np.array([self._b or 1]), np.array([self._eta]))

    def follow(self, first: int, rounds: Sequence[Round]) -> Seen:
        """Take in `rounds`, which lead to the states `first`, `first` + 1, and so on."""
        count, windows = len(rounds), self._windows
        if windows is None:
            spans = np.arange(first, first + count) // (self._b or 1)
            return Seen(spans, np.full(count, self._b), np.full(count, self._eta))
        rows = []
        for round_ in rounds:
            windows.add(round_.graph)
            self._eta = self._own_eta or min(self._eta, round_.eta)
            rows.append((windows.closed, windows.longest, self._eta))
        return Seen(*map(np.array, zip(*rows)))


def guarantees(plan: Plan, start: Measures, b: int, eta: float) -> dict[str, Any]:
    """What the theorems promise of a run from `start`. Bounds are in rounds, the error in units."""
    n, q, epsilon = plan.network.n, plan.q, plan.epsilon
    shrink = eta / (2 * n * n)
    v_min = float(start.v_min[0])
    # Levels are whole numbers, so they are all equal once V̲ is below 1.
    target = max(epsilon or 0, 1 / v_min if q and v_min else 0)
    bound = None
    if not v_min:
        bound = 0
    elif target:
        bound = b * (math.floor(math.log(target) / math.log1p(-shrink)) + 1)
    by_levels = n * b * int((start.high - start.low).max()) if q else None
    return {
        "n": n,
        "eta": eta,
        "B": b,
        "contraction": 1 - shrink,
        "bound": bound,
        "bound_nBK": by_levels,
        # The mean loses less than a level a round, and less than one on the way onto the grid.
        "error_bound": (min(bound or 0, by_levels or 0) + 1) / q if q and not epsilon else None,
    }


class Invariants:
    """Checks in every round what a protocol promises about the sum and about the fall of V."""

    def __init__(self, plan: Plan, goal: Goal, exponent: int) -> None:
        self._plan, self._goal, self._n = plan, goal, plan.network.n
        start = goal.start
        self._total, self._spans = start.total, 0
        self._last = self._anchor = goal.lyapunov(start)
        # What float arithmetic can move a value by in one round, as it is and as it is measured.
        peak = max(abs(float(start.low.min())), abs(float(start.high.max())))
        self._blur = 0 if plan.q else (self._n + 8) * math.ulp(peak)
        measured = min(self._blur * 2.0 ** min(-exponent, 1000), 1e100)
        self._noise = measured * math.sqrt(self._n * start.low.size)

    def first_breach(self, measures: Measures, seen: Seen) -> tuple[int, str] | None:
        """The first row that breaks a promise, and how."""
        rows = [
            (int(bad.argmax()), text) for bad, text in self._checks(measures, seen) if bad.any()
        ]
        return min(rows, key=lambda row: row[0], default=None)

    def _checks(self, measures: Measures, seen: Seen) -> Iterator[tuple[Any, str]]:
        plan, n = self._plan, self._n
        if not (plan.has_theory or plan.protocol.keeps_sum):
            return
        fall = np.concatenate((self._total, measures.total[:-1])) - measures.total
        self._total = measures.total[-1:]
        if plan.protocol.keeps_sum or plan.q is None:
            yield (np.abs(fall) > n * self._blur).any(axis=1), "the sum changed"
        else:
            yield (fall < 0).any(axis=1), "the sum rose"
            yield (fall >= n).any(axis=1), f"the sum fell by {n} levels or more"
        if not plan.has_theory:
            return
        name, now = "V̲" if plan.q else "V", self._goal.lyapunov(measures)
        before = np.concatenate((self._last, now[:-1]))
        yield now > self._allow(before, 1), f"{name} rose"
        ends = np.flatnonzero(np.diff(seen.spans, prepend=self._spans))
        anchors = np.concatenate((self._anchor, now[ends]))
        promised = anchors[:-1] * (1 - seen.eta[ends] / (2 * n * n))
        slow = np.zeros(len(now), bool)
        slow[ends] = now[ends] > self._allow(promised, seen.b[ends])
        self._last, self._anchor, self._spans = now[-1:], anchors[-1:], seen.spans[-1]
        yield slow, f"{name} did not shrink by 1 − η/(2n²) over B connected rounds"

    def _allow(self, value: Array, rounds: Array | int) -> Array:
        return (np.sqrt(value) + rounds * self._noise) ** 2 * (1 + _RELATIVE_ERROR)
