"""A node helps to measure the links: it times long calls, and fetches and answers probes.

Probes need quiet links, and nodes that are all listening. So the coordinator asks the root for a
*pause*, and the root marks the commit of a long call. Every node then has that call's answer, and
holds it back from its program until the coordinator says to go on, or has long said nothing.
"""

import math
import os
from collections.abc import Iterable
from functools import cache

from ...topology.probing import MAX_PROBE_BYTES
from ...wire import messages as m
from ...wire.codec import PeerError
from ...wire.peer_messages import Filler, Pull
from ..session import Session
from .local_view import LocalView
from .peers import Peers

# A paused node waits this long for the coordinator, beyond the time that the others may need.
_WORD_SECONDS = 3.0


class Probes:
    """Handles this node's timings, pauses and probes during one epoch."""

    def __init__(self, session: Session, peers: Peers, view: LocalView) -> None:
        self._session, self._peers, self._view = session, peers, view
        self._wanted_bytes = math.inf  # at the root: a call of this size is to end in a pause
        self._timed: int | None = None  # the last call that was reported
        self._paused_until: float | None = None
        self._order: tuple[m.Probe, float] | None = None  # with its deadline
        self._number = 0  # of the present fetches, so that a late answer is not taken for theirs
        self._asked_at = 0.0
        self._heads: dict[int, float | None] = {}  # by peer: seconds until its probe began to come
        # By peer, in order of arrival: seconds until its probe began to come, and until it all had.
        self.arrivals: dict[int, tuple[float, float]] = {}

    @property
    def is_paused(self) -> bool:
        return self._paused_until is not None

    def wants_pause(self, call_bytes: int) -> bool:
        """Whether the root is to end this call in a pause. It is true once for each request."""
        if is_wanted := call_bytes >= self._wanted_bytes:
            self._wanted_bytes = math.inf
        return is_wanted

    def end_call(self, timing: m.Timing, now: float) -> None:
        """Report a complete long call once, if it was slow or ends in a pause."""
        if timing.call != self._timed:
            self._timed = timing.call
            if timing.is_paused:
                self._paused_until = now + timing.seconds + _WORD_SECONDS
            least = self._view.message.timed_seconds
            if timing.is_paused or (least is not None and timing.seconds >= least):
                self._session.tell(timing)

    def receive(self, command: m.Pause | m.Probe | m.Resume, now: float) -> None:
        if command.epoch != self._peers.epoch:
            return
        if isinstance(command, m.Pause):
            self._wanted_bytes = command.call_bytes
        elif isinstance(command, m.Resume):
            self._paused_until, self._order, self._wanted_bytes = None, None, math.inf
        elif self.is_paused:
            self._paused_until = now + command.seconds + _WORD_SECONDS
            if command.flows:
                self._order = command, now + command.seconds
                self.fetch(command.flows, now)

    def advance(self, now: float) -> None:
        if self._order and now >= self._order[1]:
            self._report()
        if self._paused_until is not None and now >= self._paused_until:
            self.break_pause()

    def break_pause(self) -> None:
        """End the pause, and tell the coordinator, so that the others need not wait either."""
        self._paused_until = self._order = None
        self._session.tell(m.Resume(epoch=self._peers.epoch))

    def fetch(self, flows: Iterable[tuple[int, int]], now: float) -> None:
        """Ask for all probes at once. Each flow is a peer and the number of bytes it is to send."""
        self._number, self._asked_at, peers = self._number + 1, now, self._peers
        self._heads, self.arrivals = {}, {}
        for peer, size in flows:
            if 0 <= peer < len(self._view.names) and peer != peers.me:
                self._heads[peer] = None
                peers.send_probe(peer, Pull("pull", peers.epoch, self._number, peers.me, size))

    def take(self, message: Pull | Filler, now: float) -> None:
        """Raises PeerError for a probe that is too long."""
        peers, peer, seconds = self._peers, message.sender, now - self._asked_at
        if isinstance(message, Pull):
            if message.size > MAX_PROBE_BYTES:
                raise PeerError("a probe that is too long")
            # An empty message goes ahead, so that the round trip can be told from the transfer.
            noise = _noise()
            for data in (noise[:0], noise[: message.size]):
                peers.send_probe(peer, Filler("filler", peers.epoch, message.call, peers.me, data))
        elif message.call == self._number and peer in self._heads:
            if (head := self._heads[peer]) is None:
                self._heads[peer] = seconds
                return
            self.arrivals[peer] = head, seconds
            if len(self.arrivals) == len(self._heads):
                self._report()

    def _report(self) -> None:
        if self._order:
            (order, _), self._order = self._order, None
            arrivals = tuple((peer, *times) for peer, times in self.arrivals.items())
            self._session.tell(m.Probed(epoch=order.epoch, round=order.round, arrivals=arrivals))


@cache
def _noise() -> memoryview:
    """Random bytes for probes. Zeros would pass quickly through a tunnel that compresses."""
    return memoryview(os.urandom(MAX_PROBE_BYTES))
