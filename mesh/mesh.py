"""`Mesh` runs a mesh node inside the user's own process."""

import atexit
import contextlib
import copy
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np

from ..errors import InputError
from ..errors.checks import is_within
from .core import Estimate
from .readings import reading_of
from .runner import DEFAULT_Q, MeshDriver, MeshSettings, addresses_of, run
from .sharing import Reading

# Entering waits up to this long for a link, so that a node that is turned away hears of it there,
# and one that is accepted is counted.
_ENTER_SECONDS = 1.0


def _listed(given: Any) -> list[str]:
    is_many = isinstance(given, Iterable) and not isinstance(given, str)
    return [*map(str, given)] if is_many else [str(given)] if given else []


def _own_copy(fact: Any) -> Any:
    return np.array(fact) if isinstance(fact, list) else copy.copy(fact)


def _fact(name: str, doc: str) -> Any:
    return property(lambda mesh: _own_copy(getattr(mesh._view().facts, name)), doc=doc)


class Mesh:
    """Runs one node of a mesh for as long as the `with` block lasts, on a thread of its own.

        with Mesh(21.5, join=["a:7001"]) as mesh:
            mesh.wait(timeout=10)
            print(mesh.value, mesh.nodes)

    `value` is this node's reading: a number, an array, a dict of numbers by name, or None. The mean
    and the other statistics have that form, and are None while no node has a reading. The other
    arguments are those of `consensus-node --mesh`. Any thread may use the object.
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
        stale: float | None = None,
        share: bool = False,
    ) -> None:
        places = name, bind, advertise, secret_file, insecure
        terms = Q, timeout, metrics, cluster, stale, share
        self._settings = MeshSettings(_listed(join), _listed(neighbours), *places, *terms)
        self._settings.seeds()
        self._reading, self._left_out = reading_of(value, int(Q), "The value")
        self._last: MeshDriver | None = None  # kept, so that it can be read after the block
        self._exit: contextlib.ExitStack | None = None
        self._pid = os.getpid()

    def __enter__(self) -> Self:
        if self._exit:
            raise InputError("This mesh node is already inside a `with` block. Make another Mesh.")
        with contextlib.ExitStack() as stack:
            self._last = stack.enter_context(run(self._settings, self._reading))
            self._pid = os.getpid()
            self._last.note_left_out(self._left_out)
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
        """Replace this node's reading, or with None withdraw it. It does not wait."""
        self._reading = self._runner().set(value, "The value")

    def set_neighbours(self, addresses: str | Sequence[str]) -> None:
        """Replace the list of fixed links, as when a robot moves. It does not wait.

        A link stays for as long as either of its ends names it.
        """
        if self._settings.join:
            raise InputError(
                "A node with join= chooses its own links. Start it with neighbours= instead."
            )
        given = [*addresses] if isinstance(addresses, list | tuple | set) else [addresses]
        if wrong := [one for one in given if isinstance(one, tuple | Mesh) or one == ""]:
            raise InputError(f"set_neighbours takes texts of HOST:PORT, not {wrong[0]!r:.60}.")
        self._runner().set_neighbours(addresses_of(_listed(addresses), "set_neighbours"))

    @property
    def neighbours(self) -> dict[str, Reading]:
        """The latest reading of each linked node that shares one, by the node's name.

        Each has a `value`, and an `age` in seconds. Reading this never waits.
        """
        if not self._settings.share:
            raise InputError("Nodes tell each other their own readings only with share=True.")
        if self._exit:
            self._runner().check()
        return self._runner().neighbours()

    def wait(self, timeout: float | None = None) -> Any:
        """Ask every node anew, wait until the answer is settled, and return the mean.

        By then every node has this one's latest reading. Raises RunError after `timeout` seconds.
        """
        if timeout is not None and not is_within(timeout, 0, math.inf):
            raise InputError(f"timeout takes a number of seconds, not {timeout!r:.60}.")
        seconds = None if timeout is None else float(min(timeout, 1e9))
        return _own_copy(self._runner().wait(seconds).facts.value)

    value = _fact("value", "The mean of the readings.")
    count = _fact("count", "How many readings there are of each number.")
    sum = _fact("sum", "Their sum.")
    std = _fact("std", "Their standard deviation, as of a whole population.")
    min = _fact("min", "The lowest.")
    max = _fact("max", "The highest.")
    median = _fact("median", "Exact for up to 100 readings, and for more within 2% in rank.")
    min_node = _fact("min_node", "The name of the node with the lowest reading.")
    max_node = _fact("max_node", "The name of the node with the highest reading.")

    @property
    def nodes(self) -> int:
        """How many nodes have a reading in `value`."""
        return self._view().facts.nodes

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

    def _view(self) -> Estimate:
        if self._exit:
            self._runner().check()
        return self._runner().view()

    def _runner(self) -> MeshDriver:
        if self._last is None:
            raise InputError("This node is not running. Use it inside `with Mesh(...) as mesh:`.")
        if self._pid != os.getpid():
            raise InputError("This node belongs to the process before the fork. Make a Mesh here.")
        return self._last
