"""Runs a protocol over a window of rounds, the same way in a node and in the simulator."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .catalog import Protocol
from .chance import random_bits
from .links import Links
from .wiring import Wiring

_DIGEST_BLOCK = 4096
_DIGEST_WEIGHTS = random_bits(1, np.arange(_DIGEST_BLOCK + 1)) | np.uint64(1)


class Trace(NamedTuple):
    """What the monitor sees of a window. Its size does not depend on the vector's length."""

    values: Array  # (rounds, nodes, tracked coordinates)
    digests: Array | None  # (rounds, nodes); None when every coordinate is tracked


class Runner:
    """Keeps the states of the last window, since the run may turn out to have ended inside it."""

    def __init__(self, protocol: Protocol, links: Links, start: Array) -> None:
        self._step, self._links = protocol.step, links
        self._first = 0
        self._states = [start]
        if protocol.convex:
            links.reach = 2 * links.rules.peak

    @property
    def round(self) -> int:
        return self._first + len(self._states) - 1

    def state(self, round_: int) -> Array | None:
        """The state after `round_` rounds, if that is within the last window."""
        return self._states[round_ - self._first] if self._first <= round_ <= self.round else None

    def advance(self, wirings: Iterable[Wiring]) -> Trace:
        links, step, x = self._links, self._step, self._states[-1]
        self._first, self._states = self.round, [x]
        for round_, wiring in enumerate(wirings, self._first):
            links.begin(round_, wiring)
            x = step(links, x)
            self._states.append(x)
        return trace(self._states[1:], links.rules.tracked)


def trace(states: list[Array], tracked: tuple[int, ...]) -> Trace:
    if len(tracked) == states[0].shape[1]:
        return Trace(np.concatenate(states).reshape(len(states), *states[0].shape), None)
    return Trace(
        np.array([state[:, tracked] for state in states]),
        np.array([_digest(state) for state in states]),
    )


def _digest(state: Array) -> Array:
    """64 bits for each row: equal rows give equal digests, and others almost never do."""
    words = state.view(np.uint64)
    if state.dtype == np.float64:
        words = words ^ (words >> 32)  # round floats differ only in their top bits
    digest = np.zeros(len(state), np.uint64)
    for start in range(0, words.shape[1], _DIGEST_BLOCK):
        block = words[:, start : start + _DIGEST_BLOCK]
        digest = digest * _DIGEST_WEIGHTS[-1] + block @ _DIGEST_WEIGHTS[: block.shape[1]]
    return digest.view(np.int64)
