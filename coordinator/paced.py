"""Makes the paced coordinator's decisions, as a plain object: events go in, messages come out.

It touches no socket and no clock. Its caller feeds it `receive` and `advance`, sends what its
membership's outbox holds, and when there is an `outcome`, saves that and then calls `release`.

Every fault has one remedy: a new epoch from the nodes' inputs.
"""

import enum
from dataclasses import dataclass

import numpy as np
from msgspec import structs

from ..errors import InputError
from ..monitor.monitor import Monitor
from ..monitor.result import Dropped, Outcome
from ..monitor.verdicts import INTERRUPTED, Verdict
from ..plan.plan import Plan
from ..protocols.catalog import Protocol
from ..topology.names import natural_order
from ..wire import messages as m
from ..wire.codec import PeerError
from .epoch import Epoch
from .jams import Jams, describe_jam, unequal_exchanges
from .journal import Journal
from .membership import Farewell, Loss, Membership
from .offers import OfferedInput, read_offer
from .roster import Registration
from .run_state import Glimpse
from .tally import Tally

# A node between averages may be in a call that holds Python's lock and so silences its heartbeat.
# While its connection stands, it gets this many timeouts.
_IDLE_TIMEOUTS = 10

_ANSWERS = (m.Report, m.Ready, m.State)


class _Phase(enum.Enum):
    GATHERING = enum.auto()  # waiting for nodes and their inputs
    CLOSED = enum.auto()


@dataclass(frozen=True)
class _Stranded:
    """The survivors cannot go on, unless further losses leave them in one part."""

    since: float
    verdict: Verdict


# The state is an Epoch while one runs, and an Outcome while that waits to be saved.
_State = _Phase | Epoch | _Stranded | Outcome | Farewell


