"""A node has a channel to each peer: a connection that either has opened, or the tunnel.

Both ends of a link dial, and the first of them in the view chooses the connection. Messages wait
until some channel stands, and then keep to it, so that they stay in order.
"""

import contextlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial

from ...wire.codec import Bytes, PeerError
from ...wire.forwarding import Tunnel
from ...wire.messages import Reach, View
from ...wire.routes import HANDSHAKE, Routes
from ...wire.tcp_counters import NO_TRAFFIC, TcpCounters
from ..transport import Receiver, Transport

# A handshake takes this many times longer on a line that long messages have filled.
_BUSY_PATIENCE = 8


@dataclass(slots=True)
class _Attempt:
    """A dial to one peer."""

    route: bytes | None
    since: float
    greeted_at: float  # when it last sent a handshake


class Channels:
    """Dials the peers of one epoch, and sends and receives their messages.

    Messages to a peer that no dial reaches take the tunnel through the coordinator, if there is
    one.
    """

    def __init__(self, transport: Transport, now: Callable[[], float], view: View, me: int) -> None:
        self._now, self._router, self._view, self._me = now, transport.router(), view, me
        self._routes = Routes(self._router, view.epoch, me)
        self._dials: dict[int, _Attempt] = {}
        # By peer: the route of a channel that stands, and what waits for one that does not.
        self._standing: dict[int, bytes] = {}
        self._waiting: dict[int, list[Bytes]] = {}
        self._forwarded: set[int] = set()
        self._dial_seconds = view.dial_seconds
        self._hub = self._router.dial(transport.hub()) if view.forwards else None
        self._tunnel = None
        if self._hub:
            send = partial(self._router.send, self._hub)
            self._tunnel = Tunnel(send, view.epoch, me, len(view.members))
        pairs = view.doubted.array()
        self._doubted: set[int] = set((pairs[(pairs == me).any(axis=1)].sum(axis=1) - me).tolist())
        for peer in self._doubted:
            self.dial(peer)

    def dial(self, peer: int) -> None:
        if peer not in self._dials and peer != self._me and 0 <= peer < len(self._view.members):
            now, route = self._now(), self._routes.dial(self._view.members[peer].address)
            self._dials[peer] = _Attempt(route, now, now)

    def send(self, peers: Iterable[int], data: Bytes) -> None:
        for peer in peers:
            route = self._standing.get(peer)
            if route is None and self._tunnel and peer in self._forwarded:
                self._tunnel.send(peer, data)
            elif route is None:
                self._hold(peer, data)
            elif not self._router.send(route, data):
                # If earlier messages were lost too, the next keepalive shows it.
                self._routes.forget(self._standing.pop(peer))
                self._hold(peer, data)

    def receiver(self, short: bool, seconds: float) -> Receiver:
        receive, known = self._router.receiver(short, seconds), self._routes.peers
        size = len(HANDSHAKE)

        def next_message() -> Bytes | None:
            if (arrival := receive()) is None:
                return None
            route, data = arrival
            return data if route in known and data[:size] != HANDSHAKE else self._take(route, data)

        return next_message

    def tend(self, *, is_busy: bool) -> None:
        now, known = self._now(), self._routes.peers
        self._dial_seconds = self._view.dial_seconds * (_BUSY_PATIENCE if is_busy else 1)
        for peer, dial in self._dials.items():
            # A handshake is lost if the connection breaks just then.
            is_due = now - dial.greeted_at > max(1, dial.greeted_at - dial.since)
            if is_due and dial.route and dial.route not in known:
                dial.greeted_at = now
                self._routes.handshake(dial.route)
            self._choose(peer)

    def excuse(self) -> None:
        """Restart each dial's clock, since this node has not been listening for answers."""
        for dial in self._dials.values():
            dial.since = dial.greeted_at = self._now()

    def reach(self) -> Reach:
        reached, unreached = list[int](), list[int]()
        for peer, dial in self._dials.items():
            if self._routes.peers.get(dial.route or b"") == peer:
                reached.append(peer)
            elif self._is_overdue(peer):
                unreached.append(peer)
        return Reach(
            epoch=self._view.epoch,
            reached=tuple(reached),
            unreached=tuple(unreached),
            forwarded=tuple(sorted(self._forwarded)),
        )

    def unconnected(self) -> frozenset[int]:
        return frozenset(self._waiting)

    def counters(self) -> tuple[TcpCounters, dict[int, TcpCounters]]:
        """The traffic since the last reading, over all connections and for each peer."""
        by_peer: dict[int, TcpCounters] = {}
        total = self._router.counters(filter(None, [self._hub]))
        for route, peer in self._routes.peers.items():
            moved = self._router.counters([route])
            by_peer[peer], total = by_peer.get(peer, NO_TRAFFIC).plus(moved), total.plus(moved)
        return total, by_peer

    def close(self) -> None:
        self._routes.close()
        if self._hub:
            self._router.hang_up(self._hub)

    def _hold(self, peer: int, data: Bytes) -> None:
        is_first = peer not in self._waiting
        self._waiting.setdefault(peer, []).append(data)
        if is_first:
            self.dial(peer)
            self._choose(peer)
            if peer in self._waiting and self._tunnel:
                self._tunnel.nudge(peer)  # the peer may be late for the call, yet able to dial us

    def _take(self, route: bytes, data: Bytes) -> Bytes | None:
        peer, message = None, None
        with contextlib.suppress(PeerError):
            if self._tunnel and route == self._hub:
                peer, message = self._tunnel.take(data)
            elif data[: len(HANDSHAKE)] == HANDSHAKE:
                peer = self._routes.take(route, data)
                if peer is not None and peer > self._me and peer not in self._routes.chosen:
                    self._routes.choose(peer)
            else:
                self._routes.ask_who(route)
                return data
        if peer is not None:
            self.dial(peer)
            self._choose(peer)
        return message

    def _is_overdue(self, peer: int) -> bool:
        return self._now() - self._dials[peer].since > self._dial_seconds

    def _choose(self, peer: int) -> None:
        """Choose a peer's channel if messages wait for it and one is ready, and send them."""
        if peer not in self._waiting:
            return
        if routes := self._routes.routes.get(peer):
            if (chosen := self._routes.chosen.get(peer)) is None:
                return
            self._standing[peer] = chosen if chosen in routes else routes[-1]
        elif self._tunnel and (peer in self._doubted or self._is_overdue(peer)):
            self._forwarded.add(peer)
        else:
            return
        for data in self._waiting.pop(peer):
            self.send((peer,), data)
