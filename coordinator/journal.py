"""What went wrong on the way: for the operator at once, and for the result later."""

from collections import deque
from typing import Any

from ..monitor.result import Dropped

_MAX_EVENTS = 200


class Journal:
    def __init__(self) -> None:
        self.dropped = Dropped()
        self.events: deque[dict[str, Any]] = deque(maxlen=_MAX_EVENTS)  # of the present average
        self.unread: deque[str] = deque(maxlen=_MAX_EVENTS)

    def add(self, seconds: float, round_: int, text: str) -> None:
        self.events.append({"seconds": seconds, "round": round_, "text": text})
        self.unread.append(text)

    def mentions(self, text: str) -> bool:
        return any(text in event["text"] for event in self.events)
