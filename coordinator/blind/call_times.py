"""Tracks how long the long calls take, and whether that has changed."""

import math
from collections import defaultdict, deque
from statistics import median
from typing import NamedTuple

from ...wire.messages import Timing

# The times have changed if _RUN calls in a row are all _CHANGE times slower, or faster, than usual.
_RUN, _CHANGE = 3, 1.3
_MAX_OPEN_CALLS = 16


class CallTime(NamedTuple):
    call_bytes: int
    seconds: float
    is_paused: bool

    @property
    def scale(self) -> int:
        """The call's class of size. Only calls of about one size are compared with each other."""
        return round(math.log2(self.call_bytes))


class CallTimes:
    """Compares recent calls' times with the usual ones. Both are kept in seconds for each byte."""

    def __init__(self) -> None:
        self._reports: dict[int, dict[int, tuple[float, float]]] = {}  # end and length, by call
        self._recent: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=_RUN))  # by scale
        self._usual: dict[int, tuple[float, float]] = {}  # the least and the most, by scale

    def begin_epoch(self, *, has_same_members: bool) -> None:
        self._reports.clear()
        self._recent.clear()
        if not has_same_members:
            self.forget()

    def forget(self) -> None:
        """Forget the usual times, so that the next calls set them."""
        self._usual = {}

    def hear(self, place: int, timing: Timing, members: int, now: float) -> CallTime | None:
        """Take a member's timing of a call, and return the call's time once all have reported.

        That time runs from when the last member began the call until the last had its answer, so it
        holds no wait for anybody's program.
        """
        reports = self._reports.setdefault(timing.call, {})
        reports[place] = now, timing.seconds
        if len(self._reports) > _MAX_OPEN_CALLS:
            del self._reports[min(self._reports)]
        if len(reports) < members:
            return None
        self._reports.pop(timing.call, None)
        began = max(end - length for end, length in reports.values())
        seconds = max(now - began, 1e-6)
        found = CallTime(timing.call_bytes, seconds, timing.is_paused)
        self._recent[found.scale].append(seconds / found.call_bytes)
        return found

    def recent(self, call: CallTime) -> deque[float]:
        """The seconds for each byte of this epoch's last calls of about the size of `call`."""
        return self._recent[call.scale]

    def has_changed(self, call: CallTime) -> bool:
        if len(recent := self.recent(call)) < _RUN:
            return False
        if not self._usual:
            self.settle(call, median(recent))
        least, most = self._usual[min(self._usual, key=lambda scale: abs(scale - call.scale))]
        return min(recent) > most * _CHANGE or max(recent) < least / _CHANGE

    def settle(self, call: CallTime, seconds: float) -> None:
        """Make `seconds` for each byte the usual time, because the links or the trees are new."""
        self._usual = {call.scale: (seconds, seconds)}

    def tolerate(self, call: CallTime) -> None:
        """Count the recent times as usual from now on, because the links were not their cause."""
        times = *self.recent(call), *self._usual.get(call.scale, ())
        self._usual[call.scale] = min(times), max(times)
