"""Decides whom a blind coordinator lets in, keeps waiting or turns away."""

from ...plan.blind import BlindPlan
from ...wire import messages as m
from ..membership import Farewell, Membership
from ..roster import Presence, Registration
from .epochs import SEARCHING, Epochs
from .leavers import Leavers
from .states import Gathering, Searching, Serving

# However short the timeout, the members of an earlier coordinator get this long to find this one.
_MIN_TAKEOVER_SECONDS = 10.0


class Admission:
    """Answers each Hello with a Welcome, a sign to wait, or a refusal."""

    def __init__(
        self, plan: BlindPlan, membership: Membership, epochs: Epochs, leavers: Leavers, job: str
    ) -> None:
        self._plan, self._membership, self._roster = plan, membership, membership.roster
        self._epochs, self._history, self._leavers = epochs, epochs.history, leavers
        self._attendance = epochs.attendance
        self._job, self._processes = job, set[int]()  # the processes of a launcher's job
        self._is_orphan = False
        self._takeover_until = membership.now + max(membership.timeout, _MIN_TAKEOVER_SECONDS)
        self._calls_at_last_guest: int | None = None

    def close_to_strangers(self) -> None:
        """Ignore new processes from now on: the rank that started this coordinator has ended."""
        self._is_orphan = True

    def hear(self, route: bytes, hello: m.Hello, farewell: Farewell | None) -> None:
        membership, epochs, history = self._membership, self._epochs, self._history
        if membership.is_foreign(route, hello):
            return
        if self._is_orphan and hello.process not in self._processes:
            return
        if self._job:
            self._processes.add(hello.process)
        past = hello.past if isinstance(hello.past, m.BlindPast) else None
        is_newer = past is not None and history.is_newer(past)
        if farewell:
            membership.post(route, farewell.message)
        elif hello.job not in ("", self._job):
            text = "Another job uses this port. Set CONSENSUS_PORT to a free one."
            membership.refuse(route, text)
        elif hello.protocol_digest:
            membership.refuse(route, "A blind cluster has no protocol. Leave out --protocol.")
        elif past and self._is_of_an_older_history(past):
            epochs.take_over(hello.token, past)
            self._admit(route, hello)
        elif not (hello.token in history.incumbents or is_newer or self._attendance.is_in_touch()):
            if is_searching := isinstance(epochs.state, Searching):
                history.keep_out(hello.token)
            membership.post(route, m.Notice(text=SEARCHING) if is_searching else m.Beat())
        elif self._is_early(hello) or self._would_starve_a_call(hello):
            membership.post(route, m.Beat())
        else:
            self._admit(route, hello)

    def _is_of_an_older_history(self, past: m.BlindPast) -> bool:
        """Whether `past` is of a cluster that ran before this coordinator began its own.

        After a host's reboot, a newcomer finds the coordinator long before the members do.
        """
        history, is_soon = self._history, self._membership.now < self._takeover_until
        return is_soon and history.is_founded_here and history.is_foreign(past)

    def _would_starve_a_call(self, hello: m.Hello) -> bool:
        """Whether a newcomer must wait, because another has already come during this slow call.

        Outside a loop, each newcomer starts the present call over.
        """
        if hello.past or self._roster.knows(hello) or not isinstance(self._epochs.state, Serving):
            return False
        heartbeats = [one.heartbeat for one in self._attendance.incumbents()]
        is_slow = any(
            one.is_busy and one.is_waiting and not one.progress.loop for one in heartbeats
        )
        return is_slow and self._calls_at_last_guest == self._history.calls

    def _is_early(self, hello: m.Hello) -> bool:
        """Whether a node's program has left a loop of `steps` and is back before the others left.

        It would be taken for a node that was restarted, and skip its next loop.
        """
        if not self._history.is_finished or self._roster.knows(hello) or hello.past:
            return False
        incumbents = self._attendance.incumbents()
        is_back = hello.process in self._history.finishers
        return (
            is_back
            and bool(incumbents)
            and not any(self._waits_past_end(one) for one in incumbents)
        )

    def _waits_past_end(self, member: Registration) -> bool:
        return member.heartbeat.is_waiting and member.heartbeat.shown_calls >= self._history.calls

    def _admit(self, route: bytes, hello: m.Hello) -> None:
        membership, epochs = self._membership, self._epochs
        is_gathering = isinstance(epochs.state, Gathering)
        arrival = membership.admit(
            route, hello, may_move=is_gathering, expected=self._history.inherited
        )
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
            member.become_successor()  # it has that node's place
        welcome = m.Welcome(
            name=member.name,
            q=self._plan.q,
            timeout_seconds=membership.timeout,
            beat_seconds=membership.beat_seconds,
            nodes=self._plan.start.n,
            terms=m.BlindTerms(self._plan.options.bits),
        )
        membership.post(route, welcome)
        if isinstance(past := hello.past, m.BlindPast) and self._history.is_newer(past):
            self._history.adopt(hello.token, past)
        if hello.past is None:
            self._calls_at_last_guest = self._history.calls
        epochs.admit(member)
