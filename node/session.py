"""A node's standing with the coordinator: joining, heartbeats, finding it again, giving up."""

import enum
import threading
from collections import deque
from dataclasses import dataclass

from msgspec import structs

from ..errors import ConsensusError, InputError, RunError
from ..errors.log import logger
from ..protocols.custom import Interruption
from ..wire import messages as m
from ..wire.codec import PeerError, VersionError, encode
from .transport import Transport

_HELLO_SECONDS = 0.25
_DEFAULT_PATIENCE_SECONDS = 60.0
# A coordinator with a short timeout still needs a moment to be started again.
_MIN_PATIENCE_SECONDS = 10.0
# Before the first welcome: how often to try the coordinator's next address, and how long failed
# handshakes may be a proxy whose coordinator is still starting.
_REDIAL_SECONDS = _HANDSHAKE_SECONDS = 3.0
# A new connection costs an epoch, so a busy machine may keep the coordinator quiet for this long.
_QUIET_SECONDS = 2.0

_COMMANDS = (m.Welcome, m.Start, m.Tick, m.Fetch, m.Finish)

_log = logger("node")


class _Mode(enum.Enum):
    WORKING = enum.auto()
    IDLE = enum.auto()  # between averages, an absent coordinator harms nobody


@dataclass(frozen=True)
class _Waiting:
    """For neighbours, at the place that `status` gives."""

    status: m.Status
    since: float


