"""The blind coordinator's decisions, as a plain object: who is in, and who talks to whom.

It hears heartbeats and counts, and never a value. Every change of members takes the same path:
halt all, learn how far each has come, and send a lineup.
"""

import enum
from dataclasses import dataclass, field
from typing import NamedTuple

from ...errors import InputError
from ...monitor.monitor import Verdict
from ...plan.blind import BlindPlan
from ...topology.names import natural_order
from ...wire import messages as m
from ...wire.codec import PeerError
from .blockages import Blockages, describe
from ..journal import Journal
from .lineups import lineup, resume
from ..membership import Farewell, Loss, Membership
from ..roster import Member

FINISHED = Verdict("finished")

_CHECK_SECONDS = 0.05
# A node whose connection was reset is back within this time, and is not taken for dead.
_RECONNECT_SECONDS = 0.25


class _Phase(enum.Enum):
    GATHERING = enum.auto()  # the first members, or those of an earlier coordinator
    CLOSED = enum.auto()


@dataclass(frozen=True)
class _Serving:
    epoch: int
    members: list[Member]  # in the lineup's order


@dataclass(frozen=True)
class _Halting:
    number: int
    standings: dict[str, m.Standing] = field(default_factory=dict[str, m.Standing])


@dataclass(frozen=True)
class _Blocked:
    """The members cannot go on as they are, so they wait for one that is away."""

    since: float
    problem: str = ""  # with the graph that they are left with


class _Leaver(NamedTuple):
    done: int
    reason: str
    since: float


