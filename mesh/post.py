"""Carries a mesh node's messages, which the code calls words, over its sockets.

A word to a neighbour takes the connection on which that neighbour was last heard. Any other word
takes a dial to its address, and an answer goes back the way that the word came.
"""

import math
import random
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from socket import gethostname
from typing import NamedTuple

from msgspec import structs

from ..errors import InputError
from ..wire import sockets
from ..wire.address import Address
from ..wire.codec import Bytes, PeerError, encode
from ..wire.door import Door
from ..wire.greetings import Greetings
from ..wire.keys import Keys
from ..wire.limits import reserve_descriptors
from ..wire.mesh import MAX_LINKS, MeshBeat, Seek, Word
from ..wire.router import ZmqRouter, is_dialled
from ..wire.routes import HANDSHAKE, Routes
from ..wire.tcp_counters import TcpCounters
from .link import Link

# Connections to nodes that are not neighbours: how many, and for how long.
_MAX_DIALS, _DIAL_SECONDS = 32, 4.0
# A node that has just come up behind a proxy is dialled again well within this time.
_HANDSHAKE_SECONDS = 2.5
# News replace each other, so a message is dropped if this many are already queued before it.
_QUEUED_MESSAGES = 10
_MESSAGES_AT_ONCE = 1000
_LOOK_AROUND_SECONDS = 1.0
_LAST_WORDS_MS = 500


class Incoming(NamedTuple):
    data: Bytes
    answer: Callable[[Word], object]
    is_on_own_dial: bool


@dataclass
class _Dial:
    route: bytes
    opened_at: float
    used_at: float
    unrefused_at: float
    peer: int = 0  # the neighbour that it leads to, or last led to


