"""One ROUTER that both listens and calls, so that a connection serves both ways whoever opened it.

A *route* stands for a connection. That of a call stays the same when ZeroMQ reconnects it.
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
from .door import Door
from .flows import STILL, Flow, Gauge
from .limits import MAX_FRAME_BYTES

Arrival = tuple[bytes, Bytes]

# ZeroMQ's own routes, of the connections that it accepts, begin with a zero.
_CALL = b"c"
# The dead are called for ever, and ten attempts a second would be most of a quiet node's work.
_RECONNECT_MS = 800
_MAX_GAUGES = 2**15


def is_call(route: bytes) -> bool:
    """Whether this side has opened it."""
    return route.startswith(_CALL)


class Board(Protocol):
    """What `Lines` needs, so that tests can run it on a network made of lists."""

    def dial(self, address: str) -> bytes | None:
        """The route of the one call to that address, or None if the address is false."""
        ...

    def hang_up(self, route: bytes) -> None: ...

    def send(self, route: bytes, data: Bytes) -> bool | None:
        """It never blocks. False if the connection is gone, None if its queue is full."""
        ...

    def receiver(self, short: bool, seconds: float) -> Callable[[], Arrival | None]:
        """Gives the next message, or None after `seconds`. `short` is what to expect."""
        ...

    def flow(self, routes: Iterable[bytes]) -> Flow:
        """What has passed on them since it was last asked."""
        ...

    def keep_only(self, routes: Collection[bytes]) -> None:
        """Forget what it knows of all others."""


class Switchboard:
    def __init__(
        self,
        opened: sockets.Sockets,
        door: Door,
        locate: Callable[[str], Address | None],
        most_queued: int = 0,
    ) -> None:
        self._sockets, self._locate = opened, locate
        self.socket, self.watch = opened.inlet(zmq.ROUTER, most_queued)
        self.socket.set(zmq.LINGER, 0)  # for a call that is hung up
        self.socket.set(zmq.RECONNECT_IVL_MAX, _RECONNECT_MS)
        door.serve(self.socket)
        self.send = partial(sockets.send_to, self.socket)
        self.alarm = Alarm(opened, self.socket)
        self._calls: dict[Address, bytes] = {}
        self._callees: dict[bytes, Address] = {}
        self._gauges: dict[bytes, Gauge] = {}  # of the routes that have been heard
        self._numbers = itertools.count()

    def dial(self, address: str) -> bytes | None:
        if (target := self._locate(address)) is None:
            return None
        if target not in self._calls:
            route = b"%s%d" % (_CALL, next(self._numbers))  # libzmq aborts at one used twice
            self.socket.set(zmq.CONNECT_ROUTING_ID, route)
            if not self._sockets.connect(self.socket, target):
                return None
            self._calls[target], self._callees[route] = route, target
        return self._calls[target]

    def hang_up(self, route: bytes) -> None:
        if target := self._callees.pop(route, None):
            del self._calls[target]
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
            frame = receive(0, False)
            if route == WAKE:
                return None
            if route not in gauges and len(gauges) < _MAX_GAUGES:
                gauges[route] = Gauge(frame)
            return route, sockets.joined(socket, frame.buffer) if frame.more else frame.buffer

        return next_arrival

    def flow(self, routes: Iterable[bytes]) -> Flow:
        self.watch.update()  # keeps its queue of events short
        total = STILL
        for route in routes:
            if (gauge := self._gauges.get(route)) and (flow := gauge.read()):
                total = total.plus(flow)
            else:
                self._gauges.pop(route, None)  # its next message tells its new connection
        return total

    def keep_only(self, routes: Collection[bytes]) -> None:
        for route in [one for one in self._gauges if one not in routes]:
            del self._gauges[route]

    def is_turned_away(self, route: bytes) -> bool:
        """Whether that call has been ended, and has never had a handshake."""
        return self.watch.is_turned_away(self._callees[route])

    def linger(self, milliseconds: int) -> None:
        """Have the socket's closing wait for its last messages, to those that have answered."""
        for route in [one for one in self._callees if one not in self._gauges]:
            self.hang_up(route)
        self.socket.set(zmq.LINGER, milliseconds)
