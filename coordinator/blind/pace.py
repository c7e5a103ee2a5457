"""Measures how fast the members' loops of `steps` go, and what a step costs a node."""

from collections import deque
from collections.abc import Iterable
from statistics import median

from ...errors.wording import byte_size, rate
from ...wire.messages import Effort

# A shorter span would show the rhythm of a program that averages every so many steps.
_SPAN_SECONDS = 5.0


class Pace:
    """Turns the efforts that nodes report into steps a second and bytes a step."""

    def __init__(self) -> None:
        self._efforts: dict[str, Effort] = {}  # by name
        self._marks: dict[str, Effort] = {}  # at the start of the present span
        self._counts: dict[str, deque[tuple[float, int]]] = {}  # of steps, a second or more apart
        self._recent: float | None = None  # steps a second in the last whole span

    def hear(self, name: str, effort: Effort, now: float) -> None:
        if not effort.steps:
            return
        counts = self._counts.setdefault(name, deque(maxlen=int(_SPAN_SECONDS) + 1))
        if counts and effort.steps < counts[-1][1]:
            counts.clear()
        if not counts or now >= counts[-1][0] + 1:
            counts.append((now, effort.steps))
        self._efforts[name], mark = effort, self._marks.setdefault(name, Effort())
        steps, seconds = effort.steps - mark.steps, effort.seconds - mark.seconds
        if steps < 0:  # the node was started again
            self._marks[name] = Effort()
        elif steps and seconds >= _SPAN_SECONDS:
            self._recent, self._marks[name] = steps / seconds, effort

    def lately(self, names: Iterable[str], now: float) -> float | None:
        """These members' steps a second in the last few seconds. None if they have taken none."""
        rates = [
            (self._efforts[name].steps - counts[0][1]) / (now - counts[0][0])
            for name in names
            if len(counts := self._counts.get(name, ())) > 1
        ]
        return median(rates) if rates else None

    def text(self, *, overall: bool = False) -> str:
        """The speed and the cost of a step in words, or "" if the program has no steps."""
        if not self._efforts:
            return ""
        efforts = self._efforts.values()
        steps, seconds = sum(one.steps for one in efforts), sum(one.seconds for one in efforts)
        speed = steps / max(seconds, 1e-9) if overall or not self._recent else self._recent
        cost = byte_size(sum(one.bytes_sent for one in efforts) / steps)
        return f"{rate(speed, 'steps')}, {cost} a step from each node"
