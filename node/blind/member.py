"""A node under a blind coordinator: it makes the program's calls, and waits for what they need.

The caller's thread works here during a call, and a keeper's between calls. Both hold the session's
lock.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NoReturn

from ...errors import InputError, RunError
from ...errors.wording import cause
from ...topology.trees import MAX_STARS
from ...wire import messages as m
from ...wire.codec import PeerError
from ..member import Failure, Member, checked_weight
from ..session import Bond, Session
from ..transport import Receiver
from .average import LoopEnd, average
from .call import Call
from .calls import Calls
from .coded import CodedMixer
from .epochs import Epochs, Linked
from .express import express
from .few_bits import few_bits, spell_bits
from .heartbeat import Heartbeat
from .ledger import Ledger
from .meter import Meter
from .mix import Mix
from .mixers import FloatMixer, LevelMemory, LevelMixer
from .pieces import Grid, Pieces, pieces_of
from .steps import Stepper

# How often a node that is busy with calls looks for word from the coordinator.
_TEND_SECONDS = 0.05
# After a long pause of its own, a node listens this long for word that it was dropped.
_DOUBT_BEATS = 2
_NOTES_BETWEEN_CALLS = 1000
# A program that ends with an error waits no longer than this to be let go.
_HURRIED_SECONDS = 2.0


class BlindMember(Member):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._transport = session.transport
        self._timeout, self._beat = self.welcome.timeout_seconds, self.welcome.beat_seconds
        self._ledger = Ledger()
        self._epochs = Epochs(session, self._ledger, self.traffic)
        self._calls = Calls(session, self._ledger, self._epochs)
        self._meter = Meter(self._transport.now, self.traffic)
        self._stepper = Stepper(
            *(session, self._ledger.place, self._epochs),
            *(self._await, self._end_loop, self._meter, self._note_entry),
        )
        self._express: Callable[[float, int, int], float | None] | None = None  # of this epoch
        self._levels: LevelMemory = {}
        self._grid = Grid(self.welcome.q, self.welcome.name) if self.welcome.q else None
        # That the cluster is likely to have. A call is cut once, whoever the members then are.
        self._trees = self.welcome.nodes if self.welcome.nodes <= MAX_STARS else 2
        self._receivers: list[Receiver] = []  # of this epoch: for long notes, and for short ones
        self._heartbeat = Heartbeat(
            session, self._ledger, self._epochs, self._calls, self._meter.effort
        )
        self._tended_at = self._transport.now()
        self._transport.board()  # neighbours may call before this node has its lineup
        self._has_company = self.welcome.nodes > 1  # until it has been told that it is alone

    @property
    def finished(self) -> int:
        return self._ledger.done + self._ledger.shift

    @property
    def keeper_seconds(self) -> float:
        return self._beat / 8

    def join(self) -> None:
        self._heartbeat.is_joining = True
        self._await(lambda: self._ledger.done >= 0)
        self._heartbeat.is_joining = False

    def average(
        self, value: Any, weight: float, bits: int | None = None, stream: str | None = None
    ) -> Any:
        verb = "average" if bits is None and stream is None else spell_bits(bits, stream)
        weight = checked_weight(weight)
        if bits is None:
            pieces = self._pieces(verb, value, self._trees)
            return self._carry_out(average(pieces, weight, self._grid))
        if self._grid:
            raise InputError(
                "The coordinator's -Q asks for exact sums of levels, and bits= would round them. "
                "Leave one of them out."
            )
        pieces = pieces_of(verb, value, self._trees, is_coded=True)
        return self._carry_out(few_bits(pieces, weight, int(bits), stream, self._ledger.streams))

    def mix(self, value: Any, stream: str) -> Any:
        if type(value) is float and self._express and not stream:
            with self.session.lock:
                if (mixed := self._try_express(value)) is not None:
                    return mixed
        verb = f"mix with stream {stream!r}" if stream else "mix"
        if self.welcome.bits:
            mixer = CodedMixer(pieces_of(verb, value), self.welcome.bits)
        elif self._grid:
            mixer = LevelMixer(self._pieces(verb, value), self._grid, self._levels)
        else:
            mixer = FloatMixer(self._pieces(verb, value))
        return self._carry_out(Mix(mixer))

    def steps(
        self,
        count: int | None,
        state: dict[Any, Any],
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
    ) -> Iterator[int]:
        return self._stepper.run(count, state, start, turn, self.settle)

    def check_end(self) -> None:
        self._stepper.check_end()

    def _pieces(self, verb: str, value: Any, trees: int = 1) -> Pieces:
        pieces = pieces_of(verb, value, trees)
        if self._grid:
            self._check_grid(map(pieces.read, pieces.cuts.pieces[:8]), self._grid.q)
        return pieces

    def _end_loop(self) -> None:
        members, rounds = self.members, self.rounds
        self.perform(self._carry_out, (LoopEnd(),))
        self.members, self.rounds = members, rounds

    def _note_entry(self) -> None:
        """It has the state, and its program may share out its data before the next call."""
        self.members = self._epochs.views[-1].names

    def _leave(self, error: BaseException | None) -> None:
        """Stay while another node may still need what this one holds."""
        session, now, ledger = self.session, self._transport.now, self._ledger
        with session.lock:
            deadline = now() + min(self._timeout + 1, _HURRIED_SECONDS if error else math.inf)
            self._end_call()
            self._tend()
            reason = cause(error) if error else ""
            progress, effort = ledger.progress(), self._meter.effort()
            session.withdraw(
                m.Leave(round=ledger.done, reason=reason, progress=progress, effort=effort)
            )
            while session.bond is Bond.LEAVING and not session.failure and now() < deadline:
                session.wait(neighbours=self._is_linked, seconds=_TEND_SECONDS)
                self._tend()
                if not error and self._heartbeat.report().is_busy:
                    deadline = now() + self._timeout + 1
            if not (session.bond is Bond.RELEASED or session.failure):
                self._transport.linger()

    # A call.

    def _carry_out(self, call: Call) -> Any:
        session, now, calls = self.session, self._transport.now, self._calls
        ledger, epochs = self._ledger, self._epochs
        with session.lock:
            self._heartbeat.waiting_since = began = now()
            if began >= self._tended_at + _TEND_SECONDS:
                self._tend()
            if session.failure:
                raise session.failure
            is_short = call.cuts.total < 4096
            calls.begin(call)
            while not (call.is_complete and type(epochs.state) is Linked and calls.present):
                if ledger.place.is_out and ledger.place.is_alone:
                    return self._go_alone(call)
                if failure := ledger.failures.get(ledger.done):
                    raise failure.error()
                if calls.present is not call:
                    self._excuse()
                if (
                    type(epochs.state) is not Linked
                    or (data := self._receivers[is_short]()) is None
                ):
                    self._wait()
                    continue
                calls.take(data)
                if now() >= self._tended_at + _TEND_SECONDS:
                    self._tend()
                    session.check(self.finished)
            call.finish()
            self.members, self.rounds = call.members, call.rounds
            if ledger.is_absent or (len(call.members) > 1) != self._has_company:
                self._remark()
            if call.is_mix:
                ledger.count_mix()
            else:
                ledger.count_average(epochs.views[-1].lineup.lineage, call.shift)
            self._move_on()
        session.warn()
        return call.result()

    def _try_express(self, value: float) -> float | None:
        now, ledger = self._transport.now, self._ledger
        if now() >= self._tended_at + _TEND_SECONDS:
            self._tend()
        view = self._epochs.views[-1]
        if not (self._express and self._is_linked) or ledger.done < view.first:
            return None
        if ledger.done in ledger.failures or ledger.is_absent or len(view.names) == 1:
            return None
        mixed = self._express(value, ledger.done, ledger.mixes)
        if mixed is None or self.session.failure or now() > self._tended_at + self._timeout / 2:
            return None
        self.members, self.rounds = view.names, 1
        ledger.count_mix()
        self._move_on()
        return mixed

    def _end_call(self) -> None:
        self._calls.end()
        self._heartbeat.waiting_since = None

    def _move_on(self) -> None:
        self._end_call()
        self._ended += 1
        if len(views := self._epochs.views) > 1 or (views and self._ledger.done <= views[0].first):
            self._epochs.catch_up()

    def _go_alone(self, call: Call) -> Any:
        self._end_call()
        self._ended += 1
        self.members, self.rounds = (self.session.name or "",), 0
        if not call.shift:
            self._stepper.note_lone_call()
        return call.pieces.own()

    def _remark(self) -> None:
        name, alone = self.session.name, len(self.members) == 1
        if self._ledger.is_absent:
            self.session.notice(
                f"Node {name} was dropped and has missed calls, so this is the answer to call "
                f"{self.finished + 1:,}, and not to the one that it made. Write the loop with "
                "node.steps, which brings a node back with the others' state."
            )
        is_awaited = type(state := self._epochs.state) is Linked and state.gate >= 0
        if alone and self._has_company and is_awaited:
            self.session.notice(f"Node {name} finishes its step alone. Others enter after that.")
        elif alone and self._has_company:
            self.session.notice(
                f"Node {name} is the only member left, so its calls return its own values. To "
                "wait for others instead, give the coordinator --min-nodes."
            )
        self._has_company = not alone

    def _forfeit(self, failure: Failure) -> None:
        ledger, shift = self._ledger, self._calls.present.shift if self._calls.present else 0
        self._end_call()
        if not (self.session.failure or ledger.place.is_out):
            self._calls.spread(ledger.done, failure)
            ledger.count_failure(
                mixed=failure.mixed or ledger.failures[ledger.done].mixed, shift=shift
            )
            self._move_on()

    def _recover(self) -> None:
        self._end_call()
        self.session.tell(m.Trouble())

    def _excuse(self) -> NoReturn:
        """The others are not to blame, so for them the call starts over and waits for our next."""
        self._end_call()
        self._ended += 1
        self._ledger.forgive_absence()
        self._epochs.ask_for_another()
        raise RunError(
            f"Node {self.session.name} was dropped and has joined again, and the others are at a "
            f"different step. They have finished {self.finished:,} calls. Go on from node.calls, "
            "or write the loop with node.steps, which does that for you."
        )

    # Waiting.

    @property
    def _is_linked(self) -> bool:
        return type(self._epochs.state) is Linked

    def _await(self, is_over: Callable[[], object]) -> None:
        """Outside any call. The coordinator hears of it at once."""
        session = self.session
        with session.lock:
            self._heartbeat.waiting_since = self._transport.now()
            try:
                self._heed()
                if not is_over():
                    session.tell(self._heartbeat.report())
                while not is_over():
                    session.check(self.finished)
                    session.wait(neighbours=self._is_linked, seconds=self._beat / 2)
                    self._tend()
            finally:
                self._heartbeat.waiting_since = None

    def _wait(self) -> None:
        """In a call: until a neighbour's note has come, or something else has changed."""
        session, ledger, state = self.session, self._ledger, self._epochs.state
        arrived = False
        while True:
            self._tend()
            if arrived or self._epochs.state is not state or ledger.done in ledger.failures:
                return
            if ledger.place.is_alone:
                return
            session.check(self.finished)
            arrived = session.wait(neighbours=self._is_linked, seconds=self._beat / 2)

    def _tend(self) -> None:
        """Heartbeats, the coordinator's commands, and between calls the neighbours' notes."""
        session, now, calls = self.session, self._transport.now(), self._calls
        paused, self._tended_at = now - self._tended_at, now
        if type(state := self._epochs.state) is Linked and paused > self._beat:
            state.peers.excuse()
        self._heed()
        if paused > self._timeout / 2:
            until = now + _DOUBT_BEATS * min(self._beat, 0.5)
            while self._is_linked and not session.failure and self._transport.now() < until:
                session.wait(seconds=_TEND_SECONDS)
                self._heed()
            self._tended_at = self._transport.now()
        if type(state := self._epochs.state) is not Linked:
            return
        call, done = calls.present, self._ledger.done
        for _ in range(0 if call else _NOTES_BETWEEN_CALLS):
            if not self._transport.wait(0, neighbours=True):
                break
            if (data := self._receivers[False]()) is not None:
                calls.take(data)
            if self._transport.now() > now + self._beat / 2:
                break
        if call and call.is_hopeless and self._heartbeat.stuck_seconds(now) > 2 * self._beat:
            # By now the node that gave it up would have said why.
            text = f"Another node has given up call {self.finished + 1:,}, or made it as mix."
            calls.spread(done, Failure(text, text, bad_input=False))
        self._heartbeat.tend(state, now)

    # The coordinator.

    def _heed(self) -> None:
        session, epochs = self.session, self._epochs
        if session.count is not None:
            self._ledger.begin_at(session.count)
        self._heartbeat.report()
        for command in session.commands():
            if isinstance(command, m.Ask):
                session.tell(self._heartbeat.report())
            elif isinstance(command, m.Halt):
                shift = self._calls.hold()
                epochs.halt()
                session.tell(self._ledger.standing(command.epoch, epochs.last_epoch, shift))
            elif isinstance(command, m.Aside):
                epochs.set_aside(command)
                session.tell(self._heartbeat.report())
            elif isinstance(command, m.Open):
                epochs.open(command)
            elif isinstance(command, m.Lineup):
                try:
                    self._link(epochs.install(command))
                except PeerError as error:
                    session.fail(RunError(f"The coordinator sent {error}. Is it the same release?"))
        if session.count is not None:
            self._ledger.begin_at(session.count)

    def _link(self, linked: Linked) -> None:
        seconds = self.session.deaf_seconds
        self._receivers = [linked.peers.ways.receiver(short, seconds) for short in (False, True)]
        if not (self._grid or self.welcome.bits):
            view, receive = self._epochs.views[-1], self._receivers[True]
            self._express = express(view, linked.peers, self._ledger, receive, self._calls.take)
        self._calls.resume(linked)
