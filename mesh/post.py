"""A mesh node's sockets. A word to a neighbour takes the connection on which that was last heard.

Any other word takes a call to its address, and an answer goes back the way that the word came.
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
from ..wire.flows import Flow
from ..wire.keys import Keys
from ..wire.limits import reserve_descriptors
from ..wire.lines import KNOCK, Lines
from ..wire.mesh import MAX_LINKS, Beat, Seek, Word
from ..wire.switchboard import Switchboard, is_call
from .link import Link

# Connections to nodes that are not neighbours: how many, and for how long.
_MAX_CALLS, _CALL_SECONDS = 32, 4.0
# Failed handshakes may be those of a proxy whose node is still starting.
_HANDSHAKE_SECONDS = 3.0
# News replace each other, so a message that finds this many before it is better dropped.
_QUEUED_MESSAGES = 10
_MESSAGES_AT_ONCE = 1000
_LOOK_AROUND_SECONDS = 1.0
_LAST_WORDS_MS = 500


class Arrival(NamedTuple):
    data: Bytes
    answer: Callable[[Word], object]
    is_on_own_call: bool


@dataclass
class _Call:
    route: bytes
    opened_at: float
    used_at: float
    unrefused_at: float
    peer: int = 0  # the neighbour that it leads to, or last led to


class Post:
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
        reserve_descriptors(2 * (_MAX_CALLS + len(seeds)), "A mesh node")
        self._sockets = sockets.Sockets(keys, insecure=insecure)
        self._door = Door(self._sockets, bind, advertise, seeds)
        self._toward = [found for seed in seeds for found in seed.resolve()[:1]]
        try:
            self._door.face(self._toward)
        except InputError:
            self._sockets.close()
            raise
        locate = partial(Address.parse, option="address")  # it dials numeric ones only
        self._board = Switchboard(self._sockets, self._door, locate, _QUEUED_MESSAGES)
        self._lines, self._receive = Lines(self._board, 0, token), self._board.receiver(False, 0)
        self._calls: dict[Address, _Call] = {}
        self._most_calls = _MAX_CALLS + len(seeds)  # all seeds may be called at once
        self._own_addresses: dict[str, str] = {}  # as seen from each host
        self._looked_at = -math.inf
        self.address = self._own_address(self._toward)
        self.bytes_sent = self.bytes_received = 0

    def send(self, address: str, peer: int, word: Word, now: float) -> None:
        """It never blocks. Whatever cannot be sent is as good as lost, which the core mends."""
        found = self._door.find(address, now)
        if isinstance(word, Beat | Seek) and not word.address:
            word = structs.replace(word, address=self._own_address(found))
        while routes := self._lines.routes.get(peer):
            # A full queue is no reason to leave a route. The bytes that arrive on it would no
            # longer count as life, and a second connection would only share the slow line.
            if self._send(routes[-1], word) is not False:
                return
            self._lines.forget(routes[-1])
        call = next((one for one in self._calls.values() if one.peer == peer != 0), None)
        if call is None and found:
            # A seed's name may stand for many nodes, as a Compose service's does.
            target = random.choice(found) if isinstance(word, Seek) and word.callee else found[0]
            call = self._calls.get(target) or self._call(target, now)
        if call:
            call.used_at = now
            self._send(call.route, word)

    def wait(self, seconds: float, alarm: int) -> None:
        """Until a message has come, or the descriptor `alarm` can be read."""
        sockets.poll([alarm, self._board.socket], seconds)

    def arrivals(self) -> Iterator[Arrival]:
        lines = self._lines
        for _ in range(_MESSAGES_AT_ONCE):
            if (arrival := self._receive()) is None:
                return
            route, data = arrival
            self.bytes_received += len(data)
            if data[: len(KNOCK)] == KNOCK:
                try:
                    lines.take(route, data)
                    continue
                except PeerError:
                    data = b""
            yield Arrival(data, partial(self._send, route), is_call(route))
            lines.prefer(route) if route in lines.peers else lines.ask_who(route)

    def flow(self, peer: int) -> Flow:
        """Only the route in use counts as waiting. What waits on a dead one stays for ever."""
        routes = self._lines.routes.get(peer, [])
        return self._board.flow(routes[:-1])._replace(waiting=0).plus(self._board.flow(routes[-1:]))

    def tidy(self, links: Mapping[int, Link], now: float) -> dict[Address, float]:
        """Close what is no longer needed. Returns who turns the handshake down, and since when."""
        self._board.watch.update()
        if now >= self._looked_at + _LOOK_AROUND_SECONDS:
            self._look_around(links, now)
        refusing: dict[Address, float] = {}
        for target, call in list(self._calls.items()):
            if self._calls.get(target) is not call:  # it has made room for another
                continue
            age, peer = now - call.opened_at, self._lines.peers.get(call.route, call.peer)
            if not self._board.is_turned_away(call.route):
                call.unrefused_at = now
            elif age > _HANDSHAKE_SECONDS:
                refusing[target] = call.unrefused_at
            link, call.peer = links.get(peer), peer if peer in links else 0
            # A connection may be dead without a sign, as after a new address at either end.
            # The others stay known, in case they are only slow. A new call that is answered wins.
            if link and link.is_doubtful(now) and age > link.timeout / 2:
                self._hang_up(target)
                if call := self._call(target, now):
                    call.peer = peer
            elif not link and age > _CALL_SECONDS and now > call.used_at + 0.05:
                self._hang_up(target)
        return refusing

    def close(self) -> None:
        self._board.linger(_LAST_WORDS_MS)
        self._sockets.close()

    def _look_around(self, links: Mapping[int, Link], now: float) -> None:
        """The host may have a new address."""
        self._looked_at, self._own_addresses = now, {}
        self._lines.keep_only(links)
        if len(links) > _MAX_CALLS // 4:
            reserve_descriptors(2 * (self._most_calls + MAX_LINKS), "A mesh node with many links")
        try:
            self._door.face(self._toward)
        except InputError:  # the new address cannot be used yet
            return
        self.address = self._own_address(self._toward)

    def _own_address(self, others: Sequence[Address]) -> str:
        """For a node at the first of these addresses."""
        host = others[0].host if others else ""
        if host not in self._own_addresses:
            is_beside = not others or host.startswith("127.0.1.")
            local = gethostname() if is_beside else others[0].local_host() or gethostname()
            self._own_addresses[host] = self._door.address(local)
        return self._own_addresses[host]

    def _call(self, target: Address, now: float) -> _Call | None:
        idle = [known for known, call in self._calls.items() if not call.peer]
        if len(idle) >= self._most_calls:
            self._hang_up(idle[0])
        if route := self._lines.call(str(target)):
            self._calls[target] = _Call(route, now, now, now)
        return self._calls.get(target)

    def _hang_up(self, target: Address) -> None:
        self._lines.hang_up(self._calls.pop(target).route)

    def _send(self, route: bytes, word: Word) -> bool | None:
        self.bytes_sent += len(data := encode(word))
        return self._board.send(route, data)
