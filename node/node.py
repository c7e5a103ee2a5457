"""A node inside the user's own process."""

import contextlib
import os
from types import TracebackType
from typing import Any, Self, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..errors import InputError, RunError
from ..formats.values import node_value
from .connection import Settings, connect
from .member import Member


class Node:
    """One member of a cluster, for as long as the `with` block lasts.

        with Node("host:5555", name="a") as node:
            mean = node.average(array)

    The arguments are those of `consensus-node`. A thread answers the coordinator between calls, so
    your work there may take as long as it needs. Call `average` from one thread at a time.
    """

    def __init__(
        self,
        coordinator: str,
        name: str | int | None = None,
        *,
        bind: str | None = None,
        advertise: str | None = None,
        secret_file: str | os.PathLike[str] | None = None,
        insecure: bool = False,
        timeout: float | None = None,
        protocol: str | None = None,
    ) -> None:
        self._settings = Settings(
            coordinator, name, bind, advertise, secret_file, insecure, timeout, protocol
        )
        self._exit = contextlib.ExitStack()
        self._member: Member | None = None
        self.rounds = 0
        """How many rounds the last average took."""

    def __enter__(self) -> Self:
        self._member = self._exit.enter_context(connect(self._settings))
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        self._exit.__exit__(kind, error, trace)
        self._member = None

    @property
    def name(self) -> str:
        """The name that was asked for, or the one that the coordinator gave."""
        return self._joined().session.name or ""

    @overload
    def average(self, value: float) -> float: ...  # pyright: ignore[reportOverlappingOverload]
    @overload
    def average(self, value: ArrayLike) -> NDArray[np.float64]: ...
    def average(self, value: Any) -> Any:
        """The average of what all nodes pass to this call, in the shape of `value`.

        Waits until every node has called it. Raises InputError for a value that cannot be used,
        and RunError if the run does not converge.
        """
        answer = self._joined().average(node_value(value, "The value"))
        self.rounds = answer.rounds
        if not answer.converged:
            raise RunError(f"No average after {answer.rounds:,} rounds. {answer.detail}")
        return (
            answer.value
            if answer.value.ndim or isinstance(value, np.ndarray)
            else answer.value.item()
        )

    def _joined(self) -> Member:
        if self._member is None:
            raise InputError("This node is not connected. Use it inside `with Node(...) as node:`.")
        return self._member
