"""The coordinator's decisions, as a plain object: events go in, messages come out.

It touches no socket and no clock. Its caller feeds it `receive`, `bounce` and `advance`, sends what
`outbox` holds, and when `outcome` is set, saves that and then calls `release`.

Every fault has one remedy: a new epoch from the nodes' inputs.
"""

import numpy as np

from ..errors import InputError
from ..errors.wording import listed
from ..monitor.monitor import INTERRUPTED, Monitor, Verdict
from ..monitor.result import Dropped, Outcome
from ..plan.plan import Plan
from ..topology.names import natural_order
from ..wire import messages as m
from ..wire.codec import PeerError, VersionError
from .epoch import Epoch, check_offer
from .jams import Jams, describe_jam
from .journal import Journal
from .roster import Member, Refusal, Roster, check_protocol

_BEATS_PER_SECOND = 100
_MIN_JOIN_SECONDS = 10.0
_FAREWELL_SECONDS = 5.0


class Coordinator:
    def __init__(
        self,
        plan: Plan,
        now: float,
        first_epoch: int,
        *,
        repeat: int | None = 1,
        join_timeout: float | None = None,
    ) -> None:
        """`first_epoch` must differ from an earlier coordinator's. `repeat` is None for ever."""
        self.plan = plan
        self.outbox: list[tuple[bytes, m.Message]] = []
        self.journal = Journal()
        self.outcome: Outcome | None = None
        self.error: InputError | None = None
        self.closed = False
        self.monitor: Monitor | None = None  # of the latest epoch

        self._timeout, self._repeat = plan.options.timeout, repeat
        self._join_timeout = join_timeout or max(self._timeout, _MIN_JOIN_SECONDS)
        # Shorter finds faults sooner. A large fleet beats less often, or beats are all it does.
        self.beat_seconds = min(self._timeout / 8, max(1.0, plan.network.n / _BEATS_PER_SECOND))
        self.roster = Roster(plan.network.names, self.beat_seconds)
        self._jams = Jams(self._timeout, self.beat_seconds)
        self._epoch: Epoch | None = None
        self._epoch_number = first_epoch
        self._done = 0  # averages finished
        self._disturbed = True  # since the last epoch began
        self.started_at = self._joined_at = self._checked_at = self._now = now
        self._advanced_at = now
        self._began_at: float | None = None
        self._stranded: tuple[float, Verdict] | None = None  # since when the survivors cannot go on
        self._farewell: m.Message | None = None
        self._farewell_at = now

    # Events.

    def receive(self, route: bytes, message: m.Message, now: float) -> None:
        self._now = now
        member = self.roster.by_route.get(route)
        if member:
            member.heard, member.connected = now, True
        try:
            if isinstance(message, m.Hello):
                self._hello(route, message, member)
            elif member is None:
                self._post(route, m.Rejoin())
                self.journal.dropped += Dropped(int(not isinstance(message, m.Status | m.Bye)))
            else:
                self._from_member(member, message)
        except PeerError as error:
            self.reject(route, error)

    def reject(self, route: bytes, error: PeerError) -> None:
        """Something arrived that is not a message."""
        self.journal.dropped += Dropped(1)
        if isinstance(error, VersionError):
            self._refuse(route, f"A node speaks {error}. Install the same release everywhere.")

    def bounce(self, route: bytes) -> None:
        """A message could not be sent, because its connection is gone."""
        if member := self.roster.by_route.get(route):
            member.connected = False

    def died(self, name: str, now: float) -> None:
        """The launcher saw this node's process end, and nobody will start it again."""
        self._now = now
        if self.serving and name not in self.roster.given_up:
            self._lose([name], "ended unexpectedly")

    def interrupt(self, now: float) -> None:
        self._now = now
        if self.serving:
            self._end(INTERRUPTED)

    def advance(self, now: float) -> None:
        """Call when everything that has arrived has been received, and at least every `wake_at`."""
        # While we were paused or busy ourselves, nobody could be heard.
        deaf, self._now, self._advanced_at = now - self._advanced_at - self.beat_seconds, now, now
        if deaf > 0:
            self._joined_at = min(now, self._joined_at + deaf)
            self.roster.excuse(deaf, now)
        if self._epoch:
            self._epoch.advance(now)
        if self._farewell:
            gone = all(member.left or not member.connected for member in self.roster)
            self.closed = gone or now - self._farewell_at > min(self._timeout, _FAREWELL_SECONDS)
        elif self.serving and now >= self._checked_at + self.beat_seconds / 4:
            self._checked_at = now
            self._check_members()
            self._check_jam()

    @property
    def wake_at(self) -> float:
        due = self._epoch.due_at if self._epoch else None
        return min(self._now + self.beat_seconds / 4, np.inf if due is None else due)

    def release(self, now: float) -> None:
        """The outcome is saved: tell the nodes."""
        assert self.outcome
        verdict, self.outcome, self._now = self.outcome.verdict, None, now
        converged = verdict.reason == "converged"
        self._done += 1
        last = not converged or (self._repeat is not None and self._done >= self._repeat)
        finish = m.Finish(
            done=self._done,
            converged=converged,
            answered=verdict.reason in ("converged", "max-rounds", "stalled", "breach"),
            text=verdict.detail[:1000],
            last=last,
        )
        self._tell_all(finish, last=last)
        self.monitor = self._began_at = None
        self.journal.events.clear()
        self._jams.reset()

    # Joining.

    def _hello(self, route: bytes, hello: m.Hello, member: Member | None) -> None:
        if member and (member.hello.token, member.hello.address) == (hello.token, hello.address):
            return  # its Welcome is on the way
        if self._farewell and not self.roster.knows(hello):
            self._refuse(route, "The run is already over.", bad_input=False)
            return
        try:
            check_protocol(hello, self.plan.protocol)
            name = self.roster.place(
                hello, self._now, may_move=self._disturbed and not self.monitor
            )
        except Refusal as refusal:
            self._refuse(route, str(refusal))
            return
        if name is None:
            self._post(route, m.Beat())
            return
        if name not in self.roster.members:
            self._joined_at = self._now
        elif self.serving and (self.monitor or self._done):
            how = "reconnected" if self.roster.knows(hello) else "was restarted"
            self._event(f"Node {name} {how}.")
        self.roster.admit(name, route, hello, self._now)
        self._epoch, self._disturbed = None, True
        plan = self.plan
        welcome = m.Welcome(
            name=name,
            q=plan.q,
            max_level=plan.protocol.max_level,
            timeout_seconds=self._timeout,
            beat_seconds=self.beat_seconds,
        )
        self._post(route, welcome)
        if self._farewell:
            self._post(route, self._farewell)
        elif hello.done > self._done:
            # An earlier coordinator finished these averages, and may have died while saying so.
            self._done = hello.done
            for other in self.roster:
                if other.offer and other.offer.done >= 0:
                    self._offer(other, other.offer)

    def _refuse(self, route: bytes, text: str, *, bad_input: bool = True) -> None:
        self._post(route, m.Refuse(text=text[:1000], bad_input=bad_input))
        if not self.journal.mentions(text):
            self._event(f"Turned a node away: {text}")

    # Running.

    def _from_member(self, member: Member, message: m.Message) -> None:
        if isinstance(message, m.Status):
            member.status = message
        elif isinstance(message, m.Bye):
            member.left = True
            if self.serving and not self._done and not self.monitor:
                self.roster.remove(member.name)
        elif not self.serving:
            return
        elif isinstance(message, m.Offer):
            check_offer(self.plan, message)
            if member.offer is None:
                self._offer(member, message)
                self._begin()
        elif isinstance(message, m.Fault):
            text = f"Node {member.name}: {message.text}"
            self._fail(InputError(text)) if message.bad_input else self._end(
                Verdict("failed", text)
            )
        elif not isinstance(message, m.Ready | m.Report | m.State):
            raise PeerError("a message that only the coordinator sends")
        elif self._epoch and message.epoch == self._epoch.number:
            epoch = self._epoch
            epoch.receive(member, message, self._now)
            if self._began_at is None:
                self._began_at = epoch.began_at
            if epoch.monitor.verdict:
                self._end(epoch.monitor.verdict)

    def _offer(self, member: Member, offer: m.Offer) -> None:
        behind = 0 <= offer.done < self._done
        member.offer = None if behind else offer
        if behind:
            finish = m.Finish(done=self._done, converged=True, answered=True, text="", last=False)
            self._post(member.route, finish)

    def _begin(self) -> None:
        """Start an epoch, if everyone is here and has an input."""
        if self._stranded or not self.roster.full or not all(one.offer for one in self.roster):
            return
        members = [self.roster.members[name] for name in self.plan.network.names]
        self._epoch_number += 1
        if self._done and not self.monitor:
            self.started_at = self._now
        try:
            self._epoch = Epoch(self.plan, members, self._epoch_number, self._post, self._now)
        except InputError as error:
            self._fail(error)
            return
        self.monitor = self._epoch.monitor
        self._epoch.start(self._done, reconnect=self._disturbed)
        self._disturbed = False

    # Faults.

    def _check_members(self) -> None:
        now, members = self._now, list(self.roster)
        if not self.roster.full and now - self._joined_at > self._join_timeout:
            self._lose(self.roster.missing(), f"did not join within {self._join_timeout:g} s")
        elif silent := self.roster.silent(now, self._timeout):
            self._lose(silent, f"stayed silent for {self._timeout:g} s")
        elif self._stranded:
            # Nodes that went down together fall silent one by one, and may yet leave one part.
            since, verdict = self._stranded
            if self.roster.full and all(
                o.left or o.heard > since + self.beat_seconds for o in members
            ):
                self._end(verdict)
        elif left := [one.name for one in members if one.left]:
            if len(left) == len(members) and self._repeat is None:
                self.closed = True
            elif len(left) == len(members) or any(one.offer for one in members if not one.left):
                self._lose(left, f"left before average {self._done + 1}")

    def _check_jam(self) -> None:
        epoch = self._epoch
        if epoch is None or not self._jams.found(epoch, self._now):
            return
        jam = describe_jam(epoch)
        if self._jams.hopeless(epoch, self._now):
            way_out = "Open the port between those hosts, or give that node --advertise HOST."
            self._end(Verdict("unreachable", f"For {self._timeout:g} s, {jam}. {way_out}"))
        else:
            self._event(f"Starting over, since {jam}.")
            self._disturbed = True
            self._begin()

    def _lose(self, names: list[str], how: str) -> None:
        text = f"{'Node' if len(names) == 1 else 'Nodes'} {listed(names)} {how}."
        if not self.monitor and self.journal.dropped.connections:
            text += " Some connections were turned away; do all nodes have the same secret?"
        self._event(text)
        for name in names:
            self.roster.give_up(name)
        lost, network = set(names), self.plan.network
        survivors = np.array([i for i, name in enumerate(network.names) if name not in lost])
        if self.plan.options.on_loss == "abort" or not len(survivors):
            way_out = "Start every node, raise --timeout, or use --on-loss continue."
            self._end(Verdict("lost", f"{text} {way_out if len(survivors) else ''}".strip()))
            return
        self.plan, self._epoch, self._disturbed = self.plan.without(survivors), None, True
        try:
            if parts := self.plan.network.split():
                raise InputError(f"That splits the graph into {parts}.")
            self.plan.check(nodes_may_bring_values=True)
        except InputError as error:
            self._stranded = self._now, Verdict("lost", f"{text} The others cannot go on. {error}")
        else:
            self._stranded = None
            self._begin()

    # Ending.

    @property
    def serving(self) -> bool:
        return not (self.outcome or self._farewell or self.closed)

    def _end(self, verdict: Verdict) -> None:
        if self.monitor and not self.monitor.verdict:
            self.monitor.give_up(verdict)
        began = self._now if self._began_at is None else self._began_at
        at_nodes = self._epoch.dropped if self._epoch else Dropped()
        self._epoch = None
        self.outcome = Outcome(
            self.plan,
            verdict,
            self.monitor,
            number=self._done + 1,
            seconds=self._now - began,
            startup_seconds=began - self.started_at,
            lost=natural_order(self.roster.given_up),
            dropped=self.journal.dropped + at_nodes,
            events=list(self.journal.events),
        )

    def _fail(self, error: InputError) -> None:
        self.error, self._epoch = error, None
        self._tell_all(m.Refuse(text=str(error)[:1000], bad_input=True), last=True)

    def _tell_all(self, message: m.Message, *, last: bool) -> None:
        for member in self.roster:
            member.offer = None
            self._post(member.route, message)
        if last:
            self._farewell, self._farewell_at = message, self._now

    def _event(self, text: str) -> None:
        round_ = self.monitor.round if self.monitor else 0
        self.journal.add(self._now - self.started_at, round_, text)

    def _post(self, route: bytes, message: m.Message) -> None:
        self.outbox.append((route, message))
