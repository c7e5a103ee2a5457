"""A mesh node inside the user's own process."""

import atexit
import contextlib
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..errors.checks import is_within
from ..formats.one_value import node_value
from .core import View
from .runner import DEFAULT_Q, Runner, Settings, run

# So that a node that is turned away hears of it on entering, and one that is taken is counted.
_ENTER_SECONDS = 1.0


def _listed(given: Any) -> list[str]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    return [*map(str, given)] if is_many else [str(given)] if given else []


class Mesh:
    """One node of a mesh, for as long as the `with` block lasts. A thread keeps it up to date.

        with Mesh(21.5, join=["a:7001"]) as mesh:
            mesh.wait(timeout=10)
            print(mesh.value, mesh.nodes)

    `value` is this node's reading: a number or an array. The other arguments are those of
    `consensus-node --mesh`. Any thread may use the object.
    """

    def __init__(
        self,
        value: Any,
        *,
        join: str | Sequence[str] = (),
        neighbours: str | Sequence[str] = (),
        name: str | int | None = None,
        bind: str | None = None,
        advertise: str | None = None,
        secret_file: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        Q: int = DEFAULT_Q,
        timeout: float | None = None,
        metrics: str | None = None,
        cluster: str | None = None,
    ) -> None:
        places = name, bind, advertise, secret_file, insecure
        terms = Q, timeout, metrics, cluster
        self._settings = Settings(_listed(join), _listed(neighbours), *places, *terms)
        self._settings.seeds()
        self._reading = node_value(value, "The value")
        self._last: Runner | None = None  # which can still be read after the block
        self._exit: contextlib.ExitStack | None = None
        self._pid = os.getpid()

    def __enter__(self) -> Self:
        if self._exit:
            raise InputError("This mesh node is already inside a `with` block. Make another Mesh.")
        with contextlib.ExitStack() as stack:
            self._last = stack.enter_context(run(self._settings, self._reading, "The value"))
            self._pid = os.getpid()
            self._last.await_link(_ENTER_SECONDS)
            self._exit = stack.pop_all()
        atexit.register(self.__exit__)
        return self

    def __exit__(self, *error: object) -> None:
        if self._exit and self._pid == os.getpid():
            stack, self._exit = self._exit, None
            atexit.unregister(self.__exit__)
            stack.close()

    def set(self, value: Any) -> None:
        """Replace this node's reading with another of the same shape. It does not wait."""
        reading = node_value(value, "The value")
        self._runner().set(reading, "The value")
        self._reading = reading

    def wait(self, timeout: float | None = None) -> Any:
        """Ask every node anew, wait until the answer is settled, and return the mean.

        By then every node has this one's latest reading. Raises RunError after `timeout` seconds.
        """
        if timeout is not None and not is_within(timeout, 0, math.inf):
            raise InputError(f"timeout takes a number of seconds, not {timeout!r:.60}.")
        return self._shaped(
            self._runner().wait(None if timeout is None else float(min(timeout, 1e9)))
        )

    @property
    def value(self) -> Any:
        """The mean of the nodes' readings: a float, or a float64 array."""
        return self._shaped(self._view())

    @property
    def nodes(self) -> int:
        """How many readings are in `value`."""
        return self._view().nodes

    @property
    def settled(self) -> bool:
        """Whether `value` is over the whole mesh, and no join or loss is known to be under way."""
        return self._view().settled

    @property
    def address(self) -> str:
        """HOST:PORT, for other nodes to join."""
        return self._runner().address

    @property
    def name(self) -> str:
        return self._runner().name

    def _view(self) -> View:
        if self._exit:
            self._runner().check()
        return self._runner().view()

    def _shaped(self, view: View) -> Any:
        return np.reshape(view.value, shape) if (shape := self._reading.shape) else view.value[0]

    def _runner(self) -> Runner:
        if self._last is None:
            raise InputError("This node is not running. Use it inside `with Mesh(...) as mesh:`.")
        if self._pid != os.getpid():
            raise InputError("This node belongs to the process before the fork. Make a Mesh here.")
        return self._last
