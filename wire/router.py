"""One ROUTER socket both listens and calls, so a connection serves both ways whoever opened it.

A *route* stands for a connection. A dialled route stays the same when ZeroMQ reconnects it.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterable
from functools import partial
from typing import Protocol

import zmq

from . import sockets
from .address import Address
from .alarm import WAKE, Alarm
from .codec import Bytes
from .descriptors import descriptor_of, suit_two_way_traffic
from .door import Door
from .limits import MAX_FRAME_BYTES
from .tcp_counters import NO_TRAFFIC, TcpCounters, TcpGauge

Arrival = tuple[bytes, Bytes]

# ZeroMQ's own routes, of the connections that it accepts, begin with a zero.
_DIALLED = b"c"
# Dead nodes are called for ever, and ten attempts a second would be most of a quiet node's work.
_RECONNECT_MS = 800
_MAX_GAUGES = 2**15


def is_dialled(route: bytes) -> bool:
    """Whether this side opened the route's connection."""
    return route.startswith(_DIALLED)


class Router(Protocol):
    """Lists what `Routes` needs of a socket, so that tests can use a network made of lists."""

    def dial(self, address: str) -> bytes | None:
        """Dial `address` unless that is done, and return the route, or None for a bad address."""
        ...

    def hang_up(self, route: bytes) -> None: ...

    def send(self, route: bytes, data: Bytes) -> bool | None:
        """Send without blocking. False means that the connection is gone, None a full queue."""
        ...

    def receiver(self, short: bool, seconds: float) -> Callable[[], Arrival | None]:
        """Return a function that gives the next message, or None after `seconds`.

        `short` says that most messages will be short, so that it is quicker to copy them.
        """
        ...

    def counters(self, routes: Iterable[bytes]) -> TcpCounters:
        """Return the traffic on these routes since the last call for each."""
        ...

    def keep_only(self, routes: Collection[bytes]) -> None:
        """Forget what is known of all routes but these."""


class ZmqRouter:
    """Implements `Router` on a real ZeroMQ socket, which serves the door's port and also dials."""

    def __init__(
        self,
        opened: sockets.Sockets,
        door: Door,
        locate: Callable[[str], Address | None],
        most_queued: int = 0,
        *,
        is_two_way: bool = False,
    ) -> None:
        """`is_two_way` says that the connections will be full in both directions at once."""
        self._sockets, self._door, self._locate = opened, door, locate
        self.socket, self.watch = opened.inlet(zmq.ROUTER, most_queued)
        self.socket.set(zmq.LINGER, 0)  # for a call that is hung up
        self.socket.set(zmq.RECONNECT_IVL_MAX, _RECONNECT_MS)
        door.serve(self.socket)
        self.send = partial(sockets.send_to, self.socket)
        self.alarm = Alarm(opened, self.socket)
        self._dials: dict[Address, bytes] = {}
        self._targets: dict[bytes, Address] = {}
        self._gauges: dict[bytes, TcpGauge] = {}  # of the routes that have been heard
        self._numbers, self._is_two_way = itertools.count(), is_two_way

    def dial(self, address: str) -> bytes | None:
        if (target := self._locate(address)) is None:
            return None
        if target not in self._dials:
            route = b"%s%d" % (_DIALLED, next(self._numbers))  # libzmq aborts at a reused route
            self.socket.set(zmq.CONNECT_ROUTING_ID, route)
            if not self._sockets.connect(self.socket, target):
                return None
            self._dials[target], self._targets[route] = route, target
        return self._dials[target]

    def hang_up(self, route: bytes) -> None:
        # libzmq keeps binds and connections in one table, by address. To disconnect from this
        # node's own address, as when it is among its seeds, would close its port too.
        if (target := self._targets.get(route)) and target != self._door.bound:
            del self._targets[route], self._dials[target]
            self._gauges.pop(route, None)
            self.watch.update().forget(target)
            self._sockets.disconnect(self.socket, target)

    def receiver(self, short: bool, seconds: float) -> Callable[[], Arrival | None]:
        socket, gauges, receive = self.socket, self._gauges, self.socket.recv
        socket.set(zmq.RCVTIMEO, math.ceil(seconds * 1000))
        (alarm := self.alarm).seconds = seconds

        def next_arrival() -> Arrival | None:
            alarm.ticks += 1
            try:
                route = receive()
            except zmq.Again:
                return None
            finally:
                alarm.ticks += 1
            if short and route in gauges:
                data = receive()
                return route, data if len(data) < MAX_FRAME_BYTES else sockets.joined(socket, data)
            # An exception from a signal's handler may have come between a message's frames, here
            # or at the sender. What is then left over is no route, and nothing follows it.
            if not socket.get(zmq.RCVMORE):
                return None
            frame = receive(0, False)
            if route == WAKE:
                return None
            if route not in gauges and len(gauges) < _MAX_GAUGES:
                gauges[route] = TcpGauge(descriptor := descriptor_of(frame))
                if self._is_two_way:
                    suit_two_way_traffic(descriptor)
            return route, sockets.joined(socket, frame.buffer) if frame.more else frame.buffer

        return next_arrival

    def counters(self, routes: Iterable[bytes]) -> TcpCounters:
        self.watch.update()  # keeps its queue of events short
        total = NO_TRAFFIC
        for route in routes:
            if (gauge := self._gauges.get(route)) and (flow := gauge.read()):
                total = total.plus(flow)
            else:
                self._gauges.pop(route, None)  # its next message tells its new connection
        return total

    def keep_only(self, routes: Collection[bytes]) -> None:
        for route in [one for one in self._gauges if one not in routes]:
            del self._gauges[route]

    def has_ended_unshaken(self, route: bytes) -> bool:
        """Whether the dial with this route was disconnected without ever having had a handshake."""
        return self.watch.has_ended_unshaken(self._targets[route])

    def linger(self, milliseconds: int) -> None:
        """Make closing the socket wait for unsent messages to the peers that have answered."""
        for route in [one for one in self._targets if one not in self._gauges]:
            self.hang_up(route)
        self.socket.set(zmq.LINGER, milliseconds)
