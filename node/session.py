"""A node's standing with the coordinator: joining, heartbeats, finding it again, giving up.

It touches no socket and no clock. `Control` feeds it events, and empties its outbox.
"""

import enum
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import structs

from ..errors import ConsensusError, InputError, RunError
from ..errors.log import logger
from ..wire import messages as m
from ..wire.codec import Bytes, PeerError, VersionError
from ..wire.limits import redial_seconds

_HELLO_SECONDS = 0.25
DEFAULT_PATIENCE_SECONDS = 60.0
# A coordinator with a short timeout still needs a moment to be started again.
_MIN_PATIENCE_SECONDS = 10.0
# Before the first welcome: how often to try the coordinator's next address, and for how long
# handshakes must fail before the secret is blamed.
_REDIAL_SECONDS = _HANDSHAKE_SECONDS = 3.0
_WAKES_PER_SECOND, _LEAST_DEAF_SECONDS = 500, 0.05

_COMMANDS = (m.Welcome, m.Start, m.Tick, m.Fetch, m.Finish)
_COMMANDS += (m.Halt, m.View, m.Ask, m.Aside, m.Open, m.Pause, m.Probe, m.Resume)
_MAX_NOTICES = 16

_log = logger("node")


class Redial(NamedTuple):
    """An order in the outbox to replace the connection. A joined, live one first gets a Hangup."""

    was_joined: bool


class Bond(enum.Enum):
    """Where a node stands with the coordinator."""

    SEEKING = enum.auto()  # saying Hello
    JOINED = enum.auto()  # welcomed on the present connection
    LEAVING = enum.auto()  # it has asked to leave, and waits to be let go
    RELEASED = enum.auto()
    ALONE = enum.auto()  # it was leaving, and lost the coordinator


class _Mode(enum.Enum):
    WORKING = enum.auto()
    IDLE = enum.auto()  # between averages, an absent coordinator harms nobody


@dataclass(frozen=True)
class _Waiting:
    """A paced node waits for neighbours, at the place that `status` gives."""

    status: m.Status
    since: float


@dataclass(frozen=True)
class _Unpaced:
    """A blind node's activity. The coordinator's silence counts only while the node is stuck."""

    heartbeat: m.Heartbeat
    stuck_seconds: float


