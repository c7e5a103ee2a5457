"""Tracks who is in, who is lost, and which epoch it is. It knows no values, rounds or sockets.

A coordinator passes its events through here first, and decides what a change means for its work.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..errors.checks import check_seconds, cluster_name
from ..errors.log import logger
from ..errors.wording import listed, nodes, other_cluster
from ..monitor.result import Dropped
from ..wire import messages as m
from ..wire.codec import PeerError, VersionError
from ..wire.limits import redial_seconds
from .journal import Journal
from .roster import NoPlace, Registration, Roster

_BEATS_PER_SECOND = 100
_MIN_JOIN_SECONDS = 10.0
_FAREWELL_SECONDS = 5.0
# Within this time, the nodes of an earlier coordinator have found a new one.
_TAKEOVER_SECONDS = 1.0
# A program may leave one `with` block and enter the next.
_RETURN_SECONDS = 2.0

_log = logger("coordinator")


@dataclass(frozen=True)
class Loss:
    names: list[str]
    how: str
    way_out: str = "Start every node, or raise --timeout."

    def advice(self, *, aborts: bool) -> str:
        return self.way_out + " Or use --on-loss continue." * aborts

    def __str__(self) -> str:
        stop = "" if self.how.endswith("?") else "."
        return f"N{nodes(self.names)[1:]} {self.how}{stop}"


@dataclass(frozen=True)
class Departure:
    how: str
    since: float
    is_clean: bool  # its program simply came to the end
    is_final: bool = False  # its process has ended, and nobody will start it again


@dataclass(frozen=True)
class Admitted:
    member: Registration
    # How the node returned, such as "was restarted". None if it is new, or had left cleanly.
    how: str | None
    former: Registration | None  # the registration that held the name until now


@dataclass(frozen=True)
class Farewell:
    """The state before closing: all nodes have been sent `message`, and should now leave."""

    message: m.Message
    since: float


class Membership:
    """Admits nodes, notices those that leave or fall silent, and queues outgoing messages."""

    def __init__(
        self,
        names: Sequence[str],
        journal: Journal,
        first_epoch: int,
        now: float,
        timeout: float,
        join_timeout: float | None,
        cluster: str | None,
        *,
        any_name: bool = False,
    ) -> None:
        """`first_epoch` must differ from an earlier coordinator's."""
        check_seconds(join_timeout, "--join-timeout")
        # Shorter finds faults sooner. A large fleet beats less often, or beats are all it does.
        self.beat_seconds = min(timeout / 8, max(1.0, len(names) / _BEATS_PER_SECOND))
        self.roster, self.journal = Roster(names, self.beat_seconds, any_name=any_name), journal
        self.epoch, self.now, self.timeout = first_epoch, now, timeout
        self.outbox: list[tuple[bytes, m.Message]] = []
        self.join_timeout = join_timeout or max(timeout, _MIN_JOIN_SECONDS)
        self._cluster = cluster_name(cluster)
        self._joined_at = self._advanced_at = self._started_at = self._prompted_at = now
        self._uncounted: list[Registration] = []
        # The call at which a node's program will go on: by name if it has left, else `_first_call`.
        self._next_calls: dict[str, int] = {}
        self._first_call: int | None = 0
        self._awaited: tuple[int, str] | None = None
        self.departures: dict[str, Departure] = {}  # of the nodes that may yet return
        self._sleepers: set[str] = set()  # nodes that are gone, but whose processes may still wake
        self.losses, self._tells_ends = 0, True

    # Events.

    def hear(self, route: bytes, message: m.Message, now: float) -> Registration | None:
        """Note a message, and return the member that sent it if there is more to do about it.

        A stranger that does not say Hello is told to.
        """
        self.now = now
        if member := self.roster.by_route.get(route):
            member.hear(message, now, self.beat_seconds)
        elif not isinstance(message, m.Hello):
            self.post(route, m.Rejoin())
            unasked = m.Status | m.Heartbeat | m.Reach | m.Timing | m.Resume
            if not isinstance(message, unasked | m.Bye | m.Leave | m.Hangup):
                self.journal.drop(Dropped(messages=1))
        return None if isinstance(message, m.Hangup) else member

    def reject(self, route: bytes, error: PeerError) -> None:
        """Drop what is not a valid message, and refuse a sender that speaks another version."""
        self.journal.drop(Dropped(messages=1))
        if isinstance(error, VersionError):
            self.refuse(route, f"A node speaks {error}. Install the same release everywhere.")

    def bounce(self, route: bytes) -> None:
        """A message could not be sent, because its connection is gone."""
        if member := self.roster.by_route.get(route):
            member.disconnect(self.now, self.beat_seconds)

    def advance(self, now: float) -> None:
        # While we were busy ourselves, as with writing a record, nobody could be heard.
        deaf, self.now, self._advanced_at = now - self._advanced_at - self.beat_seconds, now, now
        if deaf > 0:
            self._joined_at = min(now, self._joined_at + deaf)
            self.roster.excuse(deaf, now)
        if now >= self._prompted_at + self.beat_seconds:
            # A connection may carry our heartbeats, and none of the node's.
            self._prompted_at, before = now, now - redial_seconds(self.timeout)
            for member in self.roster:
                if member.connected and member.heard < before:
                    self.post(member.route, m.Hangup())

    # Joining and leaving.

    def is_foreign(self, route: bytes, hello: m.Hello) -> bool:
        """Whether the node belongs to another cluster, in which case it is also refused."""
        if hello.cluster != self._cluster:
            text = other_cluster("The node", hello.cluster, "the coordinator", self._cluster)
            self.refuse(route, text)
        return hello.cluster != self._cluster

    def admit(
        self, route: bytes, hello: m.Hello, *, may_move: bool, expected: Sequence[str] = ()
    ) -> Admitted | None:
        """Register a node, whose Welcome the caller then sends.

        Returns None for a node that is in already, must wait or is refused. A node without a name
        gets a sleeper's or an `expected` node's only as a last resort.
        """
        held = self.roster.by_route.get(route)
        if held and (held.hello.token, held.hello.address) == (hello.token, hello.address):
            return None  # its Welcome is on the way
        try:
            reserved = {*self._sleepers, *expected}
            name = self.roster.place(hello, self.now, may_move=may_move, reserved=reserved)
        except NoPlace as refusal:
            self.refuse(route, str(refusal))
            return None
        if name is None:
            self.post(route, m.Beat())
            return None
        how, former = None, self.roster.members.get(name)
        if former is None:
            self._joined_at = self.now
        elif former.token == hello.token:
            how = "reconnected"
        else:
            how = "was restarted"
            self._forget_calls()
        _log.info("coordinator: node %s joined from %s", name, hello.address)
        member = self.roster.admit(name, route, hello, self.now)
        self._sleepers.discard(name)
        if hello.past is None:
            self._uncounted.append(member)
        if departure := self.departures.pop(name, None):
            how = None if departure.is_clean else "is back"
        if how and (how != "reconnected" or (former and former.is_successor)):
            member.become_successor()
        if not how:
            self.journal.note(f"Node {name} joined.")
        return Admitted(member, how, former)

    def next_call(self, name: str, answered: int) -> int | None:
        """Where a newcomer's program is, if the others' calls since then have only failed.

        It has to make those calls too, or each of its values would meet another's later one.
        `answered` is the count of calls after the last that had an answer.
        """
        call = self._next_calls.get(name, self._first_call)
        return call if call is not None and call >= answered else None

    def tell_count(self, calls: int, answered: int) -> None:
        """Tell newcomers the count of calls.

        This waits until no node of an earlier coordinator is likely to bring a higher one.
        """
        if self.roster.full or self.now >= self._started_at + _TAKEOVER_SECONDS:
            while self._uncounted:
                member = self._uncounted.pop()
                call = self.next_call(member.name, answered)
                self.post(member.route, m.Count(calls=calls if call is None else min(call, calls)))

    def _forget_calls(self) -> None:
        """Forget each program's next call: one broke off, and perhaps only its calls failed."""
        self._next_calls, self._first_call = {}, None

    def tell_awaited(self, call: int, names: list[str]) -> None:
        """Tell all nodes who is late, so that a node whose call times out can say so."""
        text = nodes(names)
        if names and (call, text) != self._awaited:
            self._awaited = call, text
            self.post_all(m.Awaited(call=call, names=text))

    def depart(self, name: str, how: str, *, is_clean: bool = False, is_end: bool = False) -> None:
        """Record that a node has gone. `is_end` means its process has ended, or is about to."""
        self.departures[name] = Departure(how, self.now, is_clean)
        (self._sleepers.discard if is_end else self._sleepers.add)(name)
        if is_clean:
            _log.info("coordinator: node %s %s", name, how)
        else:
            self.losses += 1
            self._forget_calls()
        is_told = not is_clean and (self._tells_ends or not is_end)
        (self.journal.add if is_told else self.journal.note)(str(Loss([name], how)))

    def leave_ends_untold(self) -> None:
        """Do not announce that a process has ended, since a launcher sees that for itself."""
        self._tells_ends = False

    def give_up_hope(self, name: str, how: str) -> None:
        """Mark a node's process as ended for good. If it has said why it left, that stands."""
        if name not in self.departures:
            self.depart(name, how or "ended without joining", is_clean=not how, is_end=True)
        self.departures[name] = replace(self.departures[name], is_final=True)

    def forget(self, name: str) -> None:
        self.departures.pop(name, None)

    def await_joiners(self) -> None:
        """Start the join timeout again from now."""
        self._joined_at = self.now

    def counted(self) -> None:
        """Note that the newcomers need no `Count`, since a view tells them the count of calls."""
        self._uncounted.clear()

    def leave(self, name: str, calls: int, reason: str, when: str) -> None:
        self._next_calls[name] = calls
        how = f"left {when}" + (f", with {reason.rstrip('.')}" if reason else "")
        self.depart(name, how, is_clean=not reason, is_end=True)

    def overdue(self, *, needed: bool) -> Loss | None:
        """The nodes away for the timeout, or for good. A clean exit counts only if `needed`."""
        late = {
            name: gone.how
            for name, gone in self.departures.items()
            if (gone.is_final or self.now - gone.since > self.timeout)
            and (needed or not gone.is_clean)
        }
        return self._first_cause(late)

    def absence(self) -> Loss | None:
        """The nodes that are away, whether or not they may yet return."""
        return self._first_cause({name: gone.how for name, gone in self.departures.items()})

    def _first_cause(self, hows: dict[str, str]) -> Loss | None:
        names = sorted(hows, key=lambda name: self.departures[name].is_clean)
        if not names:
            return None
        way_out = "Have every node make every call."
        if not self.departures[names[0]].is_clean:
            way_out = "Mend that and start it again within --timeout."
            if self.departures[names[0]].is_final:  # only our own launcher knows that
                way_out = "Mend that, or use more --restarts."
        return Loss(
            [name for name in names if hows[name] == hows[names[0]]], hows[names[0]], way_out
        )

    def is_deserted(self) -> bool:
        """Whether all have gone, and none has come straight back."""
        if not self.departures or any(not member.left for member in self.roster):
            return False
        latest = max(gone.since for gone in self.departures.values())
        return self.now - latest > min(_RETURN_SECONDS, self.timeout)

    def refuse(self, route: bytes, text: str, *, bad_input: bool = True) -> None:
        self.post(route, m.Refuse(text=text[:1000], bad_input=bad_input))
        if not self.journal.mentions(text):
            self.journal.add(f"Turned a node away: {text}")

    def give_up(self, name: str) -> None:
        """Remove a node and its place for good, so that it cannot return."""
        self.roster.give_up(name)
        self.forget(name)

    def latecomers(self, missing: list[str], seconds: float | None = None) -> Loss | None:
        """The `missing` nodes as a loss, once none has joined for `seconds` or the join timeout."""
        seconds = seconds or self.join_timeout
        if not missing or self.now - self._joined_at <= seconds:
            return None
        hint = ". Some connections were turned away; do all nodes have the same secret?"
        how = f"did not join within {seconds:g} s{hint * self.journal.turned_away}"
        return Loss(missing, how, "Start every node, or raise --join-timeout.")

    def silent(self, excused: Sequence[Registration] = (), timeouts: int = 1) -> Loss | None:
        """The nodes not heard for the timeout, or for `timeouts` of them if they are `excused`."""
        longer = {member.name for member in excused}
        names = [
            one.name
            for one in self.roster
            if not one.left
            and self.now - one.heard > self.timeout * (timeouts if one.name in longer else 1)
        ]
        seconds = self.timeout * (timeouts if longer.issuperset(names) else 1)
        return Loss(names, f"stayed silent for {seconds:g} s") if names else None

    def new_epoch(self, after: int = 0) -> int:
        """Begin the next epoch, with a number above `after`.

        If `after` is ahead, some numbers are skipped, as an earlier coordinator may have used them.
        """
        self.epoch = 1 + (self.epoch if self.epoch >= after else after + self.epoch % 2**20)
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
        self.outbox.append((route, message))

    def post_all(self, message: m.Message) -> None:
        self.outbox += [(route, message) for route in self.roster.by_route]

    def take_outbox(self) -> list[tuple[bytes, m.Message]]:
        taken, self.outbox = self.outbox, []
        return taken
