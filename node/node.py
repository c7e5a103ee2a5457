"""A node inside the user's own process."""

import atexit
import contextlib
import os
import sys
import threading
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Future
from types import TracebackType
from typing import Any, Literal, NamedTuple, Self, overload

from ..errors import InputError
from ..errors.checks import is_whole
from ..protocols.catalog import Step
from .connection import Settings, connect
from .launchers import locate
from .member import Member
from .started import is_background_thread


class _Stay(NamedTuple):
    """What a node holds during one `with` block."""

    member: Member
    exit: contextlib.ExitStack


class Node:
    """One member of a cluster, for as long as the `with` block lasts.

        with Node("host:5555", name="a") as node:
            mean = node.average(array)

    The arguments are those of `consensus-node`. Under `consensus launch`, torchrun, mpirun or srun
    it needs none. A thread answers the coordinator between calls, so your work there may take as
    long as it needs. Calls from several threads take turns.
    """

    def __init__(
        self,
        coordinator: str | None = None,
        name: str | int | None = None,
        *,
        bind: str | None = None,
        advertise: str | None = None,
        secret_file: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        timeout: float | None = None,
        protocol: str | Step | None = None,
        cluster: str | None = None,
        data: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    ) -> None:
        places = coordinator, name, bind, advertise
        self._settings = Settings(*places, secret_file, insecure, timeout, protocol, cluster, data)
        self._stay: _Stay | None = None
        self._last: Member | None = None  # kept so that the properties work after the block
        self._entered = threading.Lock()
        self._turn = threading.RLock()
        self._is_calling, self._why_not = False, _NOT_CONNECTED

    def __enter__(self) -> Self:
        if not self._entered.acquire(blocking=False):
            raise InputError("This node is already inside a `with` block. Make another Node.")
        try:
            with contextlib.ExitStack() as stack:
                given = self._settings
                settings = locate(given) if given.coordinator is None else given
                member = self._last = stack.enter_context(connect(settings))
                self._stay = _Stay(member, stack.pop_all())
            _connected.add(self)
        except BaseException:
            self._entered.release()
            raise
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        stay, self._stay = self._stay, None
        if stay is None:
            return
        _connected.discard(self)
        if error is not None or not stay.member.started.are_pending:
            stay.member.control.cancel()  # another thread of the program may be in a call
        with self._turn:
            try:
                stay.exit.__exit__(kind, error, trace)
            finally:
                self._entered.release()

    def __reduce__(self) -> Any:
        if self._stay:
            raise InputError("A connected node cannot be copied or sent. Make a Node over there.")
        return _unconnected, (self._settings,)

    @property
    def name(self) -> str:
        """The name that was asked for, or the one that the coordinator gave."""
        return self._known().session.name or ""

    @property
    def size(self) -> int:
        """How many nodes the cluster starts with. It stays the same when members come and go."""
        return self._known().welcome.nodes

    @property
    def calls(self) -> int:
        """How many calls the cluster has finished, failed ones too. It never goes back."""
        return self._known().calls

    @property
    def members(self) -> list[str]:
        """The names of the nodes that took part in the last call that had an answer."""
        return list(self._known().members)

    @property
    def rounds(self) -> int:
        """How many rounds the last call took."""
        return self._last.rounds if self._last else 0

    @property
    def is_leader(self) -> bool:
        """Whether this is the one member that should do what only one may, such as saving.

        The leader changes only when it is lost, and a node that was dropped is never the leader.
        It waits for the calls that have been started. After the `with` block it stays as it was.
        """
        if self._stay is None:
            return self._known().was_leader
        with self._taking_turn() as member:
            member.started.wait()
            return member.is_leader()

    @property
    def bytes_sent(self) -> int:
        """The msgpack bytes that this node has sent to its neighbours since it joined."""
        return self._known().traffic.bytes_sent

    @overload
    def average(
        self,
        value: float,
        weight: float = 1.0,
        *,
        bits: int | None = None,
        stream: str | None = None,
        timeout: float | None = None,
    ) -> float: ...
    @overload
    def average(
        self,
        value: Any,
        weight: float = 1.0,
        *,
        bits: int | None = None,
        stream: str | None = None,
        timeout: float | None = None,
    ) -> Any: ...
    def average(
        self,
        value: Any,
        weight: float = 1.0,
        *,
        bits: int | None = None,
        stream: str | None = None,
        timeout: float | None = None,
    ) -> Any:
        """The weighted mean of what all nodes pass to this call, in the form of `value`.

        `value` is a number, an array, a tensor, or nested dicts, lists and tuples of them. A node
        with weight 0 gets the mean without counting in it.

        With `bits` from 1 to 8, long arrays of floats travel in about so many bits a number, and
        the mean is approximate. With a `stream` name too, what was lost goes into that stream's
        next call.

        Waits until every node has called, or for `timeout` seconds. Raises InputError for a value
        that cannot be used, and RunError if no mean comes. A failed call counts on all nodes.
        """
        return self._call("average", (value, weight, bits, stream), timeout)

    def start_average(
        self,
        value: Any,
        weight: float = 1.0,
        *,
        bits: int | None = None,
        stream: str | None = None,
        timeout: float | None = None,
    ) -> Future[Any]:
        """Begin an `average`, and return at once. The future gets its result, or its error.

        `value` is copied, so the program may change it. Calls keep their order. The top of a step
        and the end of the `with` block wait for those that have been started.
        """
        with self._taking_turn() as member:
            return member.start_average((value, weight, bits, stream), timeout)

    def reduce(
        self, value: Any, how: Literal["sum", "min", "max"], *, timeout: float | None = None
    ) -> Any:
        """The sum, minimum or maximum of what all nodes pass, number by number.

        It takes the same values as `average`, and keeps their types. Integers are exact, and a sum
        that does not fit its type raises InputError. It needs a blind coordinator.
        """
        return self._call("reduce", (value, how), timeout)

    @overload
    def mix(self, value: float, *, stream: str = "", timeout: float | None = None) -> float: ...
    @overload
    def mix(self, value: Any, *, stream: str = "", timeout: float | None = None) -> Any: ...
    def mix(self, value: Any, *, stream: str = "", timeout: float | None = None) -> Any:
        """Σ_j a_ij · value_j over this node and its neighbours in the schedule's next round.

        It takes the same values as `average`, waits for the neighbours only, and needs a blind
        coordinator. With --bits, give each sequence of values a `stream` name of its own.
        """
        return self._call("mix", (value, stream, _calling_line()), timeout)

    def exchange(self, value: Any, *, timeout: float | None = None) -> dict[str, Any]:
        """What each neighbour in the schedule's next round passes to this call, by its name.

        `value` is anything that a state of `steps` may hold, of up to 256 MiB. It arrives bit for
        bit, and may differ in shape from node to node. Like `mix`, it waits for the neighbours
        only, and needs a blind coordinator.
        """
        return self._call("exchange", (value, _calling_line()), timeout)

    def steps(self, count: int | None, state: dict[Any, Any], start: int = 0) -> Iterator[int]:
        """The steps from `start` to before `count`, of a loop that survives a node's loss.

            for step in node.steps(1000, {"model": model, "optimizer": optimizer}):
                ...  # any calls of `average` and `mix`

        `state` holds all that a node needs to take a step. A node that is new, restarted or woken
        gets a member's state between two steps, and its loop goes on from there. So does a node
        whose `start` is lower than another's. With a `count` of None the loop has no end.
        """
        check_steps(count, start)
        if not isinstance(state, dict):  # pyright: ignore[reportUnnecessaryIsInstance]
            raise InputError(
                f"state takes a dict, such as {{'model': model}}, not a {type(state).__name__}."
            )
        member = self._free_member()

        @contextlib.contextmanager
        def turn() -> Generator[None]:
            with self._taking_turn() as present:
                if present is not member:
                    raise InputError("This loop belongs to an earlier `with` block.")
                yield

        return member.steps(None if count is None else int(count), state, int(start), turn)

    def _free_member(self) -> Member:
        if is_background_thread():
            raise InputError(_IN_CALLBACK)
        with self._turn:
            if (stay := self._stay) is None:
                raise InputError(self._why_not)
            if self._is_calling:
                raise InputError("This node is in a call, which a signal handler cannot wait for.")
            return stay.member

    @contextlib.contextmanager
    def _taking_turn(self) -> Generator[Member]:
        self._free_member()  # a callback must be refused before it waits for the turn
        with self._turn:
            member = self._free_member()
            try:
                self._is_calling = True
                yield member
            finally:
                self._is_calling = False

    def _call(self, verb: str, arguments: tuple[Any, ...], timeout: float | None) -> Any:
        """Make a call. This inlines `_taking_turn`, whose generator would slow a short call."""
        if (stay := self._stay) and stay.member.started.are_pending and is_background_thread():
            raise InputError(_IN_CALLBACK)
        with self._turn:
            member = stay.member if stay and self._stay is stay and not self._is_calling else None
            member = member or self._free_member()
            try:
                self._is_calling = True
                return member.call(getattr(member, verb), arguments, timeout)
            finally:
                self._is_calling = False

    def _disown(self) -> None:
        """Disconnect in a forked child: the sockets are the parent's, and the lock may be stuck."""
        _inherited.append(self._stay)
        if self._stay:
            self._stay.member.started.disown()
        self._stay, self._turn = None, threading.RLock()
        self._why_not = "This node belongs to the process before the fork. Make a Node here."

    def _known(self) -> Member:
        if self._last is None:
            raise InputError(_NOT_CONNECTED)
        return self._last


