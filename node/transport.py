"""A node's whole contact with the outside: its sockets and its clock.

The rest of the node uses only `Transport`, so tests can run it on a network made of lists.
"""

import itertools
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Protocol

import zmq

from ..wire import sockets
from ..wire.address import Address
from ..wire.alarm import WAKE, Alarm
from ..wire.codec import Bytes
from ..wire.door import Door
from ..wire.greetings import Greetings
from ..wire.keys import Keys
from ..wire.limits import reserve_descriptors
from ..wire.router import Router, ZmqRouter
from .interrupts import Interrupts

Sender = Callable[[Bytes], None]
Receiver = Callable[[], Bytes | None]

_HANGUP_MS, _BRIEF_SECONDS = 50, 0.05


class Transport(Protocol):
    """What a node needs of the network and the clock."""

    interrupts: Interrupts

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

    def hub(self) -> str:
        """The coordinator's address."""
        ...

    def router(self) -> Router:
        """A blind node's connections to its neighbours."""
        ...

    def open_inlet(self) -> None:
        """Listen for a paced node's neighbours. It uses `sender` and `receiver`, not `router`."""

    def sender(self, address: str) -> Sender: ...

    def receiver(self, short: bool, seconds: float) -> Receiver:
        """A function that gives a neighbour's next message, or None after `seconds`.

        `short` says that the messages are expected to be short.
        """
        ...

    def wait(self, seconds: float, *, neighbours: bool) -> bool:
        """Wait for the coordinator and, with `neighbours`, for them. True if a neighbour sent."""
        ...

    def forget_neighbours(self) -> None: ...

    def linger(self) -> None:
        """When closing, wait a little for what has not yet gone to the neighbours."""

    def is_broken(self) -> bool:
        """Whether the connection to the coordinator has worked, and then ended."""
        ...

    def is_turned_away(self) -> bool:
        """Whether ZeroMQ listens at the coordinator's port, and ends our handshakes."""
        ...

    def dropped_connections(self) -> int: ...


