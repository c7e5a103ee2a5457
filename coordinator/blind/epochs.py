"""How a blind cluster gets from one epoch to the next.

Every change of members takes the same path: halt all, learn how far each has come, and send a
lineup. A node that may not take part yet is set aside, in the lobby.
"""

from dataclasses import replace

from msgspec import structs

from ...errors import InputError
from ...errors.wording import counted, nodes
from ...plan.blind import BlindPlan
from ...topology.names import natural_order
from ...wire import messages as m
from ..membership import Membership
from ..roster import Member
from . import gates
from .blockages import Blockages
from .history import History, Past
from .lineups import Resumption, catching_up, lineup, resume
from .lobby import Lobby
from .states import Blocked, Gathering, Halting, Searching, Serving, State, TooFew

SEARCHING = (
    "The coordinator has lost touch with all members. They may be going on without it, so it waits "
    "for them and lets nobody else in. If they have all ended, start the coordinator again."
)
_TWO_HISTORIES = (
    "has gone on apart from the members that this coordinator serves, so their calls have had "
    "other answers. Start it again to join them. If they are another job, give each its --cluster"
)
_SLIPPED = (
    "was cut off just as it had finished a call, which the others then did again without it. "
    "Start it again, or use node.steps, which mends that"
)
_STRANDED = (
    "cannot be given the state, since the members that had it have finished or ended. Start all "
    "nodes again, with start= if you have a checkpoint"
)


