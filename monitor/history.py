"""What a run record keeps of each round. Memory stays flat however long the run."""

import tempfile
import weakref
from collections.abc import Iterator

import numpy as np

from ..protocols.arrays import Array
from .record import HISTORY_COLUMNS

MAX_SAMPLED_NODES = 2000

# Nodes' values are kept for every round until they come to this many numbers, and from then on for
# 32 rounds in each doubling of the round number.
_DENSE_NUMBERS = 200_000
_BITS_PER_DOUBLING = 5


class History:
    def __init__(self, n: int) -> None:
        self.nodes: Array = np.linspace(0, n - 1, min(n, MAX_SAMPLED_NODES)).round().astype(int)
        self._samples: list[Array] = []
        self._rounds: list[Array] = []
        self._last: tuple[Array, Array] | None = None
        self._spool = tempfile.TemporaryFile()  # noqa: SIM115 - closed with this object
        weakref.finalize(self, self._spool.close)

    def add(self, rows: Array, states: Array) -> None:
        """`rows` has HISTORY_COLUMNS; `states` is (rounds, nodes, tracked coordinates)."""
        self._spool.write(rows.tobytes())
        rounds = rows[:, 0].astype(np.int64)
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
        self._spool.seek(0)
        while data := self._spool.read(4096 * 8 * len(HISTORY_COLUMNS)):
            yield np.frombuffer(data).reshape(-1, len(HISTORY_COLUMNS))
