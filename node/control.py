"""The connection to the coordinator: it moves a session's messages, and waits for them.

The program's thread runs this code during a call, and the keeper thread between calls. Both
hold `lock`.
"""

import math
import numbers
import threading
from typing import Any

from msgspec import structs

from ..errors import ConsensusError, RunError
from ..errors.log import warn_user
from ..protocols.runner import Interruption
from ..wire import messages as m
from ..wire.clock import RunningClock, gap_for
from ..wire.codec import encode
from .failures import CallError
from .session import Redial, Session
from .started import is_background_thread
from .transport import Transport


class Overdue(RunError):
    """A call was given up: its timeout ran out, or the program left the `with` block."""


def checked_timeout(seconds: Any) -> float:
    if not (isinstance(seconds, numbers.Real) and float(seconds) > 0):
        raise CallError("timeout takes a positive number of seconds", given=seconds)
    return float(seconds)


class Control:
    """Carries messages between a `Session` and the transport, and ends waits that are overdue."""

    def __init__(self, transport: Transport, session: Session) -> None:
        self.transport, self.session = transport, session
        self.lock = threading.RLock()
        self._clock = RunningClock(gap_for(session.beat_seconds), transport.now, session.note_pause)
        self.now = self._clock.now
        self._deadline, self._cancelled = math.inf, False
        self._send_all()

    def join(self) -> m.Welcome:
        while not self.session.welcome:
            self.next_command()
        return self.session.welcome

    def warn(self) -> None:
        """Turn the session's notices into warnings, if this is one of the program's own threads."""
        if self.session.has_notice and not is_background_thread():
            while text := self.session.take_notice():
                warn_user(text)

    # How long the program will wait.

    def allow(self, seconds: float) -> None:
        """Set the timeout of the call that begins now."""
        self._deadline = self.now() + seconds

    def cancel(self) -> None:
        """End the call in progress. This is for another thread, which cannot take the lock."""
        self._cancelled = True

    def check(self, call: int) -> None:
        """Raise if the session has failed, or if the call was cancelled or has timed out."""
        if self.session.failure:
            raise self.session.failure
        if self._cancelled:
            raise Overdue("Another thread left the node's `with` block during this call.")
        if self.is_overdue():
            awaited = self.session.awaited
            known = awaited and awaited.call == call and awaited.names
            who = f"The others wait for {known}" if known else "Some node is late or slow"
            raise Overdue(f"Call {call + 1:,} got no answer within its timeout. {who}.")
        self.warn()

    def is_overdue(self) -> bool:
        return self._cancelled or self.now() >= self._deadline

    # What a paced node's exchanges report.

    def work(self) -> None:
        with self.lock:
            self.session.work(self.now())

    def wait_at(self, status: m.Status) -> None:
        """Let the heartbeat say who is missing, and give way to any word from the coordinator."""
        with self.lock:
            if self.session.has_command or self.session.failure or self.is_overdue():
                raise Interruption
            self.session.wait_at(status, self.now())

    def drop(self, messages: int) -> None:
        with self.lock:
            self.session.drop(messages)

    def dropped(self) -> tuple[int, int]:
        """How many messages, and how many connections, have been dropped."""
        with self.lock:
            return self.session.dropped_messages, self.transport.dropped_connections()

    # Talking.

    def tell(self, message: m.Message) -> None:
        data = encode(message)
        with self.lock:
            self.transport.tell(data)

    def wait(self, *, neighbours: bool = False, seconds: float = math.inf) -> bool:
        """Wait for news, at most until the next heartbeat. True if a neighbour's message waits."""
        with self.lock:
            if self.session.has_command or self.session.failure:
                return False
            until = min(self.session.wake_at, self._deadline)
            seconds = max(0.0, min(seconds, until - self.now()))
            arrived = self.transport.wait(seconds, neighbours=neighbours)
            self.pump()
            return arrived

    def next_command(self, call: int = 0) -> m.Message:
        if not self.session.has_command:
            self.pump(wait=True)
        while (command := self.session.take_command()) is None:
            self.check(call)
            self.wait()
        return command

    def pump(self, wait: bool = False) -> None:
        """Take in messages up to the next command, and send what is due."""
        session, transport = self.session, self.transport
        with self.lock:
            if session.failure:
                return
            wait = wait and not session.has_command
            while (data := transport.hear(wait)) is not None:
                wait = False
                if session.receive(data, self.now()):
                    if session.welcome:
                        self._clock.longest_gap_seconds = gap_for(session.welcome.beat_seconds)
                    break
            if (now := self.now()) >= session.wake_at and not session.failure:
                transport.dropped_connections()  # keeps the queue of events short
                is_turned_away = not session.welcome and transport.is_turned_away()
                session.advance(now, is_turned_away=is_turned_away)
            self.flush()

    def mend(self) -> None:
        """Replace a broken connection at once, and not only after a silence."""
        if self.session.joined and not self.session.failure and self.transport.is_broken():
            self.session.redial(self.now())
            self.pump()

    def flush(self) -> None:
        """Carry out what the session has put in its outbox."""
        try:
            self._send_all()
        except ConsensusError as error:  # for example, this host has no address to listen on
            self.session.fail(error)

    def _send_all(self) -> None:
        transport = self.transport
        for item in self.session.take_outbox():
            if isinstance(item, Redial):
                if item.was_joined and not transport.is_broken():
                    transport.tell(encode(m.Hangup()))
                transport.dial()
            elif not isinstance(item, m.Hello):
                transport.tell(encode(item))
            elif address := transport.address():
                transport.tell(encode(structs.replace(item, address=address)))