class Session:
    """`pump` does all the work. A keeper thread may call it too, so each method takes `lock`.

    Others may read the public fields, and only these methods change them.
    """

    def __init__(
        self,
        transport: Transport,
        coordinator: str,
        name: str | None,
        token: int,
        protocol_digest: str,
        patience_seconds: float | None,
    ) -> None:
        self.transport, self.name = transport, name
        self.lock = threading.RLock()
        self.failure: ConsensusError | None = None
        self.welcome: m.Welcome | None = None  # the latest
        self.joined = False  # on the present connection
        self.done = -1

        self._commands: deque[m.Message] = deque()
        self._activity: _Mode | _Waiting = _Mode.WORKING
        self._dropped = 0
        self._coordinator, self._token, self._digest = coordinator, token, protocol_digest
        self._flexible, self._patience = name is None, patience_seconds
        self._heard_at = self._dialled_at = self._speak_at = transport.now()
        self._turned_away_at: float | None = None
        transport.dial()

    @property
    def beat_seconds(self) -> float:
        beat = self.welcome.beat_seconds if self.welcome else _HELLO_SECONDS
        return beat if self.joined else min(beat, _HELLO_SECONDS)

    # What the node is doing.

    def work(self) -> None:
        """After a rest, the coordinator's silence counts from here."""
        with self.lock:
            if self._activity is _Mode.IDLE and not self.joined:
                self._heard_at = self.transport.now()
            self._activity = _Mode.WORKING

    def rest(self) -> None:
        with self.lock:
            self._activity = _Mode.IDLE

    def wait_at(self, status: m.Status) -> None:
        """Let the heartbeat say who is missing, and give way to any word from the coordinator."""
        with self.lock:
            if self._commands or self.failure:
                raise Interruption
            if not isinstance(self._activity, _Waiting):
                self._activity = _Waiting(status, self.transport.now())

    def count(self, done: int) -> None:
        """So many averages are finished."""
        with self.lock:
            self.done = done

    def drop(self, messages: int) -> None:
        with self.lock:
            self._dropped += messages

    def dropped(self) -> tuple[int, int]:
        """Messages and connections."""
        with self.lock:
            return self._dropped, self.transport.dropped_connections()

    # Talking.

    def tell(self, message: m.Message) -> None:
        data = encode(message)
        with self.lock:
            self.transport.tell(data)

    def wait(self, *, neighbours: bool = False) -> bool:
        """Wait for news, at most until the next heartbeat. True if a neighbour's message waits."""
        with self.lock:
            if self._commands or self.failure:
                return False
            seconds = max(0.0, self._speak_at - self.transport.now())
            arrived = self.transport.wait(seconds, neighbours=neighbours)
            self.pump()
            return arrived

    def next_command(self) -> m.Message:
        if not self._commands:
            self.pump(wait=True)
        while not self._commands:
            if self.failure:
                raise self.failure
            self.wait()
        return self._commands.popleft()

    def pump(self, wait: bool = False) -> None:
        with self.lock:
            if self.failure:
                return
            try:
                self._listen(wait)
                if (now := self.transport.now()) >= self._speak_at:
                    self._watch_coordinator(now)
                    self._speak(now)
            except ConsensusError as error:
                _log.warning("node %s: %s", self.name or "without a name", error)
                self.failure = error

    def _listen(self, wait: bool) -> None:
        """Take in messages, up to the next command."""
        while (data := self.transport.hear(wait and not self._commands)) is not None:
            wait = False
            try:
                message = m.decode(data)
            except VersionError as error:
                raise InputError(
                    f"The coordinator speaks {error}. Install the same release everywhere."
                ) from None
            except PeerError:
                self._dropped += 1
                continue
            now = self._heard_at = self.transport.now()
            if isinstance(message, m.Refuse):
                raise (InputError if message.bad_input else RunError)(message.text)
            if isinstance(message, m.Rejoin) and self.joined:
                self.joined, self._speak_at = False, now
            if isinstance(message, m.Welcome):
                self.welcome, self.name, self.joined = message, message.name, True
                _log.info("node %s: joined the coordinator at %s", self.name, self._coordinator)
                self._speak_at = min(self._speak_at, now + self.beat_seconds)
            if isinstance(message, _COMMANDS):
                self._commands.append(message)
                return

    def _watch_coordinator(self, now: float) -> None:
        timeout = self.welcome.timeout_seconds if self.welcome else None
        patience = self._patience or max(
            timeout or _DEFAULT_PATIENCE_SECONDS, _MIN_PATIENCE_SECONDS
        )
        silence = now - self._heard_at
        if not self.transport.is_turned_away():
            self._turned_away_at = None
        elif self._turned_away_at is None:
            self._turned_away_at = now
        if self._turned_away_at is not None:
            at_start = not self.welcome and now - self._turned_away_at > _HANDSHAKE_SECONDS
            if at_start or (silence > patience and not self.welcome):
                raise InputError(
                    f"The coordinator at {self._coordinator} turned the handshake down. Give it "
                    "and every node the same --secret-file, and check the port."
                )
        if silence > patience and self._activity is not _Mode.IDLE:
            what = "has been silent" if self.welcome else "did not answer"
            raise RunError(
                f"The coordinator at {self._coordinator} {what} for {patience:g} s. Check that it "
                "runs and that the address is right, or raise --timeout."
            )
        # A connection can be dead without either end's kernel knowing, as after a partition.
        redial = max(timeout / 4, min(timeout / 2, _QUIET_SECONDS)) if timeout else _REDIAL_SECONDS
        if now - max(self._heard_at, self._dialled_at) > redial:
            if self.joined:
                _log.warning("node %s: the coordinator is quiet; dialling again", self.name)
            self._dialled_at, self.joined = now, False
            self.transport.dial()

    def _speak(self, now: float) -> None:
        self._speak_at = now + self.beat_seconds
        self.transport.dropped_connections()  # keeps the queue of events short
        if self.joined:
            status = m.Status()
            if isinstance(doing := self._activity, _Waiting):
                status = structs.replace(doing.status, waited_seconds=now - doing.since)
            self.tell(status)
        elif address := self.transport.address():
            hello = m.Hello(
                name=self.name,
                flexible=self._flexible,
                token=self._token,
                address=address,
                protocol_digest=self._digest,
                done=self.done,
            )
            self.tell(hello)
