"""How fast the members' loops of `steps` go, and what a step costs a node."""

from ...errors.wording import byte_size, rate
from ...wire.messages import Effort

# A shorter span would show the rhythm of a program that averages every so many steps.
_SPAN_SECONDS = 5.0


class Pace:
    def __init__(self) -> None:
        self._efforts: dict[str, Effort] = {}  # by name
        self._marks: dict[str, Effort] = {}  # at the start of the present span
        self._recent: float | None = None  # steps a second in the last one

    def hear(self, name: str, effort: Effort) -> None:
        if not effort.steps:
            return
        self._efforts[name], mark = effort, self._marks.setdefault(name, Effort())
        steps, seconds = effort.steps - mark.steps, effort.seconds - mark.seconds
        if steps < 0:  # it was started again
            self._marks[name] = Effort()
        elif steps and seconds >= _SPAN_SECONDS:
            self._recent, self._marks[name] = steps / seconds, effort

    def steps_per_second(self, *, overall: bool = False) -> float | None:
        """None if the program has no steps."""
        if self._recent and not overall:
            return self._recent
        efforts = self._efforts.values()
        seconds = max(sum(one.seconds for one in efforts), 1e-9)
        return sum(one.steps for one in efforts) / seconds if efforts else None

    def text(self, *, overall: bool = False) -> str:
        """Empty if the program has no steps."""
        if (speed := self.steps_per_second(overall=overall)) is None:
            return ""
        efforts = self._efforts.values()
        cost = byte_size(sum(one.bytes_sent for one in efforts) / sum(one.steps for one in efforts))
        return f"{rate(speed, 'steps')}, {cost} a step from each node"
