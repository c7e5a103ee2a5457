"""Drives the call in progress with the peers' messages, without involving the coordinator.

A call is collective: it ends on every node, with the answer or with a failure that floods the low
tree. A new epoch starts it over.
"""

import enum
from collections.abc import Callable, Hashable, Sequence

from msgspec import structs

from ...errors import ConsensusError, RunError
from ...wire import layout
from ...wire import messages as m
from ...wire.codec import Bytes, PeerError
from ...wire.peer_messages import Failed, Keepalive, Layout, PeerMessage, Piece, Replay
from ..failures import Failure
from ..member import log
from ..session import Session
from .call import Call, Setting
from .local_view import LocalView
from .mix import Mix
from .position import Position
from .remarks import Remarks
from .result_log import ResultLog
from .views import Linked, Views


class Ending(enum.Enum):
    ANSWERED = enum.auto()
    ALONE = enum.auto()  # the node is not among the members, and gets its own values back


class Calls:
    """Starts this node's calls, delivers their messages, and ends each with an answer or an error.

    Others may read the public fields, and only these methods change them.
    """

    def __init__(
        self, session: Session, results: ResultLog, position: Position, views: Views
    ) -> None:
        self._session, self._results, self._position, self._views = (
            session,
            results,
            position,
            views,
        )
        self.present: Call | None = None
        self.digest = 0  # of the present call's layout, and of its place in the program
        # How the last call that was begun has ended. A failed one is counted only by `forfeit`.
        self.ending: Ending | ConsensusError | None = None
        self.ended = 0  # how many of this node's own calls are over
        self.members: Sequence[str] = ()  # of the last call that had an answer
        self.rounds = 0
        self._shift = 0  # of the last call that was begun
        self._is_out_of_step = False  # this node's value was meant for another kind of call
        self._began_at = 0.0
        # The state in which the last answer came, if the next call needs no warning or other view.
        # The shortcut may be taken only in this state.
        self.steady: Linked | None = None
        self._remarks = Remarks(session)

    # What the program does.

    def begin(self, call: Call, now: float) -> None:
        self._began_at = now
        self.present, self.ending, self._shift, self._is_out_of_step = call, None, call.shift, False
        self.digest = call.pieces.cuts.digest ^ self._position.salt
        if type(linked := self._views.state) is Linked:
            self._start(call, linked)

    def abandon(self) -> None:
        """Forget the present call, for which the program has stopped waiting."""
        self.present, self.digest = None, 0

    def forfeit(self, failure: Failure) -> None:
        """Count the call that was begun last, or that could not even begin, as failed on all."""
        results, shift, self._shift = self._results, self._shift, 0
        self.abandon()
        if not (self._session.failure or self._position.is_out):
            self.spread(results.count, failure)
            mixed = failure.mixed or results.failures[results.count].mixed
            if mixed and failure.bad_input:
                self._remarks.after_broken_round()
            results.count_failure(mixed=mixed, shift=shift)
            self._views.catch_up()
            self.ended += 1

    def count_steady(
        self, view: LocalView, neighbours: list[int], sent: bytes, stream: Hashable, *, is_mix: bool
    ) -> None:
        """Count a call that has got its answer by the shortcut."""
        results = self._results
        results.keep_mix(map(view.tokens.__getitem__, neighbours), results.count, [sent])
        self._remarks.after_round(stream, view, results.mixes, is_mix=is_mix)
        results.count_mix()
        self.rounds, self.ended = 1, self.ended + 1

    def note_entry(self) -> None:
        """Set `members` on entry, since the program may share out data before its next call."""
        self.members = self._views.held[-1].names

    # Events.

    def settle(self, now: float) -> None:
        """End the present call, if its end is known."""
        call, results = self.present, self._results
        if call is None or self.ending is not None:
            return
        if call.is_complete and type(linked := self._views.state) is Linked:
            if call.is_timed:
                seconds = max(now - max(self._began_at, linked.since), 0.0)
                linked.probes.end_call(call.timing(seconds), now)
            if not (call.is_timed and linked.probes.is_paused):
                self._count(call, linked)
        elif self._position.is_out and self._position.is_alone:
            self.members, self.rounds = (self._session.name or "",), 0
            self._end(Ending.ALONE)
        elif failure := results.failures.get(results.count):
            self.ending = failure.error()
        elif self._is_out_of_step:
            self._excuse(now)

    def hold(self) -> int:
        """At a halt: keep an answer that this node has, since another may have returned it.

        Returns that call's shift, or 0 if there is no such answer.
        """
        if (call := self.present) and call.is_decided:
            call.keep()
            return call.shift
        return 0

    def resume(self, linked: Linked) -> None:
        """In a new epoch, send again what peers may lack, and start the present call over."""
        results, view = self._results, self._views.held[-1]
        counts = (seat.calls for seat in view.message.members if seat.calls is not None)
        oldest, stop = min(counts, default=view.first_call), max(results.count, view.first_call)
        for number, failure in results.take_failures(oldest, stop):
            self.spread(number, failure)
        self._views.replay(linked.peers)
        if self.present:
            self._start(self.present, linked)

    def end_doubt(self, linked: Linked) -> None:
        if self.present and not self.present.has_started:
            self._start(self.present, linked)

    def work(self) -> None:
        assert self.present
        self._attempt(self.present, self.present.work)

    def take(self, message: PeerMessage, raw: Bytes, linked: Linked) -> None:
        """Deliver a peer's message to the present call, or keep it for a later one."""
        if type(message) is Replay:
            sinks = self._views.held[-1].sinks
            linked.peers.send(sinks, structs.replace(message, sender=linked.peers.me))
        if self.present and message.call == self._results.count:
            self._deliver(self.present, message, raw, linked)
        else:
            self._results.add_early(message, raw)

    def take_failure(self, failed: Failed) -> None:
        failure = Failure(failed.text, failed.text, failed.bad_input, failed.mixed)
        results = self._results
        if failed.mixed and failed.call < results.count and failed.call not in results.failures:
            self._remarks.after_broken_round()
        self.spread(failed.call, failure, failed.sender)

    def take_layout(self, theirs: Layout, linked: Linked) -> None:
        names, count = self._views.held[-1].names, self._results.count
        if self.present and theirs.call == count:
            self._differ(self.present, theirs.sender, theirs.text, linked)
        elif theirs.call < count:
            text = (
                f"Node {names[theirs.sender]} called {layout.verb(theirs.text)} where node "
                f"{names[linked.peers.me]} made another call. All nodes must make the same calls "
                "in the same order."
            )
            self.spread(theirs.call, Failure(text, text, True, mixed=True))

    def take_keepalive(self, alive: Keepalive, linked: Linked) -> None:
        call, count, view = self.present, self._results.count, self._views.held[-1]
        self._results.drop_mix(view.tokens[alive.sender], alive.call)
        if linked.peers.shows_loss(alive):
            sender = view.names[alive.sender]
            log.warning("node %s: lost a message from node %s", view.seat.name, sender)
            self._session.tell(m.Trouble())
        elif call and not call.is_replayed and alive.sender in self.awaited(linked):
            # All that the peer has sent has come, so if it is past this call no more will come.
            is_other = alive.call == count and alive.digest not in (0, self.digest)
            if is_other or alive.call > count:
                self._differ(call, alive.sender, None, linked)

    def spread(self, number: int, failure: Failure, source: int | None = None) -> None:
        if not self._results.add_failure(number, failure):
            return
        views = self._views.held
        for view in views:
            view.copies.start_afresh()
        if linked := self._views.linked:
            peers = linked.peers
            failed = Failed("failed", peers.epoch, number, peers.me, failure.told, *failure[2:])
            peers.send([peer for peer in views[-1].near if peer != source], failed)

    def awaited(self, linked: Linked) -> list[int]:
        call = self.present
        return [*call.awaited()] if call and call.has_started else linked.snapshots.awaited()

    def _start(self, call: Call, linked: Linked) -> None:
        results, views = self._results, self._views.held
        if results.count in results.failures or self._position.is_out or self._is_out_of_step:
            return
        if results.is_absent and not views[-1].veterans:  # there is nobody to listen to
            self._is_out_of_step = True
            return
        links = linked.peers, linked.probes
        setting = Setting(results.count, self.digest, views[0], views[-1], *links, results)
        self._attempt(call, call.start, setting)
        for message, raw in results.take_early():
            self._deliver(call, message, raw, linked)

    def _deliver(self, call: Call, message: PeerMessage, raw: Bytes, linked: Linked) -> None:
        if message.call in self._results.failures or self._is_out_of_step or not call.has_started:
            return
        if isinstance(message, Piece) and message.digest != self.digest:
            self._differ(call, message.sender, None, linked)
        else:
            self._attempt(call, call.take, message, raw)

    def _attempt(self, call: Call, action: Callable[..., None], *arguments: object) -> None:
        try:
            action(*arguments)
        except PeerError:
            self._session.drop(1)
        except ConsensusError as error:
            self.spread(
                self._results.count, Failure.of(error, self._session.name, call.takes_round)
            )

    def _differ(self, call: Call, peer: int, theirs: bytes | None, linked: Linked) -> None:
        """Handle a peer that is making another call. `theirs` is its layout, if that has come."""
        peers, count = linked.peers, self._results.count
        ours = self._position.describe(call.pieces.cuts.layout)
        if self._results.is_absent:
            self._is_out_of_step = True  # the others are not to blame
        elif theirs is None:
            peers.send([peer], Layout("layout", peers.epoch, count, peers.me, ours))
        else:
            names = self._views.held[-1].names
            text = layout.difference({names[peers.me]: ours, names[peer]: theirs})
            mixed = call.takes_round or layout.verb(theirs).startswith(("mix", "exchange"))
            self.spread(count, Failure(text, text, True, mixed))

    def _count(self, call: Call, linked: Linked) -> None:
        results, views = self._results, self._views.held
        call.keep()
        call.commit()
        if not call.shift:
            self.members, self.rounds = call.members, call.rounds
            self._remarks.after_call(call.members, views[0], results, linked)
        self._views.follow_leader(views[0])
        if call.takes_round:
            stream = call.pieces.cuts.digest, call.stream
            self._remarks.after_round(stream, views[0], results.mixes, is_mix=type(call) is Mix)
            results.count_mix()
        else:
            results.count_all_reduce(views[-1].message.lineage, call.shift)
        if len(views) > 1 or results.count <= views[0].first_call:
            self._views.catch_up()
        is_whole = len(self.members) == len(views[-1].names) >= max(views[-1].message.promised, 2)
        is_settled = is_whole and not call.shift and results.count > views[-1].first_call
        self.steady = linked if is_settled else None
        self._end(Ending.ANSWERED)

    def _excuse(self, now: float) -> None:
        """Fail the call on this node alone, which has missed calls and is out of step.

        The others are not to blame, so for them the call starts over and waits for our next.
        """
        self._results.forgive_absence()
        self._views.ask_for_another(now)
        finished = self._results.count + self._results.shift
        text = (
            f"Node {self._session.name} was dropped and has joined again, and the others are at a "
            f"different step. They have finished {finished:,} calls. Go on from node.calls, or "
            "write the loop with node.steps, which does that for you."
        )
        self._end(RunError(text))

    def _end(self, ending: Ending | ConsensusError) -> None:
        self.present, self.digest, self._shift = None, 0, 0
        self.ending, self.ended = ending, self.ended + 1
