"""A node's part in one call after another, with no word to the coordinator for any of them.

A call is collective: it ends on every node, with the answer or with a failure that floods the low
tree. When the members change, the coordinator halts all nodes, learns how far each has come, and
sends a lineup that holds from the first call that none has finished. A call in progress then starts
over, and nodes that are behind are sent again what they lack.

The caller's thread works here during a call, and a keeper's between calls. Both hold the session's
lock.
"""

import math
from collections.abc import Callable
from typing import Any, NoReturn

from msgspec import structs

from ...errors import ConsensusError, RunError
from ...errors.wording import cause, listed
from ...wire import layout
from ...wire import messages as m
from ...wire.calls import Failed, Layout, Note, Piece, Pulse, Replay, decode_note
from ...wire.codec import Bytes, PeerError
from ..member import Failure, Member, checked_weight, log
from ..session import Bond, Session
from ..transport import Receiver
from .average import average
from .call import Call, Memory, Setting
from .coded import CodedMixer
from .express import Inbox, express
from .failures import Failures
from .mix import Mix
from .mixers import FloatMixer, LevelMemory, LevelMixer
from .peers import Peers
from .pieces import Grid, Pieces, pieces_of
from .view import View

# How often a node that is busy with calls looks for word from the coordinator.
_TEND_SECONDS = 0.05
# After a long pause of its own, a node listens this long for word that it was dropped.
_DOUBT_BEATS = 2
# A peer that is well is heard in every second beat at least.
_UNHEARD_BEATS = 3
_NOTES_BETWEEN_CALLS = 1000
_WORDS = frozenset((Pulse, Failed, Layout))  # notes about calls, and not of them
# A program that ends with an error waits no longer than this to be let go.
_HURRIED_SECONDS = 2.0


