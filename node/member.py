"""What a node does under any coordinator: one call after another, each of them collective.

However a call ends on one node, it counts as that call on all. So no two nodes ever put values from
different steps into one average.
"""

import contextlib
import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ..errors import ConsensusError, InputError, RunError
from ..errors.log import logger, warn_user
from ..errors.wording import cause
from ..protocols.arrays import Array
from ..wire.limits import MAX_WEIGHT
from .session import Session

# An interrupted program is most often on its way out. The others can then finish the call without
# it, or with its successor. One that is still there after this long has given the call up.
_UNWINDING_SECONDS = 0.5

_Result = TypeVar("_Result")

log = logger("node")


class Failure(NamedTuple):
    """Why a call has no answer."""

    text: str  # for this node's program
    told: str  # to the other nodes
    bad_input: bool
    mixed: bool = False  # it was made as `mix`, and so uses up a round of the schedule

    @staticmethod
    def of(error: BaseException, name: str | None, mixed: bool) -> "Failure":
        told = f"The call failed at node {name}: {cause(error)}"
        return Failure(cause(error), told, isinstance(error, InputError), mixed)

    def error(self) -> ConsensusError:
        return (InputError if self.bad_input else RunError)(self.text)


@dataclass(slots=True)
class Traffic:
    bytes_sent: int = 0  # to neighbours


class Member(ABC):
    def __init__(self, session: Session) -> None:
        self.session, self.welcome = session, session.join()
        self.members: Sequence[str] = ()  # of the last call
        self.rounds, self.traffic = 0, Traffic()
        self._ended = 0  # this node's own calls
        self._interrupted: tuple[Failure, float] | None = None
        self._warned = False

    @property
    def calls(self) -> int:
        return self.finished + (self._interrupted is not None)

    @property
    @abstractmethod
    def finished(self) -> int:
        """The cluster's finished calls. `join` finds it out."""

    @property
    @abstractmethod
    def keeper_seconds(self) -> float:
        """How often to call `keep`."""

    @abstractmethod
    def join(self) -> None: ...

    @abstractmethod
    def average(
        self, value: Any, weight: float, bits: int | None = None, stream: str | None = None
    ) -> Any:
        """To be called through `perform`, like `mix`."""

    @abstractmethod
    def mix(self, value: Any, stream: str) -> Any: ...

    def steps(
        self,
        count: int | None,
        state: dict[Any, Any],
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
    ) -> Iterator[int]:
        """`turn` keeps the program's other threads away while the loop itself uses the node."""
        return itertools.count(start) if count is None else iter(range(start, count))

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
                self.session.allow(timeout)
            return call(*arguments)
        except BaseException as error:
            with self.session.lock:
                if self._ended == ticket:
                    self._interrupted = (
                        Failure.of(error, self.session.name, call == self.mix),
                        self.session.transport.now(),
                    )
                if isinstance(error, ConsensusError):
                    self.settle()
                else:
                    self._recover()
            raise
        finally:
            if timeout is not None:
                self.session.allow(math.inf)

    def settle(self) -> None:
        """Count the call that was interrupted, if there is one, and tell the others."""
        with self.session.lock:
            if self._interrupted:
                (failure, _), self._interrupted = self._interrupted, None
                name = self.session.name
                log.warning("node %s: call %d failed: %s", name, self.finished + 1, failure.text)
                self._forfeit(failure)

    def keep(self) -> None:
        """The keeper thread's work, while the program does its own."""
        self._tend()
        now = self.session.transport.now()
        if self._interrupted and now > self._interrupted[1] + _UNWINDING_SECONDS:
            self.settle()

    def leave(self, error: BaseException | None) -> None:
        """`error` is what ended the program's `with` block."""
        if error is None:
            self.settle()
        self._interrupted = None
        self._leave(error)

    def _check_grid(self, arrays: Iterable[Array], q: int) -> None:
        """Warn once if most numbers of a value are too small for a level of their own."""
        if self._warned:
            return
        sizes = [np.abs(array[:: 1 + len(array) // 4096]) for array in arrays]
        lost = sum(np.count_nonzero((size > 0) & (size < 1 / q)) for size in sizes)
        if 2 * lost > sum(map(np.count_nonzero, sizes)):
            self._warned = True
            warn_user(
                f"Most numbers of this value are smaller than 1/Q = {1 / q:g}, so they are lost. "
                "Give the coordinator a larger -Q, or --blind without -Q, which keeps floats of "
                "any size."
            )

    @abstractmethod
    def _tend(self) -> None: ...

    @abstractmethod
    def _forfeit(self, failure: Failure) -> None:
        """End the present call without an answer."""

    @abstractmethod
    def _recover(self) -> None:
        """An exception from outside has struck, perhaps with a message in our hands."""

    @abstractmethod
    def _leave(self, error: BaseException | None) -> None: ...


def checked_weight(weight: Any) -> float:
    if type(weight) is float and 0 <= weight <= MAX_WEIGHT:
        return weight
    number = math.nan
    if not isinstance(weight, str | bytes):
        with contextlib.suppress(TypeError, ValueError, OverflowError, RuntimeError):
            number = float(weight)
    if not 0 <= number <= MAX_WEIGHT:
        raise InputError(f"weight takes a number from 0 to {MAX_WEIGHT:g}, not {weight!r:.60}.")
    return number
