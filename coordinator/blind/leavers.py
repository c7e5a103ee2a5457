"""Keeps a leaving node in for as long as another may need its last call."""

from collections.abc import Sequence
from typing import NamedTuple

from ...wire.messages import Leave
from ..roster import Registration


class Leaver(NamedTuple):
    message: Leave
    since: float


class Leavers(dict[str, Leaver]):
    """The nodes that have asked to leave, by name. `inside` means all that take part in calls."""

    def behind(self, inside: Sequence[Registration]) -> list[Registration]:
        """The staying members that have not yet finished some leaver's last call."""
        last = max((one.message.calls for one in self.values()), default=0)
        staying = (one for one in inside if one.name not in self and not one.heartbeat.is_joining)
        return [one for one in staying if one.heartbeat.calls < last]

    def free(self, inside: Sequence[Registration], before: float) -> list[str]:
        """The leavers that may go. One waiting since `before` goes too, unless bytes still move."""
        behind = self.behind(inside)
        least = min((one.heartbeat.calls for one in behind), default=None)
        is_slow = any(one.heartbeat.is_busy for one in behind)
        return [
            name
            for name, one in self.items()
            if least is None or one.message.calls <= least or (one.since < before and not is_slow)
        ]
