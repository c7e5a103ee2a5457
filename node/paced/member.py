"""A node's part in one average after another: it follows the coordinator's commands."""

import math
import struct
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

from msgspec import structs

from ...errors import ConsensusError, InputError, RunError
from ...errors.wording import cause
from ...protocols.arrays import Array
from ...protocols.catalog import BUILT_IN
from ...protocols.inputs import Inputs, Numbers, levels_of, quantize, values_of
from ...protocols.own_runner import ProtocolError
from ...protocols.runner import Interruption, Runner
from ...wire import messages as m
from ...wire.arguments import Tensor
from ...wire.codec import PeerError
from ...wire.packed import Packed, pack, to_words
from ..control import Control
from ..failures import CallError, Failure, parting_reason
from ..member import Member, checked_weight, log
from .exchanges import Exchanges
from .neighbours import Neighbours
from .own import OwnProtocol
from .peer_links import PeerLinks
from .rows import Row, as_row
from .scalars import ScalarRunner

_NO_MORE = "The coordinator has served its last average. Start it with --repeat."


@dataclass(frozen=True)
class Answer:
    """The outcome of one paced average on this node."""

    value: Array  # in the shape of the input
    number: int  # its place among the cluster's averages, from 1
    rounds: int
    converged: bool
    detail: str
    is_success: bool = True


@dataclass(frozen=True)
class _Epoch:
    number: int
    shape: tuple[int, ...]
    guard_bits: int
    exchanges: Exchanges
    neighbours: Neighbours
    runner: Runner | ScalarRunner


