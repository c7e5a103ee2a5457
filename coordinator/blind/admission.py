"""Whom a blind coordinator lets in, keeps waiting or turns away."""

from ...plan.blind import BlindPlan
from ...wire import messages as m
from ..membership import Farewell, Membership
from ..roster import Member, Presence
from .epochs import SEARCHING, Epochs
from .leavers import Leavers
from .states import Gathering, Searching


class Admission:
    def __init__(
        self, plan: BlindPlan, membership: Membership, epochs: Epochs, leavers: Leavers, job: str
    ) -> None:
        self._plan, self._membership, self._roster = plan, membership, membership.roster
        self._epochs, self._history, self._leavers = epochs, epochs.history, leavers
        self._job, self._processes = job, set[int]()  # those of a launcher's job
        self.is_orphan = False  # the rank that started this coordinator has ended

    def hear(self, route: bytes, hello: m.Hello, farewell: Farewell | None) -> None:
        membership, epochs, history = self._membership, self._epochs, self._history
        if membership.is_foreign(route, hello):
            return
        if self.is_orphan and hello.process not in self._processes:
            return
        if self._job:
            self._processes.add(hello.process)
        if farewell:
            membership.post(route, farewell.message)
        elif hello.job not in ("", self._job):
            text = "Another job uses this port. Set CONSENSUS_PORT to a free one."
            membership.refuse(route, text)
        elif hello.protocol_digest:
            membership.refuse(route, "A blind cluster has no protocol. Leave out --protocol.")
        elif not (hello.token in history.heirs or history.is_newer(hello) or epochs.is_in_touch()):
            if is_searching := isinstance(epochs.state, Searching):
                history.keep_out(hello.token)
            membership.post(route, m.Notice(text=SEARCHING) if is_searching else m.Beat())
        elif self._is_early(hello):
            membership.post(route, m.Beat())
        else:
            self._admit(route, hello)

    def _is_early(self, hello: m.Hello) -> bool:
        """Whether its program has left a loop of `steps` and is back before the others have left.

        It would be taken for a node that was restarted, and skip its next loop.
        """
        if not self._history.is_finished or self._roster.knows(hello) or hello.done >= 0:
            return False
        heirs, is_back = self._epochs.heirs(), hello.process in self._history.finishers
        return is_back and bool(heirs) and not any(self._waits_past_end(one) for one in heirs)

    def _waits_past_end(self, member: Member) -> bool:
        status = member.status
        return (
            status.waited_seconds > 0
            and status.round + status.progress.shift >= self._history.calls
        )

    def _admit(self, route: bytes, hello: m.Hello) -> None:
        membership, epochs = self._membership, self._epochs
        is_gathering = isinstance(epochs.state, Gathering)
        arrival = membership.admit(route, hello, may_move=is_gathering)
        if arrival is None:
            return
        member, former = arrival.member, arrival.former
        if self._history.epoch and not is_gathering and arrival.how:
            membership.journal.add(f"Node {member.name} {arrival.how}.")
        if former and former.token != member.token:
            epochs.forget(former, has_ended=former.presence is Presence.CLOSED)
        self._leavers.pop(member.name, None)
        if len(self._roster.members) + len(membership.departures) > self._roster.places:
            membership.forget(next(iter(membership.departures)))
            member.succeed()  # it has that node's place
        welcome = m.Welcome(
            name=member.name,
            q=self._plan.q,
            max_level=0,
            timeout_seconds=membership.timeout,
            beat_seconds=membership.beat_seconds,
            nodes=self._plan.start.n,
            blind=True,
            bits=self._plan.options.bits or 0,
        )
        membership.post(route, welcome)
        if self._history.is_newer(hello):
            self._history.adopt(hello)
        epochs.halt(member)
