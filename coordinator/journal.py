"""Notes what goes wrong in a run, for the operator at once and for the result later."""

from collections import deque
from collections.abc import Callable
from typing import Any

from ..errors.log import logger
from ..monitor.result import Dropped
from ..wire.messages import MAX_RECENT_EVENTS, Event

_MAX_EVENTS = 200

_log = logger("coordinator")


class Journal:
    """Collects a coordinator's events, and counts the messages and connections that it dropped."""

    def __init__(self, clock: Callable[[], tuple[float, int]], now: Callable[[], float]) -> None:
        """`clock` gives the seconds and the round that a result states for an event."""
        self._clock, self._now = clock, now
        self._recent = deque[tuple[float, str]](maxlen=MAX_RECENT_EVENTS)
        self.dropped = Dropped()
        self.turned_away = False  # some connection did not get through the handshake
        self.events: deque[dict[str, Any]] = deque(maxlen=_MAX_EVENTS)  # of the present average
        self._unread: deque[str] = deque(maxlen=_MAX_EVENTS)

    def add(self, text: str) -> None:
        seconds, round_ = self._clock()
        self.events.append({"seconds": seconds, "round": round_, "text": text})
        self._unread.append(text)
        self.note(text)
        _log.warning("coordinator: %s", text)

    def note(self, text: str) -> None:
        """Show an event only in the status, because it is no fault or a launcher reports it."""
        self._recent.append((self._now(), text[:1000]))

    def recent(self) -> tuple[Event, ...]:
        return tuple(Event(self._now() - at, text) for at, text in self._recent)

    def drop(self, more: Dropped) -> None:
        self.dropped += more

    def count_connections(self, ended: int, unproven: int, askers: int) -> None:
        """Record how many connections have ended, not counting the `askers` that only watched."""
        self.dropped = Dropped(self.dropped.messages, max(0, ended - askers))
        self.turned_away = ended > 0 and unproven > 0

    def turn_page(self) -> None:
        self.events.clear()

    def take_unread(self) -> list[str]:
        return [self._unread.popleft() for _ in range(len(self._unread))]

    def mentions(self, text: str) -> bool:
        return any(text in event["text"] for event in self.events)
