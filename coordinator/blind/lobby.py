"""Holds the nodes that may not take part yet. They stay on the roster, and are not halted."""

from ...wire import messages as m
from ..membership import Membership
from ..roster import Registration
from .barriers import ByName


class Lobby:
    """Knows which nodes are set aside, and keeps them told of the loop that the members are in."""

    def __init__(self, membership: Membership) -> None:
        self._post, self._roster = membership.post, membership.roster
        # By token, the loop that each was last told of, if any.
        self._told: dict[int, int | None] = {}

    @property
    def is_empty(self) -> bool:
        return not self._told

    @property
    def size(self) -> int:
        return len(self._told)

    def add(self, member: Registration) -> None:
        self._told[member.token] = None

    def discard(self, member: Registration) -> None:
        self._told.pop(member.token, None)

    def clear(self) -> None:
        self._told.clear()

    def inside(self) -> list[Registration]:
        """The nodes on the roster that are not in the lobby."""
        return [one for one in self._roster if one.token not in self._told]

    def heartbeats(self) -> tuple[ByName, ByName]:
        """The last heartbeats of the nodes inside, and of those in the lobby."""
        inside: dict[str, m.Heartbeat] = {}
        outside: dict[str, m.Heartbeat] = {}
        for member in self._roster:
            (outside if member.token in self._told else inside)[member.name] = member.heartbeat
        return inside, outside

    def tell(self, calls: int) -> None:
        """Tell each node in the lobby, once, of every loop that the members reach."""
        loop = max(one.heartbeat.progress.loop for one in self.inside()) if self._told else 0
        for member in self._roster:
            if (told := self._told.get(member.token, loop)) is None or told < loop:
                self._told[member.token] = loop
                self._post(member.route, m.Aside(calls=calls, loop=loop))
