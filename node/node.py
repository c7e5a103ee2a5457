"""A node inside the user's own process."""

import atexit
import contextlib
import os
import sys
import threading
from types import TracebackType
from typing import Any, NamedTuple, Self, overload

from ..errors import InputError
from ..protocols.catalog import Step
from .connection import Settings, connect
from .launchers import locate
from .member import Member


class _Stay(NamedTuple):
    """One `with` block."""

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
    ) -> None:
        self._settings = Settings(
            coordinator, name, bind, advertise, secret_file, insecure, timeout, protocol
        )
        self._stay: _Stay | None = None
        self._last: Member | None = None  # which can still be asked after the block
        self._entered = threading.Lock()
        self._turn = threading.RLock()
        self._is_calling, self._why_not = False, _NOT_CONNECTED
        self.rounds = 0
        """How many rounds the last call took."""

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
        stay.member.session.cancel()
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
        """How many calls the cluster has finished, failed ones too. Resume from it."""
        return self._known().calls

    @property
    def members(self) -> list[str]:
        """The names of the nodes that took part in the last call that had an answer."""
        return list(self._known().members)

    @property
    def bytes_sent(self) -> int:
        """The msgpack bytes that this node has sent to its neighbours since it joined."""
        return self._known().traffic.bytes_sent

    @overload
    def average(
        self, value: float, weight: float = 1.0, *, timeout: float | None = None
    ) -> float: ...
    @overload
    def average(self, value: Any, weight: float = 1.0, *, timeout: float | None = None) -> Any: ...
    def average(self, value: Any, weight: float = 1.0, *, timeout: float | None = None) -> Any:
        """The weighted mean of what all nodes pass to this call, in the form of `value`.

        `value` is a number, an array, a tensor, or nested dicts, lists and tuples of them. A node
        with weight 0 gets the mean without counting in it.

        Waits until every node has called, or for `timeout` seconds. Raises InputError for a value
        that cannot be used, and RunError if no mean comes. Either way it counts on all nodes.
        """
        return self._call("average", (value, weight), timeout)

    @overload
    def mix(self, value: float, *, stream: str = "", timeout: float | None = None) -> float: ...
    @overload
    def mix(self, value: Any, *, stream: str = "", timeout: float | None = None) -> Any: ...
    def mix(self, value: Any, *, stream: str = "", timeout: float | None = None) -> Any:
        """Σ_j a_ij · value_j over this node and its neighbours in the schedule's next round.

        It takes the same values as `average`, waits for the neighbours only, and needs a blind
        coordinator. With --bits, give each sequence of values a `stream` name of its own.
        """
        return self._call("mix", (value, stream), timeout)

    def _call(self, verb: str, arguments: tuple[Any, Any], timeout: float | None) -> Any:
        with self._turn:
            if (stay := self._stay) is None:
                raise InputError(self._why_not)
            if self._is_calling:
                raise InputError("This node is in a call, which a signal handler cannot wait for.")
            member = stay.member
            try:
                self._is_calling = True
                return member.perform(getattr(member, verb), arguments, timeout)
            finally:
                self._is_calling, self.rounds = False, member.rounds

    def _disown(self) -> None:
        """In a forked child. The sockets are its parent's, and the lock may be held for ever."""
        _inherited.append(self._stay)
        self._stay, self._turn = None, threading.RLock()
        self._why_not = "This node belongs to the process before the fork. Make a Node here."

    def _known(self) -> Member:
        if self._last is None:
            raise InputError(_NOT_CONNECTED)
        return self._last


_NOT_CONNECTED = "This node is not connected. Use it inside `with Node(...) as node:`."


_connected: set[Node] = set()
# Never to be collected, which would close them.
_inherited: list[_Stay | None] = []


def _after_fork() -> None:
    while _connected:
        _connected.pop()._disown()  # pyright: ignore[reportPrivateUsage]


@atexit.register
def _at_exit() -> None:
    """For a block that was never left, as in a notebook or a daemon thread."""
    error = None if hasattr(sys, "ps1") else getattr(sys, "last_value", None)
    for node in list(_connected):
        node.__exit__(error and type(error), error, None)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)


def _unconnected(settings: Settings) -> Node:
    return Node(**vars(settings))
