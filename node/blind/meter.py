"""Counts the steps, seconds and bytes of a node's loops, for the coordinator to show."""

from collections.abc import Callable

from ...wire.messages import Effort
from ..member import Traffic


class Meter:
    def __init__(self, now: Callable[[], float], traffic: Traffic) -> None:
        self._now, self._traffic = now, traffic
        self._steps, self._seconds, self._bytes = 0, 0.0, 0
        self._began: tuple[float, int] | None = None

    def count_step(self) -> None:
        self._steps += 1
        self._began = self._began or (self._now(), self._traffic.bytes_sent)

    def stop(self) -> None:
        effort, self._began = self.effort(), None
        self._seconds, self._bytes = effort.seconds, effort.bytes_sent

    def effort(self) -> Effort:
        now, sent = self._now(), self._traffic.bytes_sent
        since, before = self._began or (now, sent)
        return Effort(self._steps, self._seconds + now - since, self._bytes + sent - before)