class Epochs:
    def __init__(self, plan: BlindPlan, membership: Membership) -> None:
        self._plan, self._membership, self._roster = plan, membership, membership.roster
        self.state: State = Gathering()
        self.history = History()
        self.blockages = Blockages(
            membership.timeout, membership.beat_seconds, forwards=plan.forwards
        )
        self._lobby = Lobby(membership)
        self._halts = 0

    def inside(self) -> list[Member]:
        return self._lobby.inside()

    def heirs(self) -> list[Member]:
        return [one for one in self._roster if one.token in self.history.heirs]

    def is_guest(self, name: str) -> bool:
        """It is a newcomer that has not got in yet, so nobody will miss it."""
        member, heirs = self._roster.members.get(name), self.history.heirs
        return bool(member and heirs and member.token not in heirs and not member.is_successor)

    def is_in_touch(self) -> bool:
        """Whether an heir is being heard, or none is needed."""
        now, beat, heirs = self._membership.now, self._membership.beat_seconds, self.history.heirs
        return not heirs or any(
            one.token in heirs and one.is_heard(now, beat) for one in self._roster
        )

    def expected(self) -> list[str]:
        """With --on-loss abort: nodes that are back, and on their way to the members' loop."""
        if not self._plan.aborts or self._lobby.is_empty:
            return []
        inside, outside = self._lobby.statuses()
        return [one for one in gates.approaching(inside, outside) if not self.is_guest(one)]

    def missing(self) -> list[str]:
        """Whom a gathering waits for."""
        here, gone = self._roster.members, self._membership.departures
        if self.history.inherited:
            return [
                name for name in self.history.inherited if name not in here and name not in gone
            ]
        lost = [name for name in gone if gone[name].is_final]
        lacking = self._plan.start.n - len(here) - len(lost)
        names = [*gone, *(name for name in self._roster.missing() if name not in gone)]
        return [name for name in names if name not in lost][: max(lacking, 0)]

    # Events.

    def halt(self, member: Member) -> None:
        """A new epoch, for the sake of a member that may have missed what it was sent."""
        self._lobby.discard(member)
        if isinstance(self.state, Halting) and self.history.is_gathered:
            self.state.standings.pop(member.name, None)
            self._membership.post(member.route, m.Halt(epoch=self.state.number))
        else:
            self.change()

    def hear(self, member: Member, status: m.Status) -> None:
        self.history.hear(member.token, status.epoch, status.round, status.progress)

    def take_standing(self, member: Member, standing: m.Standing) -> None:
        if isinstance(self.state, Halting) and standing.epoch == self.state.number:
            self.state.standings[member.name] = standing
            member.expect(m.Status(round=standing.round, progress=standing.progress))
            self._resume(self.state)

    def take_reach(self, member: Member, reach: m.Reach) -> None:
        if isinstance(state := self.state, Serving) and reach.epoch == state.epoch:
            self.blockages.reach.hear(state.members, member, reach)

    def set_aside(self, member: Member) -> None:
        """It is told with the next lineup. The caller calls `change`."""
        self._lobby.add(member)
        self.history.disinherit(member.token)

    def remove(self, member: Member, *, has_ended: bool) -> None:
        """A node that is alive after all is told so, and joins again."""
        self._membership.post(member.route, m.Rejoin())
        self._roster.remove(member.name)
        self.forget(member, has_ended=has_ended)

    def forget(self, member: Member, *, has_ended: bool) -> None:
        """It is no longer on the roster."""
        self._lobby.discard(member)
        if has_ended:
            self.history.disinherit(member.token)
        if isinstance(self.state, Halting):
            self.state.standings.pop(member.name, None)

    def search(self) -> None:
        if not isinstance(self.state, Searching):
            self._membership.journal.add(SEARCHING)
            self.state = Searching()
        for member in [one for one in self._roster if one.token not in self.history.heirs]:
            self.remove(member, has_ended=False)
            self.history.keep_out(member.token)

    def change(self) -> None:
        """Begin a new epoch, as soon as that can be done."""
        state, membership, history = self.state, self._membership, self.history
        was_gathered = history.is_gathered
        if history.heirs and not (self.heirs() and self._ends_search()):
            self.search()
        elif not self._roster.members or not self._ends_gathering():
            if not (isinstance(state, Gathering) and self._roster.members):
                membership.await_joiners()
            self.state = Gathering()
            history.reopen_gathering()
        elif self._plan.aborts and membership.departures:
            self.state = state if isinstance(state, Blocked) else Blocked(membership.now)
        elif isinstance(state, Halting) and was_gathered:
            self._resume(state)
        else:
            self._halts += 1
            since = state.since if isinstance(state, TooFew) else membership.now
            self.state = halting = Halting(self._halts, since)
            halt = m.Halt(epoch=self._halts)
            for member in self.inside():
                membership.post(member.route, halt)
            self._resume(halting)

    def tend(self) -> None:
        """Act on what the heartbeats have said."""
        state = self.state
        if isinstance(state, Searching):
            if self.is_in_touch():
                self.change()
            return
        if not self.history.heirs and (
            self._turn_away(self._stranded(), _STRANDED) or not isinstance(state, TooFew)
        ):
            return
        inside, outside = self._lobby.statuses()
        if not any(one.progress.loop for one in inside.values()):
            # Without `steps`, a node that was too late enters with its next call.
            for member in [self._roster.members[name] for name in outside]:
                if member.status.waited_seconds and not member.status.progress.loop:
                    self.halt(member)
        elif isinstance(state, Serving):
            self._lobby.tell(self.history.calls)
            self._tend_gate(state, inside, outside)
        elif isinstance(state, TooFew):
            self._lobby.tell(self.history.calls)
            if self._shortage(inside, outside) is None:
                self.change()

    # The way to a lineup.

    def _ends_search(self) -> bool:
        if not isinstance(self.state, Searching):
            return True
        if is_in_touch := self.is_in_touch():
            self._membership.journal.add("The coordinator is in touch with the members again.")
            self._roster.excuse(self._membership.now, self._membership.now)  # the rest will follow
        return is_in_touch

    def _ends_gathering(self) -> bool:
        if not self.history.heirs:
            self._lobby.clear()
        if not (self.history.is_gathered or self.missing()):
            self.history.end_gathering(is_complete=True)
        return self.history.is_gathered

    def _resume(self, state: Halting) -> None:
        inside, history = self.inside(), self.history
        if len(state.standings) < len(inside) or any(o.name not in state.standings for o in inside):
            return
        standings = {one.name: state.standings[one.name] for one in inside}
        for member in inside:
            one = standings[member.name]
            history.hear(member.token, one.last_epoch, one.round, one.progress)
        if not history.heirs:
            self._found(inside, standings)
            return
        current = {
            o.name: standings[o.name]
            for o in inside
            if history.is_current(o.token, standings[o.name])
        }
        others = [one for one in inside if one.name not in current]
        for member in others:
            history.disinherit(member.token)
        if not current:
            self.change()
            return
        at = resume(current, 0)
        if not self._settle_pasts(others, standings, at):
            return
        is_stepping = any(one.progress.loop for one in current.values())
        for member in others:
            if is_stepping or member.status.progress.loop:
                self.set_aside(member)
        answered = max(one.round - one.progress.failed for one in current.values())
        self._issue(at, {o.name: standings[o.name] for o in others}, max(answered, at.replayed + 1))

    def _found(self, inside: list[Member], standings: dict[str, m.Standing]) -> None:
        """The first lineup, or the first since all members ended."""
        history = self.history
        is_too_late = history.is_finished and all(one.is_successor for one in inside)
        if self._turn_away(inside if is_too_late else self._stranded(), _STRANDED):
            return
        fresh = [one for one in inside if not self._goes_on(one)]
        if history.is_finished and len(fresh) < len(inside):
            for member in fresh:
                member.succeed()  # so it is waited for, though its last process left in good order
                self.set_aside(member)
        elif history.epoch and any(one.is_successor for one in inside):
            text = "All members have ended, so the newcomers begin with their own states."
            self._membership.journal.add(text)
        unlinked = (one.round for one in standings.values() if not one.last_epoch)
        at = resume({}, max([history.calls, *unlinked]))
        if self._settle_pasts(inside, standings, at):
            self._issue(at, standings, history.answered)

    def _settle_pasts(
        self, others: list[Member], standings: dict[str, m.Standing], at: Resumption
    ) -> bool:
        """Of two histories that meet, one has to end. True if there was only one."""
        history = self.history
        for member in others:
            standing = standings[member.name]
            past = history.past_of(standing)
            if past is Past.RIVAL:
                losers = [member]
                if history.is_doubtful and standing.round > at.first:
                    losers = [one for one in self._roster if one.token in history.heirs]
                    history.adopt(member.hello)
                return not self._turn_away(losers, _TWO_HISTORIES)
            if (past is Past.SLIPPED or standing.round > at.first) and not standing.progress.loop:
                return not self._turn_away([member], _SLIPPED)
        return True

    def _issue(self, at: Resumption, others: dict[str, m.Standing], answered: int) -> None:
        membership, history = self._membership, self.history
        inside, outside = self._lobby.statuses()
        entering = {name: one for name, one in others.items() if name in inside}
        at.done.update(catching_up(at, entering, lambda name: membership.next_call(name, answered)))
        gate = gates.next_gate(inside, outside)
        if (problem := self._shortage(inside, outside)) is not None:
            assert isinstance(self.state, Halting)
            self.state = TooFew(self.state.since, problem)
            self._lobby.tell(self.history.calls)
            return
        try:
            network = self._plan.network(natural_order({*inside, *gate.takers}))
        except InputError as error:
            self.state = Blocked(membership.now, str(error))
            return
        members = [self._roster.members[name] for name in network.names]
        number = membership.new_epoch(after=history.epoch)
        wiring = self.blockages.lay(network.sequence.union(), members, membership.now)
        message = lineup(number, members, network, at, gate, history.lineage, wiring, self._plan)
        history.record(message)
        membership.counted()
        self.state = Serving(number, members, gate)
        for member, done in zip(members, message.done):
            self._lobby.discard(member)
            membership.post(member.route, message)
            count, progress = at.first if done < 0 else done, member.status.progress
            member.expect(m.Status(epoch=number, round=count, progress=progress))
        self._lobby.tell(self.history.calls)
        missed = [name for name in outside if name not in gate.takers and not self.is_guest(name)]
        if self._plan.aborts and missed and gate.step < 0:
            text = f"Calls go on without {nodes(missed)}, which can only enter in a loop of steps."
            for member in members:
                membership.post(member.route, m.Notice(text=text))

    def _shortage(self, inside: gates.Statuses, outside: gates.Statuses) -> str | None:
        """Nodes that wait for the state count, since the members must finish their step first."""
        loop = max(one.progress.loop for one in inside.values())
        is_past = any(
            (o.progress.loop, o.progress.stage) == (loop, "outside") for o in inside.values()
        )
        count = len(inside) + (0 if is_past else len(gates.ready(outside, loop)))
        least = self._plan.options.min_nodes
        if count >= least:
            return "" if self.expected() else None
        return f"The cluster has {counted(count, 'member')}, and --min-nodes is {least}."

    def _stranded(self) -> list[Member]:
        """With no heir left: the nodes whose loops need a state that nobody has."""
        if self.history.is_finished and any(map(self._goes_on, self._roster)):
            return []
        return [
            one
            for one in self._roster
            if (at := one.status.progress).is_out
            or (at.loop and (one.hello.epoch or one.token in self.history.latecomers))
        ]

    def _goes_on(self, member: Member) -> bool:
        """A program that goes on in a new `with` block has a state that a restarted one lacks."""
        has_state = not (member.is_successor or member.status.progress.is_out)
        return has_state and member.hello.process in self.history.finishers

    def _turn_away(self, members: list[Member], how: str) -> bool:
        for member in members:
            text = f"Node {member.name} {how}."
            self._membership.post(member.route, m.Refuse(text=text, bad_input=False))
            is_guest = self.is_guest(member.name)
            self.remove(member, has_ended=True)
            self._membership.depart(member.name, how.partition(". ")[0])
            if is_guest:
                self._membership.forget(member.name)
        if members:
            self.change()
        return bool(members)

    # Gates.

    def _tend_gate(self, state: Serving, inside: gates.Statuses, outside: gates.Statuses) -> None:
        gate = state.gate
        if gate.takers:
            if not self.history.takers:
                self._open(state, gate.loop)
            return
        wanted, is_met = gates.next_gate(inside, outside), gates.meeting(inside)
        if wanted.takers or wanted.step >= 0 > gate.step:
            self.change()
        elif is_met and (gate.step >= 0 or (wanted.loop > gate.loop and not self.expected())):
            self._open(state, wanted.loop)
        elif parted := gates.deadlock(inside, gate, state.epoch):
            held, calling = parted
            if any(inside[name].progress.stage == "start" for name in held):
                is_in_loop = inside[calling[0]].progress.stage == "inside"
                for name in min((held, calling) if is_in_loop else (calling, held), key=len):
                    self._membership.journal.add(f"Node {name} is out of step, and is set aside.")
                    self.set_aside(self._roster.members[name])
            self.change()

    def _open(self, state: Serving, loop: int) -> None:
        self.state, message = (
            replace(state, gate=gates.Gate(loop)),
            m.Open(epoch=state.epoch, loop=loop),
        )
        for member in state.members:
            self._membership.post(member.route, message)
            progress = structs.replace(member.status.progress, stage="inside")
            member.expect(m.Status(epoch=state.epoch, round=member.status.round, progress=progress))
