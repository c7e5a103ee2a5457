"""What went wrong on the way: for the operator at once, and for the result later."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ..errors.log import logger
from ..monitor.result import Dropped

_MAX_EVENTS = 200

_log = logger("coordinator")


class Journal:
    def __init__(self, clock: Callable[[], tuple[float, int]]) -> None:
        """`clock` gives the seconds and the round at which an event happens."""
        self._clock = clock
        self.dropped = Dropped()
        self.turned_away = False  # some connection did not get through the handshake
        self.events: deque[dict[str, Any]] = deque(maxlen=_MAX_EVENTS)  # of the present average
        self._unread: deque[str] = deque(maxlen=_MAX_EVENTS)

    def add(self, text: str) -> None:
        seconds, round_ = self._clock()
        self.events.append({"seconds": seconds, "round": round_, "text": text})
        self._unread.append(text)
        _log.warning("coordinator: %s", text)

    def drop(self, more: Dropped) -> None:
        self.dropped += more

    def count_connections(self, ended: int, unproven: int) -> None:
        self.dropped = Dropped(self.dropped.messages, ended)
        self.turned_away = ended > 0 and unproven > 0

    def turn_page(self) -> None:
        self.events.clear()

    def take_unread(self) -> list[str]:
        return [self._unread.popleft() for _ in range(len(self._unread))]

    def mentions(self, text: str) -> bool:
        return any(text in event["text"] for event in self.events)
