"""Takes a blind cluster from one epoch to the next.

Events only note what has changed, and `reconcile` acts on it. Every change of members takes the
same path: halt all, learn how far each has come, and send a view. A node that may not take part yet
is set aside, in the lobby.
"""

from dataclasses import replace

from msgspec import structs

from ...errors import InputError
from ...plan.blind import BlindPlan
from ...topology.names import natural_order
from ...wire import messages as m
from ..membership import Membership
from ..roster import Registration
from . import barriers
from .attendance import Attendance
from .blockages import Blockages
from .history import Past, ViewHistory
from .lobby import Lobby
from .refusals import SLIPPED, STRANDED, TWO_HISTORIES, goes_on, stranded
from .states import Blocked, Gathering, Halting, Searching, Serving, State, TooFew
from .tuning import Tuner
from .views import Resumption, Succession, catching_up, resume, view_of

SEARCHING = (
    "The coordinator has lost touch with all members. They may be going on without it, so it waits "
    "for them and lets nobody else in. If they have all ended, start the coordinator again."
)
_SUPERSEDED = (
    "The coordinator began this node's loop before it had found the members of an earlier "
    "coordinator. They have worked for longer, so this node goes on from their state."
)


class Epochs:
    """Holds the blind coordinator's state, and sends the halts, views and barriers that move it."""

    def __init__(self, plan: BlindPlan, membership: Membership) -> None:
        self._plan, self._membership, self._roster = plan, membership, membership.roster
        self.state: State = Gathering()
        self.history = ViewHistory()
        self.blockages = Blockages(
            membership.timeout, membership.beat_seconds, forwards=plan.forwards
        )
        self.tuner = Tuner(membership, is_fixed=plan.options.fixed_trees)
        self._lobby = Lobby(membership)
        self.attendance = Attendance(plan, membership, self.history, self._lobby)
        self._halts = 0
        self._has_changed = False  # since the last `reconcile`
        self._is_view_spent = False  # a new view is needed even if the members are the same
        self.strays: set[str] = set()  # out of step or without the state, and not yet back

    # Events.

    def admit(self, member: Registration) -> None:
        """Take in a node. A newcomer to a running loop waits for a barrier, and halts no call."""
        state = self.state
        is_stepping = isinstance(state, Serving) and state.barrier.loop > 0
        # A node that already has a seat is not new: it lost its view with its last connection.
        is_new = member.hello.past is None and member.token not in self.history.recipients
        if is_stepping and is_new and not self._has_changed:
            self._lobby.add(member)
            self._lobby.tell(self.history.calls)
        else:
            self.halt(member)

    def halt(self, member: Registration) -> None:
        """Bring about a new epoch, because this member may have missed what it was sent."""
        self._lobby.discard(member)
        if isinstance(self.state, Halting) and self.history.is_gathered:
            self.state.standings.pop(member.name, None)
            self._membership.post(member.route, m.Halt(number=self.state.number))
        else:
            self.renew()

    def renew(self) -> None:
        """Ask for a new view, even of the same members."""
        self._has_changed = self._is_view_spent = True

    def note_departure(self) -> None:
        self._has_changed = True

    def take_over(self, token: int, past: m.BlindPast) -> None:
        """Adopt an earlier coordinator's members, found after this one has begun without them.

        This coordinator's own nodes give up any name or place that those members need. The rest
        stay, and those in a loop wait in the lobby for the members' state.
        """
        self._membership.journal.add("The members of an earlier coordinator are taken over.")
        room = self._roster.places - len(past.members)
        for member in list(self._roster):
            progress, room = member.heartbeat.progress, room - 1
            if member.name in past.members or room < 0:
                self._turn_away([member], TWO_HISTORIES)
                self._membership.forget(member.name)
            elif progress.loop:
                self._lobby.add(member)
                self.history.supersede(member.token)
                self._membership.post(member.route, m.Notice(text=_SUPERSEDED))
                self._membership.post(member.route, m.Aside(calls=0, loop=progress.loop))
        self.history.adopt(token, past)
        self._membership.await_joiners()
        self.state = Gathering()

    def hear(self, member: Registration, heartbeat: m.Heartbeat) -> None:
        self.history.hear(member.token, heartbeat.epoch, heartbeat.calls, heartbeat.progress)

    def take_standing(self, member: Registration, standing: m.Standing) -> None:
        if isinstance(self.state, Halting) and standing.halt == self.state.number:
            self.state.standings[member.name] = standing
            calls, is_joining = standing.calls or 0, standing.calls is None
            member.expect(
                m.Heartbeat(calls=calls, is_joining=is_joining, progress=standing.progress)
            )
            # Reconcile only after the last standing, since that takes time in a large cluster.
            self._has_changed |= (
                len(self.state.standings) >= len(self._roster.members) - self._lobby.size
            )

    def take_reach(self, member: Registration, reach: m.Reach) -> None:
        if isinstance(state := self.state, Serving) and reach.epoch == state.epoch:
            self.blockages.reach.hear(state.members, member, reach)

    def take_measurement(
        self, member: Registration, message: m.Timing | m.Probed | m.Resume
    ) -> None:
        state = self.state
        if isinstance(state, Serving) and message.epoch == state.epoch:
            self.tuner.hear(member, message)
            if self.tuner.wants_epoch:
                self.renew()

    def set_aside(self, member: Registration) -> None:
        """Move a member to the lobby. It is told so with the next view."""
        self._has_changed = True
        self._lobby.add(member)
        self.history.unseat(member.token)

    def remove(self, member: Registration, *, has_ended: bool) -> None:
        """Take a node off the roster. If it is alive after all, it is told to join again."""
        self._membership.post(member.route, m.Rejoin())
        self._roster.remove(member.name)
        self.forget(member, has_ended=has_ended)

    def forget(self, member: Registration, *, has_ended: bool) -> None:
        """Drop what is kept about a node that is no longer on the roster."""
        self._has_changed = True
        self._lobby.discard(member)
        if has_ended:
            self.history.unseat(member.token)
        if isinstance(self.state, Halting):
            self.state.standings.pop(member.name, None)

    def search(self) -> None:
        if not isinstance(self.state, Searching):
            self._membership.journal.add(SEARCHING)
            self.state = Searching()
        for member in [one for one in self._roster if one.token not in self.history.incumbents]:
            self.remove(member, has_ended=False)
            self.history.keep_out(member.token)

    def reconcile(self) -> None:
        """Bring the view into line with who is there, as far as that can be done now."""
        while self._has_changed:
            self._has_changed = False
            self._take_step()

    def _take_step(self) -> None:
        state, membership, history = self.state, self._membership, self.history
        was_gathered = history.is_gathered
        if history.incumbents and not (self.attendance.incumbents() and self._ends_search()):
            self.search()
        elif not self._roster.members or not self._ends_gathering():
            if not (isinstance(state, Gathering) and self._roster.members):
                membership.await_joiners()
            self.state = Gathering()
            history.reopen_gathering()
        elif self._plan.aborts and membership.departures:
            self._block()
        elif isinstance(state, Halting) and was_gathered:
            self._resume(state)
        elif not self._is_up_to_date():
            since = state.since if isinstance(state, TooFew) else membership.now
            self.state, self._has_changed = Halting(self._halt_all(), since), True

    def _is_up_to_date(self) -> bool:
        """Whether the view stands, since all that has changed is who is in the lobby."""
        if not isinstance(state := self.state, Serving) or self._is_view_spent:
            return False
        inside, outside = self._lobby.heartbeats()
        is_same = {*map(id, state.members)} == {*map(id, self.attendance.inside())}
        # Under --min-nodes, calls may have been going on only for the sake of one in the lobby.
        return is_same and self.attendance.shortage(inside, outside) is None

    def _halt_all(self) -> int:
        self._halts += 1
        for member in self.attendance.inside():
            self._membership.post(member.route, m.Halt(number=self._halts))
        return self._halts

    def _block(self) -> None:
        """Hold up the calls while a node is away.

        They stop by themselves for a lost member, but need a halt for a node outside the view.
        """
        if isinstance(state := self.state, Serving) and not {
            one.name for one in state.members
        }.issuperset(self._membership.departures):
            self._halt_all()
        self.state = state if isinstance(state, Blocked) else Blocked(self._membership.now)

    def tend(self) -> None:
        """Act on what the heartbeats have said."""
        state = self.state
        if isinstance(state, Searching):
            self._has_changed |= self.attendance.is_in_touch()
            return
        if not self.history.incumbents and (
            self._turn_away(stranded(self._roster, self.history), STRANDED)
            or not isinstance(state, TooFew)
        ):
            return
        inside, outside = self._lobby.heartbeats()
        if not any(one.progress.loop for one in inside.values()):
            # Without `steps`, a node that was too late enters with its next call.
            for member in [self._roster.members[name] for name in outside]:
                if member.heartbeat.is_waiting and not member.heartbeat.progress.loop:
                    self.halt(member)
        elif isinstance(state, Serving):
            self._lobby.tell(self.history.calls)
            self._tend_barrier(state, inside, outside)
        elif isinstance(state, TooFew):
            self._lobby.tell(self.history.calls)
            self._has_changed |= self.attendance.shortage(inside, outside) is None

    # The way to a view.

    def _ends_search(self) -> bool:
        if not isinstance(self.state, Searching):
            return True
        if is_in_touch := self.attendance.is_in_touch():
            self._membership.journal.add("The coordinator is in touch with the members again.")
            self._roster.excuse(self._membership.now, self._membership.now)  # the rest will follow
        return is_in_touch

    def _ends_gathering(self) -> bool:
        if not self.history.incumbents:
            self._lobby.clear()
        if not (self.history.is_gathered or self.attendance.missing()):
            self.history.end_gathering(is_complete=True)
        return self.history.is_gathered

    def _resume(self, state: Halting) -> None:
        inside, history = self.attendance.inside(), self.history
        if len(state.standings) < len(inside) or any(o.name not in state.standings for o in inside):
            return
        standings = {one.name: state.standings[one.name] for one in inside}
        for member in inside:
            one = standings[member.name]
            history.hear(member.token, one.last_epoch, one.calls or 0, one.progress)
        if not history.incumbents:
            self._found(inside, standings)
            return
        current = {
            o.name: standings[o.name]
            for o in inside
            if history.is_current(o.token, standings[o.name])
        }
        others = [one for one in inside if one.name not in current]
        for member in others:
            if member.token in history.recipients and not self.attendance.is_guest(member.name):
                self.strays.add(member.name)
            history.unseat(member.token)
        if not current:
            self._has_changed = True
            return
        at = resume(current, 0)
        if not self._settle_pasts(others, standings, at):
            return
        is_stepping = any(one.progress.loop for one in current.values())
        for member in others:
            if is_stepping or member.heartbeat.progress.loop:
                self.set_aside(member)
        answered = [(one.calls or 0) - one.progress.failed for one in current.values()]
        answered += [] if at.replayed is None else [at.replayed + 1]
        self._issue(at, {o.name: standings[o.name] for o in others}, max(answered))

    def _found(self, inside: list[Registration], standings: dict[str, m.Standing]) -> None:
        """Issue the first view, or the first since all members ended."""
        history = self.history
        is_too_late = history.is_finished and all(one.is_successor for one in inside)
        if self._turn_away(inside if is_too_late else stranded(self._roster, history), STRANDED):
            return
        fresh = [one for one in inside if not goes_on(one, history)]
        if history.is_finished and len(fresh) < len(inside):
            for member in fresh:
                # So it is waited for, though its last process left in good order.
                member.become_successor()
                self.set_aside(member)
        elif history.epoch and any(one.is_successor for one in inside):
            text = "All members have ended, so the newcomers begin with their own states."
            self._membership.journal.add(text)
        unlinked = (one.calls or 0 for one in standings.values() if one.last_epoch is None)
        at = resume({}, max([history.calls, *unlinked]))
        if self._settle_pasts(inside, standings, at):
            self._issue(at, standings, history.answered)

    def _settle_pasts(
        self, others: list[Registration], standings: dict[str, m.Standing], at: Resumption
    ) -> bool:
        """Where two histories meet, turn away the nodes of one. True if nobody had to go."""
        history = self.history
        for member in others:
            standing = standings[member.name]
            past, is_ahead = (
                history.past_of(member.token, standing),
                (standing.calls or 0) > at.first,
            )
            if past is Past.RIVAL:
                losers = [member]
                if (
                    history.is_doubtful
                    and is_ahead
                    and isinstance(own := member.hello.past, m.BlindPast)
                ):
                    losers = [one for one in self._roster if one.token in history.incumbents]
                    history.adopt(member.token, own)
                return not self._turn_away(losers, TWO_HISTORIES)
            if (past is Past.SLIPPED or is_ahead) and not standing.progress.loop:
                return not self._turn_away([member], SLIPPED)
        return True

    def _issue(self, at: Resumption, others: dict[str, m.Standing], answered: int) -> None:
        membership, history = self._membership, self.history
        inside, outside = self._lobby.heartbeats()
        entering = {name: one for name, one in others.items() if name in inside}
        at.done.update(catching_up(at, entering, lambda name: membership.next_call(name, answered)))
        barrier = barriers.next_barrier(inside, outside)
        if (problem := self.attendance.shortage(inside, outside)) is not None:
            assert isinstance(self.state, Halting)
            self.state = TooFew(self.state.since, problem)
            self._lobby.tell(self.history.calls)
            return
        try:
            network = self._plan.network(natural_order({*inside, *barrier.recipients}))
        except InputError as error:
            self.state = Blocked(membership.now, str(error))
            return
        members = [self._roster.members[name] for name in network.names]
        missing = self.attendance.absent(barrier, self.strays)
        number = membership.new_epoch(after=history.epoch)
        links = self.blockages.lay(network.sequence.union(), members, self.tuner, membership.now)
        succession = Succession(number, history.lineage, history.leader, missing)
        view = view_of(members, network, at, barrier, succession, links, self.tuner, self._plan)
        history.record(view)
        membership.counted()
        self.state, self._is_view_spent = Serving(number, members, barrier), False
        self.strays -= set(network.names)
        for member, seat in zip(members, view.members):
            self._lobby.discard(member)
            membership.post(member.route, view)
            calls, progress = (
                at.first if seat.calls is None else seat.calls,
                member.heartbeat.progress,
            )
            member.expect(m.Heartbeat(epoch=number, calls=calls, progress=progress))
        self._lobby.tell(self.history.calls)

    def _turn_away(self, members: list[Registration], how: str) -> bool:
        for member in members:
            text = f"Node {member.name} {how}."
            self._membership.post(member.route, m.Refuse(text=text, bad_input=False))
            is_guest = self.attendance.is_guest(member.name)
            self.remove(member, has_ended=True)
            self._membership.depart(member.name, how.partition(". ")[0])
            if is_guest:
                self._membership.forget(member.name)
        return bool(members)

    # Barriers.

    def _tend_barrier(
        self, state: Serving, inside: barriers.ByName, outside: barriers.ByName
    ) -> None:
        barrier = state.barrier
        if barrier.recipients:
            if not self.history.recipients:
                self._open(state, barrier.loop)
            return
        wanted, is_met = barriers.next_barrier(inside, outside), barriers.meeting(inside)
        if wanted.recipients or (wanted.step is not None and barrier.step is None):
            self.renew()
        elif is_met and (
            barrier.step is not None
            or (wanted.loop > barrier.loop and not self.attendance.expected())
        ):
            self._open(state, wanted.loop)
        elif parted := barriers.deadlock(inside, barrier, state.epoch):
            held, calling = parted
            if any(inside[name].progress.stage == "start" for name in held):
                is_in_loop = inside[calling[0]].progress.stage == "inside"
                for name in min((held, calling) if is_in_loop else (calling, held), key=len):
                    self._membership.journal.add(f"Node {name} is out of step, and is set aside.")
                    self.set_aside(self._roster.members[name])
                    self.strays.add(name)
            self.renew()

    def _open(self, state: Serving, loop: int) -> None:
        self.state, message = (
            replace(state, barrier=barriers.Barrier(loop)),
            m.Open(epoch=state.epoch, loop=loop),
        )
        for member in state.members:
            self._membership.post(member.route, message)
            progress = structs.replace(member.heartbeat.progress, stage="inside")
            member.expect(
                m.Heartbeat(epoch=state.epoch, calls=member.heartbeat.calls, progress=progress)
            )
