"""Provides a clock that stands still while its process does not run.

A scheduler, `docker pause` or Ctrl-Z may suspend all processes of a job at once. By the system's
clock, each then wakes to find that its peers have long been silent. Timeouts are measured on this
clock instead, so that no peer is blamed for a time in which it could not have been heard.
"""

import time
from collections.abc import Callable


class RunningClock:
    """Counts the time between two readings, but no more of it than `longest_gap_seconds`.

    So its owner has to read it more often than that for as long as the process runs.
    """

    def __init__(
        self,
        longest_gap_seconds: float,
        source: Callable[[], float] = time.monotonic,
        on_pause: Callable[[float, float], None] = lambda seconds, now: None,
    ) -> None:
        """`on_pause` is told the seconds that were left out, and this clock's time after them."""
        self.longest_gap_seconds = longest_gap_seconds
        self._source, self._on_pause = source, on_pause
        # The last reading and the seconds left out so far are one tuple, since threads share them.
        self._last = source(), 0.0

    def now(self) -> float:
        """The source's time, less the pauses so far."""
        (before, left_out), reading = self._last, self._source()
        if (pause := reading - before - self.longest_gap_seconds) > 0:
            left_out += pause
            self._on_pause(pause, reading - left_out)
        self._last = reading, left_out
        return reading - left_out


def gap_for(beat_seconds: float) -> float:
    """The longest gap for a process that wakes at least once in each heartbeat."""
    return max(2 * beat_seconds, 0.1)
