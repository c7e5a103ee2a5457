"""Tracks where a node's time went in the last minute. It keeps times and sizes, never values."""

from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

from ...wire.messages import MAX_LOADS, LinkLoad, Timesheet
from ...wire.tcp_counters import TcpCounters

_SPAN_SECONDS, _MARK_SECONDS = 60.0, 1.0
# A link that has carried less in that span has had only short messages.
_BULK_BYTES = 20_000


class _Mark(NamedTuple):
    """The running totals at one moment."""

    at: float
    call_seconds: float
    loads: dict[int, tuple[int, float]]  # by peer: bytes delivered, and seconds with a queue


class Timekeeper:
    """Makes the node's timesheet from the difference between old and new running totals."""

    def __init__(self, now: float) -> None:
        self.sheet = Timesheet()
        # The seconds in calls that are over, and when the present one began. They are one tuple,
        # since the caller's thread sets them without the lock.
        self._calls: tuple[float, float | None] = 0.0, None
        self._members: object = None
        self._loads: dict[int, tuple[int, float]] = {}
        self._marks, self._sampled_at = deque([_Mark(now, 0.0, {})]), now

    def enter_call(self, now: float) -> None:
        self._calls = self._call_seconds(now), now

    def leave_call(self, now: float) -> None:
        self._calls = self._call_seconds(now), None

    def follow(self, members: object, now: float) -> None:
        """Start afresh when the members change, so that all their sheets cover the same time."""
        if members != self._members:
            self._members, self._loads, self.sheet = members, {}, Timesheet()
            self._marks = deque([_Mark(now, self._call_seconds(now), {})])

    def note_pause(self, seconds: float) -> None:
        """Count as computing the time that the clock left out while the process did not run."""
        self._marks = deque(mark._replace(at=mark.at - seconds) for mark in self._marks)

    def sample(self, counters: Mapping[int, TcpCounters], now: float) -> None:
        """Take a sample, several times a second. Bytes that wait in the kernel show a full link."""
        seconds, self._sampled_at = now - self._sampled_at, now
        for peer, moved in counters.items():
            sent, queued = self._loads.get(peer, (0, 0.0))
            self._loads[peer] = sent + moved.delivered, queued + seconds * bool(moved.waiting)
        if now < self._marks[-1].at + _MARK_SECONDS:
            return
        self._marks.append(new := _Mark(now, self._call_seconds(now), dict(self._loads)))
        while now - self._marks[1].at >= _SPAN_SECONDS:
            self._marks.popleft()
        old, loads = self._marks[0], list[LinkLoad]()
        for peer, (sent, queued) in new.loads.items():
            sent_before, queued_before = old.loads.get(peer, (0, 0.0))
            if sent - sent_before >= _BULK_BYTES:
                loads.append(LinkLoad(peer, sent - sent_before, queued - queued_before))
        loads.sort(key=lambda load: -load.queued_seconds)
        in_calls = max(0.0, new.call_seconds - old.call_seconds)
        self.sheet = Timesheet(now - old.at, in_calls, tuple(loads[:MAX_LOADS]))

    def _call_seconds(self, now: float) -> float:
        seconds, since = self._calls
        return seconds if since is None else seconds + now - since
