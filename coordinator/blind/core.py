"""Makes the blind coordinator's decisions, as a plain object: who has gone, and who is lost.

It hears heartbeats and counts, and never a value. Who may come is in `Admission`, and what a change
means for the calls is in `Epochs`.
"""

import enum
import math
from collections.abc import Container

from ...errors.wording import nodes
from ...monitor.verdicts import FINISHED, Verdict
from ...plan.blind import BlindPlan
from ...topology.names import natural_order
from ...wire import messages as m
from ...wire.codec import PeerError
from ..journal import Journal
from ..membership import Farewell, Loss, Membership
from ..roster import Presence, Registration
from .admission import Admission
from .epochs import Epochs
from .lateness import Lateness
from .leavers import Leaver, Leavers
from .overview import overview
from .pace import Pace
from .states import Blocked, Gathering, Serving, TooFew

_CHECK_SECONDS = 0.05
# A node whose connection was reset is back within this time, and is not taken for dead.
_RECONNECT_SECONDS = 0.25
_HIDDEN_BEATS = 2
# While a call creeps over a slow line, heartbeats share its queues.
_SLOW_TIMEOUTS = 3


class _Life(enum.Enum):
    OPEN = enum.auto()
    CLOSED = enum.auto()


class BlindCoordinator:
    """Takes a blind cluster's messages, and checks regularly for lost, late and leaving nodes."""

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
        self.plan, self._hosted, options = plan, hosted, plan.options
        self.verdict: Verdict | None = None
        self._journal = Journal(
            lambda: (self.membership.now - now, self.calls), lambda: self.membership.now
        )
        terms = options.timeout, join_timeout, options.cluster
        membership = self.membership = Membership(
            plan.places, self._journal, first_epoch, now, *terms, any_name=bool(plan.generator)
        )
        self.roster, self._epochs = membership.roster, Epochs(plan, membership)
        self._attendance = self._epochs.attendance
        self._history, self._leavers = self._epochs.history, Leavers()
        self._lateness = Lateness(options.patience or math.inf, membership.beat_seconds)
        self._life: _Life | Farewell = _Life.OPEN
        self._checked_at, self._setbacks = now, 0
        self._told: TooFew | None = None
        self.pace = Pace()
        self._admission = Admission(plan, membership, self._epochs, self._leavers, job)
        self._hidden: Container[str] = ()

    @property
    def calls(self) -> int:
        return self._history.calls

    @property
    def closed(self) -> bool:
        return self._life is _Life.CLOSED

    @property
    def is_gathering(self) -> bool:
        return isinstance(self._epochs.state, Gathering)

    @property
    def members(self) -> list[Registration]:
        """The nodes that take part in the calls."""
        return self._attendance.inside()

    @property
    def faults(self) -> int:
        return self.membership.losses + self._epochs.blockages.stalls + self._setbacks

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
        inside, least = self.members, self.membership.beat_seconds / 2
        if (call := self._lateness.waited_call(inside, self.membership.now, least)) is None:
            return []
        late = [one.name for one in self._lateness.late(inside, call, self.membership.now)]
        if self.plan.aborts:
            late += [*self.membership.departures, *self._attendance.expected()]
        return natural_order(late)

    @property
    def cut_off(self) -> list[Registration]:
        """Members whose connections have closed. Their processes may have ended."""
        return [one for one in self.roster if not one.connected]

    def status(self) -> m.Overview:
        ended = self.verdict and (self.verdict.detail[:1000] or "All nodes have left.")
        speed = self.pace.lately((one.name for one in self.members), self.membership.now)
        return overview(self._epochs, self.membership, self.awaited, speed, ended)

    # Events.

    def receive(self, route: bytes, message: m.Message, now: float) -> None:
        self._take(route, message, now)
        self._reconcile()

    def _take(self, route: bytes, message: m.Message, now: float) -> None:
        member = self.membership.hear(route, message, now)
        if member and isinstance(message, m.Heartbeat | m.Leave):
            self.pace.hear(member.name, message.effort, now)
        if isinstance(message, m.Hello):
            farewell = self._life if isinstance(self._life, Farewell) else None
            self._admission.hear(route, message, farewell)
        elif member is None:
            return
        elif self.verdict:
            if isinstance(message, m.Leave):
                self._remove(member, has_ended=True)
        elif isinstance(message, m.Heartbeat):
            self._epochs.hear(member, message)
            self._release_leavers()
            if message.progress.is_between_steps:
                self._checked_at = -math.inf  # it may be the last to come to a barrier
        elif isinstance(message, m.Standing):
            self._epochs.take_standing(member, message)
        elif isinstance(message, m.Reach):
            self._epochs.take_reach(member, message)
        elif isinstance(message, m.Timing | m.Probed | m.Resume):
            self._epochs.take_measurement(member, message)
        elif isinstance(message, m.Leave):
            self._leavers[member.name] = Leaver(message, now)
            self._release_leavers()
        elif isinstance(message, m.Trouble):
            self._epochs.halt(member)
        else:
            self.membership.reject(route, PeerError("a message that no blind node sends"))

    def died(self, name: str, how: str) -> None:
        """The launcher saw this node's process end, and nobody will start it again."""
        if self.verdict:
            return
        if member := self.roster.members.get(name):
            self._remove(member, has_ended=True)
        self.membership.give_up_hope(name, how)
        self._epochs.note_departure()
        self._reconcile()

    def note_hidden(self, addresses: Container[str]) -> None:
        """Note the nodes' addresses that the server has tried and never reached, as behind NAT."""
        self._hidden = addresses

    def ended(self, members: list[Registration]) -> None:
        """Remove members whose connections have closed, and which will not be back."""
        if self.verdict or not members:
            return
        dead = [one.name for one in members if one.name not in self._leavers]
        for member in [one for one in members if one.name in self._leavers]:
            self._release(member.name)
        self._lose(Loss(dead, "ended without a word, or lost its connection"), has_ended=True)
        self._reconcile()

    def lose_host(self) -> None:
        """Admit no new process, because the rank that started this coordinator has ended.

        New processes belong to the job's next attempt, and must wait for their own coordinator.
        """
        self._admission.close_to_strangers()
        if not self.roster.members:
            self.end(FINISHED)

    def step_down(self) -> None:
        """Close without a word to the nodes. Their calls go on, and a successor may take over."""
        self.verdict = self.verdict or Verdict("interrupted", "The coordinator was interrupted.")
        self._life = _Life.CLOSED

    def end(self, verdict: Verdict, *, fails_leavers: bool = False) -> None:
        if not self.verdict:
            self.verdict = verdict
            text = verdict.detail or "The coordinator has closed."
            refusal = m.Refuse(text=text[:1000], bad_input=False, fails_leavers=fails_leavers)
            self._life = self.membership.bid_farewell(refusal)

    def advance(self, now: float) -> None:
        """Call when everything that has arrived has been received, and at least every `wake_at`."""
        self.membership.advance(now)
        if isinstance(self._life, Farewell) and self.membership.is_over(self._life):
            self._life = _Life.CLOSED
        if now < self.wake_at:
            return
        self._checked_at = now
        for check in (
            *(self._check_members, self._check_gathering, self._check_leavers, self._check_links),
            *(self._check_lateness, self._epochs.tend, self._check_absence),
        ):
            if not self.verdict:
                check()
                self._reconcile()

    def _reconcile(self) -> None:
        if not self.verdict:
            self._epochs.reconcile()

    # Going.

    def _remove(self, member: Registration, *, has_ended: bool) -> None:
        self._epochs.remove(member, has_ended=has_ended)
        self._leavers.pop(member.name, None)

    def _lose(self, loss: Loss, *, has_ended: bool = False, final: bool = False) -> None:
        """Remove the lost nodes. `final` is for a loss that has already taken the timeout."""
        missed = [name for name in loss.names if not self._attendance.is_guest(name)]
        for name in loss.names:
            if member := self.roster.members.get(name):
                self._remove(member, has_ended=has_ended)
            self.membership.depart(name, loss.how, is_end=has_ended and not final)
            if name not in missed:
                self.membership.forget(name)
        if final and missed and self.plan.aborts:
            self._abort(Loss(missed, loss.how, loss.way_out))
        else:
            self._epochs.note_departure()

    def _abort(self, loss: Loss, more: str = "") -> None:
        for name in loss.names:
            if name not in self.lost:
                self.membership.depart(name, loss.how)
        self.end(Verdict("lost", f"{loss} {more or loss.advice(aborts=self.plan.aborts)}"))

    def _release_leavers(self) -> None:
        if not self._leavers:
            return
        free = self._leavers.free(self.members, self.membership.now - self.membership.timeout)
        done = {name for name, leaver in self._leavers.items() if not leaver.message.reason}
        strays = natural_order(self._epochs.strays - done)
        if done.intersection(free) and strays and self.plan.aborts:
            how = "fell out of step or could not take the state, so calls went on without it"
            way_out = "Have all nodes run the same loop, or use --on-loss continue."
            for name in strays:
                self.membership.depart(name, how)
            self.end(Verdict("lost", f"{Loss(strays, how)} {way_out}"), fails_leavers=True)
            return
        for name in free:
            self._release(name)

    def _release(self, name: str) -> None:
        leave, member, history = (
            self._leavers[name].message,
            self.roster.members[name],
            self._history,
        )
        is_guest, calls = self._attendance.is_guest(name), leave.calls + leave.progress.shift
        if member.token in history.incumbents:
            history.hear(member.token, history.epoch, leave.calls, leave.progress)
            if not leave.reason:
                history.finish(member.hello.process, leave.progress)
        self._remove(member, has_ended=True)
        self.membership.leave(name, calls, leave.reason, f"before call {calls + 1:,}")
        if is_guest:
            self.membership.forget(name)

    # Checks.

    def _check_members(self) -> None:
        membership, now = self.membership, self.membership.now
        closed = (one for one in self.roster if one.presence is Presence.CLOSED)
        # A NAT that has forgotten a connection resets it, and its node learns that a beat later.
        hidden, more = self._hidden, _HIDDEN_BEATS * membership.beat_seconds
        if dead := [
            one
            for one in closed
            if now - one.closed_at > _RECONNECT_SECONDS + more * (one.hello.address in hidden)
        ]:
            self.ended(dead)
        elif loss := membership.silent(self._slowed(), _SLOW_TIMEOUTS):
            incumbents = self._attendance.incumbents()
            if not incumbents or any(
                now - one.spoke_at < membership.timeout / 2 for one in incumbents
            ):
                self._lose(loss, final=True)
            elif self._history.has_leaver:  # their job is at its end, and cannot go on as it was
                self._lose(loss, has_ended=True, final=True)
            else:
                self._epochs.search()

    def _slowed(self) -> list[Registration]:
        now, beat, inside = self.membership.now, self.membership.beat_seconds, self.members
        heard = (one.heartbeat for one in inside if one.is_heard(now, beat))
        return inside if any(one.is_busy and one.waited_seconds > beat for one in heard) else []

    def _check_gathering(self) -> None:
        membership, history = self.membership, self._history
        if not self.is_gathering or (membership.departures and not self.roster.members):
            return
        if not history.inherited:
            membership.tell_count(history.calls, history.answered)
        seconds = membership.timeout if history.inherited else None
        if loss := membership.latecomers(self._attendance.missing(), seconds):
            least = 1 if history.inherited else self.plan.options.min_nodes
            if self.plan.aborts or len(self.roster.members) < least:
                self._abort(loss)
            else:
                history.end_gathering(is_complete=False)
                self._lose(loss, final=True)

    def _check_leavers(self) -> None:
        self._release_leavers()
        for member in self._leavers.behind(self.members) if self._leavers else ():
            self.membership.post(member.route, m.Ask())

    def _check_links(self) -> None:
        state, membership = self._epochs.state, self.membership
        found = isinstance(state, Serving) and self._epochs.blockages.check(state, membership.now)
        if isinstance(found, str):
            self._journal.add(found)
            self._epochs.renew()
        elif found:
            refusal = m.Refuse(text=f"{str(found)[:800]} {found.way_out}", bad_input=False)
            for name in found.names:
                membership.post(self.roster.members[name].route, refusal)
            self._lose(found, has_ended=True, final=True)

    def _check_lateness(self) -> None:
        """Set aside the members that keep the others waiting past --patience.

        Programs load or save before their first call or step and after a loop's last, so nobody is
        late then.
        """
        state, patience, now = self._epochs.state, self._lateness, self.membership.now
        if not (self.plan.options.patience and isinstance(state, Serving)):
            return
        if patience.wants_heartbeats(now):
            self.membership.post_all(m.Ask())
        waiting = [one.heartbeat.progress for one in state.members if one.heartbeat.is_waiting]
        is_at_rim = all(at.stage == "end" or (at.stage, at.loop) == ("start", 1) for at in waiting)
        applies = (self.calls or state.barrier.loop) and not is_at_rim
        tardy = patience.exhausted(state.members if applies else [], now)
        if tardy and len(state.members) - len(tardy) >= self.plan.options.min_nodes:
            names, self._setbacks = nodes([one.name for one in tardy]), self._setbacks + len(tardy)
            self._journal.add(f"Going on without {names}, over {patience.seconds:g} s late.")
            for member in tardy:
                self._epochs.set_aside(member)

    def _check_absence(self) -> None:
        membership, state, inside = self.membership, self._epochs.state, self.members
        is_waiting = any(one.heartbeat.is_waiting for one in inside)
        if (call := self._lateness.waited_call(inside, membership.now)) is not None:
            shift = next(
                one.heartbeat.progress.shift for one in inside if one.heartbeat.calls == call
            )
            membership.tell_awaited(call + shift, self.awaited)
        if membership.is_deserted() and not self._history.incumbents:
            gone = membership.departures.values()
            if (all if self.plan.aborts else any)(one.is_clean for one in gone):
                if not self._hosted:
                    self.end(FINISHED)
            elif loss := membership.overdue(needed=False):
                self._abort(loss)
        elif self.plan.aborts and (loss := membership.overdue(needed=is_waiting)):
            self._abort(loss)
        elif isinstance(state, Blocked | TooFew) and state.problem and is_waiting:
            self._check_standstill(state)

    def _check_standstill(self, state: Blocked | TooFew) -> None:
        membership, seconds, more = self.membership, self.membership.timeout, state.problem
        if isinstance(state, TooFew):
            seconds = membership.join_timeout
            if state != self._told:
                self._told, text = state, f"{more} Calls wait up to {seconds:g} s for more."
                self._journal.add(text)
                membership.post_all(m.Notice(text=text))
            more += " Start more nodes, raise --join-timeout, or lower --min-nodes."
        gone = membership.departures.values()
        is_hopeless = bool(gone) and all(one.is_final for one in gone)
        if is_hopeless or membership.now - state.since > seconds:
            more = f"The others cannot go on. {more}"
            loss = membership.absence()
            self._abort(loss, more) if loss else self.end(Verdict("failed", more))
