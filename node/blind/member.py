"""This is the program's side of a blind node: it turns values into calls, and returns results."""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...errors import ConsensusError
from ...topology.trees import MAX_STARS
from ...values.containers import spell_key
from ...wire import messages as m
from ..control import Control, Overdue
from ..failures import CallError, Failure, parting_reason
from ..member import Member, checked_weight
from ..session import Bond
from .all_reduce import AllReduce
from .call import Call
from .calls import Ending
from .coded import CodedMixer
from .core import BlindCore
from .driver import Driver
from .exchange import Exchange
from .few_bits import few_bits, spell_bits
from .mix import Mix, RoundCall
from .mixers import FloatMixer, LevelMixer, Mixer, OneFloatMixer
from .pieces import Grid, OneFloat, Pieces, pieces_of, typed_pieces
from .reducers import Extreme, FloatMean, Mean, Total
from .remarks import BROKEN_MIX
from .steps import Stepper
from .views import Doubting, Joining

# A program that ends with an error waits no longer than this to be let go.
_HURRIED_SECONDS = 2.0

_Result = TypeVar("_Result")


class BlindMember(Member):
    """Carries out `Node`'s calls under a blind coordinator, through a core and its driver."""

    def __init__(self, control: Control) -> None:
        super().__init__(control)
        terms, self._now = self.welcome.terms, control.now
        assert isinstance(terms, m.BlindTerms)
        self._core = BlindCore(self.session, self.traffic, self._now())
        self._driver = Driver(control, self._core)
        self._stepper = Stepper(control, self._core, self._wait_until, self._end_loop, self.started)
        self._mix_bits = terms.bits
        self._step_top = 0, 0  # the salt of the last step that took a round, and the rounds before
        self._last_mix: tuple[int | None, Hashable] = None, None  # its result's id, and its stream
        self._grid = Grid(self.welcome.q, self.welcome.name) if self.welcome.q else None
        # A call is cut into pieces once, whoever the members then are. So it is cut for as many
        # trees as the cluster is likely to have.
        self._trees = self.welcome.nodes if self.welcome.nodes <= MAX_STARS else 2

    @property
    def finished(self) -> int:
        return self._core.finished

    @property
    def members(self) -> Sequence[str]:
        return self._core.calls.members

    @property
    def rounds(self) -> int:
        return self._core.calls.rounds

    @property
    def keeper_seconds(self) -> float:
        return self.welcome.beat_seconds / 8

    @property
    def _ended(self) -> int:
        return self._core.calls.ended

    def join(self) -> None:
        views = self._core.views
        with self.control.lock:
            self._driver.tend()
            self._driver.run_until(lambda: type(views.state) is not Joining)

    def is_leader(self) -> bool:
        views, position = self._core.views, self._core.position
        self._wait_until(
            lambda: (views.held or position.is_out) and type(views.state) is not Doubting
        )
        return self._leads()

    def _leads(self) -> bool:
        is_dropped = self._core.position.is_out or self.session.failure is not None
        return self._core.views.is_leader and not is_dropped

    def perform(
        self,
        call: Callable[..., _Result],
        arguments: tuple[Any, ...] = (),
        timeout: float | None = None,
    ) -> _Result:
        with self.control.transport.interrupts:
            try:
                self._core.timekeeper.enter_call(self._now())
                return super().perform(call, arguments, timeout)
            finally:
                self._core.timekeeper.leave_call(self._now())

    def prepare_average(
        self, value: Any, weight: Any, bits: Any, stream: Any, *, copies: bool
    ) -> Callable[[], Any]:
        verb = "average" if bits is None and stream is None else spell_bits(bits, stream)
        weight = checked_weight(weight)
        if bits is not None:
            if self._grid:
                raise CallError(
                    "The coordinator's -Q asks for exact sums of levels, and bits= would round "
                    "them. Leave one of them out."
                )
            pieces = pieces_of(verb, value, self._trees, is_coded=True, copies=copies)
            reducer = few_bits(pieces, weight, int(bits), stream, self._core.streams)
        elif type(value) is float and weight == 1 and not self._grid:
            reducer = FloatMean(OneFloat(verb, value, self._trees))
        else:
            pieces = self._on_grid(pieces_of(verb, value, self._trees, copies=copies))
            reducer = Mean(pieces, weight, self._grid)
        return partial(self._carry_out, AllReduce(reducer))

    def reduce(self, value: Any, how: Any) -> Any:
        if not (isinstance(how, str) and how in ("sum", "min", "max")):
            raise CallError('how takes "sum", "min" or "max"', given=how)
        pieces = typed_pieces(how, value, self._trees)
        if how == "sum":
            return self._carry_out(AllReduce(Total(pieces, 1.0)))
        return self._carry_out(
            AllReduce(Extreme(pieces, np.minimum if how == "min" else np.maximum))
        )

    def mix(self, value: Any, stream: str, line: Hashable = None) -> Any:
        # What is passed on unchanged is the same sequence, whichever line passes it.
        is_passed_on = id(value) == self._last_mix[0]
        line = stream or (self._last_mix[1] if is_passed_on else self._placed(line))
        result = None
        if type(value) is float and not (stream or self._mix_bits or self._grid):
            result = self._try_shortcut(value, line, is_mix=True)
        if result is None:
            try:
                result = self._take_round(Mix(self._mixer(value, stream)), line)
            except Overdue as error:
                raise Overdue(f"{error} {BROKEN_MIX}") from None
        self._last_mix = id(result), line
        return result

    def exchange(self, value: Any, line: Hashable = None) -> dict[str, Any]:
        line = self._placed(line)
        result = self._try_shortcut(value, line, is_mix=False) if type(value) is float else None
        return self._take_round(Exchange(value), line) if result is None else result

    def _placed(self, line: Hashable) -> Hashable:
        """Add to `line` the rounds taken so far in this step, since it may pass several values."""
        position, rounds = self._core.position, self._core.results.mixes
        if position.stage != "inside":
            return line
        if self._step_top[0] != position.salt:
            self._step_top = position.salt, rounds
        return line, rounds - self._step_top[1]

    def _mixer(self, value: Any, stream: str) -> Mixer:
        verb = f"mix with stream {spell_key(stream)}" if stream else "mix"
        if self._mix_bits:
            return CodedMixer(pieces_of(verb, value), self._mix_bits)
        if self._grid:
            pieces = self._on_grid(pieces_of(verb, value))
            return LevelMixer(pieces, self._grid, self._core.streams)
        if type(value) is float:
            return OneFloatMixer(OneFloat(verb, value, 1))
        return FloatMixer(pieces_of(verb, value))

    def _try_shortcut(self, value: float, line: Hashable, *, is_mix: bool) -> Any:
        with self.control.lock:
            shortcut = self._driver.shortcut
            if not shortcut or self.session.failure or self._now() >= self._core.wake_at:
                return None
            result = shortcut.take(value, line, is_mix=is_mix)
        if result is not None:
            self.control.warn()
        return result

    def _take_round(self, call: RoundCall, line: Hashable) -> Any:
        shortcut = self._driver.shortcut
        call.stream, call.sent_ahead = line, shortcut.sent if shortcut else b""
        return self._carry_out(call)

    def steps(
        self,
        count: int | None,
        state: dict[Any, Any],
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
    ) -> Iterator[int]:
        return self._stepper.run(count, state, start, turn, self.settle)

    def forget_stream(self, stream: str) -> None:
        with self.control.lock:
            self._core.streams.forget_stream(stream)

    def check_end(self) -> None:
        self._stepper.check_end()

    def _on_grid(self, pieces: Pieces) -> Pieces:
        if self._grid:
            self._check_grid(map(pieces.read, pieces.cuts.pieces[:8]), self._grid.q)
        return pieces

    def _carry_out(self, call: Call) -> Any:
        core, calls = self._core, self._core.calls
        with self.control.lock:
            if self._now() >= core.wake_at:
                self._driver.tend()
            if self.session.failure:
                raise self.session.failure
            try:
                core.begin(call, self._now())
                self._driver.run_until(lambda: calls.ending, expects_short=call.is_short)
            finally:
                core.end_wait()
            ending = calls.ending
        if isinstance(ending, ConsensusError):
            raise ending
        if ending is Ending.ALONE and not call.shift:
            self._stepper.note_lone_call()
        self.control.warn()
        return call.result_alone() if ending is Ending.ALONE else call.result()

    def _end_loop(self) -> None:
        """Make the uncounted call that ends a loop.

        A node that gets its answer knows that all members got the same answers before it.
        """
        nothing = OneFloat("nothing, since its loop had ended,", 0.0, 1)
        self.perform(self._carry_out, (AllReduce(FloatMean(nothing), is_counted=False),))

    def _wait_until(self, is_over: Callable[[], object]) -> None:
        """Serve the sockets, outside any call, until `is_over()` is true."""
        with self.control.lock, self.control.transport.interrupts:
            self._driver.tend()
            if is_over():
                return
            self.control.check(self.finished)
            try:
                self._core.timekeeper.enter_call(self._now())
                self._core.begin_wait(self._now())
                self._driver.run_until(is_over)
            finally:
                self._core.timekeeper.leave_call(self._now())
                self._core.end_wait()

    def _tend(self) -> None:
        self._driver.keep()

    def _forfeit(self, failure: Failure) -> None:
        self._core.calls.forfeit(failure)
        self._driver.flush()

    def _recover(self) -> None:
        self._core.recover()
        self._driver.flush()

    def _leave(self, error: BaseException | None) -> None:
        """Stay while another node may still need what this one holds."""
        session, core, seconds = self.session, self._core, self.welcome.timeout_seconds + 1
        deadline = self._now() + min(seconds, _HURRIED_SECONDS if error else math.inf)

        def has_left() -> bool:
            nonlocal deadline
            if not error and core.is_busy(self._now()):
                deadline = self._now() + seconds
            is_waiting = session.bond is Bond.LEAVING and not session.failure
            return not is_waiting or self._now() >= deadline

        with self.control.lock:
            core.calls.abandon()
            self._driver.tend()
            is_ended = session.failure is not None
            core.leave(parting_reason(error) if error else "", self._now())
            self._driver.run_until(has_left, is_leaving=True)
            if not (session.bond is Bond.RELEASED or session.failure):
                self.control.transport.linger()
        if session.is_job_failed and not (error or is_ended) and session.failure:
            raise session.failure
