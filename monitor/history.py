"""Keeps what a run record needs of each round. Memory stays flat however long the run."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from ..plan.plan import SMALL_STATE_NUMBERS
from ..protocols.arrays import Array
from ..protocols.rules import Rules
from .measures import Measures, measure
from .record import HISTORY_COLUMNS

MAX_SAMPLED_NODES = 2000

# Nodes' values are kept for every round until they come to this many numbers, and from then on for
# 32 rounds in each doubling of the round number.
_DENSE_NUMBERS = 200_000
_BITS_PER_DOUBLING = 5


class History:
    """Spools each round's measures to a file, and keeps samples of the nodes' values in memory."""

    def __init__(self, rules: Rules, unit: float, exponent: int) -> None:
        """A state divided by `unit` gives values, and V is measured in units of 4^`exponent`."""
        n, self._tracked = rules.n, rules.tracked
        self.nodes: Array = np.linspace(0, n - 1, min(n, MAX_SAMPLED_NODES)).round().astype(int)
        is_small = rules.reports_all and n * rules.dimension <= SMALL_STATE_NUMBERS
        self.coordinates = tuple(range(rules.dimension)) if is_small else rules.tracked
        self._unit, self._exponent = unit, exponent
        self._next_round = 0
        self._start: tuple[Array, float] | None = None  # each coordinate's sum, and that of all
        self._samples: list[Array] = []
        self._rounds: list[Array] = []
        self._last: tuple[Array, Array] | None = None
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._spool.close)

    @np.errstate(over="ignore", invalid="ignore")  # in squares of values that diverge
    def add(self, states: Array, measures: Measures, bytes_sent: Array) -> None:
        """Add the next rounds: `states` as reported, and the tracked coordinates' measures."""
        if self.coordinates != self._tracked:
            measures = measure(states, self._exponent)
        elif states.shape[2] > len(self._tracked):
            states = states.take(self._tracked, axis=2)
        rounds = np.arange(self._next_round, self._next_round + len(states))
        self._next_round += len(states)
        self._start = self._start or (measures.total[0], float(states[0].sum(dtype=np.float64)))
        drift = (measures.total - self._start[0]).sum(axis=1, dtype=np.float64)
        columns = (
            rounds,
            *np.ldexp([measures.v, measures.v_min], 2 * self._exponent) / self._unit**2,
            measures.low.min(axis=1) / self._unit,
            measures.high.max(axis=1) / self._unit,
            (self._start[1] + drift) / self._unit,
            bytes_sent,
        )
        self._spool.write(np.column_stack(columns).tobytes())
        stride = 1 << np.maximum(np.frexp(rounds)[1] - 1 - _BITS_PER_DOUBLING, 0).astype(np.int64)
        dense = rounds * len(self.nodes) * states.shape[2] < _DENSE_NUMBERS
        keep = dense | (rounds % stride == 0)
        if keep.any():
            self._rounds.append(rounds[keep])
            self._samples.append(states[keep][:, self.nodes])
        self._last = None if keep[-1] else (rounds[-1:], states[-1:, self.nodes])

    def samples(self) -> tuple[Array, Array]:
        """The kept rounds, the last one among them, and their states."""
        pairs = [*zip(self._rounds, self._samples), *([self._last] if self._last else [])]
        return np.concatenate([r for r, _ in pairs]), np.concatenate([s for _, s in pairs])

    def blocks(self) -> Iterator[Array]:
        """Yield the history in blocks, with a row of HISTORY_COLUMNS for each round."""
        self._spool.seek(0)
        while data := self._spool.read(4096 * 8 * len(HISTORY_COLUMNS)):
            yield np.frombuffer(data).reshape(-1, len(HISTORY_COLUMNS))
