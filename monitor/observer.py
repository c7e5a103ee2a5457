"""Lets a run tell its caller what is happening, and lets the caller stop it."""

import contextlib
import signal
import threading
from collections.abc import Callable, Generator, Sequence
from dataclasses import dataclass

from .result import Outcome, Result

_NOHUP = "SIGHUP", signal.SIG_IGN


@dataclass(frozen=True)
class RunProgress:
    joined: int | None  # None in the simulator
    nodes: int
    round: int | None  # None before the first
    spread: float
    awaited: Sequence[str] = ()  # nodes that keep the others waiting


class Observer:
    """Receives a run's notices, progress and result, and can interrupt the run.

    This base class shows nothing. The command line overrides it.
    """

    interrupted = False

    def interrupt(self) -> None:
        self.interrupted = True

    def notice(self, text: str) -> None:
        pass

    def progress(self, progress: RunProgress) -> None:
        pass

    def finished(self, outcome: Outcome, result: Result) -> None:
        """Called before the nodes are released: Compose may stop everything when one exits."""

    @contextlib.contextmanager
    def catching(self, *signals: signal.Signals) -> Generator[None]:
        """Turn the first signal into `interrupted`, so that the run can end in order."""

        def handle(_: int) -> None:
            if self.interrupted:
                raise KeyboardInterrupt
            self.interrupt()

        with handling(signals, handle):
            yield


@contextlib.contextmanager
def handling(signals: Sequence[int], handle: Callable[[int], None]) -> Generator[None]:
    """Call `handle` on these signals while the block lasts, if this is the main thread.

    A hangup that is ignored, as under nohup, stays ignored.
    """
    in_main = threading.current_thread() is threading.main_thread()
    before = {
        number: signal.signal(number, lambda number, _: handle(number))
        for number in signals
        if in_main and (signal.Signals(number).name, signal.getsignal(number)) != _NOHUP
    }
    try:
        yield
    finally:
        for number, handler in before.items():
            signal.signal(number, handler)