class BlindCoordinator:
    def __init__(
        self,
        plan: BlindPlan,
        now: float,
        first_epoch: int,
        *,
        join_timeout: float | None = None,
        hosted: bool = False,
        job: str = "",
    ) -> None:
        """A `hosted` coordinator stays when all have left, until its host calls `end`."""
        self.plan, self._hosted, self._job, self._started_at = plan, hosted, job, now
        self.calls = 0
        self.verdict: Verdict | None = None
        self._journal = Journal(lambda: (self.membership.now - self._started_at, self.calls))
        timeout = plan.options.timeout
        self.membership = Membership(
            plan.places,
            self._journal,
            first_epoch,
            now,
            timeout,
            join_timeout,
            any_name=plan.generator is not None,
        )
        self.roster = self.membership.roster
        self._aborts = plan.options.on_loss == "abort"
        self._state: _Phase | _Serving | _Halting | _Blocked | Farewell = _Phase.GATHERING
        self._blockages = Blockages(timeout, self.membership.beat_seconds)
        self._leavers: dict[str, _Leaver] = {}
        self._cut_off: dict[bytes, float] = {}  # since when, by route
        self._issued = self._halts = 0
        self._checked_at = now

    @property
    def closed(self) -> bool:
        return self._state is _Phase.CLOSED

    @property
    def is_gathering(self) -> bool:
        return self._state is _Phase.GATHERING

    @property
    def faults(self) -> int:
        return self.membership.losses + self._blockages.salt

    @property
    def wake_at(self) -> float:
        return self._checked_at + _CHECK_SECONDS

    @property
    def lost(self) -> list[str]:
        gone = self.membership.departures
        return natural_order(name for name in gone if not gone[name].is_clean)

    @property
    def awaited(self) -> list[str]:
        """The nodes that keep the others waiting, by not making their call."""
        waiting = [one.status.round for one in self.roster if self._waits(one, beats=0.5)]
        if not waiting:
            return []
        late = (one for one in self.roster if not one.status.waited_seconds)
        names = [one.name for one in late if one.status.round <= min(waiting)]
        return natural_order([*names, *(self.membership.departures if self._aborts else ())])

    # Events.

    def receive(self, route: bytes, message: m.Message, now: float) -> None:
        member = self.membership.hear(route, message, now)
        if isinstance(message, m.Hello):
            self._hello(route, message)
        elif member is None:
            return
        elif self.verdict:
            if isinstance(message, m.Leave):
                self._remove(member.name)
        elif isinstance(message, m.Status):
            if message.epoch == self._issued:
                self.calls = max(self.calls, message.round)
            self._release_leavers()
        elif isinstance(message, m.Standing):
            if isinstance(self._state, _Halting) and message.epoch == self._state.number:
                self._state.standings[member.name] = message
                self._resume()
        elif isinstance(message, m.Leave):
            self._leavers[member.name] = _Leaver(message.round, message.reason, now)
            self._release_leavers()
        elif isinstance(message, m.Trouble):
            self._halt(member)
        else:
            self.membership.reject(route, PeerError("a message that no blind node sends"))

    def died(self, name: str, how: str) -> None:
        """The launcher saw this node's process end, and nobody will start it again."""
        if self.verdict:
            return
        self._remove(name)
        self.membership.give_up_hope(name, how)
        self._change()

    def step_down(self) -> None:
        """Close without a word to the nodes. Their calls go on, and a successor may take over."""
        self.verdict = self.verdict or Verdict("interrupted", "The coordinator was interrupted.")
        self._state = _Phase.CLOSED

    def end(self, verdict: Verdict) -> None:
        if not self.verdict:
            self.verdict = verdict
            text = verdict.detail or "The coordinator has closed."
            self._state = self.membership.bid_farewell(m.Refuse(text=text[:1000], bad_input=False))

    def advance(self, now: float) -> None:
        """Call when everything that has arrived has been received, and at least every `wake_at`."""
        self.membership.advance(now)
        if isinstance(self._state, Farewell) and self.membership.is_over(self._state):
            self._state = _Phase.CLOSED
        if now < self.wake_at:
            return
        self._checked_at = now
        checks = self._check_members, self._check_leavers, self._check_links, self._check_absence
        for check in checks:
            if not self.verdict:
                check()

    # Joining.

    def _hello(self, route: bytes, hello: m.Hello) -> None:
        membership = self.membership
        if isinstance(self._state, Farewell):
            membership.post(route, self._state.message)
            return
        if hello.job not in ("", self._job):
            membership.refuse(
                route, "Another job uses this port. Set CONSENSUS_PORT to a free one."
            )
            return
        if hello.protocol_digest:
            membership.refuse(route, "A blind cluster has no protocol. Leave out --protocol.")
            return
        arrival = membership.admit(route, hello, may_move=self._state is _Phase.GATHERING)
        if arrival is None:
            return
        name = arrival.member.name
        if self._issued and self._state is not _Phase.GATHERING and arrival.how:
            self._journal.add(f"Node {name} {arrival.how}.")
        self._leavers.pop(name, None)
        if len(self.roster.members) + len(membership.departures) > self.roster.places:
            membership.forget(next(iter(membership.departures)))  # the newcomer has its place
        welcome = m.Welcome(
            name=name,
            q=self.plan.q,
            max_level=0,
            timeout_seconds=membership.timeout,
            beat_seconds=membership.beat_seconds,
            nodes=self.plan.start.n,
            blind=True,
            bits=self.plan.options.bits or 0,
        )
        membership.post(route, welcome)
        self._halt(arrival.member)

    def _missing(self) -> tuple[list[str], bool]:
        """Whom the gathering waits for, and whether they are an earlier coordinator's members."""
        newest = max((one.hello for one in self.roster), key=lambda h: h.epoch, default=None)
        gone = self.membership.departures
        if newest and newest.epoch and not self._issued:
            here = self.roster.members.keys() | gone.keys()
            return [name for name in newest.members if name not in here], True
        lost = [name for name in gone if gone[name].is_final]
        lacking = self.plan.start.n - len(self.roster.members) - len(lost)
        names = [*gone, *(name for name in self.roster.missing() if name not in gone)]
        return [name for name in names if name not in lost][: max(lacking, 0)], False

    # Changing the members.

    def _halt(self, member: Member) -> None:
        """A new epoch, for the sake of a member that may have missed what it was sent."""
        if isinstance(self._state, _Halting):
            self._state.standings.pop(member.name, None)
            self.membership.post(member.route, m.Halt(epoch=self._state.number))
        else:
            self._change()

    def _change(self) -> None:
        state, membership = self._state, self.membership
        if not self.roster.members:
            self._state = _Phase.GATHERING
            membership.await_joiners()
        elif state is _Phase.GATHERING and self._missing()[0]:
            return
        elif self._aborts and membership.departures:
            self._state = state if isinstance(state, _Blocked) else _Blocked(membership.now)
        elif isinstance(state, _Halting):
            self._resume()
        else:
            self._halts += 1
            self._state = _Halting(self._halts)
            membership.post_all(m.Halt(epoch=self._halts))

    def _resume(self) -> None:
        state, membership = self._state, self.membership
        if not isinstance(state, _Halting) or len(state.standings) < len(self.roster.members):
            return
        at = resume(state.standings, self._issued, self.calls)
        names = natural_order(self.roster.members)
        try:
            network = self.plan.network(names)
        except InputError as error:
            self._state = _Blocked(membership.now, str(error))
            return
        newest = max(one.last_epoch for one in state.standings.values())
        self._issued, self.calls = membership.new_epoch(after=newest), at.first
        members = [self.roster.members[name] for name in network.names]
        salt, bits = self._blockages.salt, self.plan.options.bits or 0
        membership.post_all(lineup(self._issued, members, network, at, salt, bits))
        membership.counted()
        self._state = _Serving(self._issued, members)
        for member in members:
            member.resume(self._issued, at.done.get(member.name, at.first))

    def _remove(self, name: str) -> None:
        """A node that is alive after all is told so, and joins again."""
        if member := self.roster.members.get(name):
            self.membership.post(member.route, m.Rejoin())
        self.roster.remove(name)
        self._leavers.pop(name, None)
        if isinstance(self._state, _Halting):
            self._state.standings.pop(name, None)

    def _lose(self, loss: Loss, *, final: bool) -> None:
        """`final` is for a loss that has already taken the timeout."""
        for name in loss.names:
            self._remove(name)
        if final and self._aborts:
            self._abort(loss)
            return
        for name in loss.names:
            self.membership.depart(name, loss.how)
        self._change()

    def _abort(self, loss: Loss, more: str = "") -> None:
        for name in loss.names:
            if name not in self.lost:
                self.membership.depart(name, loss.how)
        self.end(Verdict("lost", f"{loss} {more or loss.way_out}"))

    # Leaving.

    def _behind(self, leaver: _Leaver) -> list[Member]:
        """Members that have not yet finished the leaver's last call."""
        return [
            one
            for one in self.roster
            if one.name not in self._leavers and 0 <= one.status.round < leaver.done
        ]

    def _release_leavers(self) -> None:
        if not self._leavers:
            return
        staying = (one.status.round for one in self.roster if one.name not in self._leavers)
        least = min((count for count in staying if count >= 0), default=None)
        now, timeout = self.membership.now, self.membership.timeout
        free = {
            name: one
            for name, one in self._leavers.items()
            if least is None or one.done <= least or now - one.since > timeout
        }
        for name, leaver in free.items():
            self._release(name, leaver)
        if free:
            self._change()

    def _release(self, name: str, leaver: _Leaver) -> None:
        self.calls = max(self.calls, leaver.done)
        self._remove(name)
        self.membership.leave(name, leaver.reason, f"before call {max(leaver.done, 0) + 1:,}")

    # Checks.

    def _check_members(self) -> None:
        membership, now = self.membership, self.membership.now
        cut = [one for one in self.roster if not one.connected]
        self._cut_off = {one.route: self._cut_off.get(one.route, now) for one in cut}
        if dead := [one.name for one in cut if now - self._cut_off[one.route] > _RECONNECT_SECONDS]:
            for name in set(dead) & self._leavers.keys():
                self._release(name, self._leavers[name])
                dead.remove(name)
            self._lose(Loss(dead, "ended without a word, or lost its connection"), final=False)
        elif loss := membership.silent():
            self._lose(loss, final=True)
        elif self._state is _Phase.GATHERING:
            missing, taking_over = self._missing()
            if not taking_over:
                membership.tell_count(self.calls)
            if membership.departures and not self.roster.members:
                return
            loss = membership.latecomers(missing, membership.timeout if taking_over else None)
            if loss and (self._aborts or not self.roster.members):
                self._abort(loss)
            elif loss:
                self._state = _Blocked(now)
                self._lose(loss, final=True)

    def _check_leavers(self) -> None:
        self._release_leavers()
        if self._leavers:
            last = max(self._leavers.values())
            for member in self._behind(last):
                self.membership.post(member.route, m.Ask())

    def _check_links(self) -> None:
        state, now = self._state, self.membership.now
        if not isinstance(state, _Serving):
            return
        if not (pairs := self._blockages.find(state.members, state.epoch, now)):
            return
        if (name := self._blockages.count(pairs, now)) is None:
            self._journal.add(f"Trying other links, since {describe(pairs)}.")
            self._change()
            return
        way_out = "Open the port between those hosts, or give that node --advertise HOST."
        loss = Loss([name], f"is cut off: {describe(pairs)}", way_out)
        refusal = m.Refuse(text=f"{loss} {way_out}"[:1000], bad_input=False)
        self.membership.post(self.roster.members[name].route, refusal)
        self._lose(loss, final=True)

    def _check_absence(self) -> None:
        membership, state = self.membership, self._state
        waiting = [one.status.round for one in self.roster if self._waits(one, beats=0)]
        if waiting:
            membership.tell_awaited(min(waiting), self.awaited)
        if membership.is_deserted():
            gone = membership.departures.values()
            if (all if self._aborts else any)(one.is_clean for one in gone):
                if not self._hosted:
                    self.end(FINISHED)
            elif loss := membership.overdue(needed=False):
                self._abort(loss)
        elif self._aborts and (loss := membership.overdue(needed=bool(waiting))):
            self._abort(loss)
        elif isinstance(state, _Blocked) and state.problem and waiting:
            loss = membership.absence()
            hopeless = all(one.is_final for one in membership.departures.values())
            if hopeless or membership.now - state.since > membership.timeout:
                more = f"The others cannot go on. {state.problem}"
                self._abort(loss, more) if loss else self.end(Verdict("failed", more))

    def _waits(self, member: Member, beats: float) -> bool:
        return member.status.waited_seconds > beats * self.membership.beat_seconds
