"""Who is in, who is lost, and which epoch it is. It knows nothing of values, rounds or sockets.

A coordinator passes its events through here first, and decides what a change means for its work.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from ..errors.log import logger
from ..errors.wording import listed
from ..monitor.result import Dropped
from ..wire import messages as m
from ..wire.codec import PeerError, VersionError
from .journal import Journal
from .roster import Member, Refusal, Roster

_BEATS_PER_SECOND = 100
_MIN_JOIN_SECONDS = 10.0
_FAREWELL_SECONDS = 5.0

_log = logger("coordinator")


@dataclass(frozen=True)
class Loss:
    names: list[str]
    how: str

    def __str__(self) -> str:
        return f"{'Node' if len(self.names) == 1 else 'Nodes'} {listed(self.names)} {self.how}."


@dataclass(frozen=True)
class Arrival:
    member: Member
    # How it came to a name that was held, in words. None if the name was free.
    how: str | None


@dataclass(frozen=True)
class Farewell:
    """A coordinator's last state but one: all have been sent `message`, and should now leave."""

    message: m.Message
    since: float


class Membership:
    def __init__(
        self,
        names: Sequence[str],
        journal: Journal,
        first_epoch: int,
        now: float,
        timeout: float,
        join_timeout: float | None,
    ) -> None:
        """`first_epoch` must differ from an earlier coordinator's."""
        # Shorter finds faults sooner. A large fleet beats less often, or beats are all it does.
        self.beat_seconds = min(timeout / 8, max(1.0, len(names) / _BEATS_PER_SECOND))
        self.roster, self.journal = Roster(names, self.beat_seconds), journal
        self.epoch, self.now, self.timeout = first_epoch, now, timeout
        self._outbox: list[tuple[bytes, m.Message]] = []
        self._join_timeout = join_timeout or max(timeout, _MIN_JOIN_SECONDS)
        self._joined_at = self._advanced_at = now

    # Events.

    def hear(self, route: bytes, message: m.Message, now: float) -> Member | None:
        """The member that sent it. A stranger that does not say Hello is told to."""
        self.now = now
        if member := self.roster.by_route.get(route):
            member.hear(message, now)
        elif not isinstance(message, m.Hello):
            self.post(route, m.Rejoin())
            if not isinstance(message, m.Status | m.Bye):
                self.journal.drop(Dropped(messages=1))
        return member

    def reject(self, route: bytes, error: PeerError) -> None:
        """Something arrived that is not a message."""
        self.journal.drop(Dropped(messages=1))
        if isinstance(error, VersionError):
            self.refuse(route, f"A node speaks {error}. Install the same release everywhere.")

    def bounce(self, route: bytes) -> None:
        """A message could not be sent, because its connection is gone."""
        if member := self.roster.by_route.get(route):
            member.disconnect()

    def advance(self, now: float) -> None:
        # While we were paused or busy ourselves, nobody could be heard.
        deaf, self.now, self._advanced_at = now - self._advanced_at - self.beat_seconds, now, now
        if deaf > 0:
            self._joined_at = min(now, self._joined_at + deaf)
            self.roster.excuse(deaf, now)

    # Joining and leaving.

    def admit(self, route: bytes, hello: m.Hello, *, may_move: bool) -> Arrival | None:
        """The caller sends the Welcome. None for a node that is in, must wait or is refused."""
        held = self.roster.by_route.get(route)
        if held and (held.hello.token, held.hello.address) == (hello.token, hello.address):
            return None  # its Welcome is on the way
        try:
            name = self.roster.place(hello, self.now, may_move=may_move)
        except Refusal as refusal:
            self.refuse(route, str(refusal))
            return None
        if name is None:
            self.post(route, m.Beat())
            return None
        how = None
        if name in self.roster.members:
            how = "reconnected" if self.roster.knows(hello) else "was restarted"
        else:
            self._joined_at = self.now
        _log.info("coordinator: node %s joined from %s", name, hello.address)
        return Arrival(self.roster.admit(name, route, hello, self.now), how)

    def refuse(self, route: bytes, text: str, *, bad_input: bool = True) -> None:
        self.post(route, m.Refuse(text=text[:1000], bad_input=bad_input))
        if not self.journal.mentions(text):
            self.journal.add(f"Turned a node away: {text}")

    def latecomers(self) -> Loss | None:
        if self.roster.full or self.now - self._joined_at <= self._join_timeout:
            return None
        return Loss(self.roster.missing(), f"did not join within {self._join_timeout:g} s")

    def silent(self, excused: Sequence[Member] = (), timeouts: int = 1) -> Loss | None:
        """Those not heard for the timeout. The `excused` get so many `timeouts`."""
        longer = {member.name for member in excused}
        names = [
            one.name
            for one in self.roster
            if not one.left
            and self.now - one.heard > self.timeout * (timeouts if one.name in longer else 1)
        ]
        return Loss(names, f"stayed silent for {self.timeout:g} s") if names else None

    def new_epoch(self) -> int:
        self.epoch += 1
        _log.info("coordinator: epoch %d, of %s", self.epoch, listed(list(self.roster.members)))
        return self.epoch

    def bid_farewell(self, message: m.Message) -> Farewell:
        self.post_all(message)
        return Farewell(message, self.now)

    def is_over(self, farewell: Farewell) -> bool:
        gone = all(member.left or not member.connected for member in self.roster)
        return gone or self.now - farewell.since > min(self.timeout, _FAREWELL_SECONDS)

    # Sending.

    def post(self, route: bytes, message: m.Message) -> None:
        self._outbox.append((route, message))

    def post_all(self, message: m.Message) -> None:
        self._outbox += [(route, message) for route in self.roster.by_route]

    def take_outbox(self) -> list[tuple[bytes, m.Message]]:
        taken, self._outbox = self._outbox, []
        return taken