class PacedCoordinator:
    """Gathers the nodes and their inputs, runs an epoch for each average, and handles faults."""

    def __init__(
        self,
        plan: Plan,
        now: float,
        first_epoch: int,
        *,
        repeat: int | None = 1,
        join_timeout: float | None = None,
        launched_at: float | None = None,
    ) -> None:
        """Serve `repeat` averages, or any number if None. Startup is timed from `launched_at`."""
        self.plan, self._repeat = plan, repeat
        self.error: InputError | None = None
        self.monitor: Monitor | None = None  # of the present average's latest epoch

        self._journal = Journal(self._clock, lambda: self.membership.now)
        terms = plan.options.timeout, join_timeout, plan.options.cluster
        self.membership = Membership(plan.network.names, self._journal, first_epoch, now, *terms)
        self.roster = self.membership.roster
        self._jams = Jams(plan.options.timeout, self.membership.beat_seconds)
        self._state: _State = _Phase.GATHERING
        self._offers: dict[str, OfferedInput] = {}
        self._tally = Tally()
        self._offered_at = now  # when the present call's first offer came
        self._disturbed = True  # by a join or a fault, since the last epoch began
        self._checked_at = now
        self._started_at = now if launched_at is None else launched_at
        self._began_at: float | None = None  # when the present average's first round began
        self._last: Glimpse | None = None  # of the last average that is over
        self._ending: str | None = None  # how the whole run has ended

    @property
    def serving(self) -> bool:
        return not (self.closed or isinstance(self._state, Outcome | Farewell))

    @property
    def outcome(self) -> Outcome | None:
        return self._state if isinstance(self._state, Outcome) else None

    @property
    def closed(self) -> bool:
        return self._state is _Phase.CLOSED

    @property
    def awaited(self) -> list[str]:
        """The members that have kept the others waiting."""
        waited = self.membership.now - self._offered_at
        if not (self._offers and self.roster.full and waited > self.membership.beat_seconds / 4):
            return []
        return [name for name in self.plan.network.names if name not in self._offers]

    @property
    def wake_at(self) -> float:
        due = self._state.due_at if isinstance(self._state, Epoch) else None
        check = self.membership.now + self.membership.beat_seconds / 4
        return check if due is None else min(check, due)

    def status(self) -> m.RunState:
        now, epoch = self.membership.now, self._state
        awaited = self.awaited or self.roster.missing()
        rate = None
        if isinstance(epoch, Epoch):
            awaited = epoch.laggards(now, self.membership.beat_seconds)
            rate = epoch.rounds_per_second()
        glimpse = Glimpse.of(self.monitor) if self.monitor else self._last
        state = "running" if isinstance(epoch, Epoch) else "gathering" if self.serving else "ended"
        return m.RunState(
            state=state,
            protocol=self.plan.protocol.name[:1000],
            nodes=self.plan.network.n,
            joined=len(self.roster.members),
            averages=self._tally.averages,
            awaited=tuple(awaited) if self.serving else (),
            rounds=glimpse and glimpse.message(rate),
            ended=None if self.serving else (self._ending or "All nodes have left.")[:1000],
            events=self._journal.recent(),
        )

    # Events.

    def receive(self, route: bytes, message: m.Message, now: float) -> None:
        member = self.membership.hear(route, message, now)
        try:
            if isinstance(message, m.Hello):
                self._hello(route, message)
            elif member:
                self._from_member(member, message)
        except PeerError as error:
            self.membership.reject(route, error)

    def died(self, name: str, how: str) -> None:
        """The launcher saw this node's process end, and nobody will start it again."""
        if self.serving and name not in self.roster.given_up:
            self._lose(Loss([name], how, "Mend that."))

    def interrupt(self) -> None:
        if self._repeat is None and self.roster.full and all(one.left for one in self.roster):
            self._close_if_clean()
        if self.serving:
            self._end(INTERRUPTED)

    def advance(self, now: float) -> None:
        """Call when everything that has arrived has been received, and at least every `wake_at`."""
        self.membership.advance(now)
        if isinstance(self._state, Epoch):
            self._state.advance(now)
        if isinstance(self._state, Farewell):
            if self.membership.is_over(self._state):
                self._state = _Phase.CLOSED
        elif self.serving and now >= self._checked_at + self.membership.beat_seconds / 4:
            self._checked_at = now
            self.membership.tell_count(self._tally.calls, self._tally.answered)
            self.membership.tell_awaited(self._tally.calls, self.awaited)
            self._check_members()
            self._check_jam()

    def release(self, now: float) -> None:
        """The outcome is saved: tell the nodes."""
        assert self.outcome
        self.membership.advance(now)
        verdict = self.outcome.verdict
        self._tally.count_average(verdict, self.monitor.round if self.monitor else 0)
        is_served = self._repeat is not None and self._tally.averages >= self._repeat
        last = is_served or not verdict.is_success
        finish = structs.replace(self._tally.finish(self._tally.calls - 1), last=last)
        if last:
            self._ending = verdict.detail or f"The run has {verdict.reason}."
            self._state = self.membership.bid_farewell(finish)
        else:
            self._state = _Phase.GATHERING
            self.membership.post_all(finish)
        self._last = self.monitor and Glimpse.of(self.monitor)
        self.monitor = self._began_at = None
        self._offers.clear()
        self._journal.turn_page()
        self._jams.reset()

    # Joining.

    def _hello(self, route: bytes, hello: m.Hello) -> None:
        membership, plan, state = self.membership, self.plan, self._state
        if membership.is_foreign(route, hello):
            return
        if isinstance(state, Farewell) and not self.roster.knows(hello):
            membership.refuse(route, "The run is already over.", bad_input=False)
            return
        if hello.protocol_digest != plan.protocol.digest:
            membership.refuse(route, _other_protocol(plan.protocol, hello.protocol_digest))
            return
        arrival = membership.admit(route, hello, may_move=self._disturbed and not self.monitor)
        if arrival is None:
            return
        name = arrival.member.name
        if arrival.how and self.serving and (self.monitor or self._tally.calls):
            self._journal.add(f"Node {name} {arrival.how}.")
        self._offers.pop(name, None)
        self._disturbed = True
        self._stop_epoch()
        welcome = m.Welcome(
            name=name,
            q=plan.q,
            timeout_seconds=membership.timeout,
            beat_seconds=membership.beat_seconds,
            nodes=self.roster.places,
            terms=m.PacedTerms(plan.protocol.max_level, name == plan.network.names[0]),
        )
        membership.post(route, welcome)
        if isinstance(state, Farewell):
            membership.post(route, state.message)
            return
        if self._tally.learn(hello):
            self._answer_late()
        membership.tell_count(self._tally.calls, self._tally.answered)

    # Running.

    def _from_member(self, member: Registration, message: m.Message) -> None:
        if isinstance(message, _ANSWERS):
            self._answer(member, message)
        elif not self.serving or isinstance(message, m.Status):
            return
        elif isinstance(message, m.Bye):
            self._bye(member, message.calls, message.reason)
        elif isinstance(message, m.Forfeit):
            self._forfeit(message)
        elif isinstance(message, m.Offer):
            offer = read_offer(self.plan, message)
            if member.name not in self._offers:
                self._take(member, offer)
                self._begin()
        elif isinstance(message, m.Fault):
            text = f"Node {member.name}: {message.text}"
            if message.bad_input:
                self._fail(InputError(text))
            else:
                self._end(Verdict("failed", text))
        else:
            raise PeerError("a message that only the coordinator sends")

    def _answer(self, member: Registration, message: m.Message) -> None:
        if isinstance(epoch := self._state, Epoch) and message.epoch == epoch.number:
            try:
                epoch.receive(member, message, self.membership.now)
            except InputError as error:
                self._fail(error)
                return
            if self._began_at is None:
                self._began_at = epoch.began_at
            if epoch.monitor.verdict:
                self._end(epoch.monitor.verdict)

    def _take(self, member: Registration, offer: OfferedInput) -> None:
        if offer.done < self._tally.calls:
            self.membership.post(member.route, self._tally.finish(offer.done))
            return
        if not self._offers:
            self._offered_at = self.membership.now
        self._offers[member.name] = offer

    def _answer_late(self) -> None:
        """Answer the offers at hand, whose call is over now that the count of calls has risen."""
        for member in self.roster:
            if offer := self._offers.pop(member.name, None):
                self._take(member, offer)
        self.monitor = self._began_at = None
        self._jams.reset()

    def _forfeit(self, forfeit: m.Forfeit) -> None:
        if self._tally.fail(forfeit):
            self._journal.add(f"Call {forfeit.call + 1:,} has no answer. {forfeit.text}")
            self._stop_epoch()
            self._answer_late()

    def _bye(self, member: Registration, calls: int, reason: str) -> None:
        failure = self._tally.last_failure
        if reason and failure and failure.bad_input and self._repeat is not None:
            self._fail(InputError(failure.text))
            return
        self._offers.pop(member.name, None)
        self._stop_epoch()
        when = f"before average {self._tally.averages + 1}"
        self.membership.leave(member.name, calls, reason, when)

    def _stop_epoch(self) -> None:
        if isinstance(self._state, Epoch):
            self._state, self._disturbed = _Phase.GATHERING, True

    def _begin(self) -> None:
        """Start an epoch, if everyone is here and has an input."""
        if self._state is not _Phase.GATHERING or not self.roster.full:
            return
        if not all(member.name in self._offers for member in self.roster):
            return
        if self._tally.calls and not self.monitor:
            self._started_at = self.membership.now
        try:
            epoch = Epoch(self.plan, self.membership, self._offers)
        except InputError as error:
            self._forfeit(m.Forfeit(call=self._tally.calls, text=str(error)[:1000], bad_input=True))
            return
        epoch.start(self._tally.calls, reconnect=self._disturbed)
        self._state, self.monitor, self._disturbed = epoch, epoch.monitor, False

    # Faults.

    def _check_members(self) -> None:
        membership, members = self.membership, list(self.roster)
        resting = [one for one in members if one.connected and one.name not in self._offers]
        if loss := (
            membership.latecomers(self.roster.missing())
            or membership.silent(resting, _IDLE_TIMEOUTS)
            or membership.overdue(needed=bool(self._offers))
        ):
            self._lose(loss)
        elif isinstance(self._state, _Stranded):
            # Nodes that went down together fall silent one by one, and may yet leave one part.
            after = self._state.since + membership.beat_seconds
            if self.roster.full and all(one.left or one.heard > after for one in members):
                self._end(self._state.verdict)
        elif self.roster.full and membership.is_deserted():
            self._close_if_clean()

    def _close_if_clean(self) -> None:
        """End the run that all have left, unless one failed and so may yet be started again."""
        if all(gone.is_clean for gone in self.membership.departures.values()):
            if self._repeat is None:
                self._state = _Phase.CLOSED
            elif loss := self.membership.absence():
                self._lose(loss)

    def _check_jam(self) -> None:
        epoch, now, timeout = self._state, self.membership.now, self.membership.timeout
        if not (isinstance(epoch, Epoch) and self._jams.found(epoch, now)):
            return
        jam = describe_jam(epoch)
        if mismatch := unequal_exchanges(epoch):
            self._fail(mismatch)
        elif self._jams.hopeless(epoch, now):
            way_out = "Open the port between those hosts, or give that node --advertise HOST."
            self._end(Verdict("unreachable", f"For {timeout:g} s, {jam}. {way_out}"))
        else:
            self._journal.add(f"Starting over, since {jam}.")
            self._stop_epoch()
            self._begin()

    def _lose(self, loss: Loss) -> None:
        text = str(loss)
        self._journal.add(text)
        for name in loss.names:
            self.membership.give_up(name)
            self._offers.pop(name, None)
        lost, network = set(loss.names), self.plan.network
        survivors = np.array([i for i, name in enumerate(network.names) if name not in lost])
        if self.plan.options.on_loss == "abort" or not len(survivors):
            advice = (
                loss.advice(aborts=self.plan.options.on_loss == "abort") if len(survivors) else ""
            )
            self._end(Verdict("lost", f"{text} {advice}".strip()))
            return
        self.plan, self._disturbed = self.plan.without(survivors), True
        try:
            if not self.plan.may_split and (parts := self.plan.network.split()):
                raise InputError(f"That splits the graph into {parts}.")
            self.plan.check(nodes_may_bring_values=True)
        except InputError as error:
            verdict = Verdict("lost", f"{text} The others cannot go on. {error}")
            self._state = _Stranded(self.membership.now, verdict)
        else:
            self._state = _Phase.GATHERING
            self._begin()

    # Ending.

    def _end(self, verdict: Verdict) -> None:
        if self.monitor and not self.monitor.verdict:
            self.monitor.give_up(verdict)
        self._offers.clear()
        if self.monitor and not self.plan.options.out:
            self.monitor.drop_levels()
        now = self.membership.now
        began = now if self._began_at is None else self._began_at
        at_nodes = self._state.dropped if isinstance(self._state, Epoch) else Dropped()
        self._state = Outcome(
            self.plan,
            verdict,
            self.monitor,
            number=self._tally.averages + 1,
            seconds=now - began,
            startup_seconds=began - self._started_at,
            lost=natural_order(self.roster.given_up),
            dropped=self._journal.dropped + at_nodes,
            events=list(self._journal.events),
        )

    def _fail(self, error: InputError) -> None:
        self.error, self._ending = error, str(error)
        self._state = self.membership.bid_farewell(m.Refuse(text=str(error)[:1000], bad_input=True))

    def _clock(self) -> tuple[float, int]:
        return self.membership.now - self._started_at, self.monitor.round if self.monitor else 0


def _other_protocol(protocol: Protocol, digest: str) -> str:
    """Why a node whose protocol has this digest is refused."""
    if not protocol.is_own:
        return f"This run uses {protocol.name}. Start the node without --protocol."
    if digest.partition(":")[2] == protocol.digest.partition(":")[2]:
        return (
            f"This node's copy of the protocol {protocol.name} is out of date: it, or a file that "
            "it imports, differs from the coordinator's. Copy the same files to both, and start "
            "again the one that has changed."
        )
    return (
        f"This run uses the protocol {protocol.name}, and a node loads code only from its own "
        f"command line. Start it with --protocol {protocol.name}, on a copy of the same file."
    )
