"""Lets the trees follow the links' speeds. It works from times and counts of bytes alone.

Nodes report how long their long calls take. When that is not what it was, the coordinator has them
pause at the end of one and probe their links. If other trees promise to be faster, a new epoch
brings them, on trial: unless the next calls really are faster, the old trees come back.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median

import numpy as np

from ...errors.wording import counted
from ...protocols.arrays import Array
from ...topology.graph import Graph
from ...topology.trees import averaging_trees
from ...wire import messages as m
from ..membership import Membership
from ..roster import Registration
from .call_times import CallTime, CallTimes
from .measured import Measured, is_on_loopback, seats_of
from .surveys import Surveyor

# There are n² links to probe, while all calls stand still.
MAX_MEMBERS = 64
# Quicker calls have little to gain, and their times are mostly the processors'.
TIMED_SECONDS = 0.05

# New trees must promise to be _PROMISE times as fast, and then prove to be _PROOF times as fast.
_PROMISE, _PROOF = 1.15, 1.05
_TRIAL_CALLS = 4  # a trial takes at most this many. Its first call also opens the connections
# A trial may have been disturbed. Very promising trees are tried again after _RETRY_CALLS calls.
_GREAT_PROMISE, _RETRY_CALLS = 1.5, (16, 64)
# Two measurements within this factor are of the same links.
_SAME = 1.25


@dataclass(frozen=True)
class _Layout:
    """The members, graph and trees of the present epoch."""

    members: Sequence[Registration]
    places: dict[int, int]  # by token
    graph: Graph
    fixed: Array  # the trees for equal links
    trees: Array  # the trees in use. The low tree never changes, and is not here or in `fixed`
    surveyor: Surveyor


@dataclass(frozen=True)
class _Trial:
    call: CallTime
    seconds: float  # for each byte, on the old trees
    basis: Measured | None  # the measurement from which the old trees were made
    retries: tuple[int, ...]  # the calls before each further trial, if this one fails


class Tuner:
    """Chooses each epoch's trees, and decides when to probe the links and try new trees.

    Others may read `measured`, `timed_seconds`, `piece_bytes` and `wants_epoch`.
    """

    def __init__(self, membership: Membership, *, is_fixed: bool) -> None:
        self._membership, self._is_fixed = membership, is_fixed
        self.measured: Measured | None = None  # the latest measurement
        self.timed_seconds: float | None = None  # nodes report calls at least this long
        self.piece_bytes: int | None = None  # the size of a piece, on packed trees
        self.wants_epoch = False
        self._basis: Measured | None = None  # what the trees are made from, unless they are fixed
        self._times, self._layout = CallTimes(), None
        self._trial: _Trial | None = None
        self._failed: _Trial | None = None  # a failed trial that is to be repeated
        self._trial_calls = self._calls_to_retry = 0

    def trees(self, graph: Graph, members: Sequence[Registration]) -> Array:
        """Choose a new epoch's trees: the low tree, and then those that share a long value."""
        (low, *_), before = (fixed := averaging_trees(graph)), self._layout
        is_tuned = not self._is_fixed and 1 < graph.n <= MAX_MEMBERS
        is_tuned = is_tuned and not all(map(is_on_loopback, members))
        trees = fixed = fixed[1:]
        self.piece_bytes = None
        if is_tuned and (basis := self._basis):
            packed = basis.trees(members, graph)
            seconds = basis.seconds(members, packed, is_split=True)
            if seconds < basis.seconds(members, fixed, is_split=False):
                trees, self.piece_bytes = packed, basis.piece_bytes(seconds)
        is_same = before is not None and seats_of(before.members) == seats_of(members)
        self._times.begin_epoch(has_same_members=is_same)
        places = {one.token: place for place, one in enumerate(members)}
        surveyor = Surveyor(self._membership, members, graph, int(low.argmin()))
        self._layout = _Layout(members, places, graph, fixed, trees, surveyor)
        self._trial, self._failed = (self._trial, self._failed) if is_same else (None, None)
        # Calls on packed trees may become quick because a link has recovered, which is news too.
        self.timed_seconds = (TIMED_SECONDS if trees is fixed else 0.0) if is_tuned else None
        self.wants_epoch = False
        return np.array([low, *trees])

    def hear(self, member: Registration, message: m.Timing | m.Probed | m.Resume) -> None:
        """Take a message of the present epoch, which may lead to a pause or to new trees."""
        layout = self._layout
        if layout is None or self.timed_seconds is None or self.wants_epoch:
            return
        if (place := layout.places.get(member.token)) is None:
            return
        if isinstance(message, m.Timing):
            if call := self._times.hear(place, message, len(layout.members), self._membership.now):
                self._judge(call, layout)
        elif isinstance(message, m.Resume):
            layout.surveyor.break_off()
        elif found := layout.surveyor.hear(place, message):
            self._choose(*found, layout)
            if not self.wants_epoch:  # a new epoch ends the pause, before a call begins in vain
                layout.surveyor.resume()

    def _judge(self, call: CallTime, layout: _Layout) -> None:
        trial, recent = self._trial, self._times.recent(call)
        self._calls_to_retry -= 1
        if call.is_paused:
            layout.surveyor.begin_pause(call)
        elif trial and trial.call.scale == call.scale:
            self._trial_calls += 1
            is_proven = len(recent) > 1 and trial.seconds >= _PROOF * min(recent)
            if is_proven or self._trial_calls >= _TRIAL_CALLS:
                self._end_trial(trial, min(recent))
        elif layout.surveyor.is_unfinished or self._is_due(call, layout):
            layout.surveyor.ask_for_pause(call)
        elif self._failed and self._calls_to_retry < 0:
            self._begin_trial(call, layout, self._failed.retries[1:])

    def _is_due(self, call: CallTime, layout: _Layout) -> bool:
        if self.measured and self.measured.knows(layout.members):
            return self._times.has_changed(call)
        recent = self._times.recent(call)  # the first call also opens the connections
        return len(recent) > 1 and min(recent) * call.call_bytes >= TIMED_SECONDS

    def _choose(self, found: Measured, call: CallTime, layout: _Layout) -> None:
        before, self.measured, members = self.measured, found, layout.members
        taken, is_split = min(self._times.recent(call)), layout.trees is not layout.fixed
        present = found.seconds(members, layout.trees, is_split=is_split)
        if before and before.knows(members):
            expected = before.seconds(members, layout.trees, is_split=is_split)
            if 1 / _SAME < present / expected < _SAME:
                self._times.tolerate(call)
                return
        self._failed = None
        fixed = found.seconds(members, layout.fixed, is_split=False)
        best = found.seconds(members, found.trees(members, layout.graph), is_split=True)
        elsewhere = max(taken - present, 0)  # time that the links do not explain
        good = _PROMISE * (best + elsewhere)
        if fixed <= elsewhere or fixed + elsewhere <= good:
            self.wants_epoch, self._basis = is_split, None
            if self.wants_epoch:
                self._membership.journal.add("The links are even again, and so are the trees.")
        elif present + elsewhere > good:
            is_great = present + elsewhere > _GREAT_PROMISE * (best + elsewhere)
            self._begin_trial(call, layout, _RETRY_CALLS if is_great else ())
        if self.wants_epoch:
            self._times.forget()
        elif present <= elsewhere:
            self._times.tolerate(call)
        else:
            self._times.settle(call, taken)

    def _begin_trial(self, call: CallTime, layout: _Layout, retries: tuple[int, ...]) -> None:
        assert self.measured
        self._trial = _Trial(call, median(self._times.recent(call)), self._basis, retries)
        self._trial_calls = 0
        self.wants_epoch, self._basis, self._failed = True, self.measured, None
        sites = len(self.measured.sites(layout.members))
        where = f", in {counted(sites, 'site')}" * (sites > 1)
        self._membership.journal.add(f"New trees are on trial, for links of unlike speed{where}.")

    def _end_trial(self, trial: _Trial, seconds: float) -> None:
        self._trial, gain = None, trial.seconds / seconds
        self._times.settle(trial.call, seconds if gain >= _PROOF else trial.seconds)
        if gain >= _PROOF:
            self._membership.journal.add(f"Long calls are {gain:.1f} times as fast on those trees.")
        else:
            self._membership.journal.add("Those trees are no faster, so the old ones come back.")
            self.wants_epoch, self._basis = True, trial.basis
            if trial.retries:
                self._failed, self._calls_to_retry = trial, trial.retries[0]
