"""The way to each other member in one epoch: a connection that either has opened, or the tunnel.

Both ends of a link call, and the first of them in the lineup chooses the connection. Notes wait
until some way stands, and then keep to it, so that they stay in order.
"""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from ...wire.codec import Bytes, PeerError
from ...wire.flows import Flow
from ...wire.forwarding import Tunnel
from ...wire.lines import KNOCK, Lines
from ...wire.messages import Lineup, Reach
from ..transport import Receiver, Transport

# A handshake takes so many times longer on a line that long notes have filled.
_BUSY_PATIENCE = 8


@dataclass(slots=True)
class _Call:
    route: bytes | None
    since: float
    knocked_at: float


class Way:
    """`send` is replaced when the way changes."""

    def __init__(self) -> None:
        self.wait()

    def wait(self) -> None:
        self.waiting: list[Bytes] | None = []  # None once it stands
        self.send: Callable[[Bytes], None] = self.waiting.append

    def stand(self, send: Callable[[Bytes], None]) -> None:
        waiting, self.waiting, self.send = self.waiting, None, send
        for data in waiting or ():
            self.send(data)


class Ways:
    def __init__(self, transport: Transport, lineup: Lineup, me: int) -> None:
        self._now, self._board, self._lineup, self._me = (
            transport.now,
            transport.board(),
            lineup,
            me,
        )
        self._lines = Lines(self._board, lineup.epoch, me)
        self._calls: dict[int, _Call] = {}
        self._ways: dict[int, Way] = {}
        self._forwarded: set[int] = set()
        self._dial_seconds = lineup.dial_seconds
        self._hub = self._board.dial(transport.hub()) if lineup.forwards else None
        self._tunnel = None
        if self._hub:
            send = partial(self._board.send, self._hub)
            self._tunnel = Tunnel(send, lineup.epoch, me, len(lineup.names))
        pairs = lineup.doubted.array()
        self._doubted: set[int] = set((pairs[(pairs == me).any(axis=1)].sum(axis=1) - me).tolist())
        for peer in self._doubted:
            self.call(peer)

    def call(self, peer: int) -> None:
        """In good time, since the peer may be unable to."""
        if peer not in self._calls and peer != self._me and 0 <= peer < len(self._lineup.names):
            now, route = self._now(), self._lines.call(self._lineup.addresses[peer])
            self._calls[peer] = _Call(route, now, now)

    def open(self, peer: int) -> Way:
        self.call(peer)
        way = self._ways[peer] = Way()
        self._choose(peer)
        if way.waiting is not None and self._tunnel:
            self._tunnel.nudge(peer)  # it may be late for the call, and yet able to call us
        return way

    def receiver(self, short: bool, seconds: float) -> Receiver:
        receive, known = self._board.receiver(short, seconds), self._lines.peers
        size = len(KNOCK)

        def next_note() -> Bytes | None:
            if (arrival := receive()) is None:
                return None
            route, data = arrival
            return data if route in known and data[:size] != KNOCK else self._take(route, data)

        return next_note

    def tend(self, *, is_busy: bool) -> None:
        now, known = self._now(), self._lines.peers
        self._dial_seconds = self._lineup.dial_seconds * (_BUSY_PATIENCE if is_busy else 1)
        for peer, call in self._calls.items():
            # The knock is lost if the connection breaks just then.
            is_due = now - call.knocked_at > max(1, call.knocked_at - call.since)
            if is_due and call.route and call.route not in known:
                call.knocked_at = now
                self._lines.knock(call.route)
            if peer in self._ways:
                self._choose(peer)

    def excuse(self) -> None:
        """This node has not been listening for answers."""
        for call in self._calls.values():
            call.since = call.knocked_at = self._now()

    def reach(self) -> Reach:
        reached, unreached = list[int](), list[int]()
        for peer, call in self._calls.items():
            if self._lines.peers.get(call.route or b"") == peer:
                reached.append(peer)
            elif self._is_overdue(peer):
                unreached.append(peer)
        return Reach(
            epoch=self._lineup.epoch,
            reached=tuple(reached),
            unreached=tuple(unreached),
            forwarded=tuple(sorted(self._forwarded)),
        )

    def flow(self) -> Flow:
        return self._board.flow([*self._lines.peers, *filter(None, [self._hub])])

    def close(self) -> None:
        self._lines.close()
        if self._hub:
            self._board.hang_up(self._hub)

    def _take(self, route: bytes, data: Bytes) -> Bytes | None:
        peer, note = None, None
        with contextlib.suppress(PeerError):
            if self._tunnel and route == self._hub:
                peer, note = self._tunnel.take(data)
            elif data[: len(KNOCK)] == KNOCK:
                peer = self._lines.take(route, data)
                if peer is not None and peer > self._me and peer not in self._lines.chosen:
                    self._lines.choose(peer)
            else:
                self._lines.ask_who(route)
                return data
        if peer is not None:
            self.call(peer)
            if peer in self._ways:
                self._choose(peer)
        return note

    def _is_overdue(self, peer: int) -> bool:
        return self._now() - self._calls[peer].since > self._dial_seconds

    def _choose(self, peer: int) -> None:
        if (way := self._ways[peer]).waiting is None:
            return
        if routes := self._lines.routes.get(peer):
            if chosen := self._lines.chosen.get(peer):
                way.stand(self._sender(peer, chosen if chosen in routes else routes[-1]))
        elif self._tunnel and (peer in self._doubted or self._is_overdue(peer)):
            self._forwarded.add(peer)
            way.stand(partial(self._tunnel.send, peer))

    def _sender(self, peer: int, route: bytes) -> Callable[[Bytes], None]:
        send_on = self._board.send

        def send(data: Bytes) -> None:
            if not send_on(route, data):  # if earlier notes were lost too, the next pulse shows it
                self._lines.forget(route)
                (way := self._ways[peer]).wait()
                way.send(data)
                self._choose(peer)

        return send