class PacedMember(Member):
    """A member under a paced coordinator: it offers a value, and runs the rounds it is granted."""

    def __init__(self, control: Control, protocol: OwnProtocol | None) -> None:
        super().__init__(control)
        control.transport.open_inlet()
        self._own_protocol, self._past = protocol, m.PacedPast(0)
        self._own_calls, self._members, self._rounds = 0, tuple[str, ...](), 0
        self._over: str | None = None  # why no more averages will come
        self._names: tuple[str, ...] = ()
        self._epoch: _Epoch | None = None
        self._inputs: Inputs | None = None
        # The states last fetched, by round. They outlive a reconnection, as one may be the result.
        self._fetched: tuple[_Epoch, dict[int, Array]] | None = None

    @property
    def finished(self) -> int:
        return self._past.calls

    @property
    def members(self) -> Sequence[str]:
        return self._members

    @property
    def rounds(self) -> int:
        return self._rounds

    @property
    def _ended(self) -> int:
        return self._own_calls

    @property
    def is_over(self) -> bool:
        return self._over is not None

    @property
    def keeper_seconds(self) -> float:
        return self.session.beat_seconds / 2

    @property
    def _terms(self) -> m.PacedTerms:
        """The terms in the latest welcome."""
        assert self.session.welcome and isinstance(self.session.welcome.terms, m.PacedTerms)
        return self.session.welcome.terms

    def join(self) -> None:
        while self.session.count is None:
            self.control.check(0)
            self.control.wait()
            self.session.take_command()  # none but another Welcome can come before an offer
            self.control.mend()
        self._remember(m.PacedPast(self.session.count))
        self.session.rest()

    def _leads(self) -> bool:
        """The first node of the graph leads, or after a loss the first of the survivors."""
        return self._members[0] == self.session.name if self._members else self._terms.is_first

    def prepare_average(
        self, value: Any, weight: Any, bits: Any, stream: Any, *, copies: bool
    ) -> Callable[[], Any]:
        if bits is not None:
            raise CallError(
                "bits= needs a coordinator that was started with --blind. This one is paced: for "
                "fewer bits, give it a smaller -Q, or --protocol flow with --bits."
            )
        weight = checked_weight(weight)
        row = as_row(value, weight)
        return partial(self._average, row.copy() if copies else row, weight)

    def _average(self, row: Row, weight: float) -> Any:
        answer = self.agree(row.numbers, weight, row.layout)
        if not answer.is_success:
            raise RunError(f"No average after {answer.rounds:,} rounds. {answer.detail}")
        return row.restore(answer.value)

    def reduce(self, value: Any, how: Any) -> Any:
        raise _needs_blind("reduce")

    def mix(self, value: Any, stream: str, line: Hashable = None) -> Any:
        raise _needs_blind("mix")

    def exchange(self, value: Any, line: Hashable = None) -> dict[str, Any]:
        raise _needs_blind("exchange")

    def agree(self, numbers: Numbers | None, weight: float = 1.0, layout: bytes = b"") -> Answer:
        """Take part in one average. Raises RunError if there is no answer.

        If `numbers` is None, the coordinator gives the input.
        """
        session = self.session
        if self._over:
            raise RunError(self._over)
        self.control.work()
        try:
            if session.joined:
                self._offer(numbers, weight, layout)
            while True:
                command = self.control.next_command(self.finished)
                if isinstance(command, m.Welcome):
                    self._epoch = None
                    self._offer(numbers, weight, layout)
                elif not isinstance(command, m.Finish):
                    self._obey(command)
                elif command.done > self.finished or command.last:
                    return self._finish(command)
        finally:
            session.rest()
            self._epoch = self._inputs = self._fetched = None

    def _obey(self, command: m.Message) -> None:
        epoch = self._epoch
        try:
            if isinstance(command, m.Start):
                self._start(command)
            elif epoch is None or command.epoch != epoch.number:
                return
            elif isinstance(command, m.Tick):
                self._tick(epoch, command)
            elif isinstance(command, m.Fetch):
                self._fetch(epoch, command)
        except Interruption:
            self._epoch = None
            self.control.work()
        except PeerError as error:  # the coordinator would wait for an answer for ever
            raise self._fault(
                RunError(f"The coordinator sent {error}. Is it the same release?")
            ) from None
        except ConsensusError as error:
            self._fault(error)
            raise

    def _fault(self, error: ConsensusError) -> ConsensusError:
        text = cause(error)
        if isinstance(error, ProtocolError) and self._own_protocol and self._own_protocol.data:
            text = error.without_values[:700]
        self.control.tell(m.Fault(text=text, bad_input=isinstance(error, InputError)))
        self._over = f"The run has ended. {error}"
        return error

    def _offer(self, numbers: Numbers | None, weight: float, layout: bytes) -> None:
        welcome = self.session.welcome
        assert welcome
        if numbers is None:
            self.control.tell(m.Offer(done=self.finished))
            return
        own = self._inputs = quantize(
            numbers, welcome.q, self._terms.max_level, lambda _: welcome.name
        )
        if welcome.q and weight:
            self._check_grid(list(own.values), welcome.q)
        offer = m.Offer(
            done=self.finished,
            shape=own.shape,
            values=pack(own.values),
            levels=pack(own.levels),
            weight=weight,
            layout=layout,
        )
        self.control.tell(offer)

    def _start(self, start: m.Start) -> None:
        session, rules = self.session, start.rules
        assert session.welcome
        self._epoch, self._names = None, start.members or self._names
        if start.done != self.finished:
            return  # this Start is for a call that this node has given up
        inputs = (
            self._inputs
            if start.values is None
            else Inputs(start.values.array(), start.levels and start.levels.array(), start.shape)
        )
        own, width = self._own_protocol, rules.dimension
        is_known = rules.protocol == own.protocol.digest if own else rules.protocol in BUILT_IN
        if inputs is None or not is_known or not 0 <= rules.guard_bits < 62:
            raise PeerError("a start without an input or a protocol")
        state = inputs.state(session.welcome.q or 1, rules.guard_bits)
        if (
            state.shape != (1, width)
            or math.prod(start.shape) != width
            or not all(0 <= at < width for at in rules.tracked)
        ):
            raise PeerError("a start of the wrong shape")
        if start.reconnect:
            self.control.transport.forget_neighbours()
        receive = self.control.transport.receiver(width < 4096, session.deaf_seconds)
        exchanges = Exchanges(receive, self.control, start.epoch, start.index, rules)
        neighbours = Neighbours(self.control.transport, start.index, incoming=own is not None)
        if own:
            runner = own.runner(start, PeerLinks(rules, exchanges), state, session.welcome.nodes)
            session.report_exchanges(runner.exchanges_made)
        elif ScalarRunner.serves(rules):
            runner = ScalarRunner(rules, exchanges, state)
        else:
            runner = Runner(BUILT_IN[rules.protocol], PeerLinks(rules, exchanges), state)
        self._epoch = _Epoch(
            start.epoch, start.shape, rules.guard_bits, exchanges, neighbours, runner
        )
        log.info("node %s: epoch %d begins", session.name, start.epoch)
        self.control.tell(m.Ready(epoch=start.epoch))

    def _tick(self, epoch: _Epoch, tick: m.Tick) -> None:
        if tick.round != epoch.runner.round:
            raise PeerError("a tick out of turn")
        rounds = epoch.neighbours.of_tick(tick)
        trace = epoch.runner.advance(epoch.exchanges.wirings(tick.round, rounds))
        traffic = epoch.exchanges.traffic[: 2 * len(trace.values)]
        if len(trace.values) < tick.count:
            epoch.exchanges.stop(epoch.runner.round)
        report = m.Report(
            epoch=epoch.number,
            round=tick.round,
            values=to_words(trace.values),
            digests=b"" if trace.digests is None else to_words(trace.digests),
            traffic=struct.pack(f"<{len(traffic)}q", *traffic),
            logs={name: Tensor.of(log[:, 0]) for name, log in trace.logs.items()},
        )
        self.control.tell(report)
        self.traffic.add(sum(traffic[::2]))

    def _fetch(self, epoch: _Epoch, fetch: m.Fetch) -> None:
        round_, state = fetch.round, epoch.runner.state(fetch.round)
        if state is None:
            raise PeerError("a round that is not in the last tick")
        before = self._fetched[1] if self._fetched else {}
        self._fetched = epoch, {k: before[k] for k in fetch.keep if k in before} | {round_: state}
        messages, connections = self.control.dropped()
        self.control.tell(
            m.State(
                epoch=epoch.number,
                round=round_,
                values=Packed.of(state),
                dropped_messages=messages,
                dropped_connections=connections,
            )
        )

    def _finish(self, finish: m.Finish) -> Answer:
        session, in_step = self.session, finish.done == self.finished + 1
        self._count(max(finish.done, self.finished + 1))
        if finish.answered:
            self._remember(m.PacedPast(self.finished, finish.done, finish.averages))
        is_success = finish.converged or finish.took_all_rounds
        if finish.last:
            self._over = _NO_MORE if is_success else f"The run has ended. {finish.text}"
        epoch, states = self._fetched or (None, {})
        # A coordinator that was restarted since does not know the round of a converged result.
        round_ = min(states, default=0) if finish.round is None else finish.round
        if not (finish.answered and epoch and round_ in states and in_step and session.welcome):
            text = finish.text or self._over or "The average was finished without this node."
            raise (CallError if finish.bad_input else RunError)(text)
        self._rounds, self._members, state = round_, self._names, states[round_]
        if q := session.welcome.q:
            state = values_of(levels_of(state, epoch.guard_bits), q)
        value = state.reshape(epoch.shape).copy()
        return Answer(
            value, finish.averages, self.rounds, finish.converged, finish.text, is_success
        )

    def _count(self, done: int) -> None:
        self._own_calls += 1
        self._remember(structs.replace(self._past, calls=done))

    def _remember(self, past: m.PacedPast) -> None:
        self._past = past
        self.session.remember(past)

    def _tend(self) -> None:
        self.control.pump()

    def _forfeit(self, failure: Failure) -> None:
        if not (self._over or self.session.failure):
            forfeit = m.Forfeit(call=self.finished, text=failure.told, bad_input=failure.bad_input)
            self.control.tell(forfeit)
            self._count(self.finished + 1)

    def _recover(self) -> None:
        """Do nothing: every call begins a new epoch, so no lost message is needed again."""

    def _leave(self, error: BaseException | None) -> None:
        self.control.tell(m.Bye(calls=self.finished, reason=parting_reason(error) if error else ""))


def _needs_blind(verb: str) -> CallError:
    return CallError(
        f"{verb} needs a coordinator that was started with --blind. This one is paced."
    )
