"""Keeps a run's disagreement, trajectory and logs round by round, for its user."""

import math
from collections.abc import Mapping

import numpy as np

from ..errors import InputError
from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.inputs import levels_of, values_of
from ..protocols.rules import Rules

MAX_KEPT_NUMBERS = 10_000_000  # in the trajectory, and in all logs together
# Keeping more than this would slow a built-in protocol, so that takes --keep-every.
MAX_UNASKED_NUMBERS = 1_000_000
_MAX_CURVE_POINTS = 256


def _way_out(rounds: int, numbers_per_round: int) -> str:
    if numbers_per_round > MAX_KEPT_NUMBERS:
        return f"A single round is past the limit of {MAX_KEPT_NUMBERS:,}."
    every = math.ceil(rounds / (MAX_KEPT_NUMBERS // numbers_per_round))
    kept = "every round" if every == 1 else f"one round in {every:,}"
    return f"Give keep_every={every} (--keep-every {every}) to keep {kept}."


class Curve:
    """The disagreement over a whole run, for those who watch it, in a bounded number of points."""

    def __init__(self, start: float) -> None:
        self._start, self._rounds, self._every = start, 0, 1
        self._kept, self._last = list[float](), start

    def add(self, disagreements: Array) -> None:
        """Add the disagreement of each of the next rounds."""
        self._kept += disagreements[-self._rounds % self._every :: self._every].tolist()
        self._rounds, self._last = self._rounds + len(disagreements), float(disagreements[-1])
        while len(self._kept) > _MAX_CURVE_POINTS:
            self._kept, self._every = self._kept[::2], 2 * self._every

    def points(self) -> list[tuple[int, float]]:
        """Rounds, the latest among them, each with the share of the start that was left."""
        kept = {at * self._every: one for at, one in enumerate(self._kept)}
        kept[max(0, self._rounds - 1)] = self._last
        return [(at, one / self._start if self._start else 0.0) for at, one in kept.items()]


class Trajectory:
    """Keeps the states of the rounds 0, K, 2K and so on, for K = `keep_every`.

    Past its limit it keeps none.
    """

    def __init__(self, plan: Plan, rules: Rules) -> None:
        options = plan.options
        self._every, self._q, self._guard_bits = options.keep_every or 1, plan.q, rules.guard_bits
        is_wanted = plan.protocol.is_own or options.keep_every
        self._limit = MAX_KEPT_NUMBERS if is_wanted else MAX_UNASKED_NUMBERS
        self._numbers_per_round, self._rounds = rules.n * rules.dimension, 0
        self._expected = math.ceil(((options.rounds or 0) + 1) / self._every)
        is_possible = rules.reported == rules.dimension and self._fits(self._expected)
        dtype = np.int64 if plan.q else np.float64
        self._room = np.empty((0, rules.n, rules.dimension), dtype) if is_possible else None
        self._count = 0  # of the states in that room

    def add(self, states: Array) -> None:
        """The next rounds' states."""
        kept = states[-self._rounds % self._every :: self._every]
        self._rounds += len(states)
        before, self._count = self._count, self._count + len(kept)
        if self._room is None or not self._fits(self._count):
            self._room = None
            return
        if self._count > len(self._room):
            # Few large arrays cost far fewer page faults than one for each window, and the part
            # that is never written takes no memory.
            size = min(max(self._expected, 8 * self._count), self._limit // self._numbers_per_round)
            old, self._room = self._room, np.empty((size, *kept.shape[1:]), kept.dtype)
            self._room[:before] = old[:before]
        self._room[before : self._count] = kept

    def __getstate__(self) -> Mapping[str, object]:
        """Pickle only the filled rows, for a result that leaves its process, as in a sweep."""
        return vars(self) | {"_room": None if self._room is None else self._room[: self._count]}

    def array(self) -> Array:
        """The values by round, node and coordinate. Raises InputError if they were not kept."""
        if self._room is None:
            raise InputError(
                f"The trajectory has {self._rounds * self._numbers_per_round:,} numbers, in rounds "
                f"of {self._numbers_per_round:,}, and so was not kept. "
                f"{_way_out(self._rounds, self._numbers_per_round)}"
            )
        states = self._room[: self._count]
        return values_of(levels_of(states, self._guard_bits), self._q) if self._q else states

    def _fits(self, states: int) -> bool:
        return states * self._numbers_per_round <= self._limit


class Logs:
    """Keeps what a protocol has logged in the rounds 0, K, 2K and so on, for K = `every`.

    Past the limit K doubles, so that a record still covers the whole run.
    """

    def __init__(self, every: int) -> None:
        self._asked = self.every = every
        self._rounds = 0
        self._blocks: dict[str, list[tuple[int, Array]]] = {}  # each with the round of its row 0
        self.numbers_per_round = 0

    def add(self, count: int, logs: Mapping[str, Array]) -> None:
        """Add the logs of the next `count` rounds."""
        first, self._rounds = self._rounds, self._rounds + count
        for name, block in logs.items():
            if name not in self._blocks:
                self._blocks[name] = []
                self.numbers_per_round += block[0].size
            self._blocks[name].append(_thinned(first, block, 1, self.every))
        while self.every < self._rounds and (
            math.ceil(self._rounds / self.every) * self.numbers_per_round > MAX_KEPT_NUMBERS
        ):
            for blocks in self._blocks.values():
                blocks[:] = [_thinned(*block, self.every, 2 * self.every) for block in blocks]
            self.every *= 2

    @property
    def names(self) -> list[str]:
        return list(self._blocks)

    @property
    def rounds(self) -> Array:
        return np.arange(0, self._rounds, self.every)

    @property
    def problem(self) -> str | None:
        """If more rounds had to be left out than the user asked for, a text that says so."""
        if self.every == self._asked:
            return None
        return (
            f"The logs are past the limit of {MAX_KEPT_NUMBERS:,} numbers, so a record has only "
            f"one round in {self.every:,} of them, and Result.logs none. "
            f"{_way_out(self._rounds, self.numbers_per_round)}"
        )

    def arrays(self) -> dict[str, Array]:
        """Each log by round and node, with NaN in a round in which its name was not logged."""
        found: dict[str, Array] = {}
        for name, blocks in self._blocks.items():
            whole = found[name] = np.full((len(self.rounds), *blocks[0][1].shape[1:]), np.nan)
            for first, block in blocks:
                whole[first // self.every :][: len(block)] = block
        return found


def _thinned(first: int, block: Array, every: int, wanted: int) -> tuple[int, Array]:
    """Keep the rows whose rounds are multiples of `wanted`, and return their first round too.

    `block` has rows for the rounds `first`, `first` + `every`, and so on.
    """
    if wanted == every:
        return first, block
    skipped = -first % wanted
    return first + skipped, block[skipped // every :: wanted // every].copy()