def _calling_line() -> tuple[int, ...]:
    """Identifies the program's call of `mix` or `exchange`, and the call one frame above it."""
    frame = sys._getframe(2)  # pyright: ignore[reportPrivateUsage]
    return id(frame.f_code), frame.f_lasti, frame.f_back.f_lasti if frame.f_back else 0


def check_steps(count: Any, start: Any) -> None:
    for name, number in (("count", 0 if count is None else count), ("start", start)):
        if not is_whole(number, 0, 2**62):
            raise InputError(f"{name} takes a whole number from 0 up, not {number!r:.60}.")


def forget_stream(node: Node, stream: str) -> None:
    """Drop what the stream's calls have lost to rounding."""
    node._known().forget_stream(stream)  # pyright: ignore[reportPrivateUsage]


def is_blind(node: Node) -> bool:
    return node._free_member().welcome.is_blind  # pyright: ignore[reportPrivateUsage]


_NOT_CONNECTED = "This node is not connected. Use it inside `with Node(...) as node:`."
_IN_CALLBACK = (
    "A future's callback runs on the thread that makes the started calls, so it cannot use the "
    "node. Make the call in the program's own thread."
)


_connected: set[Node] = set()
# A forked child keeps its parent's connections here, since collecting them would close them.
_inherited: list[_Stay | None] = []


def _after_fork() -> None:
    while _connected:
        _connected.pop()._disown()  # pyright: ignore[reportPrivateUsage]


@atexit.register
def _at_exit() -> None:
    """Leave each `with` block that is still open, as in a notebook or a daemon thread."""
    error = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    for node in list(_connected):
        node.__exit__(error and type(error), error, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _unconnected(settings: Settings) -> Node:
    internal = ("job", "first_timeout", "digest")
    return Node(**{name: value for name, value in vars(settings).items() if name not in internal})
