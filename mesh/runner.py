"""Runs a mesh node on real sockets, with a thread of its own to serve them."""

import contextlib
import math
import os
import random
import secrets
import socket
import threading
import time
from collections.abc import Generator, Sequence
from dataclasses import dataclass
from typing import Any

from ..errors import InputError, RunError
from ..errors.checks import check_path, check_seconds, cluster_name, is_whole, is_within
from ..errors.wording import cause, listed
from ..topology.names import node_name
from ..wire.address import Address, own_addresses
from ..wire.clock import RunningClock
from ..wire.codec import PeerError, VersionError
from ..wire.keys import read_keys
from ..wire.mesh import MAX_LINKS, MeshQuery, MeshReport, Neighbour, Refusal, decode_word
from .core import Estimate, MeshCore
from .link import Link
from .overlay import Identity, log
from .post import Incoming, Post
from .readings import SensorReading, reading_of
from .sharing import Held, Reading
from .status import mesh_status

DEFAULT_Q = 1_000_000
# This leaves time for the news to spread, so that all nodes know of a death within 5 s.
_DEFAULT_TIMEOUT = 4.0
_TIMEOUTS = (1.0, 86_400.0)
# A node that cannot tell its age, and refuses us this soon after our start, was there before us.
_FIRST_CALL_SECONDS = 1.0
_WAIT_SECONDS = 0.5  # the longest that `wait` sleeps at a stretch


@dataclass(frozen=True)
class MeshSettings:
    """Holds a mesh node's options as the user gave them, to `Mesh` or on the command line."""

    join: Sequence[str] = ()
    neighbours: Sequence[str] = ()
    name: object = None
    bind: str | None = None
    advertise: str | None = None
    secret_file: str | os.PathLike[str] | None = None
    insecure: bool = False
    q: int = DEFAULT_Q
    timeout: float | None = None
    metrics: str | None = None
    cluster: str | None = None
    stale: float | None = None
    share: bool = False

    def seeds(self) -> list[Address]:
        """Check the settings, and return the addresses that the node calls first."""
        for name in ("bind", "advertise", "metrics"):
            if (place := getattr(self, name)) not in (None, ""):
                Address.parse(place, f"--{name}", needs_port=name == "metrics")
        check_path(self.secret_file, "--secret-file")
        check_seconds(self.stale, "--stale")
        cluster_name(self.cluster)
        if self.join and self.neighbours:
            raise InputError("--neighbour fixes the links, and --join chooses them. Give one.")
        if not is_whole(self.q, 1, 10**18):
            raise InputError(f"-Q takes a whole number from 1 to 1e18, not {self.q!r:.60}.")
        if self.timeout is not None and not is_within(self.timeout, *_TIMEOUTS):
            raise InputError(f"In a mesh, --timeout takes 1 to 86400 s, not {self.timeout!r:.60}.")
        if not isinstance(self.share, bool):  # pyright: ignore[reportUnnecessaryIsInstance]
            raise InputError(f"share takes True or False, not {self.share!r:.60}.")
        return addresses_of(self.join or self.neighbours, "--join" if self.join else "--neighbour")


def addresses_of(given: Sequence[str], flag: str) -> list[Address]:
    texts = [part for text in given for part in str(text).replace(",", " ").split()]
    found = list(dict.fromkeys(Address.of_this_host(text, flag) for text in texts))
    if len(found) > MAX_LINKS or not all(address.port for address in found):
        raise InputError(f"{flag} takes up to {MAX_LINKS} addresses, and none with port 0.")
    return found


