"""Says who takes part in a blind cluster's calls, and who is still waited for."""

from ...errors.wording import counted
from ...plan.blind import BlindPlan
from ...topology.names import natural_order
from ..membership import Membership
from ..roster import Registration
from . import barriers
from .history import ViewHistory
from .lobby import Lobby


class Attendance:
    """Answers who is in or awaited from the roster, lobby and history, and changes none of them."""

    def __init__(
        self, plan: BlindPlan, membership: Membership, history: ViewHistory, lobby: Lobby
    ) -> None:
        self._plan, self._membership, self._roster = plan, membership, membership.roster
        self._history, self._lobby = history, lobby

    def inside(self) -> list[Registration]:
        return self._lobby.inside()

    def incumbents(self) -> list[Registration]:
        return [one for one in self._roster if one.token in self._history.incumbents]

    def is_guest(self, name: str) -> bool:
        """Whether the node is a newcomer that has not got in yet, so that nobody will miss it."""
        member, incumbents = self._roster.members.get(name), self._history.incumbents
        return bool(
            member and incumbents and member.token not in incumbents and not member.is_successor
        )

    def is_in_touch(self) -> bool:
        """Whether an incumbent is being heard, or none is needed."""
        now, beat = self._membership.now, self._membership.beat_seconds
        return not self._history.incumbents or any(
            one.is_heard(now, beat) for one in self.incumbents()
        )

    def expected(self) -> list[str]:
        """With --on-loss abort: nodes that are back, and on their way to the members' loop."""
        if not self._plan.aborts or self._lobby.is_empty:
            return []
        inside, outside = self._lobby.heartbeats()
        return [one for one in barriers.approaching(inside, outside) if not self.is_guest(one)]

    def missing(self) -> list[str]:
        """The names of the nodes that the coordinator waits for while it gathers members."""
        here, gone = self._roster.members, self._membership.departures
        if self._history.inherited:
            return [
                name for name in self._history.inherited if name not in here and name not in gone
            ]
        lost = [name for name in gone if gone[name].is_final]
        lacking = self._plan.start.n - len(here) - len(lost)
        names = [*gone, *(name for name in self._roster.missing() if name not in gone)]
        return [name for name in names if name not in lost][: max(lacking, 0)]

    def absent(self, barrier: barriers.Barrier, strays: set[str]) -> list[str]:
        """The nodes that calls go on without, if the next view has this barrier."""
        away = (name for name in self._lobby.heartbeats()[1] if name not in barrier.recipients)
        missed = (name for name in away if name in strays or not self.is_guest(name))
        return natural_order([*missed, *self._membership.departures])

    def shortage(self, inside: barriers.ByName, outside: barriers.ByName) -> str | None:
        """Why calls cannot go on: a text, "" while a node is expected, or None if they can.

        Nodes that wait for the state count, since the members must first reach a barrier.
        """
        loop = max(one.progress.loop for one in inside.values())
        count, least = (
            len(inside) + len(barriers.ready(outside, loop)),
            self._plan.options.min_nodes,
        )
        if count >= least:
            return "" if self.expected() else None
        return f"The cluster has {counted(count, 'member')}, and --min-nodes is {least}."
