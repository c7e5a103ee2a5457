"""A node's standing with the coordinator: joining, heartbeats, finding it again, giving up."""

import threading
from collections import deque
from dataclasses import replace

from ..errors import ConsensusError, InputError, RunError
from ..wire import messages as m
from ..wire.codec import PeerError, VersionError, decode, encode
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


class Session:
    """`pump` does all the work. A keeper thread may call it too, so callers hold `lock`."""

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
        self.commands: deque[m.Message] = deque()
        self.failure: ConsensusError | None = None
        self.welcome: m.Welcome | None = None  # the latest
        self.joined = False  # on the present connection
        self.done = -1
        self.dropped = 0
        # What the heartbeat says, and since when the node has been waiting for neighbours.
        self.status = m.Status()
        self.waiting_since: float | None = None
        self.idle = False  # between averages, an absent coordinator harms nobody

        self._coordinator, self._token, self._digest = coordinator, token, protocol_digest
        self._flexible, self._patience = name is None, patience_seconds
        self._heard_at = self._dialled_at = self._speak_at = transport.now()
        self._turned_away_at: float | None = None
        transport.dial()

    @property
    def beat_seconds(self) -> float:
        beat = self.welcome.beat_seconds if self.welcome else _HELLO_SECONDS
        return beat if self.joined else min(beat, _HELLO_SECONDS)

    def tell(self, message: m.Message) -> None:
        data = encode(message)
        with self.lock:
            self.transport.tell(data)

    def wait(self, *, neighbours: bool = False) -> bool:
        """Wait for news, at most until the next heartbeat. True if a neighbour's message waits."""
        with self.lock:
            if self.commands or self.failure:
                return False
            seconds = max(0.0, self._speak_at - self.transport.now())
            arrived = self.transport.wait(seconds, neighbours=neighbours)
            self.pump()
            return arrived

    def next_command(self) -> m.Message:
        if not self.commands:
            with self.lock:
                self.pump(wait=True)
        while not self.commands:
            if self.failure:
                raise self.failure
            self.wait()
        return self.commands.popleft()

    def pump(self, wait: bool = False) -> None:
        if self.failure:
            return
        try:
            self._listen(wait)
            if (now := self.transport.now()) >= self._speak_at:
                self._watch_coordinator(now)
                self._speak(now)
        except ConsensusError as error:
            self.failure = error

    def _listen(self, wait: bool) -> None:
        """Take in messages, up to the next command."""
        while (data := self.transport.hear(wait and not self.commands)) is not None:
            wait = False
            try:
                message = decode(data)
            except VersionError as error:
                raise InputError(
                    f"The coordinator speaks {error}. Install the same release everywhere."
                ) from None
            except PeerError:
                self.dropped += 1
                continue
            now = self._heard_at = self.transport.now()
            if isinstance(message, m.Refuse):
                raise (InputError if message.bad_input else RunError)(message.text)
            if isinstance(message, m.Rejoin) and self.joined:
                self.joined, self._speak_at = False, now
            if isinstance(message, m.Welcome):
                self.welcome, self.name, self.joined = message, message.name, True
                self._speak_at = min(self._speak_at, now + self.beat_seconds)
            if isinstance(message, _COMMANDS):
                self.commands.append(message)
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
        if silence > patience and not self.idle:
            what = "has been silent" if self.welcome else "did not answer"
            raise RunError(
                f"The coordinator at {self._coordinator} {what} for {patience:g} s. Check that it "
                "runs and that the address is right, or raise --timeout."
            )
        # A connection can be dead without either end's kernel knowing, as after a partition.
        redial = max(timeout / 4, min(timeout / 2, _QUIET_SECONDS)) if timeout else _REDIAL_SECONDS
        if now - max(self._heard_at, self._dialled_at) > redial:
            self._dialled_at, self.joined = now, False
            self.transport.dial()

    def resume(self) -> None:
        """The user wants an average: the coordinator's silence counts from here."""
        with self.lock:
            if self.idle and not self.joined:
                self._heard_at = self.transport.now()
            self.idle = False

    def _speak(self, now: float) -> None:
        self._speak_at = now + self.beat_seconds
        self.transport.dropped_connections()  # keeps the queue of events short
        if self.joined:
            since = self.waiting_since
            self.tell(replace(self.status, waited_seconds=0.0 if since is None else now - since))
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
