"""How a run tells its caller what is happening, and how the caller stops it."""

import contextlib
import signal
import threading
from collections.abc import Generator, Sequence
from dataclasses import dataclass

from .result import Outcome, Result


@dataclass(frozen=True)
class Progress:
    joined: int
    nodes: int
    round: int | None  # None before the first
    spread: float
    awaited: Sequence[str] = ()  # nodes that keep the others waiting


class Observer:
    """Hears nothing and says nothing. The command line overrides it."""

    interrupted = False

    def interrupt(self) -> None:
        self.interrupted = True

    def pace(self, text: str) -> None:
        """How fast a launched program's steps go."""

    def notice(self, text: str) -> None:
        pass

    def progress(self, progress: Progress) -> None:
        pass

    def finished(self, outcome: Outcome, result: Result) -> None:
        """Called before the nodes are released: Compose may stop everything when one exits."""

    @contextlib.contextmanager
    def catching(self, *signals: signal.Signals) -> Generator[None]:
        """Turn the first signal into `interrupted`, so that the run can end in order."""

        def handle(*_: object) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        in_main = threading.current_thread() is threading.main_thread()
        before = {number: signal.signal(number, handle) for number in signals if in_main}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, handler)