class BlindMember(Member):
    def __init__(self, session: Session) -> None:
        super().__init__(session)
        self._transport = session.transport
        self._timeout, self._beat = self.welcome.timeout_seconds, self.welcome.beat_seconds
        self._views: list[View] = []  # the latest last, after those that hold for calls before it
        self._peers: Peers | None = None  # None while halted
        self._call: Call | None = None
        self._inbox: Inbox = {}  # by call
        self._express: Callable[[float, int, int], float | None] | None = None  # for these peers
        self._failures, self._memory = Failures(), Memory()
        self._mixes = 0
        self._levels: LevelMemory = {}
        self._grid = Grid(self.welcome.q, self.welcome.name) if self.welcome.q else None
        self._absent = False  # it has missed calls, so its next value was meant for another
        self._receivers = self._new_receivers()
        self._tended_at = self._beat_at = self._called_at = self._changed_at = self._transport.now()

    @property
    def keeper_seconds(self) -> float:
        return self._beat / 8

    def join(self) -> None:
        with self.session.lock:
            self._tend()
            while self.done < 0:
                self._wait()

    def average(self, value: Any, weight: float) -> Any:
        return self._carry_out(
            average(self._pieces("average", value), checked_weight(weight), self._grid)
        )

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

    def _pieces(self, verb: str, value: Any) -> Pieces:
        pieces = pieces_of(verb, value)
        if self._grid:
            self._check_grid(map(pieces.read, pieces.cuts.pieces[:8]), self._grid.q)
        return pieces

    def _leave(self, error: BaseException | None) -> None:
        """Stay while another node may still need what this one holds."""
        session, now = self.session, self._transport.now
        with session.lock:
            deadline = now() + min(self._timeout + 1, _HURRIED_SECONDS if error else math.inf)
            self._call = None
            self._tend()
            session.withdraw(m.Leave(round=self.done, reason=cause(error) if error else ""))
            while session.bond is Bond.LEAVING and not session.failure and now() < deadline:
                session.wait(neighbours=self._peers is not None, seconds=_TEND_SECONDS)
                self._tend()
            if not (session.bond is Bond.RELEASED or session.failure):
                self._transport.linger()

    def _tend(self) -> None:
        """Heartbeats, the coordinator's commands, and between calls the neighbours' notes."""
        session, now = self.session, self._transport.now()
        paused, self._tended_at = now - self._tended_at, now
        if self._peers and paused > self._beat:
            self._peers.excuse()
        self._heed()
        if paused > self._timeout / 2:
            until = now + _DOUBT_BEATS * min(self._beat, 0.5)
            while self._peers and not session.failure and self._transport.now() < until:
                session.wait(seconds=_TEND_SECONDS)
                self._heed()
            self._tended_at = self._transport.now()
        for _ in range(0 if self._call else _NOTES_BETWEEN_CALLS):
            if not (self._peers and self._transport.wait(0, neighbours=True)):
                break
            if (data := self._receivers[False]()) is not None:
                self._take(data)
        waited = now - max(self._called_at, self._changed_at)
        if self._peers and self._call and self._call.is_hopeless and waited > 2 * self._beat:
            # By now the node that gave it up would have said why.
            text = f"Another node has given up call {self.done + 1:,}, or made it as mix."
            self._spread(self.done, Failure(text, text, bad_input=False))
        if self._peers and now >= self._beat_at:
            self._beat_at, call = now + self._beat, self._call
            self._peers.beat(
                self.done, call.cuts.digest if call else 0, call.awaited() if call else ()
            )

    # A call.

    def _carry_out(self, call: Call) -> Any:
        session, now, failures = self.session, self._transport.now, self._failures
        with session.lock:
            self._called_at = now()
            if self._called_at >= self._tended_at + _TEND_SECONDS:
                self._tend()
            if session.failure:
                raise session.failure
            self._call, is_short = call, call.cuts.total < 4096
            self._start()
            while not (call.is_complete and self._peers and self._call):
                if failure := failures.get(self.done):
                    raise failure.error()
                if self._call is not call:
                    self._excuse()
                if not self._peers or (data := self._receivers[is_short]()) is None:
                    self._wait()
                    continue
                self._take(data)
                if now() >= self._tended_at + _TEND_SECONDS:
                    self._tend()
                    session.check(self.done)
            call.finish()
            self.members, self.rounds = call.members, call.rounds
            self._count(call.is_mix)
        return call.result()

    def _try_express(self, value: float) -> float | None:
        now = self._transport.now
        if now() >= self._tended_at + _TEND_SECONDS:
            self._tend()
        view = self._views[-1]
        if not self._express or self.done < view.first or self.done in self._failures:
            return None
        mixed = self._express(value, self.done, self._mixes)
        if mixed is None or self.session.failure or now() > self._tended_at + self._timeout / 2:
            return None
        self.members, self.rounds = view.names, 1
        self._count(True)
        return mixed

    def _wait(self) -> None:
        """Until a neighbour's note has come, or something else has changed."""
        session, peers, done = self.session, self._peers, self.done
        arrived = False
        while True:
            self._tend()
            if arrived or (self._peers, self.done) != (peers, done) or self._failures.get(done):
                return
            session.check(done)
            arrived = session.wait(neighbours=peers is not None, seconds=self._beat / 2)

    def _start(self) -> None:
        call, peers, number = self._call, self._peers, self.done
        if call is None or peers is None or self._failures.get(number):
            return
        view, latest = self._views[0], self._views[-1]
        if self._absent and not latest.veterans:  # there is nobody to listen to
            self._call = None
            return
        try:
            call.start(
                Setting(number, self._mixes, view, latest, peers, self._memory, self._absent)
            )
        except ConsensusError as error:
            self._spread(number, self._failure(error, call.is_mix))
        for note, raw in self._inbox.pop(number, ()):
            self._deliver(call, note, raw)

    def _count(self, mixed: bool) -> None:
        self._inbox.pop(self.done, None)
        self._call, self._absent, self._mixes = None, False, self._mixes + mixed
        self.done, self._ended = self.done + 1, self._ended + 1
        if len(self._views) > 1 or (self._views and self.done <= self._views[0].first):
            self._catch_up()

    def _catch_up(self) -> None:
        """Move on to the epoch that holds for the next call."""
        while len(self._views) > 1 and self._views[1].first <= self.done:
            del self._views[0]
        if self._views[0].first == self.done:
            self._mixes = self._views[0].lineup.mixes

    # Failures.

    def _forfeit(self, failure: Failure) -> None:
        self._call = None
        if not self.session.failure:
            self._spread(self.done, failure)
            self._count(failure.mixed or self._failures[self.done].mixed)

    def _recover(self) -> None:
        self._call = None
        self.session.tell(m.Trouble())

    def _spread(self, number: int, failure: Failure, source: int = -1) -> None:
        if not self._failures.add(number, failure):
            return
        self._inbox.pop(number, None)
        for view in self._views:
            view.own_copies.clear()  # a neighbour may have missed a correction
        if peers := self._peers:
            note = Failed("failed", peers.epoch, number, peers.me, failure.told, *failure[2:])
            peers.send([peer for peer in self._views[-1].near if peer != source], note)

    def _differ(self, peer: int, theirs: bytes | None) -> None:
        """A peer is not making the same call. `theirs` is its layout, if it has sent that."""
        call, peers, name = self._call, self._peers, self.session.name
        assert call and peers
        if self._absent:
            self._excuse()
        if theirs is None:
            peers.send([peer], Layout("layout", peers.epoch, self.done, peers.me, call.cuts.layout))
            return
        text = layout.difference(
            {name or "": call.cuts.layout, self._views[-1].names[peer]: theirs}
        )
        mixed = call.is_mix or layout.verb(theirs).startswith("mix")
        self._spread(self.done, Failure(text, text, True, mixed))

    def _excuse(self) -> NoReturn:
        """The others are not to blame, so for them the call starts over and waits for our next."""
        self._call, self._absent, self._ended = None, False, self._ended + 1
        self._halt()
        self.session.tell(m.Trouble())
        raise RunError(
            f"Node {self.session.name} was dropped and has joined again, and the others are at a "
            f"different step. They have finished {self.done:,} calls; go on from node.calls."
        )

    # Notes from neighbours.

    def _take(self, data: Bytes) -> None:
        peers, call = self._peers, self._call
        assert peers
        try:
            note = decode_note(data)
            peers.count(note)
        except PeerError:
            self.session.drop(1)
            return
        if type(note) in _WORDS:
            self._take_word(note, peers)
            return
        if type(note) is Replay:
            peers.send(self._views[-1].sinks, structs.replace(note, sender=peers.me))
        if call and note.call == self.done:
            self._deliver(call, note, data)
        elif note.call >= self.done and note.call not in self._failures:
            self._inbox.setdefault(note.call, []).append((note, data))

    def _deliver(self, call: Call, note: Note, raw: Bytes) -> None:
        if note.call in self._failures:
            return
        if isinstance(note, Piece) and note.digest != call.cuts.digest:
            self._differ(note.sender, None)
            return
        try:
            call.take(note, raw)
        except PeerError:
            self.session.drop(1)
        except ConsensusError as error:
            self._spread(self.done, self._failure(error, call.is_mix))

    def _take_word(self, note: Note, peers: Peers) -> None:
        call, names = self._call, self._views[-1].names
        if isinstance(note, Failed):
            failure = Failure(note.text, note.text, note.bad_input, note.mixed)
            self._spread(note.call, failure, note.sender)
        elif isinstance(note, Layout):
            if call and note.call == self.done:
                self._differ(note.sender, note.text)
            elif note.call < self.done:
                text = (
                    f"Node {names[note.sender]} called {layout.verb(note.text)} where node "
                    f"{names[peers.me]} made another call. All nodes must make the same calls in "
                    "the same order."
                )
                self._spread(note.call, Failure(text, text, True, mixed=True))
        elif isinstance(note, Pulse):
            if peers.shows_loss(note):
                log.warning(
                    "node %s: lost a note from node %s", names[peers.me], names[note.sender]
                )
                self.session.tell(m.Trouble())
            elif call and not call.is_relayed and note.sender in call.awaited():
                # All that it has sent has come, so if it is past this call it will send no more.
                other = note.call == self.done and note.digest not in (0, call.cuts.digest)
                if other or note.call > self.done:
                    self._differ(note.sender, None)

    # The coordinator.

    def _heed(self) -> None:
        session = self.session
        if self.done < 0 and session.count is not None:
            self.done = session.count
        self._report()
        for command in session.commands():
            if isinstance(command, m.Ask):
                session.tell(self._report())
            elif isinstance(command, m.Halt):
                self._halt()
                kept = self._memory.average
                standing = m.Standing(
                    epoch=command.epoch,
                    round=self.done,
                    last_epoch=self._views[-1].lineup.epoch if self._views else 0,
                    mixes=self._mixes,
                    kept=kept.call if kept else -1,
                )
                session.tell(standing)
            elif isinstance(command, m.Lineup):
                try:
                    self._install(command)
                except PeerError as error:
                    session.fail(RunError(f"The coordinator sent {error}. Is it the same release?"))

    def _report(self) -> m.Status:
        now, call, peers = self._transport.now(), self._call, self._peers
        silences = peers.silences(call.awaited()) if call and peers else {}
        unheard = {peer: s for peer, s in silences.items() if s > _UNHEARD_BEATS * self._beat}
        status = m.Status(
            epoch=peers.epoch if peers else 0,
            round=self.done,
            waited_seconds=max(now - self._called_at, 1e-9) if call or self.done < 0 else 0.0,
            missing=tuple(unheard),
            unheard_seconds=max(unheard.values(), default=0.0),
        )
        stuck = status.unheard_seconds
        if peers is None and (call or self.done < 0):
            stuck = now - max(self._called_at, self._changed_at)
        self.session.report(status, stuck)
        return status

    def _new_receivers(self) -> tuple[Receiver, Receiver]:
        """For long notes, and for short ones."""
        return self.session.receiver(False), self.session.receiver(True)

    def _halt(self) -> None:
        if self._peers:
            self._peers, self._express, self._changed_at = None, None, self._transport.now()

    def _install(self, lineup: m.Lineup) -> None:
        view = View(lineup, self.session.token)
        name, replayed = view.names[view.me], lineup.replayed
        log.info("node %s: epoch %d, of %s", name, lineup.epoch, listed(view.names))
        if lineup.done[view.me] < 0:
            if 0 <= self.done != view.first:
                log.warning("node %s: missed calls; going on from %d", name, view.first)
                self._absent = True
            self.done, self._views = view.first, []
            self._failures.clear()
            self._memory.average = None
            self._memory.mixed.clear()
        self._views = [*(old for old in self._views if old.first < view.first), view]
        for old in self._views[:-1]:
            old.outlive(view)
        self._catch_up()
        # Its name is now known to the others, so it has to keep it.
        self.session.remember(epoch=lineup.epoch, members=view.names, flexible=False, done=0)
        self._transport.forget_neighbours()
        peers = self._peers = Peers(self._transport, view, self.traffic)
        self._receivers = self._new_receivers()  # the host may have a new address
        self._inbox.clear()
        if not (self._grid or self.welcome.bits):
            receive = self._receivers[True]
            self._express = express(view, peers, self._inbox, self._memory, receive, self._take)
        self._changed_at = self._transport.now()

        oldest = min((done for done in lineup.done if done >= 0), default=view.first)
        for number, failure in self._failures.restart(oldest, max(self.done, view.first)):
            self._spread(number, failure)
        if view.sinks and (kept := self._memory.average) and kept.call == replayed:
            for piece, data in kept.pieces.items():
                head = peers.epoch, replayed, view.me, kept.digest, piece
                members = () if piece else tuple(kept.members)
                peers.send(view.sinks, Replay("replay", *head, data, members))
        for token, (number, parts) in list(self._memory.mixed.items()):
            peer = view.veterans.get(token)
            if peer is None or lineup.done[peer] > number:
                del self._memory.mixed[token]
                continue
            for part in map(decode_note, parts):
                peers.send([peer], structs.replace(part, epoch=peers.epoch, sender=view.me))
        self._start()