class Post:
    """Owns a mesh node's port and connections, and dials and hangs up as its links require."""

    def __init__(
        self,
        token: int,
        bind: Address | None,
        advertise: Address | None,
        seeds: Sequence[Address],
        keys: Keys | None,
        *,
        insecure: bool,
    ) -> None:
        self._others_descriptors = reserve_descriptors(2 * (_MAX_DIALS + len(seeds)), "A mesh node")
        self._sockets = sockets.Sockets(keys, insecure=insecure)
        self._door = Door(self._sockets, bind, advertise, seeds)
        self._unknown_seeds = [str(seed) for seed in seeds if not seed.resolve()]
        self._toward = [found for seed in seeds for found in seed.resolve()[:1]]
        try:
            self._door.face(self._toward)
        except InputError:
            self._sockets.close()
            raise
        locate = partial(Address.parse, option="address")  # it dials numeric ones only
        self._router = ZmqRouter(self._sockets, self._door, locate, _QUEUED_MESSAGES)
        self._routes, self._receive = (
            Routes(self._router, 0, token),
            self._router.receiver(False, 0),
        )
        self._dials: dict[Address, _Dial] = {}
        self.expect(len(seeds))
        self._own_addresses: dict[str, str] = {}  # this node's address, as seen from each host
        self._looked_at, self._greetings = -math.inf, Greetings()
        self.address = self._own_address(self._toward)
        self.bytes_sent = self.bytes_received = 0

    def send(self, address: str, peer: int, word: Word, now: float) -> None:
        """Send a word without blocking. If it cannot go, it is lost, and the core mends that."""
        found = self._door.find(address, now)
        if isinstance(word, MeshBeat | Seek) and not word.address:
            word = structs.replace(word, address=self._own_address(found))
        while routes := self._routes.routes.get(peer):
            # A full queue is no reason to leave a route. The bytes that arrive on it would no
            # longer count as life, and a second connection would only share the slow line.
            if self._send(routes[-1], word) is not False:
                return
            self._routes.forget(routes[-1])
        dial = next((one for one in self._dials.values() if one.peer == peer != 0), None)
        if dial is None and found:
            # A seed's name may stand for many nodes, as a Compose service's does.
            target = random.choice(found) if isinstance(word, Seek) and word.callee else found[0]
            dial = self._dials.get(target) or self._dial(target, now)
        if dial:
            dial.used_at = now
            self._send(dial.route, word)

    def expect(self, seeds: int) -> None:
        """Allow enough dials for the node to call this many seeds at once."""
        self._most_dials = _MAX_DIALS + seeds

    def wait(self, seconds: float, alarm: int) -> None:
        """Wait up to `seconds` for a message, or until the descriptor `alarm` can be read."""
        sockets.poll([alarm, self._router.socket], seconds)

    def arrivals(self) -> Iterator[Incoming]:
        routes = self._routes
        for _ in range(_MESSAGES_AT_ONCE):
            if (arrival := self._receive()) is None:
                return
            route, data = arrival
            self.bytes_received += len(data)
            if data[: len(HANDSHAKE)] == HANDSHAKE:
                try:
                    routes.take(route, data)
                    continue
                except PeerError:
                    data = b""
            yield Incoming(data, partial(self._send, route), is_dialled(route))
            routes.prefer(route) if route in routes.peers else routes.ask_who(route)

    def counters(self, peer: int) -> TcpCounters:
        """Count the bytes that have passed to and from `peer` since the last call.

        Only the route in use adds to `waiting`, since bytes on a dead one wait for ever.
        """
        routes = self._routes.routes.get(peer, [])
        return (
            self._router.counters(routes[:-1])
            ._replace(waiting=0)
            .plus(self._router.counters(routes[-1:]))
        )

    def tidy(self, links: Mapping[int, Link], now: float) -> dict[Address, float]:
        """Close what is no longer needed. Returns who turns the handshake down, and since when."""
        self._router.watch.update()
        if now >= self._looked_at + _LOOK_AROUND_SECONDS:
            self._look_around(links, now)
        refusing: dict[Address, float] = {}
        for target, dial in list(self._dials.items()):
            if self._dials.get(target) is not dial:  # it was hung up to make room for another
                continue
            age, peer = now - dial.opened_at, self._routes.peers.get(dial.route, dial.peer)
            has_ended = self._router.has_ended_unshaken(dial.route)
            if not (has_ended and self._greetings.is_greeted_by(target, now)):
                dial.unrefused_at = now
            elif now - dial.unrefused_at > _HANDSHAKE_SECONDS:
                refusing[target] = dial.unrefused_at
            link, dial.peer = links.get(peer), peer if peer in links else 0
            # A connection may be dead without a sign, as after a new address at either end.
            # Dial anew, but keep the other routes, which may only be slow. An answered dial wins.
            if link and link.is_doubtful(now) and age > link.timeout / 2:
                self._hang_up(target)
                if dial := self._dial(target, now):
                    dial.peer = peer
            elif not link and age > _DIAL_SECONDS and now > dial.used_at + 0.05:
                self._hang_up(target)
        return refusing

    def close(self) -> None:
        self._greetings.close()
        self._router.linger(_LAST_WORDS_MS)
        self._sockets.close()

    def _look_around(self, links: Mapping[int, Link], now: float) -> None:
        """Redo what may have gone out of date: routes, seeds' names and this host's own address."""
        self._looked_at, self._own_addresses = now, {}
        self._routes.keep_only(links)
        for seed in list(self._unknown_seeds):
            if found := self._door.find(seed, now):
                self._unknown_seeds.remove(seed)
                self._toward.append(found[0])
        if len(links) > _MAX_DIALS // 4:
            count = 2 * (self._most_dials + MAX_LINKS)
            reserve_descriptors(count, "A mesh node with many links", self._others_descriptors)
        try:
            self._door.face(self._toward)
        except InputError:  # the new address cannot be used yet
            return
        self.address = self._own_address(self._toward)

    def _own_address(self, others: Sequence[Address]) -> str:
        """The address at which a node at the first of `others` can call this one."""
        host = others[0].host if others else ""
        if host not in self._own_addresses:
            is_beside = not others or host.startswith("127.0.1.")
            local = gethostname() if is_beside else others[0].local_host() or gethostname()
            self._own_addresses[host] = self._door.address(local)
        return self._own_addresses[host]

    def _dial(self, target: Address, now: float) -> _Dial | None:
        idle = [known for known, dial in self._dials.items() if not dial.peer]
        if len(idle) >= self._most_dials:
            self._hang_up(idle[0])
        if route := self._routes.dial(str(target)):
            self._dials[target] = _Dial(route, now, now, now)
        return self._dials.get(target)

    def _hang_up(self, target: Address) -> None:
        self._routes.hang_up(self._dials.pop(target).route)

    def _send(self, route: bytes, word: Word) -> bool | None:
        self.bytes_sent += len(data := encode(word))
        return self._router.send(route, data)
