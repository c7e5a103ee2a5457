"""A node's part in one average after another: it follows the coordinator's commands."""

import math
import struct
from dataclasses import dataclass

from ..errors import ConsensusError, InputError, RunError
from ..errors.log import logger
from ..protocols.arrays import Array
from ..protocols.catalog import BUILT_IN, Protocol
from ..protocols.custom import Interruption
from ..protocols.inputs import Inputs, Numbers, levels_of, quantize, values_of
from ..protocols.runner import Runner
from ..wire import messages as m
from ..wire.codec import PeerError
from ..wire.packed import Packed, pack, to_words, unpack
from .neighbours import Neighbours
from .peer_links import PeerLinks
from .session import Session

_log = logger("node")


@dataclass(frozen=True)
class Answer:
    value: Array  # in the shape of the input
    rounds: int
    converged: bool
    detail: str


@dataclass(frozen=True)
class _Epoch:
    number: int
    shape: tuple[int, ...]
    links: PeerLinks
    neighbours: Neighbours
    runner: Runner


class Member:
    def __init__(self, session: Session, protocol: Protocol | None) -> None:
        self.session, self._own_protocol = session, protocol
        self.is_over = False
        self._epoch: _Epoch | None = None
        self._inputs: Inputs | None = None
        # The state last fetched. It outlives a reconnection, as it may be the result.
        self._fetched: tuple[_Epoch, int, Array] | None = None

    def join(self) -> None:
        session = self.session
        while not session.welcome:
            session.next_command()
        session.rest()

    def average(self, numbers: Numbers | None) -> Answer:
        """With None, the coordinator gives the input. Raises RunError if there is no answer."""
        session = self.session
        if self.is_over:
            raise RunError("The coordinator has served its last average. Start it with --repeat.")
        session.work()
        try:
            if session.joined:
                self._offer(numbers)
            while True:
                command = session.next_command()
                if isinstance(command, m.Finish) and command.done > session.done:
                    return self._finish(command)
                try:
                    self._obey(command, numbers)
                except PeerError as error:  # the coordinator would wait for an answer for ever
                    raise RunError(
                        f"The coordinator sent {error}. Is it the same release?"
                    ) from None
                except Interruption:
                    self._epoch = None
                    session.work()
        except ConsensusError as error:
            if error is not session.failure and not self.is_over:
                session.tell(
                    m.Fault(text=str(error)[:900], bad_input=isinstance(error, InputError))
                )
            self.is_over = True
            raise
        finally:
            session.rest()
            self._epoch = self._inputs = self._fetched = None

    def _obey(self, command: m.Message, numbers: Numbers | None) -> None:
        epoch = self._epoch
        if isinstance(command, m.Welcome):
            self._epoch = None
            self._offer(numbers)
        elif isinstance(command, m.Start):
            self._start(command)
        elif epoch is None or command.epoch != epoch.number:
            return
        elif isinstance(command, m.Tick):
            self._tick(epoch, command)
        elif isinstance(command, m.Fetch):
            self._fetch(epoch, command.round)

    def _offer(self, numbers: Numbers | None) -> None:
        session, welcome = self.session, self.session.welcome
        assert welcome
        if numbers is None:
            session.tell(m.Offer(done=session.done))
            return
        own = self._inputs = quantize(numbers, welcome.q, welcome.max_level, lambda _: welcome.name)
        offer = m.Offer(
            done=session.done, shape=own.shape, values=pack(own.values), levels=pack(own.levels)
        )
        session.tell(offer)

    def _start(self, start: m.Start) -> None:
        session, rules = self.session, start.rules
        assert session.welcome
        self._epoch = None
        inputs = (
            self._inputs
            if start.values is None
            else Inputs(start.values.array(), unpack(start.levels), start.shape)
        )
        own = self._own_protocol
        protocol = own if own and own.digest == rules.protocol else BUILT_IN.get(rules.protocol)
        width = rules.dimension
        if inputs is None or protocol is None or not 0 <= rules.guard_bits < 62:
            raise PeerError("a start without an input or a protocol")
        state = inputs.state(session.welcome.q or 1, rules.guard_bits)
        if (
            state.shape != (1, width)
            or math.prod(start.shape) != width
            or not all(0 <= at < width for at in rules.tracked)
        ):
            raise PeerError("a start of the wrong shape")
        if start.reconnect:
            session.transport.forget_neighbours()
        receive = session.transport.receiver(width < 4096)
        links = PeerLinks(rules, receive, session, start.epoch, start.index)
        neighbours = Neighbours(session.transport, start.index)
        runner = Runner(protocol, links, state)
        self._epoch = _Epoch(start.epoch, start.shape, links, neighbours, runner)
        session.count(start.done)
        _log.info("node %s: epoch %d begins", session.name, start.epoch)
        session.tell(m.Ready(epoch=start.epoch))

    def _tick(self, epoch: _Epoch, tick: m.Tick) -> None:
        if tick.round != epoch.runner.round:
            raise PeerError("a tick out of turn")
        rounds = epoch.neighbours.of_tick(tick)
        trace = epoch.runner.advance(epoch.links.wirings(tick.round, rounds))
        report = m.Report(
            epoch=epoch.number,
            round=tick.round,
            values=to_words(trace.values),
            digests=b"" if trace.digests is None else to_words(trace.digests),
            bytes_sent=struct.pack(f"<{tick.count}q", *epoch.links.bytes_sent),
        )
        self.session.tell(report)

    def _fetch(self, epoch: _Epoch, round_: int) -> None:
        session, state = self.session, epoch.runner.state(round_)
        if state is None:
            raise PeerError("a round that is not in the last tick")
        self._fetched = epoch, round_, state
        messages, connections = session.dropped()
        session.tell(
            m.State(
                epoch=epoch.number,
                round=round_,
                values=Packed.of(state),
                dropped_messages=messages,
                dropped_connections=connections,
            )
        )

    def _finish(self, finish: m.Finish) -> Answer:
        session = self.session
        in_step = finish.done == session.done + 1
        session.count(finish.done)
        self.is_over = finish.last
        if not (finish.answered and self._fetched and in_step and session.welcome):
            self.is_over = True
            raise RunError(finish.text or "The average was finished without this node.")
        epoch, rounds, state = self._fetched
        if q := session.welcome.q:
            state = values_of(levels_of(state, epoch.links.rules.guard_bits), q)
        return Answer(state.reshape(epoch.shape).copy(), rounds, finish.converged, finish.text)
