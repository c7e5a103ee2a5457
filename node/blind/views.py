"""Takes a node from one view of the members to the next.

When the members change, the coordinator halts all nodes, learns how far each has come, and sends a
view that holds from the first call whose answer none has. Nodes that are behind are then sent again
what they lack.
"""

from dataclasses import dataclass, replace

from msgspec import structs

from ...errors.wording import listed
from ...wire import messages as m
from ...wire.peer_messages import Replay, decode_peer_message
from ..member import Traffic, log
from ..session import Session
from .local_view import LocalView
from .peers import Outbox, Peers
from .position import Position
from .probes import Probes
from .result_log import ResultLog
from .snapshots import Snapshots


@dataclass(frozen=True, slots=True)
class Joining:
    """The node has not yet been told how many calls the cluster has finished."""

    since: float


@dataclass(frozen=True, slots=True)
class Halted:
    """The node has had no view yet, or has since been halted or set aside. It finishes no call."""

    since: float


@dataclass(frozen=True, slots=True)
class Linked:
    """The node is a member of the latest view, and talks to the others."""

    since: float
    peers: Peers
    probes: Probes
    snapshots: Snapshots
    loop: int  # the latest loop whose steps may be begun
    barrier: int | None  # the step of that loop at whose top all wait

    def admits(self, loop: int, step: int) -> bool:
        return loop == self.loop and (self.barrier is None or step < self.barrier)


@dataclass(frozen=True, slots=True)
class Doubting:
    """The node was linked, and then paused for so long that it may have been dropped. It does
    nothing but listen to the coordinator for a moment.
    """

    since: float
    linked: Linked
    until: float


class Views:
    """Keeps the views that still hold for this node, and the state of its links to the members.

    Others may read the public fields, and only these methods change them.
    """

    def __init__(
        self,
        session: Session,
        results: ResultLog,
        position: Position,
        outbox: Outbox,
        traffic: Traffic,
        now: float,
    ) -> None:
        self._session, self._results, self._position = session, results, position
        self._outbox, self._traffic = outbox, traffic
        self.state: Joining | Halted | Linked | Doubting = Joining(now)
        # The latest view is last. Those before it still hold for calls before its first.
        self.held: list[LocalView] = []
        self.is_leader = False

    @property
    def linked(self) -> Linked | None:
        """The node's links, even while it doubts them."""
        state = self.state.linked if isinstance(self.state, Doubting) else self.state
        return state if isinstance(state, Linked) else None

    def standing(self, halt: m.Halt, shift: int) -> m.Standing:
        """The answer to a halt. `shift` is that of a call that is decided but not yet counted."""
        last_epoch = self.held[-1].epoch if self.held else None
        progress = self._results.progress(self._position, shift)
        standing = self._results.standing(halt.number, last_epoch, progress)
        return structs.replace(standing, calls=None) if type(self.state) is Joining else standing

    def learn_count(self, calls: int) -> None:
        if isinstance(self.state, Joining):
            self._results.begin_at(calls)
            self.state = Halted(self.state.since)

    def halt(self, now: float) -> None:
        self.is_leader &= not isinstance(self.state, Doubting)  # another may have taken over
        if self.linked:
            self.state = Halted(now)

    def ask_for_another(self, now: float) -> None:
        self.halt(now)
        self._session.tell(m.Trouble())

    def doubt(self, until: float) -> None:
        if linked := self.linked:
            self.state = Doubting(linked.since, linked, until)

    def end_doubt(self) -> Linked:
        assert isinstance(self.state, Doubting)
        self.state = self.state.linked
        return self.state

    def set_aside(self, aside: m.Aside, now: float) -> None:
        self.halt(now)
        self.learn_count(aside.calls)
        self.is_leader = False
        if aside.loop:
            self._results.watch(aside.calls)
        if aside.loop or self._position.loop:
            self._position.drop_out(aside.loop)

    def open(self, message: m.Open) -> None:
        if (linked := self.linked) and linked.peers.epoch == message.epoch:
            opened, state = replace(linked, loop=message.loop, barrier=None), self.state
            self.state = replace(state, linked=opened) if isinstance(state, Doubting) else opened
            self._session.remember(self.held[-1].past(all_have_state=True))

    def install(self, message: m.View, now: float) -> Linked:
        """Raises PeerError for a view that makes no sense."""
        view, results = LocalView(message, self._session.token), self._results
        log.info("node %s: epoch %d, of %s", view.seat.name, view.epoch, listed(view.names))
        if view.seat.donors:
            self._position.drop_out(message.loop)
        if view.seat.calls is None:
            has_missed = type(self.state) is not Joining and results.count != view.first_call
            results.enter(message, is_absent=has_missed and not self._position.is_out)
            self.held = []
        else:
            self.learn_count(view.seat.calls)
        # A result from the time that this node was away is not the cluster's.
        if results.kept and (results.kept.call >= view.first_call or view.seat.source is not None):
            results.drop_result()
        if not (self.held and results.count):
            self.follow_leader(view)
        self.held = [*(old for old in self.held if old.first_call < view.first_call), view]
        for old in self.held[:-1]:
            old.outlive(view)
        self.catch_up()
        self._session.remember(view.past(all_have_state=False))
        results.forget_early()
        peers = Peers(self._outbox, view, self._traffic, now)
        probes = Probes(self._session, peers, view)
        snapshots = Snapshots(peers, probes, view, now)
        self.state = Linked(now, peers, probes, snapshots, message.loop, message.barrier)
        return self.state

    def follow_leader(self, view: LocalView) -> None:
        """Adopt the view's leader. All members do so at one place in their programs, and agree."""
        self.is_leader = view.is_leader

    def catch_up(self) -> None:
        """Move on to the view that holds for the next call."""
        views, count = self.held, self._results.count
        while len(views) > 1 and views[1].first_call <= count:
            del views[0]
        if views and views[0].first_call == count:
            self._results.reach(views[0].message)

    def replay(self, peers: Peers) -> None:
        """Send the peers that are behind what this node has kept of the calls that they are in."""
        view, results = self.held[-1], self._results
        if view.sinks and (kept := results.kept) and kept.call == view.message.replayed:
            for piece, data in kept.pieces.items():
                head = peers.epoch, kept.call, view.me, kept.digest, piece
                members = () if piece else tuple(kept.members)
                peers.send(view.sinks, Replay("replay", *head, kept.parts, data, members))
        for token in list(results.mixed):
            peer = view.veterans.get(token)
            results.drop_mix(token, None if peer is None else view.message.members[peer].calls)
            if peer is not None and token in results.mixed:
                for part in map(decode_peer_message, results.mixed[token][1]):
                    peers.send([peer], structs.replace(part, epoch=peers.epoch, sender=view.me))
