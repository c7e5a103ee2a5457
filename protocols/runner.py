"""Runs a protocol over a window of rounds, the same way in a node and in the simulator."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .catalog import Protocol
from .chance import random_bits
from .core_links import CoreLinks
from .rules import Rules
from .wiring import Wiring

_DIGEST_BLOCK = 4096
_DIGEST_WEIGHTS = random_bits(1, np.arange(_DIGEST_BLOCK + 1)) | np.uint64(1)


class Interruption(BaseException):
    """Unwinds a protocol in mid-round. Like KeyboardInterrupt, `except Exception` lets it pass."""


class Diverged(BaseException):
    """Unwinds a protocol whose values have left the range that can be held."""


class Trace(NamedTuple):
    """What the monitor sees of a window. It has fewer rounds than the window if one diverged."""

    values: Array  # (rounds, nodes, reported coordinates)
    digests: Array | None  # (rounds, nodes); None when every coordinate is reported
    logs: Mapping[str, Array] = {}  # (rounds, nodes, ...), with NaN where nothing was logged


class Runner:
    """Runs a protocol for one window of rounds after another.

    It keeps the states of the last window, since the run may turn out to have ended inside it.
    """

    def __init__(self, protocol: Protocol, links: CoreLinks, start: Array) -> None:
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
        with contextlib.suppress(Diverged):
            for round_, wiring in enumerate(wirings, self._first):
                links.begin(round_, wiring)
                x = step(links, x)
                self._states.append(x)
        return self._trace()

    def _trace(self) -> Trace:
        return trace(self._states[1:], self._states[0], self._links.rules)


def trace(states: list[Array], like: Array, rules: Rules) -> Trace:
    """Make the trace of any number of states, which have the shape and type of `like`."""
    shape = len(states), len(like)
    if rules.reported == rules.dimension:
        return Trace(np.concatenate([like[:0], *states]).reshape(*shape, rules.dimension), None)
    values = np.array([state[:, rules.tracked] for state in states], like.dtype)
    digests = np.array([_digest(state) for state in states], np.int64)
    return Trace(values.reshape(*shape, rules.reported), digests.reshape(shape))


def tracked_part(whole: Trace, rules: Rules) -> Trace:
    """The trace as it would be if only the tracked coordinates had been reported."""
    values = whole.values
    if values.shape[2] == len(rules.tracked):
        return whole
    digests = _digest(values.reshape(-1, values.shape[2])).reshape(values.shape[:2])
    return Trace(values.take(rules.tracked, axis=2), digests)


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
