"""Judges a run round by round, the same way for the cluster and the simulator.

Give it each window with `observe`. While `wanted` names a round, give it that round's whole state
with `confirm`. Only a whole state ends a run, and no decision depends on where windows begin.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.inputs import Inputs
from ..protocols.runner import Trace, trace
from ..topology.network import Round
from .goal import Goal
from .history import History
from .measures import Measures, measure, measure_state, scale_exponent
from .stalls import Stalls
from .theory import Connectivity, Invariants, Seen, guarantees

# After a check of all coordinates fails at round k, the next is at least k/8 rounds later.
_CHECK_SPACING = 8
# A spread of fewer levels than this means that the end is near, even while it does not fall.
_LAST_LEVELS = 3.5


@dataclass(frozen=True)
class Verdict:
    reason: str
    detail: str = ""


CONVERGED = Verdict("converged")
INTERRUPTED = Verdict("interrupted", "The run was interrupted.")


@dataclass(frozen=True)
class _Window:
    first: int  # the round of row 0
    trace: Trace
    measures: Measures
    seen: Seen
    bytes_sent: Array
    met: Array  # for each row, whether the tracked coordinates meet the goal


class Monitor:
    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self.plan, self.inputs, self.rules = plan, inputs, plan.rules(inputs)
        start = self.start()
        self.dtype = start.dtype
        self.history = History(plan.network.n) if plan.options.out else None
        self.round = self.bytes_sent = 0
        self.wanted: int | None = None
        self.verdict: Verdict | None = None
        # The whole state at `round`, when it is known.
        self.state: Array | None = None
        self.spread = 0.0
        self.foreseen = math.inf  # rounds to the end, if the spread goes on falling as it has

        self.unit = (plan.q or 1) * 2.0**self.rules.guard_bits  # of a state, in 1
        self._exponent = scale_exponent(start)
        first = trace([start], self.rules.tracked)
        self._all_tracked = first.values.shape[2] == start.shape[1]
        self._goal = self._whole_goal = Goal(plan, start, self.rules.guard_bits, self._exponent)
        if not self._all_tracked:
            self._whole_goal.start = self._whole_goal.start.widest()
            self._goal = Goal(plan, first.values[0], self.rules.guard_bits, self._exponent)
        self._invariants = Invariants(plan, self._goal, self._exponent)
        self._stalls = Stalls(plan, first, float(self._goal.start.v[0]))
        self._connectivity = Connectivity(plan)
        self._start_sum = float(first.values.sum(dtype=np.float64))
        self._next_check = 0
        self._b, self._eta = 1, 1.0
        measures, seen = self._goal.start, self._connectivity.start()
        self._open(
            _Window(0, first, measures, seen, np.zeros(1, int), self._goal.met(measures)), []
        )

    def start(self) -> Array:
        """The state at round 0. It is made anew, since it is as large as all the inputs."""
        return self.inputs.state(self.plan.q or 1, self.rules.guard_bits)

    @property
    def ends_near_agreement(self) -> bool:
        """Whether only its round limit can end the run while two levels are more than 1 apart."""
        is_plain = self.plan.epsilon is None and not self.rules.guard_bits
        return self._stalls.is_impossible and is_plain and self.dtype.kind == "i"

    def observe(self, window: Trace, rounds: Sequence[Round], bytes_sent: Array) -> None:
        first, measures = self.round + 1, measure(window.values, self._exponent)
        seen = self._connectivity.follow(first, rounds)
        endings: list[tuple[int, Verdict]] = []
        if breach := self._invariants.first_breach(measures, seen):
            detail = f"In round {first + breach[0]}, {breach[1]}, against the protocol's promise."
            endings.append((breach[0], Verdict("breach", detail)))
        met = self._goal.met(measures)
        row = self._stalls.first(first, window, measures.v, met, seen.spans)
        if row is not None:
            endings.append((row, self._stalled()))
        self._open(_Window(first, window, measures, seen, bytes_sent, met), endings)

    def confirm(self, state: Array) -> None:
        assert self.wanted is not None
        window, row = self._window, self.wanted - self._window.first
        measures = measure_state(state, self._exponent)
        verdict = self._ending[1] if self._ending and self._ending[0] == row else None
        if self._whole_goal.met(measures)[0] and not (verdict and verdict.reason == "breach"):
            verdict = CONVERGED
        elif verdict is None and self._stalls.in_whole(measures.v[0], window.seen.spans[row]):
            verdict = self._stalled()
        if verdict is None:
            self._next_check = self.wanted + 1
            if not self._goal.is_equality:
                self._next_check += self.wanted // _CHECK_SPACING
            self._scan()
        else:
            self._commit(row + 1)
            self.wanted, self.verdict, self.state = None, verdict, state

    def give_up(self, verdict: Verdict) -> None:
        """End the run from outside, at the last round that was reported."""
        if self.wanted is not None:
            self._commit(self.wanted - self._window.first + 1)
        self.wanted, self.verdict = None, verdict
        if self.round == 0:
            self.state = self.start()

    def drop_levels(self) -> None:
        """After the end, only a record needs the inputs' levels. This makes room for the result."""
        self.inputs = replace(self.inputs, levels=None)

    def theory(self) -> dict[str, Any] | None:
        if not self.plan.has_theory:
            return None
        promised = guarantees(self.plan, self._whole_goal.start, self._b, self._eta)
        agreed = self.verdict is CONVERGED and self._goal.is_equality
        return promised | {"error_bound_run": (self.round + 1) / self.unit if agreed else None}

    def _open(self, window: _Window, endings: list[tuple[int, Verdict]]) -> None:
        """`endings` are rows at which the run must end, if it has not before."""
        limit = self.plan.options.max_rounds
        if limit < window.first + len(window.bytes_sent):
            detail = "The round limit came first. Raise --max-rounds."
            endings.append((limit - window.first, Verdict("max-rounds", detail)))
        hopeful, digests = window.met, window.trace.digests
        if self._goal.is_equality and digests is not None:
            hopeful = hopeful & (digests == digests[:, :1]).all(axis=1)
        self._window, self._hopeful = window, np.flatnonzero(hopeful)
        self._ending = min(endings, key=lambda ending: ending[0], default=None)
        self._scan()

    def _scan(self) -> None:
        window = self._window
        rows = self._hopeful[self._hopeful >= self._next_check - window.first][:1].tolist()
        rows += [self._ending[0]] if self._ending else []
        self.wanted = window.first + min(rows) if rows else None
        if self.wanted is None:
            self._commit(len(window.bytes_sent))

    def _commit(self, count: int) -> None:
        """Make the window's first `count` rows part of the run."""
        window, measures, last = self._window, self._window.measures, count - 1
        before, self.round = (self.round, self.spread), window.first + last
        self.bytes_sent += int(window.bytes_sent[:count].sum())
        self.spread = float((measures.high[last] - measures.low[last]).max()) / self.unit
        levels = self.spread * (self.plan.q or 0)
        self.foreseen = math.inf
        if levels > 0 and self.spread < 0.99 * before[1]:
            fall = math.log(before[1] / self.spread) / (self.round - before[0])
            self.foreseen = max(1.0, math.log(2 * levels) / fall)
        elif 0 < levels <= _LAST_LEVELS:
            self.foreseen = self.round / 16  # a guess, since the last levels go in long steps
        self._b, self._eta = int(window.seen.b[last]), float(window.seen.eta[last])
        self.state = window.trace.values[last] if self._all_tracked else None
        if self.history:
            squares = np.ldexp([measures.v, measures.v_min], 2 * self._exponent) / self.unit**2
            drift = (measures.total - self._goal.start.total).sum(axis=1, dtype=np.float64)
            columns = (
                np.arange(window.first, window.first + len(drift)),
                *squares,
                measures.low.min(axis=1) / self.unit,
                measures.high.max(axis=1) / self.unit,
                (self._start_sum + drift) / self.unit,
                window.bytes_sent,
            )
            self.history.add(np.column_stack(columns)[:count], window.trace.values[:count])

    def _stalled(self) -> Verdict:
        options = self.plan.options
        way_out = {
            "nearest": "Rounding to nearest can stop short; use --quantizer floor.",
            "none": "That is the limit of float64; use a larger --epsilon, or --protocol flow.",
        }.get(options.quantizer, "Try a smaller -Q or another protocol.")
        return Verdict("stalled", f"The values have stopped coming closer. {way_out}")