class ZmqTransport:
    """The real `Transport`, on ZeroMQ sockets and the monotonic clock."""

    def __init__(
        self,
        coordinator: Address,
        bind: Address | None,
        advertise: Address | None,
        keys: Keys | None,
        *,
        insecure: bool,
    ) -> None:
        # Neighbours may call before this node has called any.
        self._others_descriptors = reserve_descriptors(0, "A node")
        self._coordinator, self._sockets = coordinator, sockets.Sockets(keys, insecure=insecure)
        self._door = Door(self._sockets, bind, advertise, [coordinator])
        self._attempts = itertools.count()
        self._target: Address | None = None
        self._control: tuple[sockets.Socket, sockets.Watch] | None = None
        self._inlet: tuple[sockets.Socket, sockets.Watch] | None = None
        self._router: ZmqRouter | None = None
        self._alarm: Alarm | None = None
        self._outlets: dict[str, sockets.Socket] = {}
        self._callees: set[Address] = set()
        self._has_ended_unshaken = False  # a connection to the coordinator ended in its handshake
        self._greetings, self.interrupts = Greetings(), Interrupts()

    now = staticmethod(time.monotonic)

    def dial(self) -> None:
        worked = False
        if self._control:
            self._note_handshakes()
            worked = self._control[1].handshakes > 0
            self._sockets.discard(*self._control, linger_ms=_HANGUP_MS * worked)
            self._control = None
        # ZeroMQ would try only a name's first address; we take them in turn.
        found = self._coordinator.resolve()
        if not (worked and self._target in found):
            self._target = found[next(self._attempts) % len(found)] if found else None
        if self._target:
            dealer = self._sockets.caller(zmq.DEALER)
            self._control = dealer, self._sockets.watch(dealer)
            self._sockets.connect(dealer, self._target)

    def address(self) -> str | None:
        if self._target is None:
            self.dial()
        if not (self._target and (local := self._target.local_host())):
            return None
        self._door.face([self._target])
        # If the coordinator's name leads to loopback, this node is on its host. The wildcard
        # address tells the others so.
        is_beside = self._door.is_unsure and self._target.is_loopback
        return self._door.address(("::" if ":" in local else "0.0.0.0") if is_beside else local)

    def hub(self) -> str:
        return str(self._target)

    def tell(self, data: bytes) -> None:
        if self._control:
            sockets.send(self._control[0], data)

    def hear(self, wait: bool) -> Bytes | None:
        if self._control is None or (wait and not sockets.poll(self._control[:1], _BRIEF_SECONDS)):
            return None
        return sockets.receive(self._control[0], wait=False)

    def router(self) -> Router:
        if self._router is None:
            self._router = ZmqRouter(self._sockets, self._door, self._locate, is_two_way=True)
            self._inlet, self._alarm = (self._router.socket, self._router.watch), self._router.alarm
        return self._router

    def open_inlet(self) -> None:
        self._inlet = self._sockets.inlet(zmq.PULL)
        self._door.serve(self._inlet[0])
        self._alarm = Alarm(self._sockets, self._inlet[0])

    def check_alarm(self) -> None:
        """Wake an overdue receive. This is the one method that another thread may call freely."""
        if self._alarm:
            self._alarm.check(self.now())

    def sender(self, address: str) -> Sender:
        if address not in self._outlets:
            if (target := self._locate(address)) is None:
                return _discard  # the coordinator will name the neighbour that hears nothing
            self._outlets[address] = self._sockets.caller(zmq.PUSH)
            self._sockets.connect(self._outlets[address], target)
        return partial(sockets.send, self._outlets[address])

    def receiver(self, short: bool, seconds: float) -> Receiver:
        assert self._inlet and self._alarm
        inlet, alarm, receive = self._inlet[0], self._alarm, sockets.receive
        # Waiting on one socket is much cheaper than polling two, so a node does that first.
        inlet.set(zmq.RCVTIMEO, math.ceil(seconds * 1000))
        alarm.seconds = seconds

        def next_message() -> Bytes | None:
            alarm.ticks += 1
            try:
                data = receive(inlet, True, short)
            finally:
                alarm.ticks += 1
            return None if data == WAKE else data

        return next_message

    def wait(self, seconds: float, *, neighbours: bool) -> bool:
        inlet = self._inlet if neighbours else None
        if not (polled := [entry[0] for entry in (self._control, inlet) if entry]):
            time.sleep(seconds)
            return False
        ready = self.interrupts.during(sockets.poll, polled, seconds)
        return bool(ready and inlet and ready[-1] is inlet[0])

    def forget_neighbours(self) -> None:
        self._callees.clear()
        while self._outlets:
            self._sockets.discard(self._outlets.popitem()[1])

    def linger(self) -> None:
        if self._router:
            self._router.linger(sockets.LAST_WORDS_MS)

    def _locate(self, address: str) -> Address | None:
        if not (found := self._door.find(address)):
            return None
        target = found[0]
        if self._target and target.is_wildcard:  # it is on the coordinator's host
            target = Address(self._target.host, target.port)
        self._callees.add(target)
        # A neighbour takes three descriptors: a socket, its connection, and the connection to us.
        if (count := len(self._callees)) % 8 == 1:
            purpose = f"A node with {count} neighbours or more"
            reserve_descriptors(3 * (count + 7), purpose, self._others_descriptors)
        return target

    def is_broken(self) -> bool:
        watch = self._control and self._control[1].update()
        return bool(watch and watch.handshakes and watch.ended)

    def is_turned_away(self) -> bool:
        self._note_handshakes()
        target = self._target if self._has_ended_unshaken else None
        return target is not None and self._greetings.is_greeted_by(target, self.now())

    def _note_handshakes(self) -> None:
        if self._control:
            watch = self._control[1].update()
            has_ended = self._has_ended_unshaken or watch.ended > 0
            self._has_ended_unshaken = has_ended and not watch.handshakes

    def dropped_connections(self) -> int:
        return self._inlet[1].update().ended if self._inlet else 0

    def close(self) -> None:
        self._greetings.close()
        self._door.close()
        self._sockets.close()


def _discard(data: Bytes) -> None:
    pass