class Session:
    """Decides when a node says Hello, sends a heartbeat, dials again or gives up.

    It also queues the coordinator's commands. Others may read the public fields, and only these
    methods change them.
    """

    def __init__(
        self,
        coordinator: str,
        hello: m.Hello,
        now: float,
        patience_seconds: float | None,
        first_patience_seconds: float | None = None,
    ) -> None:
        """The node gives up when the coordinator has been silent for `patience_seconds`.

        If that is None, it uses `first_patience_seconds` until it is welcomed, and then the
        coordinator's timeout.
        """
        self.name, self.token = hello.name, hello.token
        self.failure: ConsensusError | None = None
        self.welcome: m.Welcome | None = None  # the latest
        self.bond = Bond.SEEKING
        self.count: int | None = None  # the cluster's finished calls, as told to a newcomer
        self.is_job_failed = False  # if so, even a node that has finished must end with an error
        self.awaited: m.Awaited | None = None
        self.dropped_messages = 0
        self.wake_at = now  # when it next speaks
        self.paused_seconds = 0.0  # time that the clock left out, as the process did not run

        self._hello = hello
        self._outbox: list[m.Message | Redial] = [Redial(was_joined=False)]
        self._commands: deque[m.Message] = deque()
        self._activity: _Mode | _Waiting | _Unpaced = _Mode.WORKING
        self._exchanges: Callable[[], bytes] = bytes
        self._notices: deque[str] = deque(maxlen=_MAX_NOTICES)
        self._kept_waiting = ""  # why the coordinator has not welcomed this node
        self._coordinator, self._patience = coordinator, patience_seconds
        self._first_patience = first_patience_seconds or DEFAULT_PATIENCE_SECONDS
        self._heard_at = self._dialled_at = self._spoke_at = self._steady_since = now
        self._turned_away_at: float | None = None

    @property
    def joined(self) -> bool:
        return self.bond in (Bond.JOINED, Bond.LEAVING)

    @property
    def has_command(self) -> bool:
        return bool(self._commands)

    @property
    def has_notice(self) -> bool:
        return bool(self._notices)

    @property
    def has_outbox(self) -> bool:
        return bool(self._outbox)

    @property
    def beat_seconds(self) -> float:
        beat = self.welcome.beat_seconds if self.welcome else _HELLO_SECONDS
        return beat if self.joined else min(beat, _HELLO_SECONDS)

    @property
    def deaf_seconds(self) -> float:
        """How long a node may wait for neighbours without listening to the coordinator.

        It grows with the number of nodes, whose waking would otherwise be most of a machine's work.
        """
        nodes = self.welcome.nodes if self.welcome else 0
        return max(min(nodes / _WAKES_PER_SECOND, self.beat_seconds / 4), _LEAST_DEAF_SECONDS)

    # Events.

    def receive(self, data: Bytes, now: float) -> bool:
        """Take in a message. True if the node must act before it reads on: a command or failure."""
        try:
            message = m.decode(data)
        except VersionError as error:
            text = f"The coordinator speaks {error}. Install the same release everywhere."
            self.fail(InputError(text))
            return True
        except PeerError:
            self.dropped_messages += 1
            return False
        if type(message) is m.Notice:  # not taken as a sign of life, or a node might wait for ever
            if self.joined or message.text != self._kept_waiting:
                self.notice(message.text)
            self._kept_waiting = "" if self.joined else message.text
            return False
        self._heard_at = now
        if type(message) is not m.Tick:
            self._heed(message, now)
        if isinstance(message, _COMMANDS) and not self.failure:
            self._commands.append(message)
            return True
        return self.failure is not None

    def advance(self, now: float, *, is_turned_away: bool) -> None:
        """Do what is due at `wake_at`. `is_turned_away` says that handshakes are being refused."""
        if not is_turned_away:
            self._turned_away_at = None
        elif self._turned_away_at is None:
            self._turned_away_at = now
        if error := self._reason_to_give_up(now):
            self.fail(error)
            return
        # A connection can be dead without either end's kernel knowing, as after a partition.
        if now - max(self._heard_at, self._dialled_at) > self._redial_seconds():
            self.redial(now)
        self._speak(now)

    def note_pause(self, seconds: float, now: float) -> None:
        """Note that the process did not run for `seconds`. The node then speaks at once."""
        self.paused_seconds += seconds
        self._steady_since = self.wake_at = now

    def redial(self, now: float) -> None:
        self._outbox.append(Redial(self.joined))
        if self.joined:
            _log.warning("node %s: lost the coordinator; dialling again", self.name)
            self.bond = Bond.SEEKING if self.bond is Bond.JOINED else Bond.ALONE
        self._dialled_at = self.wake_at = now

    # What comes out.

    def take_outbox(self) -> list[m.Message | Redial]:
        """Empty the outbox. A Hello in it lacks its address, which only the transport knows."""
        taken, self._outbox = self._outbox, []
        return taken

    def take_command(self) -> m.Message | None:
        return self._commands.popleft() if self._commands else None

    def take_notice(self) -> str | None:
        return self._notices.popleft() if self._notices else None

    # What the node tells the session.

    def tell(self, message: m.Message) -> None:
        self._outbox.append(message)

    def withdraw(self, leave: m.Leave) -> None:
        """Ask to leave. From here on the node does not join again."""
        self.tell(leave)
        self.bond = Bond.LEAVING if self.joined else Bond.ALONE

    def fail(self, error: ConsensusError) -> None:
        _log.warning("node %s: %s", self.name or "without a name", error)
        self.failure = error

    def notice(self, text: str) -> None:
        """Queue a text for the user. It becomes a warning later, on the program's own thread."""
        _log.warning("node %s: %s", self.name or "without a name", text)
        if text not in self._notices:
            self._notices.append(text)

    def drop(self, messages: int) -> None:
        self.dropped_messages += messages

    def remember(self, past: m.PacedPast | m.BlindPast) -> None:
        """Put the node's past into its Hello, for a coordinator that is restarted.

        A blind node's name is known to the others, so from now on it cannot change.
        """
        flexible = self._hello.flexible and isinstance(past, m.PacedPast)
        self._hello = structs.replace(self._hello, past=past, flexible=flexible)

    def work(self, now: float) -> None:
        """Mark the node as working. If it was idle and not joined, its patience starts anew."""
        if self._activity is _Mode.IDLE and not self.joined:
            self._heard_at = now
        self._activity = _Mode.WORKING

    def rest(self) -> None:
        self._activity = _Mode.IDLE

    def wait_at(self, status: m.Status, now: float) -> None:
        """Let a paced node's heartbeat say who is missing."""
        if not isinstance(self._activity, _Waiting):
            self._activity = _Waiting(status, now)

    def report_exchanges(self, exchanges: Callable[[], bytes]) -> None:
        """Set the function that gives the `exchanges` field of a paced node's heartbeat."""
        self._exchanges = exchanges

    def report(self, heartbeat: m.Heartbeat, stuck_seconds: float) -> None:
        """Set what a blind node's heartbeat says, and for how long the node has been stuck."""
        self._activity = _Unpaced(heartbeat, stuck_seconds)

    def _heed(self, message: m.Message, now: float) -> None:
        if isinstance(message, m.Refuse):
            self.is_job_failed = message.fails_leavers
            self.fail((InputError if message.bad_input else RunError)(message.text))
        elif isinstance(message, m.Rejoin) and self.joined:
            self.bond = Bond.SEEKING if self.bond is Bond.JOINED else Bond.RELEASED
            self.wake_at = now
        elif isinstance(message, m.Welcome) and self.bond in (Bond.SEEKING, Bond.JOINED):
            self._accept(message, now)
        elif isinstance(message, m.Hangup) and self.welcome:
            # A node that has been silent itself need not blame its connection.
            is_speaking = now - self._spoke_at <= 2 * self.beat_seconds
            seconds = now - max(self._steady_since, self._dialled_at)
            if is_speaking and seconds > self._redial_seconds():
                self.redial(now)
        elif isinstance(message, m.Count):
            self.count = message.calls
        elif isinstance(message, m.Awaited):
            self.awaited = message

    def _accept(self, welcome: m.Welcome, now: float) -> None:
        if self.welcome and _fixed_terms(self.welcome) != _fixed_terms(welcome):
            text = (
                "The coordinator was started again with another --blind, --nodes, -Q or --bits. "
                "Start it as before, or start the nodes again too."
            )
            self.fail(InputError(text))
            return
        self.welcome, self.name, self.bond = welcome, welcome.name, Bond.JOINED
        self.wake_at, self._kept_waiting = min(self.wake_at, now + self.beat_seconds), ""
        _log.info("node %s: joined the coordinator at %s", self.name, self._coordinator)

    def _reason_to_give_up(self, now: float) -> ConsensusError | None:
        timeout = self.welcome.timeout_seconds if self.welcome else None
        usual = max(timeout, _MIN_PATIENCE_SECONDS) if timeout else self._first_patience
        patience, silence = self._patience or usual, now - self._heard_at
        refused_at = None if self.welcome else self._turned_away_at
        if refused_at is not None and (now - refused_at > _HANDSHAKE_SECONDS or silence > patience):
            return InputError(
                f"The coordinator at {self._coordinator} turned the handshake down. Give it and "
                "every node the same --secret-file, and check the port."
            )
        if isinstance(self._activity, _Unpaced):
            silence = min(silence, self._activity.stuck_seconds)
        if silence <= patience or self._activity is _Mode.IDLE:
            return None
        if self._kept_waiting:
            return RunError(f"This node was not let in for {patience:g} s. {self._kept_waiting}")
        what = "has been silent" if self.welcome else "did not answer"
        return RunError(
            f"The coordinator at {self._coordinator} {what} for {patience:g} s. Check that it "
            "runs and that the address is right, or raise --timeout."
        )

    def _redial_seconds(self) -> float:
        if not self.welcome:
            return _REDIAL_SECONDS
        timeout = self.welcome.timeout_seconds
        # On a line that long messages have filled, a new connection would fare no better.
        is_busy = isinstance(self._activity, _Unpaced) and self._activity.heartbeat.is_busy
        return timeout if is_busy else redial_seconds(timeout)

    def _speak(self, now: float) -> None:
        if now - self._spoke_at > 2 * self.beat_seconds:
            self._steady_since = now
        self._spoke_at, self.wake_at = now, now + self.beat_seconds
        if self.joined:
            self.tell(self._heartbeat(now))
        elif self.bond is Bond.SEEKING:
            self.tell(structs.replace(self._hello, name=self.name))

    def _heartbeat(self, now: float) -> m.Message:
        doing = self._activity
        if self.welcome and self.welcome.is_blind:
            return doing.heartbeat if isinstance(doing, _Unpaced) else m.Heartbeat(is_joining=True)
        status = m.Status()
        if isinstance(doing, _Waiting):
            status = structs.replace(doing.status, waited_seconds=now - doing.since)
        return structs.replace(status, exchanges=self._exchanges())


def _fixed_terms(welcome: m.Welcome) -> tuple[object, ...]:
    """What a node cannot change in mid-run. A paced one takes a new Q with each epoch."""
    return (welcome.q, welcome.terms, welcome.nodes) if welcome.is_blind else ()
