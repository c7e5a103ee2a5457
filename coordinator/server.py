"""Runs the thin socket loop around a coordinator's decisions."""

import math
import os
import secrets
import threading
from collections import deque
from collections.abc import Iterator
from types import TracebackType
from typing import Protocol, Self

import zmq

from ..errors import InputError
from ..wire import sockets
from ..wire.address import Address
from ..wire.clock import RunningClock, gap_for
from ..wire.codec import Bytes, PeerError, encode
from ..wire.forwarding import Forwarder
from ..wire.keeper import Keeper
from ..wire.keys import read_keys
from ..wire.limits import reserve_descriptors
from ..wire.messages import Beat, Message, Query, decode
from .membership import Membership

_LOOK_AROUND_SECONDS = 0.05
# After a connection ends, the loop looks around sooner, but not so often that it only sends beats.
_HASTY_SECONDS, _BEAT_COST_SECONDS = 0.002, 1e-4
_MAX_ASKERS = 256
_BEAT = encode(Beat())


class CoordinatorCore(Protocol):
    """The decisions that a `Server` serves: a plain object without sockets or a clock."""

    membership: Membership

    @property
    def closed(self) -> bool: ...

    @property
    def wake_at(self) -> float: ...

    def receive(self, route: bytes, message: Message, now: float) -> None: ...

    def advance(self, now: float) -> None: ...

    def status(self) -> Message:
        """The answer to a Query. Asking changes nothing."""
        ...


def first_epoch() -> int:
    """Pick a random epoch, so that no message of another run or coordinator fits.

    Every number in this range takes five bytes on the wire.
    """
    return 2**30 + secrets.randbelow(2**30)


class Server:
    """Carries messages between the sockets and a coordinator's core, and sends heartbeats.

    It listens from the moment it is made, so a port in use is known before any node starts.
    """

    def __init__(
        self,
        core: CoordinatorCore,
        bind: Address,
        secret_file: str | os.PathLike[str] | None,
        *,
        insecure: bool = False,
        forwards: bool = False,
    ) -> None:
        self._forwarder = Forwarder() if forwards else None
        self._core, self._membership = core, core.membership
        self.now = RunningClock(gap_for(core.membership.beat_seconds)).now
        self._places = core.membership.roster.places
        reserve_descriptors(
            self._places * (1 + forwards), f"A coordinator of {self._places:,} nodes"
        )
        self.keys = read_keys(secret_file)
        self._sockets = sockets.Sockets(self.keys, insecure=insecure)
        try:
            self._router, self._watch, self.address = self._sockets.listen(zmq.ROUTER, bind)
        except InputError:
            self._sockets.close()
            raise
        self._bounced: deque[bytes] = deque()
        # The connections of `status` and of dashboards: those that stand, and how many have ended.
        self._askers, self._ended_askers = set[bytes](), 0
        self._ended = 0  # how many connections of any kind have ended
        self._beat_at = self._look_at = 0.0
        self._ended_at = -math.inf  # when a connection last ended
        half_beat = core.membership.beat_seconds / 2
        self._keeper = Keeper(threading.RLock(), self._beat, lambda: half_beat)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        self._keeper.stop()
        self._sockets.close()

    def turns(self) -> Iterator[bool]:
        """Serve until the core closes. The caller acts between turns.

        Now and then a turn gives True, which is the time for the caller's slower duties.
        """
        self._keeper.start()
        try:
            while not self._core.closed:
                self._receive()
                now = self.now()
                if look_around := now >= self._look_at:
                    self._find_ended(now)
                yield look_around
                self._flush()
            self.tell_askers()
        finally:
            self._keeper.stop()  # after an exception, heartbeats would keep the nodes waiting

    def tell_askers(self) -> None:
        """Send the final status to all who have asked, so that a dashboard shows the end."""
        self._answer(*self._askers)

    def _receive(self) -> None:
        """Take in all that has arrived, and only then let the core judge who is silent."""
        core, lock = self._core, self._keeper.lock
        with lock:
            self._beat()
            wait = min(core.wake_at, self._look_at) - self.now()
            ready = sockets.poll([self._router, self._watch.events], wait)
        if ready and ready[-1] is not self._router:
            self._count_connections()
        looked_at = self.now()
        # A flood must not keep the loop from its other duties.
        for _ in range(1000 + 8 * self._places):
            looked_at = self.now()
            with lock:
                if (arrived := sockets.receive_from(self._router)) is None:
                    break
            route, data = arrived
            try:
                if self._forward(route, data):
                    continue
                message = decode(data)
            except PeerError as error:
                self._membership.reject(route, error)
                continue
            if type(message) is Query:
                self._answer(route)
                continue
            core.receive(route, message, looked_at)
            if self._membership.outbox:
                self._flush()
        core.advance(looked_at)

    def _answer(self, *routes: bytes) -> None:
        data = encode(self._core.status()) if routes else b""
        with self._keeper.lock:
            for route in routes:
                if len(self._askers) < _MAX_ASKERS:
                    self._askers.add(route)
                self._send(route, data)

    def _forward(self, route: bytes, data: Bytes) -> bool:
        if self._forwarder is None:
            return False
        due = self._forwarder.take(route, data, self._membership.epoch)
        with self._keeper.lock:
            for each in due or ():
                sockets.send_to(self._router, *each)
        return due is not None

    def _count_connections(self) -> None:
        with self._keeper.lock:
            watch = self._watch.update()
        now = self.now()
        if watch.ended > self._ended:
            if now - self._ended_at > _LOOK_AROUND_SECONDS:
                self._look_at = min(self._look_at, now + _HASTY_SECONDS)
            self._ended_at = now
        self._ended, unproven = watch.ended, watch.accepted - watch.handshakes
        self._membership.journal.count_connections(watch.ended, unproven, self._ended_askers)

    def _find_ended(self, now: float) -> None:
        """ZeroMQ does not say whose connection has ended, but a beat to that node will bounce.

        The event can come before the route is gone, so more rounds of beats follow, ever rarer.
        """
        since, pause = now - self._ended_at, _LOOK_AROUND_SECONDS
        if since < 2 * _LOOK_AROUND_SECONDS:
            self._beat_at = 0.0
            with self._keeper.lock:
                self._beat()
            self._flush()
            pause = min(pause, max(since, _HASTY_SECONDS, self._places * _BEAT_COST_SECONDS))
        self._look_at = now + pause

    def _flush(self) -> None:
        outbox = self._membership.take_outbox()[::-1]
        encoded: tuple[Message | None, bytes] = None, b""
        while outbox:
            route, message = outbox.pop()
            if message is not encoded[0]:
                encoded = message, encode(message)
            with self._keeper.lock:
                self._send(route, encoded[1])
        while self._bounced:
            if (route := self._bounced.popleft()) in self._askers:
                self._askers.remove(route)
                self._ended_askers += 1
                self._count_connections()
            self._membership.bounce(route)

    def _beat(self) -> None:
        """Send beats if due. The keeper's thread does so while the main one computes or writes."""
        if (now := self.now()) >= self._beat_at:
            self._beat_at = now + self._membership.beat_seconds
            for route in [*self._membership.roster.by_route, *self._askers]:
                self._send(route, _BEAT)

    def _send(self, route: bytes, data: bytes) -> None:
        if not sockets.send_to(self._router, route, data):
            self._bounced.append(route)
