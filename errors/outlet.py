"""Writes to standard output or error in such a way that a stalled reader stops no work.

A write to a full pipe or a paused terminal blocks, and a coordinator that blocks holds up its whole
cluster. Making the descriptor non-blocking would change it for every process that shares it. So a
thread does the writing, and the caller waits for that only while the reader keeps reading.
"""

import contextlib
import io
import math
import os
import sys
import threading
import time
from collections import deque
from typing import TextIO

MAX_BACKLOG_CHARS = 2**24
# When a write has taken this long, the caller goes on and leaves its text in the backlog.
_STALL_SECONDS = 0.25
# When a write has taken this long and the backlog is full, further text is dropped.
_GIVE_UP_SECONDS = 5.0
_CHUNK_BYTES = 2**16


class Outlet:
    """Writes to one stream for any number of threads. Texts come out whole and in their order."""

    def __init__(self, stream: TextIO) -> None:
        self.stream, self.is_terminal = stream, stream.isatty()
        self.failure: OSError | None = None  # once this is set, nothing more is written
        self.dropped_lines = 0
        self._changed = threading.Condition()
        self._backlog, self._chars, self._untold_lines = deque[str](), 0, 0
        self._moved_at = 0.0  # when the reader last took something, or had nothing left to take
        self._thread = threading.Thread(target=self._work, name="qconsensus-output", daemon=True)

    @property
    def is_behind(self) -> bool:
        return bool(self._backlog)

    @property
    def problem(self) -> str | None:
        """Why some text was lost, if any was."""
        if self.failure:
            return self.failure.strerror or str(self.failure)
        if self.dropped_lines:
            return f"nobody has read its last {MAX_BACKLOG_CHARS >> 20} MiB"
        return None

    def write(self, text: str, *, may_drop: bool = True) -> None:
        """Queue a text. Without `may_drop`, wait for room in the backlog however long it takes."""
        with self._changed:
            if not self._wait_below(MAX_BACKLOG_CHARS, _GIVE_UP_SECONDS if may_drop else math.inf):
                self.dropped_lines += (lines := text.count("\n"))
                self._untold_lines += lines
                return
            if not self._thread.ident:
                self._thread.start()
            self._add(text)
            self._wait_below(1, _STALL_SECONDS)

    def drain(self, *, may_drop: bool) -> None:
        """Wait until all is written, or with `may_drop` until the reader has long been still."""
        with self._changed:
            self._wait_below(1, _GIVE_UP_SECONDS if may_drop else math.inf)

    def _add(self, text: str) -> None:
        if not self._backlog:
            self._moved_at = time.monotonic()
        self._backlog.append(text)
        self._chars += len(text)
        self._changed.notify_all()

    def _wait_below(self, chars: int, stall_seconds: float) -> bool:
        while self._chars >= chars:
            if (left := self._moved_at + stall_seconds - time.monotonic()) <= 0:
                return False
            self._changed.wait(min(left, 1.0))
        return True

    def _work(self) -> None:
        while True:
            with self._changed:
                text = self._changed.wait_for(lambda: self._backlog)[0]
            try:
                if not self.failure:
                    self._put(text)
            except (OSError, ValueError) as error:  # a closed stream raises ValueError
                self.failure = error if isinstance(error, OSError) else OSError(str(error))
            with self._changed:
                self._chars -= len(self._backlog.popleft())
                if self._untold_lines and not self._backlog and self.stream is sys.stderr:
                    missing, self._untold_lines = self._untold_lines, 0
                    self._add(f"note: {missing:,} lines are missing here, since nobody read on.\n")
                self._changed.notify_all()

    def _put(self, text: str) -> None:
        descriptor = None
        if isinstance(self.stream, io.TextIOWrapper):  # a notebook's stream is not a plain file
            with contextlib.suppress(io.UnsupportedOperation):
                descriptor = self.stream.fileno()
        if descriptor is None:
            self.stream.write(text)
            self.stream.flush()
        else:
            # Bypass the stream: Python needs its lock at exit, when this write may be blocked.
            data = memoryview(text.encode(self.stream.encoding, "backslashreplace"))
            while data:
                data = data[os.write(descriptor, data[:_CHUNK_BYTES]) :]
                self._moved_at = time.monotonic()
        self._moved_at = time.monotonic()


_outlets: dict[int, Outlet] = {}


def outlet(stream: TextIO) -> Outlet:
    """The one outlet of a stream."""
    return _outlets.get(id(stream)) or _outlets.setdefault(id(stream), Outlet(stream))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_outlets.clear)  # a child has none of their threads
