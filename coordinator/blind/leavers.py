"""A node that leaves stays for as long as another may need its last call."""

from collections.abc import Sequence
from typing import NamedTuple

from ...wire.messages import Leave
from ..roster import Member


class Leaver(NamedTuple):
    message: Leave
    since: float


class Leavers(dict[str, Leaver]):
    """By name. `inside` are the members that take part in the calls."""

    def behind(self, inside: Sequence[Member]) -> list[Member]:
        """Those that have not yet finished some leaver's last call."""
        last = max((one.message.round for one in self.values()), default=0)
        return [one for one in inside if one.name not in self and 0 <= one.status.round < last]

    def free(self, inside: Sequence[Member], before: float) -> list[str]:
        """Those that may go. One that has waited since `before` goes too, unless bytes move."""
        behind = self.behind(inside)
        least = min((one.status.round for one in behind), default=None)
        is_slow = any(one.status.is_busy for one in behind)
        return [
            name
            for name, one in self.items()
            if least is None or one.message.round <= least or (one.since < before and not is_slow)
        ]
