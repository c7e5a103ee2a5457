"""A mesh node's sockets. It calls each neighbour on a connection of its own, and an answer to a
call comes back on the connection that carried the call.
"""

import math
import random
import threading
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from socket import gethostname
from typing import Any

import zmq
from msgspec import structs

from ..errors import InputError
from ..wire import sockets
from ..wire.address import Address
from ..wire.codec import Bytes, encode
from ..wire.keys import Keys
from ..wire.limits import reserve_descriptors
from ..wire.mesh import MAX_LINKS, Beat, Seek, Word

# Connections to nodes that are not neighbours: how many, and for how long.
_MAX_CALLS, _CALL_SECONDS = 32, 4.0
# Failed handshakes may be those of a proxy whose node is still starting.
_HANDSHAKE_SECONDS = 3.0
# News replace each other, so a message that finds this many before it is better dropped.
_QUEUED_MESSAGES = 8
_MESSAGES_AT_ONCE = 200
_NAME_SECONDS = 1.0
# The dead are called for ever, and ten attempts a second would be most of a quiet node's work.
_RECONNECT_MS = 800

Answer = Callable[[Word], None]


@dataclass
class _Outlet:
    socket: sockets.Socket
    watch: sockets.Watch | None
    own_address: str  # as seen from there
    opened_at: float
    used_at: float
    unrefused_at: float
    is_linked: bool = False


class _Names:
    """Looks host names up on other threads, since a slow answer must not silence the node."""

    def __init__(self) -> None:
        self._found: dict[str, list[Address]] = {}
        self._asked_at: dict[str, float] = {}

    def addresses(self, text: str, now: float) -> list[Address]:
        """Those last found, all of one family."""
        if now >= self._asked_at.get(text, -math.inf) + _NAME_SECONDS:
            if len(self._asked_at) > 4 * MAX_LINKS:
                self._asked_at, self._found = {}, {}
            self._asked_at[text] = math.inf
            try:
                address = Address.parse(text, "address")
            except InputError:
                return []
            if address.is_numeric:
                self._found[text] = address.resolve()
            else:
                threading.Thread(
                    target=self._look_up, args=(text, address, now), daemon=True
                ).start()
        return self._found.get(text, [])

    def _look_up(self, text: str, address: Address, now: float) -> None:
        if found := address.resolve():
            self._found[text] = [one for one in found if one.is_v6 == found[0].is_v6]
        self._asked_at[text] = now


