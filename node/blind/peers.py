"""Sends a node's messages to the other members of one epoch, and checks that its links still work.

Both ends count the messages on a link, and a link that is quiet for a beat carries a keepalive with
the count. So a lost message shows, and so does a connection that is dead without a sign.
"""

from collections import deque
from collections.abc import Collection, Container, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from ...wire.codec import Bytes, PeerError, encode
from ...wire.messages import Reach
from ...wire.peer_messages import Down, Keepalive, PeerMessage
from ...wire.tcp_counters import TcpCounters
from ..member import Traffic
from .local_view import LocalView

# Traffic is taken for long messages once it passes the first number of bytes for each second, plus
# the second for each keepalive.
_BULK_BYTES, _KEEPALIVE_BYTES = 500, 100


class Connect(NamedTuple):
    """Tells the driver to drop the last epoch's connections, and make this one's."""

    view: LocalView


class Dial(NamedTuple):
    """Tells the driver to dial these peers early, since one behind NAT cannot be dialled later."""

    peers: Collection[int]


# A plain pair in the outbox tells the driver to send those bytes to those peers.
Outbox = deque[tuple[Iterable[int], Bytes] | Connect | Dial]


class LinkNews(NamedTuple):
    """Holds what the driver has seen of the connections since its last report to the core."""

    counters: TcpCounters
    by_peer: dict[int, TcpCounters]
    reach: Reach
    unconnected: Container[int]  # peers whose messages are still waiting for a connection


@dataclass(slots=True)
class PeerCounts:
    sent: int = 0
    got: int = 0
    # The counts at the last beat.
    sent_before: int = 0
    got_before: int = 0
    heard_at: float | None = None  # None until the first beat


class Peers:
    """Puts one epoch's messages in the outbox, and counts each link's to find loss and silence."""

    def __init__(self, outbox: Outbox, view: LocalView, traffic: Traffic, now: float) -> None:
        self.epoch, self.me, self._outbox, self._traffic = view.epoch, view.me, outbox, traffic
        self.busy_until = 0.0  # until then, long messages are taken to be moving
        self._size, self._parents = len(view.names), [branch.parent for branch in view.branches]
        self._links: dict[int, PeerCounts] = {}
        self._undialled = {
            peer for up, children in view.branches for peer in (up, *children) if peer is not None
        }
        self._gauged_at = now
        outbox += Connect(view), Dial(view.partners())

    def dial_all_branches(self) -> None:
        """Dial this node's parent and children in every tree. Only long values need them all."""
        if self._undialled:
            self._outbox.append(Dial(self._undialled))
            self._undialled = set()

    def send(self, peers: Collection[int], message: PeerMessage) -> None:
        self.pass_on(peers, encode(message))

    def pass_on(self, peers: Collection[int], data: Bytes) -> None:
        self.note_sent(peers, len(data))
        self._outbox.append((peers, data))

    def note_sent(self, peers: Collection[int], size: int) -> None:
        for peer in peers:
            (self._links.get(peer) or self._open(peer)).sent += 1
        self._traffic.add(size * len(peers))

    def send_probe(self, peer: int, message: PeerMessage) -> None:
        """Send a probe. It is no part of a call, so node.bytes_sent leaves it out."""
        (self._links.get(peer) or self._open(peer)).sent += 1
        self._outbox.append(((peer,), encode(message)))

    def send_keepalives(self, peers: Iterable[int], calls: int, digest: int) -> None:
        for peer in peers:
            sent = (self._links.get(peer) or self._open(peer)).sent
            self.send((peer,), Keepalive("keepalive", self.epoch, calls, self.me, sent, digest))

    def count(self, message: PeerMessage) -> None:
        """Count an arrival. Raises PeerError unless it is from another member of this epoch."""
        if message.epoch != self.epoch:
            raise PeerError("a message of another epoch")
        sender = message.sender
        if type(message) is Down:  # which names the root, since it is passed on unchanged
            if message.tree >= len(self._parents) or (up := self._parents[message.tree]) is None:
                raise PeerError("a message from no parent")
            sender = up
        (self._links.get(sender) or self._open(sender)).got += 1

    def shows_loss(self, keepalive: Keepalive) -> bool:
        return self._links[keepalive.sender].got <= keepalive.sent

    def beat(
        self, calls: int, digest: int, awaited: Iterable[int], muted: Container[int], now: float
    ) -> None:
        """Send keepalives on quiet links, and to awaited peers, which then start to send theirs."""
        for peer in set(awaited) - self._links.keys():
            self._open(peer)
        for peer, link in self._links.items():
            if link.sent == link.sent_before and peer not in muted:
                self.send_keepalives((peer,), calls, digest)
            if link.got > link.got_before or link.heard_at is None:
                link.heard_at = now
            link.sent_before, link.got_before = link.sent, link.got

    def gauge(self, moved: TcpCounters, beat: float, credit_seconds: float, now: float) -> None:
        """Note whether long messages are moving, in which case no link counts as silent.

        Where connections share a slow line, one may get nothing through for a long time. So
        silence is excused for `credit_seconds` more.
        """
        seconds, self._gauged_at = now - self._gauged_at, now
        keepalives = _KEEPALIVE_BYTES * (len(self._links) + 1) * (1 + seconds / beat)
        if max(moved.received, moved.delivered) > _BULK_BYTES * seconds + keepalives:
            self.busy_until = now + beat + credit_seconds
        if now < self.busy_until:
            self.excuse(now)

    def excuse(self, now: float) -> None:
        """Count the peers' silence only from now."""
        for link in self._links.values():
            link.heard_at = now

    def silences(self, awaited: Iterable[int], now: float) -> dict[int, float]:
        """The seconds since anything came from each awaited peer, to within a beat."""
        links = ((peer, self._links.get(peer)) for peer in awaited)
        return {
            peer: now - link.heard_at
            for peer, link in links
            if link and link.heard_at is not None and link.got == link.got_before
        }

    def _open(self, peer: int) -> PeerCounts:
        if not 0 <= peer < self._size or peer == self.me:
            raise PeerError("a message from no member")
        link = self._links[peer] = PeerCounts()
        return link
