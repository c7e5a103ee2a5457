"""How a node gets from one epoch to the next.

When the members change, the coordinator halts all nodes, learns how far each has come, and sends a
lineup that holds from the first call whose answer none has. Nodes that are behind are then sent
again what they lack.
"""

from dataclasses import dataclass

from msgspec import structs

from ...errors.wording import listed
from ...wire import messages as m
from ...wire.calls import Replay, decode_note
from ..member import Traffic, log
from ..session import Session
from .gifts import Gifts
from .ledger import Ledger
from .peers import Peers
from .view import View


@dataclass(frozen=True, slots=True)
class Unlinked:
    """It has had no lineup yet, or was halted or set aside since its last."""

    since: float


@dataclass(slots=True)
class Linked:
    since: float
    peers: Peers
    gifts: Gifts
    loop: int  # the latest whose steps may be begun
    gate: int  # the step of that loop at whose top all wait, or −1

    def admits(self, loop: int, step: int) -> bool:
        return loop == self.loop and not 0 <= self.gate <= step

    def open(self, loop: int) -> None:
        self.loop, self.gate = loop, -1


class Epochs:
    def __init__(self, session: Session, ledger: Ledger, traffic: Traffic) -> None:
        self._session, self._ledger, self._traffic = session, ledger, traffic
        self._transport = session.transport
        self.state: Unlinked | Linked = Unlinked(self._transport.now())
        self.views: list[View] = []  # the latest last, after those that hold for calls before it
        self._peers: Peers | None = None  # whose connections stay open until the next lineup

    @property
    def last_epoch(self) -> int:
        return self.views[-1].lineup.epoch if self.views else 0

    def halt(self) -> None:
        if type(self.state) is Linked:
            self.state = Unlinked(self._transport.now())

    def ask_for_another(self) -> None:
        self.halt()
        self._session.tell(m.Trouble())

    def set_aside(self, aside: m.Aside) -> None:
        self.halt()
        self._ledger.watch(aside.round) if aside.loop else self._ledger.begin_at(aside.round)
        if aside.loop or self._ledger.place.loop:
            self._ledger.place.drop_out(aside.loop)

    def open(self, message: m.Open) -> None:
        if type(state := self.state) is Linked and state.peers.epoch == message.epoch:
            state.open(message.loop)
            lineup = self.views[-1].lineup  # all of which have the state now
            self._session.remember(members=lineup.names, veterans=lineup.tokens)

    def install(self, lineup: m.Lineup) -> Linked:
        """Raises PeerError for a lineup that makes no sense."""
        view, ledger = View(lineup, self._session.token), self._ledger
        name = view.names[view.me]
        log.info("node %s: epoch %d, of %s", name, lineup.epoch, listed(view.names))
        if lineup.givers[view.me] >= 0:
            ledger.place.drop_out(lineup.loop)
        if lineup.done[view.me] < 0:
            ledger.enter(lineup)
            self.views = []
        ledger.begin_at(lineup.done[view.me])
        # An answer from the time that it was away is not the cluster's.
        kept = ledger.memory.average
        if kept and (kept.call >= view.first or lineup.sources[view.me] >= 0):
            ledger.memory.average = None
        self.views = [*(old for old in self.views if old.first < view.first), view]
        for old in self.views[:-1]:
            old.outlive(view)
        self.catch_up()
        # Its name is now known to the others, so it has to keep it.
        self._session.remember(
            epoch=lineup.epoch,
            members=tuple(name for name, giver in zip(view.names, lineup.givers) if giver < 0),
            veterans=tuple(view.veterans),
            lineage=lineup.lineage,
            flexible=False,
            done=0,
        )
        if self._peers:
            self._peers.ways.close()
        self._transport.forget_neighbours()
        ledger.inbox.clear()
        peers = self._peers = Peers(self._transport, view, self._traffic)
        gifts = Gifts(peers, lineup, ledger.place)
        self.state = Linked(self._transport.now(), peers, gifts, lineup.loop, lineup.gate)
        return self.state

    def catch_up(self) -> None:
        """Move on to the epoch that holds for the next call."""
        views, done = self.views, self._ledger.done
        while len(views) > 1 and views[1].first <= done:
            del views[0]
        if views and views[0].first == done:
            self._ledger.reach(views[0].lineup)

    def replay(self, peers: Peers) -> None:
        """Send those that are behind what this node holds of their calls."""
        view, memory = self.views[-1], self._ledger.memory
        lineup = view.lineup
        if view.sinks and (kept := memory.average) and kept.call == lineup.replayed:
            for piece, data in kept.pieces.items():
                head = peers.epoch, kept.call, view.me, kept.digest, piece
                members = () if piece else tuple(kept.members)
                peers.send(view.sinks, Replay("replay", *head, data, members))
        for token, (number, parts) in list(memory.mixed.items()):
            peer = view.veterans.get(token)
            if peer is None or lineup.done[peer] > number:
                del memory.mixed[token]
                continue
            for part in map(decode_note, parts):
                peers.send([peer], structs.replace(part, epoch=peers.epoch, sender=view.me))
