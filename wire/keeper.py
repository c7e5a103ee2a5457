"""Keeps heartbeats going while the main thread is busy with something else."""

from __future__ import annotations

import threading
from collections.abc import Callable


class Keeper:
    """Calls `chore` about every `interval()` seconds, whenever nobody holds `lock`.

    ZeroMQ sockets may pass between threads across a memory barrier, so whoever touches what
    `chore` touches holds the lock, and does the chore itself meanwhile.
    """

    def __init__(
        self,
        lock: threading.RLock,
        chore: Callable[[], None],
        interval: Callable[[], float],
        unlocked: Callable[[], None] = lambda: None,
    ) -> None:
        """`unlocked` is called each time, whoever has the lock."""
        self.lock, self._unlocked = lock, unlocked
        self._chore, self._interval = chore, interval
        self._stopped = threading.Event()
        self._thread = threading.Thread(target=self._work, name="qconsensus-keeper", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        if self._thread.is_alive():
            self._thread.join()

    def _work(self) -> None:
        while not self._stopped.wait(self._interval()):
            self._unlocked()
            if self.lock.acquire(blocking=False):
                try:
                    self._chore()
                finally:
                    self.lock.release()
