"""A node's connections to the other members of one epoch, and whether they still work.

Both ends count the notes on a link, and a link that is quiet for a beat carries a pulse with the
count. So a lost note shows, and so does a connection that is dead without a sign.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from ...wire.calls import Down, Note, Pulse
from ...wire.codec import Bytes, PeerError, encode
from ..member import Traffic
from ..transport import Transport
from .view import View
from .ways import Way, Ways

# In a second, and for each link. Anything past this is more than pulses.
_BULK_BYTES, _PULSE_BYTES = 500, 100


@dataclass(slots=True)
class Link:
    way: Way
    heard_at: float
    sent: int = 0
    got: int = 0
    # The counts at the last beat.
    sent_before: int = 0
    got_before: int = 0


class Peers:
    def __init__(self, transport: Transport, view: View, traffic: Traffic) -> None:
        self._traffic, self.ways = traffic, Ways(transport, view.lineup, view.me)
        self.epoch, self.me = view.lineup.epoch, view.me
        self._transport, self._addresses = transport, view.lineup.addresses
        self._parents = [branch.parent for branch in view.branches]
        self.links: dict[int, Link] = {}
        self._uncalled = {peer for up, children in view.branches for peer in (up, *children)}
        self._gauged_at, self.busy_until = transport.now(), 0.0
        for peer in view.partners():
            self.ways.call(peer)

    def call_all_branches(self) -> None:
        """Only long values need them."""
        while self._uncalled:
            self.ways.call(self._uncalled.pop())

    def send(self, peers: Iterable[int], note: Note) -> None:
        self.pass_on(peers, encode(note))

    def pass_on(self, peers: Iterable[int], data: Bytes) -> None:
        for peer in peers:
            link = self.links.get(peer) or self._open(peer)
            link.way.send(data)
            link.sent += 1
            self._traffic.bytes_sent += len(data)

    def count(self, note: Note) -> None:
        """A note has come. Raises PeerError unless it is from another member of this epoch."""
        if note.epoch != self.epoch:
            raise PeerError("a note of another epoch")
        sender = note.sender
        if type(note) is Down:
            sender = self._parents[note.tree] if note.tree < len(self._parents) else -1
        (self.links.get(sender) or self._open(sender)).got += 1

    def shows_loss(self, pulse: Pulse) -> bool:
        return self.links[pulse.sender].got <= pulse.sent

    def beat(self, done: int, digest: int, awaited: Iterable[int]) -> None:
        """An awaited peer gets pulses too, and so starts to send its own."""
        for peer in set(awaited) - self.links.keys():
            self._open(peer)
        now = self._transport.now()
        for peer, link in self.links.items():
            if link.sent == link.sent_before and link.way.waiting is None:
                self.send([peer], Pulse("pulse", self.epoch, done, self.me, link.sent, digest))
            if link.got > link.got_before:
                link.heard_at = now
            link.sent_before, link.got_before = link.sent, link.got

    def gauge(self, beat_seconds: float, credit_seconds: float) -> int:
        """The bytes that have arrived. While long notes are moving, no link counts as silent.

        Where connections share a slow line, one may get nothing through for a long time. So that
        holds for `credit_seconds` more.
        """
        flow, now = self.ways.flow(), self._transport.now()
        seconds, self._gauged_at = now - self._gauged_at, now
        pulses = _PULSE_BYTES * (len(self.links) + 1) * (1 + seconds / beat_seconds)
        if max(flow.received, flow.delivered) > _BULK_BYTES * seconds + pulses:
            self.busy_until = now + beat_seconds + credit_seconds
        if now < self.busy_until:
            for link in self.links.values():
                link.heard_at = now
        return flow.received

    def excuse(self) -> None:
        """This node has not been listening, so the others' silence counts from now."""
        self.ways.excuse()
        for link in self.links.values():
            link.heard_at = self._transport.now()

    def silences(self, awaited: Iterable[int]) -> dict[int, float]:
        """Seconds since anything came from each, to within a beat."""
        now, links = self._transport.now(), self.links
        quiet = (peer for peer in awaited if peer in links)
        return {p: now - links[p].heard_at for p in quiet if links[p].got == links[p].got_before}

    def _open(self, peer: int) -> Link:
        if not 0 <= peer < len(self._addresses) or peer == self.me:
            raise PeerError("a note from no member")
        link = self.links[peer] = Link(self.ways.open(peer), self._transport.now())
        return link
