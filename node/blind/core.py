"""The core makes a blind node's decisions, as a plain object: events go in, messages come out.

It touches no socket, clock, thread or lock. Its driver feeds it `receive`, `receive_peer`,
`hear_links` and `advance`, lets it `work`, and empties its `outbox` and that of its session. The
program's side is `begin`, `calls`, `stepping` and `leave`.

Its state has three parts: its bond with the coordinator (`session.bond`), its links to the members
(`views.state`), and its place in the program's loop (`position.stage`).
"""

from ...errors import RunError
from ...wire import messages as m
from ...wire import peer_messages as p
from ...wire.codec import Bytes, PeerError
from ..failures import Failure
from ..member import Traffic
from ..session import Session
from .call import Call
from .calls import Calls
from .heartbeat import Heartbeats
from .peers import LinkNews, Outbox
from .position import Position
from .result_log import ResultLog
from .stepping import Stepping
from .streams import Streams
from .views import Doubting, Linked, Views

# How often a node that is busy with calls looks for word from the coordinator.
ADVANCE_SECONDS = 0.05
# After a long pause of its own, a node listens this long for word that it was dropped.
_DOUBT_BEATS, _MAX_DOUBT_SECONDS = 2, 1.0


class BlindCore:
    """Holds the parts of a blind node's state, and passes each event to the part it concerns."""

    def __init__(self, session: Session, traffic: Traffic, now: float) -> None:
        """The coordinator must already have welcomed the session."""
        assert session.welcome
        self._session = session
        self._timeout, self._beat = session.welcome.timeout_seconds, session.welcome.beat_seconds
        self.outbox = Outbox()
        self.results, self.position, self.streams = ResultLog(), Position(), Streams()
        self.views = Views(session, self.results, self.position, self.outbox, traffic, now)
        self.calls = Calls(session, self.results, self.position, self.views)
        self.stepping = Stepping(self.position, self.views, self.calls, traffic)
        self._heartbeats = Heartbeats(session, self.results, self.position, self.views, self.calls)
        self.timekeeper = self._heartbeats.timekeeper
        self.wake_at = self._advanced_at = now
        self._paused_seconds = session.paused_seconds  # as of the last `_notice_pause`

    @property
    def finished(self) -> int:
        """How many calls the cluster has finished, as the program counts them."""
        return self.results.count + self.results.shift

    @property
    def is_linked(self) -> bool:
        """Whether the core may be given the peers' messages. Until then they wait in the socket."""
        return type(self.views.state) is Linked

    @property
    def has_work(self) -> bool:
        call = self.calls.present
        return call is not None and call.has_work and self.calls.ending is None and self.is_linked

    @property
    def is_paused(self) -> bool:
        """Whether the node is holding a call's answer back while the links are probed."""
        return type(linked := self.views.state) is Linked and linked.probes.is_paused

    def is_busy(self, now: float) -> bool:
        """Whether long messages are moving."""
        return (linked := self.views.linked) is not None and now < linked.peers.busy_until

    # Events.

    def receive(self, command: m.Message, now: float) -> None:
        """Take a command from the coordinator. Call `advance` once all have been received."""
        self._notice_pause(now)
        views = self.views
        if isinstance(command, m.Halt):
            shift = self.calls.hold()
            views.halt(now)
            self._session.tell(views.standing(command, shift))
        elif isinstance(command, m.View):
            self._install(command, now)
        elif isinstance(command, m.Open):
            views.open(command)
        elif isinstance(command, m.Aside):
            views.set_aside(command, now)
            self.speak(now)
        elif isinstance(command, m.Ask):
            self.speak(now)
        elif isinstance(command, m.Pause | m.Probe | m.Resume) and (linked := views.linked):
            linked.probes.receive(command, now)

    def receive_peer(self, data: Bytes, now: float) -> None:
        linked, calls = self.views.state, self.calls
        assert type(linked) is Linked
        try:
            message = p.decode_peer_message(data)
            linked.peers.count(message)
            if isinstance(message, p.Piece | p.Ack):
                calls.take(message, data, linked)
            elif isinstance(message, p.Keepalive):
                calls.take_keepalive(message, linked)
            elif isinstance(message, p.Failed):
                calls.take_failure(message)
            elif isinstance(message, p.Layout):
                calls.take_layout(message, linked)
            elif isinstance(message, p.Pull | p.Filler):
                linked.probes.take(message, now)
            else:
                linked.snapshots.take(message)
        except PeerError:
            self._session.drop(1)
        if now < self.wake_at:  # otherwise it may have been dropped, and first has to find out
            calls.settle(now)

    def hear_links(self, news: LinkNews, now: float) -> None:
        if linked := self.views.linked:
            self._heartbeats.hear(news, linked, now)

    def work(self, now: float) -> None:
        """Do one piece of the present call's work. Call this only while `has_work` is true."""
        self.calls.work()
        if now < self.wake_at:
            self.calls.settle(now)

    def advance(self, now: float) -> None:
        """Call when all that the coordinator has sent has been received, and from `wake_at` on."""
        self._notice_pause(now)
        views, calls, heartbeats = self.views, self.calls, self._heartbeats
        if type(views.state) is Doubting and now >= views.state.until:
            calls.end_doubt(views.end_doubt())
        if type(linked := views.state) is Linked:
            is_hopeless = calls.present is not None and calls.present.is_hopeless
            if is_hopeless and heartbeats.stuck_seconds(now) > 2 * self._beat:
                # By now the node that gave it up would have said why.
                text = f"Another node has given up call {self.finished + 1:,}, or made it as mix."
                calls.spread(self.results.count, Failure(text, text, bad_input=False))
            heartbeats.beat(linked, now)
            linked.probes.advance(now)
        calls.settle(now)
        heartbeats.report(self.stepping.effort(now), now)
        self.wake_at = now + ADVANCE_SECONDS

    # What the program does.

    def begin(self, call: Call, now: float) -> None:
        """Begin a call, which is over when `calls.ending` is set."""
        self._heartbeats.begin_wait(now)
        self.calls.begin(call, now)
        self.calls.settle(now)

    def begin_wait(self, now: float) -> None:
        """Begin a wait outside any call, and tell the coordinator at once."""
        self._heartbeats.begin_wait(now)
        self.speak(now)

    def end_wait(self) -> None:
        self._heartbeats.end_wait()

    def break_pause(self, now: float) -> None:
        """End the pause for probes, so that a program whose timeout has come gets its answer."""
        assert self.views.linked
        self.views.linked.probes.break_pause()
        self.calls.settle(now)

    def recover(self) -> None:
        """Ask for a new epoch, since an exception from outside may have made us lose a message."""
        self.calls.abandon()
        self._session.tell(m.Trouble())

    def speak(self, now: float) -> None:
        self._session.tell(self._heartbeats.report(self.stepping.effort(now), now))

    def leave(self, reason: str, now: float) -> None:
        """Begin to leave. The node has left when the session's bond is no longer LEAVING."""
        self.calls.abandon()
        progress, effort = self.results.progress(self.position), self.stepping.effort(now)
        leave = m.Leave(calls=self.results.count, reason=reason, progress=progress, effort=effort)
        self._session.withdraw(leave)

    def _notice_pause(self, now: float) -> None:
        """Allow for time in which the process was suspended, or its program kept Python's lock."""
        left_out = self._session.paused_seconds - self._paused_seconds
        if left_out > 0:
            self._paused_seconds = self._session.paused_seconds
            self.timekeeper.note_pause(left_out)
        paused, self._advanced_at = now - self._advanced_at + left_out, now
        if paused > self._beat and (linked := self.views.linked):
            linked.peers.excuse(now)
        if paused > self._timeout / 2:
            self.views.doubt(now + min(_DOUBT_BEATS * self._beat, _MAX_DOUBT_SECONDS))
        if self._session.count is not None:
            self.views.learn_count(self._session.count)

    def _install(self, view: m.View, now: float) -> None:
        try:
            linked = self.views.install(view, now)
        except PeerError as error:
            self._session.fail(RunError(f"The coordinator sent {error}. Is it the same release?"))
            return
        if self.views.held[-1].seat.calls is None:
            self.streams.forget_losses()
        self.calls.resume(linked)