class MeshDriver:
    """Runs a `MeshCore` on its own thread, and moves messages between the core and the sockets.

    Any thread may call its methods. `changed` is the lock, and is notified after every turn. The
    driver closes `post` when it ends.
    """

    def __init__(self, core: MeshCore, post: Post) -> None:
        self._core, self._post, self._began = core, post, time.monotonic()
        self.name = core.me.name
        self.changed = threading.Condition()
        self._bell, self._alarm = socket.socketpair()
        self._bell.setblocking(False)
        self._dropped, self._has_left_out = 0, False
        self.metrics_address: Address | None = None
        self._ending: Exception | None = None
        self._thread = threading.Thread(target=self._serve, name="qconsensus-mesh", daemon=True)
        self._thread.start()

    @property
    def address(self) -> str:
        return self._post.address

    @property
    def is_running(self) -> bool:
        return not (self._core.failure or self._ending)

    def check(self) -> None:
        """Raise whatever has ended the node."""
        if error := self._core.failure or self._ending:
            raise error.with_traceback(None)

    def view(self) -> Estimate:
        with self.changed:
            view = self._core.view(time.monotonic())
            return view if self.is_running else view._replace(settled=False)

    def take_notices(self) -> list[str]:
        with self.changed:
            return [self._core.notices.popleft() for _ in range(len(self._core.notices))]

    def set(self, value: Any, origin: str, *, is_update: bool = False) -> SensorReading | None:
        """Replace the reading. With `is_update`, fields that a dict does not name are kept."""
        reading, left_out = reading_of(value, self._core.me.q, origin)
        is_partial = is_update and isinstance(value, dict)
        with self.changed:
            self.check()
            self._core.set(
                reading, origin, time.monotonic(), lambda name: is_partial and name not in left_out
            )
            self.note_left_out(left_out)
            self._ring()
        return reading

    def set_neighbours(self, addresses: Sequence[Address]) -> None:
        with self.changed:
            self.check()
            self._core.set_neighbours([*map(str, addresses)], time.monotonic())
            self._post.expect(len(addresses))
            self._ring()

    def neighbours(self) -> dict[str, Reading]:
        """The neighbours' shared readings. This takes no lock, and so never waits."""
        return self._core.sharing.readings(time.monotonic()) if self.is_running else {}

    def note_left_out(self, names: list[str]) -> None:
        with self.changed:
            if names and not self._has_left_out:
                self._has_left_out = True
                self._core.notice(f"Fields that are not numbers are left out: {listed(names)}.")

    def await_link(self, seconds: float) -> None:
        core = self._core
        with self.changed:
            self.changed.wait_for(
                lambda: not core.me.seeds or core.overlay.heard() or core.failure, seconds
            )
            self.check()

    def wait(self, seconds: float | None) -> Estimate:
        core = self._core
        with self.changed:
            self.check()
            clock = RunningClock(2 * _WAIT_SECONDS)
            deadline = clock.now() + (math.inf if seconds is None else seconds)
            roll_call = core.call_roll(time.monotonic())
            self._ring()
            while not core.has_heard(roll_call, now := time.monotonic()):
                if (left := deadline - clock.now()) <= 0:
                    why = (
                        "Nodes are joining or failing" if core.overlay.heard() else "It has no link"
                    )
                    raise RunError(f"The mesh did not settle within {seconds:g} s. {why}.")
                self.changed.wait(min(_WAIT_SECONDS, left))
                self.check()
            return core.view(now)

    def report(self) -> MeshReport:
        with self.changed:
            now, post, links = time.monotonic(), self._post, self._core.overlay.links
            heard, held = self._core.overlay.heard(), self._core.sharing.held
            neighbours = tuple(
                _listed_neighbour(news.name, links[peer], held.get(peer), now)
                for peer, news in heard.items()
            )
            core, own = self._core, next(iter(self._core.sensor.summary), None)
            settled = self.view().settled  # which also brings `shown` up to date
            head = "report", self.name, self.address, core.me.q, core.shown, own
            state = now - core.sensor.renewed_at if own else None, settled
            traffic = post.bytes_sent, post.bytes_received, self._dropped
            return MeshReport(*head, *state, neighbours, *traffic, now - self._began)

    def stop(self) -> None:
        with self.changed:
            self._ending = self._ending or InputError("This node has left the mesh.")
            self._ring()
        self._thread.join()
        self._bell.close()
        self._alarm.close()

    def _ring(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self._bell.send(b"!")

    def _serve(self) -> None:
        core, post = self._core, self._post
        self._alarm.setblocking(False)
        try:
            while self.is_running:
                post.wait(max(0, core.wake_at - time.monotonic()), self._alarm.fileno())
                with contextlib.suppress(BlockingIOError):
                    self._alarm.recv(2**16)
                with self.changed:
                    self._turn()
            with self.changed:
                core.overlay.leave()
                self._flush()
        except Exception as error:  # out of descriptors, say; those who wait must hear of it
            log.exception("node %s: failed", self.name)
            self._ending = RunError(f"This mesh node has failed: {cause(error)}")
        finally:
            with self.changed:
                self.changed.notify_all()
            post.close()  # here, so that an interrupted `stop` cannot close a socket in use

    def _turn(self) -> None:
        core, post = self._core, self._post
        for arrival in post.arrivals():
            self._take(arrival)
        if (now := time.monotonic()) < core.wake_at:
            self._flush()
            return
        for peer, link in core.overlay.links.items():
            link.stir(post.counters(peer), now)
        core.advance(now)
        # Tidy before sending, or a connection that is used on every turn would never be renewed.
        refusing = post.tidy(core.overlay.links, now)
        self._flush()
        for address, since in refusing.items():
            core.turned_away(
                f"{address} turned the handshake down. Give every node the same --secret-file, "
                "and check the port.",
                since - _FIRST_CALL_SECONDS,
            )
        self.changed.notify_all()

    def _take(self, arrival: Incoming) -> None:
        try:
            word = decode_word(arrival.data)
            if isinstance(word, Refusal) and not arrival.is_on_own_dial:
                raise PeerError("an answer that was not asked for")
            is_query = isinstance(word, MeshQuery)
            said = self.report() if is_query else self._core.receive(word, time.monotonic())
        except VersionError as error:
            text = f"One node speaks {error}. Install the same release everywhere."
            said = None if arrival.is_on_own_dial else Refusal("refusal", text)
            if arrival.is_on_own_dial:
                self._core.turned_away(text, time.monotonic() - _FIRST_CALL_SECONDS)
        except PeerError:
            self._dropped, said = self._dropped + 1, None
        if said:
            arrival.answer(said)

    def _flush(self) -> None:
        now = time.monotonic()
        for letter in self._core.take_outbox():
            self._post.send(*letter, now)


def _listed_neighbour(name: str, link: Link, held: Held | None, now: float) -> Neighbour:
    numbers, age = (held.numbers, max(now - held.set_at, 0.0)) if held else (None, None)
    return Neighbour(name, link.address, now - link.heard_at, numbers, age)


@contextlib.contextmanager
def run(settings: MeshSettings, reading: SensorReading | None) -> Generator[MeshDriver]:
    """Start a node and yield its driver. On exit, the node tells its neighbours that it leaves."""
    seeds, q = settings.seeds(), int(settings.q)
    name = None if settings.name is None else node_name(settings.name)
    is_named = name is not None
    bind, advertise = own_addresses(settings.bind, settings.advertise)
    with contextlib.ExitStack() as stack:
        token, keys = 1 + secrets.randbits(62), read_keys(settings.secret_file)
        post = Post(token, bind, advertise, seeds, keys, insecure=settings.insecure)
        if name is None:  # a port that the system picked says nothing of who is there
            is_own_port = any(one and one.port for one in (bind, advertise))
            name = post.address[-200:] if is_own_port else f"node-{secrets.token_hex(4)}"
        timeout, is_fixed = float(settings.timeout or _DEFAULT_TIMEOUT), bool(settings.neighbours)
        terms = [*map(str, seeds)], is_fixed, timeout
        me = Identity(
            name, token, q, *terms, cluster_name(settings.cluster), is_named, settings.share
        )
        stale = settings.stale and float(settings.stale)
        runner = MeshDriver(MeshCore(me, reading, time.monotonic(), random.Random(), stale), post)
        stack.callback(runner.stop)
        if settings.metrics:
            from .metrics import serve_metrics  # whose imports would slow every start

            runner.metrics_address = stack.enter_context(
                serve_metrics(settings.metrics, lambda: mesh_status(runner.report()))
            )
        yield runner
