"""Relays the workers' output, marking each line with its node's name.

Tracebacks stay whole, and progress bars still show.
"""

import codecs
import os
import select
import sys
import threading
from typing import IO

from ..errors.outlet import Outlet, outlet

_MAX_LINE_CHARS = 2**24
_TRACEBACK = "Traceback (most recent call last):"
# A traceback is held until its writer has paused for so long, or has written this many lines.
_PAUSE_SECONDS, _MAX_HELD_LINES = 0.2, 2000


class Output:
    """Merges the workers' streams into our stdout and stderr, never waiting on a stalled reader."""

    def __init__(self) -> None:
        self.out, self.err = outlet(sys.stdout), outlet(sys.stderr)
        self._lock = threading.Lock()
        self._bar: tuple[Outlet, str] | None = None  # the sink and mark of an open progress bar

    def pump(self, source: IO[bytes], sink: Outlet, mark: str) -> None:
        """Copy `source` to `sink` until it ends, with `mark` before each line."""
        decode = codecs.getincrementaldecoder("utf-8")("replace").decode
        pending, size, held, is_bar = list[str](), 0, list[str](), False
        with source:
            while True:
                if held and _is_quiet(source, _PAUSE_SECONDS):
                    held = self._write(sink, mark, held)
                chunk = os.read(source.fileno(), 2**16)
                *ended, rest = decode(chunk, not chunk).split("\n")
                if ended:
                    ended[0], pending, size = "".join((*pending, ended[0])), [], 0
                pending.append(rest)
                size, is_bar = size + len(rest), "\r" in rest[:-1] or (is_bar and not ended)
                if size > _MAX_LINE_CHARS or (size and not chunk):
                    ended, pending, size, is_bar = [*ended, "".join(pending)], [], 0, False
                is_holding = held or any(line.endswith(_TRACEBACK) for line in ended)
                held += map(_last_drawn, ended)
                if not (is_holding and chunk and len(held) < _MAX_HELD_LINES):
                    held = self._write(sink, mark, held)
                if not chunk:
                    return
                # A line feed may be about to follow a carriage return.
                if not held and (is_bar or (rest.endswith("\r") and _is_quiet(source, 0.01))):
                    line = "".join(pending)
                    pending = ["\r", _last_drawn(line), "\r" * line.endswith("\r")]
                    size, is_bar = len(pending[1]), True
                    self._write(sink, mark, [], pending[1])

    def end_bar(self) -> None:
        """End the line of an unfinished progress bar, so that other text can be written."""
        with self._lock:
            self._end_bar(None)

    def _write(self, sink: Outlet, mark: str, lines: list[str], bar: str = "") -> list[str]:
        with self._lock:
            if lines or bar:
                self._end_bar(None if lines else sink, (sink, mark))
                sink.write("".join(f"{mark}{line}\n" for line in lines) + (bar and mark + bar))
                self._bar = (sink, mark) if bar else None
        return []

    def _end_bar(self, redrawing: Outlet | None, writer: tuple[Outlet, str] | None = None) -> None:
        if self._bar:
            sink = self._bar[0]
            is_replaced = sink is redrawing or self._bar == writer
            sink.write("\r\x1b[K" if sink.is_terminal else "\r" if is_replaced else "\n")
            self._bar = None


def _is_quiet(source: IO[bytes], seconds: float) -> bool:
    (poll := select.poll()).register(source, select.POLLIN)
    return not poll.poll(1000 * seconds)


def _last_drawn(line: str) -> str:
    return line.rstrip("\r").rpartition("\r")[2]
