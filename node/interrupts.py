"""Holds Ctrl-C back while a node is in the middle of something.

Python raises KeyboardInterrupt wherever it happens to be: between a decision and its messages,
between the two frames of one message, or in a destructor of pyzmq's, which then swallows it. So
during a call the program's handler runs only where the node lets it in, which is at least twenty
times a second. A second Ctrl-C is not held back.
"""

# `signal` wraps these in conversions to enums, which would add a tenth to a short call's time.
import _signal  # pyright: ignore[reportMissingImports]
import threading
from collections.abc import Callable
from types import FrameType
from typing import Any

_SIGINT: int = _signal.SIGINT


class Interrupts:
    """Holds Ctrl-C back inside its `with` blocks, which may nest. Only the main thread gets it."""

    def __init__(self) -> None:
        self._handler: Callable[[int, FrameType | None], Any] | None = None  # the program's own
        self._depth, self._is_pending, self._is_open = 0, False, False
        self._main = threading.main_thread().ident

    def __enter__(self) -> None:
        if threading.get_ident() == self._main:
            if not self._depth and callable(handler := _signal.getsignal(_SIGINT)):
                self._handler = handler
                _signal.signal(_SIGINT, self._catch)
            self._depth += 1

    def __exit__(self, *_: object) -> None:
        if threading.get_ident() == self._main:
            self._depth -= 1
            if not self._depth and (handler := self._handler):
                self._is_open = False
                # The program's handler may have put another in its own place meanwhile.
                if _signal.getsignal(_SIGINT) == self._catch:
                    _signal.signal(_SIGINT, handler)
                self._handler = None
                self._deliver(handler)

    def let_in(self) -> None:
        """Run the program's handler now, if a Ctrl-C has come."""
        if self._is_pending and self._handler and threading.get_ident() == self._main:
            self._deliver(self._handler)

    def during(self, wait: Callable[..., Any], *arguments: Any) -> Any:
        """Call a function that only waits, and so may be interrupted at any moment."""
        if threading.get_ident() != self._main:
            return wait(*arguments)
        try:
            self._is_open = True
            self.let_in()
            return wait(*arguments)
        finally:
            self._is_open = False

    def _catch(self, number: int, frame: FrameType | None) -> None:
        is_second, self._is_pending = self._is_pending, True
        if self._handler and (self._is_open or is_second):
            self._deliver(self._handler, frame)

    def _deliver(self, handler: Callable[..., Any], frame: FrameType | None = None) -> None:
        if self._is_pending:
            self._is_pending = False
            handler(_SIGINT, frame)
