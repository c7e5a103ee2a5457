"""Judges a run round by round, the same way for the cluster and the simulator.

Ask it for the `next_rounds`, and give it their trace with `observe`. While `wanted` names a round,
give it that round's whole state with `confirm`. Only a whole state ends a run, and no decision
depends on where windows begin.

A user's protocol may agree by chance and then move on. So its agreement is put on trial: the run
looks ahead, and those rounds count only if the agreement does not last.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.inputs import Inputs
from ..protocols.runner import Trace, trace, tracked_part
from ..topology.network import Round
from . import verdicts
from .goal import Goal, Trial
from .history import History
from .measures import Measures, measure, measure_state, scale_exponent
from .series import Curve, Logs, Trajectory
from .stalls import Stalls
from .theory import Connectivity, Invariants, Seen, guarantees
from .verdicts import CONVERGED, Verdict

# After a check of all coordinates fails at round k, the next is at least k/8 rounds later.
_CHECK_SPACING = 8
# A spread of fewer levels than this means that the end is near, even while it does not fall.
_LAST_LEVELS = 3.5


class WindowTraffic(NamedTuple):
    """What all nodes together sent in each round of a window."""

    bytes_sent: Array
    messages: Array


@dataclass(frozen=True)
class _Window:
    first: int  # the round of row 0
    trace: Trace  # as it was reported
    digests: Array | None  # of whole states, unless all coordinates are tracked
    measures: Measures  # of the tracked coordinates
    seen: Seen
    traffic: WindowTraffic
    hopeful: Array  # the rounds in which the goal may be met

    @property
    def last(self) -> int:
        return self.first + len(self.trace.values) - 1


class _End(NamedTuple):
    round: int
    verdict: Verdict
    state: Array


class Monitor:
    """Follows one run's rounds, decides at which it ends and why, and keeps what a result needs."""

    def __init__(self, plan: Plan, inputs: Inputs) -> None:
        self.plan, self.inputs, self.rules = plan, inputs, plan.rules(inputs)
        start = self.start()
        self.dtype = start.dtype
        self.round = 0  # the last round that is part of the run
        self.bytes_sent = self.messages = 0
        self.wanted: int | None = None
        self.verdict: Verdict | None = None
        # The whole state at `round`, when it is known.
        self.state: Array | None = None
        self.spread = 0.0
        self.foreseen = math.inf  # rounds to the end, if the spread goes on falling as it has

        self.unit = (plan.q or 1) * 2.0**self.rules.guard_bits  # values are state / unit
        self._exponent = scale_exponent(start)
        reported = trace([start], start, self.rules)
        first = tracked_part(reported, self.rules)
        self._goal = self._whole_goal = Goal(plan, start, self.rules.guard_bits, self._exponent)
        if first.digests is not None:
            self._whole_goal.start = self._whole_goal.start.widest()
            self._goal = Goal(plan, first.values[0], self.rules.guard_bits, self._exponent)
        self._invariants = Invariants(plan, self._goal, self._exponent)
        self._stalls = Stalls(plan, first, float(self._goal.start.v[0]))
        self._connectivity = Connectivity(plan)
        self._b, self._eta = 1, 1.0
        self.history = History(self.rules, self.unit, self._exponent) if plan.options.out else None
        self.latest = reported.values[0]  # the state at `round`, as far as nodes report it
        self.curve = Curve(float(self._goal.lyapunov(self._goal.start)[0]))
        self.trajectory = Trajectory(plan, self.rules)
        self.logs = Logs(plan.options.keep_every or 1)
        # Measures that are neither judged nor recorded only show progress, so a window's last
        # round then stands for all.
        is_judged = plan.options.rounds is None or plan.has_theory or plan.protocol.keeps_sum
        self._needs_every_round = is_judged or self.history is not None

        self._windows: list[_Window] = []  # the latest, and any that a trial has held back
        self._uncounted = 0  # the first round that is not yet part of the run
        self._endings: list[tuple[int, Verdict]] = []  # in the latest window, in order
        self._next_check = 0
        self._trial: Trial | None = None
        self._fallback: _End | None = None  # how the run ends if the trial fails
        measures, nothing = self._goal.start, np.zeros(1, int)
        hopeful = self._hopeful(0, first, self._goal.met(measures))
        seen, traffic = self._connectivity.start(), WindowTraffic(nothing, nothing)
        self._open(_Window(0, reported, first.digests, measures, seen, traffic, hopeful))

    def start(self) -> Array:
        """The state at round 0. It is made anew, since it is as large as all the inputs."""
        return self.inputs.state(self.plan.q or 1, self.rules.guard_bits)

    @property
    def reached(self) -> int:
        """The last round that has been observed. During a trial it is past `round`."""
        return self._windows[-1].last

    @property
    def held(self) -> tuple[int, ...]:
        """The rounds whose confirmed states may still turn out to be the result."""
        return tuple(end.round for end in (self._trial, self._fallback) if end)

    @property
    def pace(self) -> float:
        """The least time for the next round. Rounds that only look ahead are not paced."""
        return 0.0 if self._trial and self.reached > self._trial.round else self.plan.options.pace

    @property
    def ends_near_agreement(self) -> bool:
        """Whether only its round limit can end the run while two levels are more than 1 apart."""
        is_plain = self.plan.epsilon is None and not self.rules.guard_bits
        return self._stalls.is_impossible and is_plain and self.dtype.kind == "i"

    def next_rounds(self, numbers_per_round: int, rate: float | None = None) -> list[Round]:
        """The next window. A cluster gives its `rate` in rounds a second."""
        plan, first, network = self.plan, self.reached, self.plan.network
        numbers = max(numbers_per_round, self.logs.numbers_per_round)
        count = plan.window(first, numbers, *(() if rate is None else (self.foreseen, rate)))
        if network.follows_values:
            network = network.at(self._windows[-1].trace.values[-1] / self.unit)
        last = self._trial.until if self._trial else plan.last_round
        return network.rounds(first, min(count, last - first))

    def observe(self, reported: Trace, rounds: Sequence[Round], traffic: WindowTraffic) -> None:
        """Judge a window. `reported` has fewer rounds than `rounds` if the next one diverged."""
        first, count = self.reached + 1, len(reported.values)
        if count < len(rounds):
            self._endings.append((first + count - 1, verdicts.diverged(self.plan, first + count)))
        if not count:
            self._scan()
            return
        window = tracked_part(reported, self.rules)
        with np.errstate(over="ignore", invalid="ignore"):  # squares of values that diverge
            if self._needs_every_round:
                measures = measure(window.values, self._exponent)
            else:
                measures = measure(window.values[-1:], self._exponent).rows(np.zeros(count, int))
            seen = self._connectivity.follow(first, rounds[:count])
            if breach := self._invariants.first_breach(measures, seen):
                at, how = first + breach[0], breach[1]
                detail = f"In round {at}, {how}, against the protocol's promise."
                self._endings.insert(0, (at, Verdict("breach", detail)))
            met = self._goal.met(measures)
            row = self._stalls.first(first, window, measures.v, met, seen.spans)
        if row is not None:
            self._endings.append((first + row, verdicts.stalled(self.plan)))
        hopeful = self._hopeful(first, window, met)
        self._open(_Window(first, reported, window.digests, measures, seen, traffic, hopeful))

    @np.errstate(over="ignore", invalid="ignore")
    def confirm(self, state: Array) -> None:
        round_, trial = self.wanted, self._trial
        assert round_ is not None
        verdict = next((verdict for at, verdict in self._endings if at == round_), None)
        is_final = any(at == round_ and verdict.is_final for at, verdict in self._endings)
        self._endings = [ending for ending in self._endings if ending[0] > round_]
        measures = measure_state(state, self._exponent)
        if trial is None and not is_final:
            verdict = self._check_goal(round_, state, measures, verdict)
        elif trial and round_ == trial.until and trial.admits(measures):
            self._end(_End(trial.round, CONVERGED, trial.state))
            return
        elif trial and (round_ == trial.until or is_final):
            self._trial, self._next_check = None, round_ + 1
        if verdict and not self._fallback:
            self._fallback = _End(round_, verdict, state)
        self._scan()

    def give_up(self, verdict: Verdict) -> None:
        """End the run from outside, at the last round that was reported."""
        self._commit(self.reached if self.wanted is None else self.wanted)
        self.wanted, self.verdict = None, verdict
        if self.round == 0:
            self.state = self.start()

    def drop_levels(self) -> None:
        """Free the inputs' levels to make room for the result. Only a record still needs them."""
        self.inputs = replace(self.inputs, levels=None)

    def theory(self) -> dict[str, Any] | None:
        if not self.plan.has_theory:
            return None
        promised = guarantees(self.plan, self._whole_goal.start, self._b, self._eta)
        agreed = self.verdict is CONVERGED and self._goal.is_equality
        return promised | {"error_bound_run": (self.round + 1) / self.unit if agreed else None}

    def _hopeful(self, first: int, window: Trace, met: Array) -> Array:
        if self._goal.is_equality and window.digests is not None:
            met = met & (window.digests == window.digests[:, :1]).all(axis=1)
        return first + np.flatnonzero(met)

    def _open(self, window: _Window) -> None:
        if window.first <= self.plan.last_round <= window.last:
            self._endings.append((self.plan.last_round, verdicts.at_last_round(self.plan)))
        self._endings.sort(key=lambda ending: ending[0])
        self._windows = [one for one in self._windows if one.last >= self._uncounted] + [window]
        self._scan()

    def _check_goal(
        self, round_: int, state: Array, measures: Measures, verdict: Verdict | None
    ) -> Verdict | None:
        """What ends the run in this round, unless a trial that begins here succeeds."""
        window = self._windows[-1]
        if not self._whole_goal.met(measures)[0]:
            self._next_check = round_ + 1
            if not self._goal.is_equality:
                self._next_check += round_ // _CHECK_SPACING
        elif not self.plan.protocol.is_own:
            return CONVERGED
        else:
            digest = None if window.digests is None else window.digests[round_ - window.first, 0]
            self._trial = self._whole_goal.trial(round_, state, measures, digest)
        span = window.seen.spans[round_ - window.first]
        if verdict is None and self._stalls.in_whole(measures.v[0], span):
            return verdicts.stalled(self.plan)
        return verdict

    def _scan(self) -> None:
        """Find the next round whose whole state is wanted, or end the run."""
        window, due = self._windows[-1], [at for at, _ in self._endings[:1]]
        if trial := self._trial:
            due += [trial.until] if trial.until <= window.last else []
            tracked = self.rules.tracked
            broken = trial.first_break(window.first, window.measures, window.digests, tracked)
            if broken is None or (due and min(due) < broken):
                self.wanted = min(due, default=None)
                return
            self._trial, self._next_check = None, broken
        if self._fallback:
            self._end(self._fallback)
            return
        due = [at for at, _ in self._endings[:1]]
        due += window.hopeful[window.hopeful >= self._next_check][:1].tolist()
        self.wanted = min(due, default=None)
        if self.wanted is None:
            self._commit(window.last)
        elif len(self._windows) > 1:
            self._commit(window.first - 1)  # trial after trial would otherwise hold them all back

    def _end(self, end: _End) -> None:
        self._commit(end.round)
        self.wanted, self.verdict, self.state = None, end.verdict, end.state

    def _commit(self, last: int) -> None:
        """Make the rounds up to `last` part of the run."""
        for window in self._windows:
            if self._uncounted <= (stop := min(last, window.last)):
                self._count(window, slice(self._uncounted - window.first, stop + 1 - window.first))
                self._uncounted = stop + 1

    def _count(self, window: _Window, rows: slice) -> None:
        measures, last, states = window.measures, rows.stop - 1, window.trace.values[rows]
        before, self.round = (self.round, self.spread), window.first + last
        self.bytes_sent += int(window.traffic.bytes_sent[rows].sum())
        self.messages += int(window.traffic.messages[rows].sum())
        self.spread = float((measures.high[last] - measures.low[last]).max()) / self.unit
        levels = self.spread * (self.plan.q or 0)
        self.foreseen = math.inf
        if levels > 0 and self.spread < 0.99 * before[1]:
            fall = math.log(before[1] / self.spread) / (self.round - before[0])
            self.foreseen = max(1.0, math.log(2 * levels) / fall)
        elif 0 < levels <= _LAST_LEVELS:
            self.foreseen = self.round / 16  # a guess, since the last levels go in long steps
        self._b, self._eta = int(window.seen.b[last]), float(window.seen.eta[last])
        self.state = states[-1] if window.trace.digests is None else None
        self.latest = states[-1]
        self.curve.add(self._goal.lyapunov(measures)[rows])
        self.trajectory.add(states)
        if window.first:  # round 0 is the start, which no step has led to
            self.logs.add(len(states), {k: log[rows] for k, log in window.trace.logs.items()})
        if self.history:
            self.history.add(states, measures.rows(rows), window.traffic.bytes_sent[rows])
