"""Shows progress, and measures the rates that are shown with it."""

import shutil
import sys
import time
from collections.abc import Sequence
from typing import TextIO

from ..errors.outlet import outlet
from ..errors.wording import nodes, rate, safe
from .shell import say, warn

TERMINAL_SECONDS, _PIPE_SECONDS = 0.1, 2.0


class StatusLine:
    """Shows progress as one line that is redrawn on a terminal, and as plain lines elsewhere."""

    def __init__(self, stream: TextIO | None = None, *, plain: bool = False) -> None:
        self._stream, self._print = (stream, say) if stream else (sys.stderr, warn)
        self._live = self._stream.isatty() and not plain
        self._shown_at, self._line = time.monotonic(), ""

    def is_due(self, *, urgent: bool = False) -> bool:
        interval = TERMINAL_SECONDS if self._live or urgent else _PIPE_SECONDS
        is_time = time.monotonic() - self._shown_at >= interval
        return is_time and not outlet(self._stream).is_behind

    def show(self, line: str, awaited: Sequence[str] = ()) -> None:
        if awaited:
            line += f"; waiting for {nodes(awaited)}"
        if self._live:
            self._draw(safe(line)[: shutil.get_terminal_size().columns - 1])
        elif line != self._line:
            self._print(line)
        self._shown_at, self._line = time.monotonic(), line

    def notice(self, text: str) -> None:
        self.clear()
        warn(text)

    def clear(self) -> None:
        if self._live and self._line:
            self._draw("")
            self._line = ""

    def _draw(self, text: str) -> None:
        outlet(self._stream).write(f"\r{text}\x1b[K")


class Rate:
    """Measures how fast a count rises, between two moments at which it was seen to have risen."""

    def __init__(self, least_seconds: float) -> None:
        self._least_seconds = least_seconds
        self._seen: tuple[float, int] | None = None
        self._per_second = 0.0

    def update(self, count: int | None) -> None:
        now = time.monotonic()
        if count is None or self._seen is None or count < self._seen[1]:
            self._seen, self._per_second = None if count is None else (now, count), 0.0
        elif count > self._seen[1] and now - self._seen[0] >= self._least_seconds:
            self._per_second = (count - self._seen[1]) / (now - self._seen[0])
            self._seen = now, count

    def text(self, unit: str) -> str:
        """Return the rate as a suffix for a line. It is empty until the rate is known."""
        return f", {rate(self._per_second, unit)}" if self._per_second else ""