class Post:
    def __init__(
        self,
        bind: Address | None,
        advertise: Address | None,
        seeds: Sequence[Address],
        keys: Keys | None,
        *,
        insecure: bool,
    ) -> None:
        reserve_descriptors(4 * (_MAX_CALLS + len(seeds)), "A mesh node")
        self._sockets, self._advertise = sockets.Sockets(keys, insecure=insecure), advertise
        self._scope = next((one.scope for one in (bind, *seeds) if one and one.scope), "")
        try:
            place = self._place(bind, seeds)
            self._inlet, self._watch, self._bound = self._sockets.listen(zmq.ROUTER, place)
        except InputError:
            self._sockets.close()
            raise
        self._outlets: dict[Address, _Outlet] = {}
        self._most_calls = _MAX_CALLS + len(seeds)  # all seeds may be called at once
        self._names = _Names()
        self._ready: list[Any] = []
        self.address = self._own_address(seeds[0].resolve()[:1] if seeds else [])
        self.is_new = True  # so it watches for handshakes that fail
        self.bytes_sent = self.bytes_received = 0

    def _place(self, bind: Address | None, seeds: Sequence[Address]) -> Address:
        others = [self._advertise] if self._advertise else seeds
        found = [address for other in others for address in other.resolve()[:1]]
        anywhere = "::" if any(one.is_v6 for one in (*found, bind) if one) else "0.0.0.0"
        if bind:
            return Address(anywhere, bind.port) if bind.is_wildcard else bind
        port = self._advertise.port if self._advertise else 0
        is_unclear = len(found) < len(others) or any(other.is_own_name() for other in others)
        local = found[0].local_host() if found else "127.0.0.1"
        if (is_unclear and self._sockets.is_open) or not local:
            return Address(anywhere, port)
        # Behind a forwarded port, only the wildcard is sure to be the right interface.
        is_forwarded = self._advertise and found and not found[0].is_loopback
        return Address(anywhere if is_forwarded else local, port)

    def _own_address(self, others: Sequence[Address]) -> str:
        """For a node at the first of these addresses."""
        host, port = self._bound.host, self._bound.port
        if self._advertise:
            host, port = self._advertise.host, self._advertise.port or port
        elif self._bound.is_wildcard:
            is_beside = not others or others[0].host.startswith("127.0.1.")
            host = gethostname() if is_beside else others[0].local_host() or gethostname()
        return str(Address(host, port).with_scope(""))

    def send(self, address: str, word: Word, now: float) -> None:
        """It never blocks. Whatever cannot be sent is as good as lost, which the core mends."""
        if not (found := self._names.addresses(address, now)):
            return
        # A seed's name may stand for many nodes, as a Compose service's does.
        numeric = random.choice(found) if isinstance(word, Seek) and word.callee else found[0]
        if (outlet := self._outlets.get(numeric) or self._open(numeric, now)) is None:
            return
        if isinstance(word, Beat | Seek) and not word.address:
            word = structs.replace(word, address=outlet.own_address)
        outlet.used_at = now
        self._count_and(partial(sockets.send, outlet.socket), word)

    def wait(self, seconds: float, alarm: int) -> None:
        """Until a message has come, or the descriptor `alarm` can be read."""
        polled = [alarm, self._inlet, *(outlet.socket for outlet in self._outlets.values())]
        ready = zmq.zmq_poll([(one, zmq.POLLIN) for one in polled], math.ceil(seconds * 1000))
        self._ready = [one for one, _ in ready if one != alarm]

    def arrivals(self) -> Iterator[tuple[Bytes, Answer | None]]:
        """What `wait` has found, each with the way to answer it. An answer gets none."""
        for socket in self._ready:
            for _ in range(_MESSAGES_AT_ONCE):
                if socket is self._inlet:
                    route, data = sockets.receive_from(socket) or (b"", None)
                    answer = partial(self._count_and, partial(sockets.send_to, socket, route))
                else:
                    data, answer = sockets.receive(socket, wait=False), None
                if data is None:
                    break
                self.bytes_received += len(data)
                yield data, answer

    def tidy(self, linked: Collection[str], now: float) -> dict[Address, float]:
        """Close what is no longer needed. Returns who turns the handshake down, and since when."""
        self._watch.update()  # keeps its queue of events short
        kept = {found for text in linked for found in self._names.addresses(text, now)[:1]}
        refusing: dict[Address, float] = {}
        for address, outlet in list(self._outlets.items()):
            age, watch = now - outlet.opened_at, outlet.watch and outlet.watch.update()
            if not (watch and watch.ended and not watch.handshakes):
                outlet.unrefused_at = now
            elif age > _HANDSHAKE_SECONDS:
                refusing[address] = outlet.unrefused_at
            outlet.is_linked = address in kept
            # A connection may be dead without a sign, so a later call gets a new one.
            if not outlet.is_linked and age > _CALL_SECONDS and now > outlet.used_at + 0.05:
                self._sockets.discard(outlet.socket, self._outlets.pop(address).watch)
        return refusing

    def close(self) -> None:
        for outlet in self._outlets.values():
            if not outlet.is_linked:
                self._sockets.discard(outlet.socket, outlet.watch)
        self._sockets.close()

    def _open(self, address: Address, now: float) -> _Outlet | None:
        calls = [known for known, outlet in self._outlets.items() if not outlet.is_linked]
        if len(calls) >= self._most_calls:
            oldest = self._outlets.pop(calls[0])
            self._sockets.discard(oldest.socket, oldest.watch)
        target = address.with_scope(address.scope or self._scope)
        socket = self._sockets.caller(zmq.DEALER, target, most_queued=_QUEUED_MESSAGES)
        socket.set(zmq.RECONNECT_IVL_MAX, _RECONNECT_MS)
        watch = self._sockets.watch(socket) if self.is_new else None
        try:
            socket.connect(f"tcp://{target}")
        except zmq.ZMQError:
            self._sockets.discard(socket, watch)
            return None
        self._outlets[address] = _Outlet(socket, watch, self._own_address([target]), now, now, now)
        return self._outlets[address]

    def _count_and(self, send: Callable[[bytes], object], word: Word) -> None:
        send(data := encode(word))
        self.bytes_sent += len(data)
