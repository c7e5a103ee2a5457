"""The nodes that may not take part yet. They stay on the roster, and are not halted."""

from ...wire import messages as m
from ..membership import Membership
from ..roster import Member
from .gates import Statuses


class Lobby:
    def __init__(self, membership: Membership) -> None:
        self._post, self._roster = membership.post, membership.roster
        self._told: dict[int, int] = {}  # by token, the loop that it was last told of

    @property
    def is_empty(self) -> bool:
        return not self._told

    def add(self, member: Member) -> None:
        self._told[member.token] = -1

    def discard(self, member: Member) -> None:
        self._told.pop(member.token, None)

    def clear(self) -> None:
        self._told.clear()

    def inside(self) -> list[Member]:
        """All the others."""
        return [one for one in self._roster if one.token not in self._told]

    def statuses(self) -> tuple[Statuses, Statuses]:
        """Of the nodes inside, and of those in the lobby."""
        inside: dict[str, m.Status] = {}
        outside: dict[str, m.Status] = {}
        for member in self._roster:
            (outside if member.token in self._told else inside)[member.name] = member.status
        return inside, outside

    def tell(self, calls: int) -> None:
        """Each hears once of every loop that the members reach."""
        loop = max(one.status.progress.loop for one in self.inside()) if self._told else 0
        for member in self._roster:
            if self._told.get(member.token, loop) < loop:
                self._told[member.token] = loop
                self._post(member.route, m.Aside(round=calls, loop=loop))
