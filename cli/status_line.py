"""Progress on standard error: one line that changes on a terminal, and plain lines elsewhere."""

import shutil
import sys
import time
from collections.abc import Sequence

from ..errors.wording import nodes, safe
from .shell import warn

TERMINAL_SECONDS, _PIPE_SECONDS = 0.1, 2.0


class StatusLine:
    def __init__(self) -> None:
        self._live, self._shown_at, self._line = sys.stderr.isatty(), time.monotonic(), ""

    def is_due(self, *, urgent: bool = False) -> bool:
        interval = TERMINAL_SECONDS if self._live or urgent else _PIPE_SECONDS
        return time.monotonic() - self._shown_at >= interval

    def show(self, line: str, awaited: Sequence[str] = ()) -> None:
        if awaited:
            line += f"; waiting for {nodes(awaited)}"
        if self._live:
            sys.stderr.write(f"\r{safe(line)[: shutil.get_terminal_size().columns - 1]}\x1b[K")
            sys.stderr.flush()
        elif line != self._line:
            warn(line)
        self._shown_at, self._line = time.monotonic(), line

    def notice(self, text: str) -> None:
        self.clear()
        warn(text)

    def clear(self) -> None:
        if self._live and self._line:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
            self._line = ""


class Rate:
    """How fast a count rises, between two moments at which it was seen to have risen."""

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
        """To add to a line. Empty until the rate is known."""
        if not (rate := self._per_second):
            return ""
        return f", {rate:,.0f} {unit}/s" if rate >= 10 else f", {rate:.2g} {unit}/s"
