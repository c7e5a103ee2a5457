"""Keeps track of the nodes' names, the connections that hold them, and claims to a taken name."""

import enum
from collections.abc import Container, Iterator, Sequence
from dataclasses import dataclass, field

from ..errors.wording import listed, nodes, quoted
from ..wire.messages import Bye, Hangup, Heartbeat, Hello, Message, Status

# A holder that has missed this many beats gives way to a new claim to its name.
_SILENT_BEATS = 3
_MAX_CLAIMS = 1024


class Presence(enum.Enum):
    HERE = enum.auto()
    CUT_OFF = enum.auto()  # a message to it bounced, and it may be trying a new connection
    CLOSED = (
        enum.auto()
    )  # a message bounced while its heartbeats were fresh, as when a process ends
    LEFT = enum.auto()  # it said goodbye


_LAST_WORDS: dict[type[Message], Presence] = {Bye: Presence.LEFT, Hangup: Presence.CUT_OFF}


@dataclass
class Registration:
    """Holds what the coordinator knows of one node: its connection, and what it last said."""

    name: str
    route: bytes
    hello: Hello
    heard: float  # `spoke_at`, moved later by any time in which it could not have been heard
    spoke_at: float
    steady_since: float  # it has had no long silence since this time
    presence: Presence = Presence.HERE
    # The node's last heartbeat is `status` in a paced run, and `heartbeat` in a blind cluster.
    status: Status = field(default_factory=Status)
    heartbeat: Heartbeat = field(default_factory=Heartbeat)
    closed_at: float = 0.0
    is_successor: bool = False  # it has the place of a node that was lost

    @property
    def token(self) -> int:
        return self.hello.token

    @property
    def connected(self) -> bool:
        return self.presence is Presence.HERE

    @property
    def left(self) -> bool:
        return self.presence is Presence.LEFT

    def hear(self, message: Message, now: float, beat_seconds: float) -> None:
        if now - self.heard > _SILENT_BEATS * beat_seconds:
            self.steady_since = now
        self.heard = self.spoke_at = now
        if isinstance(message, Status):
            self.status = message
        elif isinstance(message, Heartbeat):
            self.heartbeat = message
        if not self.left:
            self.presence = _LAST_WORDS.get(type(message), Presence.HERE)

    def become_successor(self) -> None:
        self.is_successor = True

    def expect(self, heartbeat: Heartbeat) -> None:
        """Replace the node's outdated heartbeat with the one that it would send now."""
        self.heartbeat = heartbeat

    def is_heard(self, now: float, beat_seconds: float) -> bool:
        return self.connected and now - self.spoke_at <= _SILENT_BEATS * beat_seconds

    def disconnect(self, now: float, beat_seconds: float) -> None:
        if self.connected:
            was_heard = self.is_heard(now, beat_seconds)
            self.presence, self.closed_at = Presence.CLOSED if was_heard else Presence.CUT_OFF, now

    def excuse(self, seconds: float, now: float) -> None:
        self.heard = min(now, self.heard + seconds)


class NoPlace(Exception):
    """A node cannot be given a place. The message tells it why."""


def _given_up(names: Sequence[str]) -> str:
    return (
        f"The run has given up {nodes(names)} as lost, and went on without. A place that was given "
        "up is not filled again. Start the coordinator anew, with a --timeout that allows for the "
        "time a node is away."
    )


class Roster:
    """Gives each node a name, and finds the registered nodes by name or by connection."""

    def __init__(self, names: Sequence[str], beat_seconds: float, *, any_name: bool) -> None:
        """With `any_name`, a node may bring any name; `names` set the count and are defaults."""
        self._names, self._any_name = dict.fromkeys(names), any_name
        self.places, self._beat = len(names), beat_seconds
        self.members: dict[str, Registration] = {}
        self.by_route: dict[bytes, Registration] = {}
        self.given_up: list[str] = []
        self._by_token: dict[int, str] = {}
        self._claims: dict[int, float] = {}

    def __iter__(self) -> Iterator[Registration]:
        return iter(self.members.values())

    @property
    def full(self) -> bool:
        return len(self.members) == len(self._names)

    def missing(self) -> list[str]:
        return [name for name in self._names if name not in self.members]

    def excuse(self, seconds: float, now: float) -> None:
        for member in self:
            member.excuse(seconds, now)

    def knows(self, hello: Hello) -> bool:
        return hello.token in self._by_token

    def place(
        self, hello: Hello, now: float, *, may_move: bool, reserved: Container[str] = ()
    ) -> str | None:
        """The name for this node, or None while it is not yet clear whether its holder lives.

        With `may_move`, a holder that only took the name because it was free has to give way.
        The `reserved` names are those of nodes that may yet return, and are given out last.
        """
        if self.knows(hello):
            return self._by_token[hello.token]
        name = hello.name
        if name in self.given_up:
            raise NoPlace(_given_up([name]))
        allowed = self._any_name or name in self._names
        if name is not None and not hello.flexible and not allowed:
            raise NoPlace(
                f"The graph has no node {quoted(name)}. Its nodes are {listed(list(self._names))}; "
                "give --name one of them, or leave it out."
            )
        if name is not None and allowed and name not in self.members and not self.full:
            return name
        wants_any = name not in self.members or hello.flexible
        if name is None or wants_any:
            if not self.full:
                free = (name for name in self._names if name not in self.members)
                return (
                    next((name for name in free if name not in reserved), None) or self.missing()[0]
                )
            holders = list(self)
        else:
            holders = [self.members[name]]
            if may_move and holders[0].hello.flexible and not self.full:
                return name
        for holder in holders:
            if not holder.connected or now - holder.heard > _SILENT_BEATS * self._beat:
                # A node that insists on a new name has to wait until the place is free.
                return holder.name if hello.flexible or not wants_any else None
        if len(self._claims) >= _MAX_CLAIMS:
            self._claims.clear()
        # A beat's margin, since the last words of a process just killed may still be arriving.
        since = self._claims.setdefault(hello.token, now) + self._beat
        if any(holder.heard <= since for holder in holders):
            return None
        if name is None and self.given_up:  # it may well be one of those, started again
            raise NoPlace(_given_up(self.given_up))
        if name is None or wants_any:
            raise NoPlace(
                f"One node too many: all {len(holders)} places are taken. Start the coordinator "
                f"with a larger {'--max-nodes' if self._any_name else '--nodes or graph'}."
            )
        raise NoPlace(
            f"The name {quoted(name)} is already taken by a running node at "
            f"{holders[0].hello.address}. Give each node its own --name."
        )

    def admit(self, name: str, route: bytes, hello: Hello, now: float) -> Registration:
        for old in (self.members.get(name), self.by_route.get(route)):
            if old and old.name in self.members:
                self.remove(old.name)
        member = Registration(name, route, hello, now, now, now)
        self.members[name] = self.by_route[route] = member
        self._by_token[hello.token] = name
        return member

    def remove(self, name: str) -> None:
        """Free a name. Its holder is told to say Hello again when it next speaks."""
        if member := self.members.pop(name, None):
            del self.by_route[member.route], self._by_token[member.hello.token]

    def give_up(self, name: str) -> None:
        self.remove(name)
        del self._names[name]
        self.given_up.append(name)
