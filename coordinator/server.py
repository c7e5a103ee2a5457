"""The thin socket loop around the coordinator's decisions."""

import math
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterable
from types import TracebackType

import zmq

from ..errors import InputError
from ..monitor.observer import Observer, Progress
from ..monitor.recorder import Recorder
from ..monitor.result import Dropped, Result
from ..plan.plan import Plan
from ..wire import sockets
from ..wire.address import Address
from ..wire.codec import PeerError, decode, encode
from ..wire.keeper import Keeper
from ..wire.keys import read_keys
from ..wire.limits import MAX_NEIGHBOURS, reserve_descriptors
from ..wire.messages import Beat, Message
from .core import Coordinator

_LOOK_AROUND_SECONDS = 0.05
_BEAT = encode(Beat())


class Server:
    """Listens from the moment it is made, so a port in use is known before any node starts."""

    def __init__(
        self,
        plan: Plan,
        bind: Address,
        launched_at: float,
        *,
        insecure: bool = False,
        repeat: int | None = 1,
        join_timeout: float | None = None,
    ) -> None:
        degree = int(plan.network.sequence.union().degrees.max())
        if degree > MAX_NEIGHBOURS:
            raise InputError(
                f"A node with {degree:,} links is past a cluster's limit of {MAX_NEIGHBOURS:,}. "
                "Use a sparser graph, or `consensus simulate`."
            )
        reserve_descriptors(plan.network.n, f"A coordinator of {plan.network.n:,} nodes")
        self._sockets = sockets.Sockets(read_keys(plan.options.secret_file), insecure=insecure)
        try:
            self._router, self._watch, self.address = self._sockets.listen(zmq.ROUTER, bind)
        except InputError:
            self._sockets.close()
            raise
        # Random, so that no message of another run or coordinator fits. Always five bytes long.
        first_epoch = 2**30 + secrets.randbelow(2**30)
        self._core = Coordinator(
            plan, time.monotonic(), first_epoch, repeat=repeat, join_timeout=join_timeout
        )
        self._core.started_at = launched_at
        self._bounced: deque[bytes] = deque()
        self._beat_at = self._looked_at = 0.0
        self._keeper = Keeper(threading.RLock(), self._beat, lambda: self._core.beat_seconds / 2)

    def __enter__(self) -> "Server":
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        self._keeper.stop()
        self._sockets.close()

    def serve(
        self, recorder: Recorder, observer: Observer, deaths: Callable[[], Iterable[str]] = tuple
    ) -> Result | None:
        """Run until the nodes are released. Returns the last average's result."""
        core, result = self._core, None
        self._keeper.start()
        while not core.closed:
            self._receive()
            now = time.monotonic()
            if now >= self._looked_at + _LOOK_AROUND_SECONDS:
                self._looked_at = now
                self._look_around(observer, deaths(), now)
            if core.outcome:
                result = recorder.save(core.outcome)
                observer.finished(core.outcome, result)
                core.release(time.monotonic())
            self._flush()
        if core.error:
            raise core.error
        return result

    def _receive(self) -> None:
        """Take in all that has arrived, and only then let the core judge who is silent."""
        core, lock = self._core, self._keeper.lock
        with lock:
            self._beat()
            wait = min(core.wake_at - time.monotonic(), _LOOK_AROUND_SECONDS)
            zmq.zmq_poll([(self._router, int(zmq.POLLIN))], max(0, math.ceil(wait * 1000)))
        looked_at = time.monotonic()
        # A flood must not keep the loop from its other duties.
        for _ in range(1000 + 8 * core.plan.network.n):
            looked_at = time.monotonic()
            with lock:
                if (arrived := sockets.receive_from(self._router)) is None:
                    break
            route, data = arrived
            try:
                message = decode(data)
            except PeerError as error:
                core.reject(route, error)
                continue
            core.receive(route, message, looked_at)
            if core.outcome:
                return
            if core.outbox:
                self._flush()
        core.advance(looked_at)

    def _look_around(self, observer: Observer, deaths: Iterable[str], now: float) -> None:
        core = self._core
        with self._keeper.lock:
            ended = self._watch.update().ended
        core.journal.dropped = Dropped(core.journal.dropped.messages, ended)
        for name in deaths:
            core.died(name, now)
        if observer.interrupted:
            core.interrupt(now)
        while core.journal.unread:
            observer.notice(core.journal.unread.popleft())
        if core.serving:
            monitor = core.monitor
            round_, spread = (monitor.round, monitor.spread) if monitor else (None, 0.0)
            joined, nodes = len(core.roster.members), core.plan.network.n
            observer.progress(Progress(joined, nodes, round_, spread))

    def _flush(self) -> None:
        outbox, self._core.outbox = self._core.outbox[::-1], []
        encoded: tuple[Message | None, bytes] = None, b""
        while outbox:
            route, message = outbox.pop()
            if message is not encoded[0]:
                encoded = message, encode(message)
            with self._keeper.lock:
                self._send(route, encoded[1])
        while self._bounced:
            self._core.bounce(self._bounced.popleft())

    def _beat(self) -> None:
        """Also runs on the keeper's thread, while the main one computes or writes a record."""
        if (now := time.monotonic()) >= self._beat_at:
            self._beat_at = now + self._core.beat_seconds
            for route in list(self._core.roster.by_route):
                self._send(route, _BEAT)

    def _send(self, route: bytes, data: bytes) -> None:
        if not sockets.send_to(self._router, route, data):
            self._bounced.append(route)
