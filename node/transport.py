"""A node's whole contact with the outside: its sockets and its clock.

The rest of the node uses only `Transport`, so tests can run it on a network made of lists.
"""

import contextlib
import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import zmq

from ..errors import InputError
from ..wire import sockets
from ..wire.address import Address
from ..wire.codec import Bytes
from ..wire.keys import Keys
from ..wire.limits import reserve_descriptors

Sender = Callable[[Bytes], None]
Receiver = Callable[[], Bytes | None]

_HANGUP_MS = 50


class Transport(Protocol):
    def now(self) -> float: ...

    def dial(self) -> None:
        """Replace the connection to the coordinator. What it cannot send at once is dropped."""

    def address(self) -> str | None:
        """Where neighbours can reach this node; None while no route leads to the coordinator."""
        ...

    def tell(self, data: bytes) -> None: ...

    def hear(self, wait: bool) -> Bytes | None:
        """The coordinator's next message, waiting briefly if asked to."""
        ...

    def sender(self, address: str) -> Sender: ...

    def receiver(self, short: bool, seconds: float) -> Receiver:
        """Gives a neighbour's next message, or None after `seconds`. `short` is what to expect."""
        ...

    def wait(self, seconds: float, *, neighbours: bool) -> bool:
        """Until a message comes from the coordinator or, if asked for, a neighbour (then True)."""
        ...

    def forget_neighbours(self) -> None: ...

    def linger(self) -> None:
        """When closing, wait a little for what has not yet gone to the neighbours."""

    def is_broken(self) -> bool:
        """Whether the connection to the coordinator has worked, and then ended."""
        ...

    def is_turned_away(self) -> bool:
        """Whether the coordinator's port has ended connections, and never completed a handshake."""
        ...

    def dropped_connections(self) -> int: ...


class ZmqTransport:
    def __init__(
        self,
        coordinator: Address,
        bind: Address | None,
        advertise: Address | None,
        keys: Keys | None,
        *,
        insecure: bool,
    ) -> None:
        self._coordinator, self._bind, self._advertise = coordinator, bind, advertise
        reserve_descriptors(0, "A node")  # neighbours may call before this node has called any
        self._sockets = sockets.Sockets(keys, insecure=insecure)
        self._attempts = itertools.count()
        self._target: Address | None = None
        self._control: tuple[sockets.Socket, sockets.Watch] | None = None
        self._inlet: tuple[sockets.Socket, sockets.Watch, Address] | None = None
        self._outlets: dict[str, sockets.Socket] = {}
        self._turned_away = False

    now = staticmethod(time.monotonic)

    def dial(self) -> None:
        worked = False
        if self._control:
            self.is_turned_away()
            worked = self._control[1].handshakes > 0
            self._sockets.discard(*self._control, linger_ms=_HANGUP_MS * worked)
            self._control = None
        # ZeroMQ would try only a name's first address; we take them in turn.
        found = self._coordinator.resolve()
        if not (worked and self._target in found):
            self._target = found[next(self._attempts) % len(found)] if found else None
        if self._target:
            dealer = self._sockets.caller(zmq.DEALER, self._target)
            self._control = dealer, self._sockets.watch(dealer)
            dealer.connect(f"tcp://{self._target}")

    def address(self) -> str | None:
        if self._target is None:
            self.dial()
        local = self._target and self._target.local_host()
        if not local:
            return None
        bind, advertise = self._bind, self._advertise
        outside = advertise and next(iter(advertise.resolve()), None)
        # Here the coordinator's name leads to loopback, which says nothing to other hosts.
        beside = self._sockets.is_open and self._coordinator.is_own_name()
        if bind is None and advertise and outside and outside.is_loopback:
            bind = advertise
        elif (bind is None and (advertise or beside)) or (bind and bind.is_wildcard):
            # Behind a forwarded port, only the wildcard is sure to be the right interface.
            is_v6 = ":" in local or any(one and one.is_v6 for one in (bind, outside))
            port = bind.port if bind else advertise.port if advertise else 0
            bind = Address("::" if is_v6 else "0.0.0.0", port)  # :: takes IPv4 too
        if self._inlet and bind is None and self._inlet[2].host != local:
            # This host has a new address. The round loop may still hold the old socket.
            self._inlet = None
        if self._inlet is None:
            self._inlet = self._sockets.listen(zmq.PULL, bind or Address(local, 0))
        bound = self._inlet[2]
        host = local if bound.is_wildcard and not beside else bound.host
        told = Address(advertise.host, advertise.port or bound.port) if advertise else None
        return str((told or Address(host, bound.port)).with_scope(""))

    def tell(self, data: bytes) -> None:
        if self._control:
            sockets.send(self._control[0], data)

    def hear(self, wait: bool) -> Bytes | None:
        return sockets.receive(self._control[0], wait) if self._control else None

    def sender(self, address: str) -> Sender:
        if address not in self._outlets:
            # A socket, its connection, and the neighbour's connection to us.
            if (count := len(self._outlets) + 1) % 8 == 1:
                reserve_descriptors(3 * (count + 7), f"A node with {count} neighbours or more")
            try:
                numeric = Address.parse(address, "address")
                numeric = numeric if numeric.is_numeric else numeric.resolve()[0]
            except (InputError, IndexError):
                return _discard  # the coordinator will name the neighbour that hears nothing
            if self._target and numeric.is_wildcard:  # it is on the coordinator's host
                numeric = Address(self._target.host, numeric.port)
            elif way := self._bind if self._bind and self._bind.scope else self._target:
                numeric = numeric.with_scope(way.scope)
            self._outlets[address] = self._sockets.caller(zmq.PUSH, numeric)
            with contextlib.suppress(zmq.ZMQError):  # a false address is one that cannot be reached
                self._outlets[address].connect(f"tcp://{numeric}")
        return partial(sockets.send, self._outlets[address])

    def receiver(self, short: bool, seconds: float) -> Receiver:
        assert self._inlet
        self._inlet[0].set(zmq.RCVTIMEO, math.ceil(seconds * 1000))
        return partial(sockets.receive, self._inlet[0], True, short)

    def wait(self, seconds: float, *, neighbours: bool) -> bool:
        inlet = self._inlet if neighbours else None
        polled = [(entry[0], sockets.POLLIN) for entry in (self._control, inlet) if entry]
        if not polled:
            time.sleep(seconds)
            return False
        ready = zmq.zmq_poll(polled, math.ceil(seconds * 1000))
        return bool(inlet and ready and ready[-1][0] is inlet[0])

    def forget_neighbours(self) -> None:
        while self._outlets:
            self._sockets.discard(self._outlets.popitem()[1])

    def linger(self) -> None:
        for outlet in self._outlets.values():
            self._sockets.linger(outlet)

    def is_broken(self) -> bool:
        watch = self._control and self._control[1].update()
        return bool(watch and watch.handshakes and watch.ended)

    def is_turned_away(self) -> bool:
        if self._control:
            watch = self._control[1].update()
            self._turned_away = not watch.handshakes and (self._turned_away or watch.ended > 0)
        return self._turned_away

    def dropped_connections(self) -> int:
        return self._inlet[1].update().ended if self._inlet else 0

    def close(self) -> None:
        self._sockets.close()


def _discard(data: Bytes) -> None:
    pass
