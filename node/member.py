"""What a node does under any coordinator: one call after another, each of them collective.

However a call ends on one node, it counts as that call on all. So no two nodes ever put values from
different steps into one average.
"""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from functools import partial
from typing import Any, NoReturn, TypeVar

import numpy as np

from ..errors import ConsensusError
from ..errors.log import logger, warn_user
from ..protocols.arrays import Array
from ..wire.limits import MAX_WEIGHT
from .control import Control, Overdue, checked_timeout
from .failures import CallError, Failure
from .started import StartedCalls

# An interrupted program is most often about to exit. The others can then finish the call without
# it, or with its successor. If it still runs after this long, its call counts as failed.
_UNWINDING_SECONDS = 0.5
_INSTANT_SECONDS = 0.001

_Result = TypeVar("_Result")

log = logger("node")


class Traffic:
    def __init__(self) -> None:
        self.bytes_sent = 0  # to neighbours

    def add(self, count: int) -> None:
        self.bytes_sent += count


class Member(ABC):
    """Makes a node's calls one at a time, and sees that a failed call counts on all nodes.

    `PacedMember` and `BlindMember` supply the calls themselves.
    """

    def __init__(self, control: Control) -> None:
        self.control, self.session, self.welcome = control, control.session, control.join()
        self.traffic, self.started = Traffic(), StartedCalls()
        self._interrupted: tuple[Failure, float] | None = None
        self.was_leader = False  # whether it was the leader when it left
        self._warned = False

    @property
    def calls(self) -> int:
        return self.finished + (self._interrupted is not None)

    @property
    @abstractmethod
    def finished(self) -> int:
        """How many calls the cluster has finished. A newcomer learns this in `join`."""

    @property
    @abstractmethod
    def keeper_seconds(self) -> float:
        """How often to call `keep`."""

    @property
    @abstractmethod
    def members(self) -> Sequence[str]:
        """The names of the nodes in the last call that had an answer."""

    @property
    @abstractmethod
    def rounds(self) -> int:
        """How many rounds were taken by the last call that had an answer."""

    @abstractmethod
    def join(self) -> None: ...

    def is_leader(self) -> bool:
        return self._leads()

    @abstractmethod
    def prepare_average(
        self, value: Any, weight: Any, bits: Any, stream: Any, *, copies: bool
    ) -> Callable[[], Any]:
        """Check the arguments, and give the function that makes the call."""

    def average(self, value: Any, weight: Any, bits: Any = None, stream: Any = None) -> Any:
        """Call this through `perform`, like `reduce` and `mix`."""
        return self.prepare_average(value, weight, bits, stream, copies=False)()

    @abstractmethod
    def reduce(self, value: Any, how: Any) -> Any: ...

    @abstractmethod
    def mix(self, value: Any, stream: str, line: Hashable = None) -> Any:
        """`line` stands for the place in the program that makes the call."""

    @abstractmethod
    def exchange(self, value: Any, line: Hashable = None) -> dict[str, Any]: ...

    def start_average(self, arguments: tuple[Any, ...], timeout: Any) -> Future[Any]:
        """Queue an average. One with bad arguments takes its turn too, and fails on all nodes."""
        try:
            deadline = self._deadline(timeout)
            call = self.prepare_average(*arguments, copies=True)
        except BaseException as error:
            future = self.started.submit(partial(self.perform, _raise, (error,)))
            if not isinstance(error, Exception):
                raise
            return future
        return self.started.submit(lambda: self.perform(call, (), self._seconds_left(deadline)))

    def call(
        self, verb: Callable[..., _Result], arguments: tuple[Any, ...], timeout: Any
    ) -> _Result:
        """Wait for the started calls, and then `perform` this one. The timeout covers both."""
        if self.started.are_pending:
            try:
                deadline = self._deadline(timeout)
                if not self.started.wait(self._seconds_left(deadline)):
                    raise Overdue(
                        "An earlier call that was started took all of this one's timeout."
                    )
            except BaseException as error:
                self.started.submit(
                    partial(self._give_up, error, verb in (self.mix, self.exchange))
                )
                raise
            timeout = self._seconds_left(deadline)
        return self.perform(verb, arguments, timeout)

    def steps(
        self,
        count: int | None,
        state: dict[Any, Any],
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
    ) -> Iterator[int]:
        """`turn` keeps the program's other threads away while the loop itself uses the node."""
        for step in itertools.count(start) if count is None else range(start, count):
            yield step
            self.started.wait()

    def forget_stream(self, stream: str) -> None:  # noqa: B027 - a paced node has no streams
        """Drop what the stream's calls have lost to rounding."""

    def check_end(self) -> None:  # noqa: B027 - a paced node has nothing to check
        """Raise if the program must not come to a normal end as it is."""

    def perform(
        self,
        call: Callable[..., _Result],
        arguments: tuple[Any, ...] = (),
        timeout: float | None = None,
    ) -> _Result:
        if self._interrupted:
            self.settle()
        ticket = self._ended
        try:
            if timeout is not None:
                self.control.allow(checked_timeout(timeout))
            return call(*arguments)
        except BaseException as error:
            with self.control.lock:
                if self._ended == ticket:
                    self._interrupt(error, call in (self.mix, self.exchange))
                if isinstance(error, ConsensusError):
                    self.settle()
                else:
                    self._recover()
            raise
        finally:
            if timeout is not None:
                self.control.allow(math.inf)

    def settle(self) -> None:
        """Count the call that was interrupted, if there is one, and tell the others."""
        with self.control.lock:
            if self._interrupted:
                (failure, _), self._interrupted = self._interrupted, None
                name = self.session.name
                log.warning("node %s: call %d failed: %s", name, self.finished + 1, failure.text)
                self._forfeit(failure)

    def keep(self) -> None:
        """The keeper thread's work, while the program does its own."""
        self._tend()
        now = self.control.now()
        if self._interrupted and now > self._interrupted[1] + _UNWINDING_SECONDS:
            self.settle()

    def leave(self, error: BaseException | None) -> None:
        """Leave the cluster. `error` is what ended the program's `with` block, if anything."""
        if error is None:
            self.settle()
            if failure := self.started.unread_failure():
                warn_user(f"A started call has failed, and its future was never read. {failure}")
        self._interrupted, self.was_leader = None, self._leads()
        self._leave(error)

    def _interrupt(self, error: BaseException, takes_round: bool) -> None:
        failure = Failure.of(error, self.session.name, takes_round)
        self._interrupted = failure, self.control.now()

    def _give_up(self, error: BaseException, takes_round: bool) -> None:
        """Count a call that the program stopped waiting for before its turn had come."""
        with self.control.lock:
            self.settle()
            self._interrupt(error, takes_round)
            self.settle()

    def _deadline(self, timeout: Any) -> float | None:
        return None if timeout is None else self.control.now() + checked_timeout(timeout)

    def _seconds_left(self, deadline: float | None) -> float | None:
        """A call whose time is up still gets an instant, in which its answer may be at hand."""
        if deadline is None or deadline == math.inf:
            return None
        return max(deadline - self.control.now(), _INSTANT_SECONDS)

    def _check_grid(self, arrays: Iterable[Array], q: int) -> None:
        """Warn once if most numbers of a value are too small for a level of their own."""
        if self._warned:
            return
        sizes = [np.abs(array[:: 1 + len(array) // 4096]) for array in arrays]
        lost = sum(np.count_nonzero((size > 0) & (size < 1 / q)) for size in sizes)
        if 2 * lost > sum(map(np.count_nonzero, sizes)):
            self._warned = True
            self.session.notice(
                f"Most numbers of this value are smaller than 1/Q = {1 / q:g}, so they are lost. "
                "Give the coordinator a larger -Q, or --blind without -Q, which keeps floats of "
                "any size."
            )
            self.control.warn()

    @property
    @abstractmethod
    def _ended(self) -> int:
        """How many of this node's own calls are over."""

    @abstractmethod
    def _leads(self) -> bool:
        """Whether this node is the leader, as far as it knows without waiting."""

    @abstractmethod
    def _tend(self) -> None: ...

    @abstractmethod
    def _forfeit(self, failure: Failure) -> None:
        """End the present call without an answer."""

    @abstractmethod
    def _recover(self) -> None:
        """Recover from an exception such as Ctrl-C, which may have cost a received message."""

    @abstractmethod
    def _leave(self, error: BaseException | None) -> None: ...


def _raise(error: BaseException) -> NoReturn:
    raise error


def checked_weight(weight: Any) -> float:
    if type(weight) is float and 0 <= weight <= MAX_WEIGHT:
        return weight
    number = math.nan
    if not isinstance(weight, str | bytes):
        with contextlib.suppress(TypeError, ValueError, OverflowError, RuntimeError):
            number = float(weight)
    if not 0 <= number <= MAX_WEIGHT:
        raise CallError(f"weight takes a number from 0 to {MAX_WEIGHT:g}", given=weight)
    return number
