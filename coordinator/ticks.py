"""Cuts a window's rounds into a tick for each node."""

from collections.abc import Sequence

import numpy as np

from ..protocols.arrays import Array, sorted_unique
from ..topology.network import Round
from ..wire.messages import Tick, TickLinks
from ..wire.packed import Packed


class Ticker:
    """Makes the ticks of one epoch. A fixed graph, and each neighbour's address, go only once."""

    def __init__(self, epoch: int, addresses: Sequence[str], fixed: bool) -> None:
        self._epoch, self._addresses, self._fixed = epoch, addresses, fixed
        self._told: Array = np.empty(0, np.int64)

    def ticks(self, first: int, rounds: Sequence[Round]) -> list[Tick]:
        n, count = len(self._addresses), len(rounds)
        if self._fixed and first:
            return [Tick(epoch=self._epoch, round=first, count=count)] * n
        wirings = [round_.wiring for round_ in (rounds[:1] if self._fixed else rounds)]
        owner = np.concatenate([wiring.owner for wiring in wirings])
        columns = zip(*((w.neighbour, w.ways, w.numerator, w.denominator) for w in wirings))
        table = np.column_stack([np.concatenate(column) for column in columns])
        sizes = np.array([wiring.degrees for wiring in wirings]).T

        pairs = sorted_unique(owner << 32 | table[:, 0])
        new = pairs[~np.isin(pairs, self._told, assume_unique=True)]
        peers: list[list[int]] = [[] for _ in range(n)]
        if len(new):
            self._told = np.concatenate((self._told, new))
            for pair in new.tolist():
                peers[pair >> 32].append(pair & 0xFFFFFFFF)

        table = table[np.argsort(owner, kind="stable")]
        ends = np.cumsum(sizes.sum(axis=1)).tolist()
        links = (
            TickLinks(
                Packed.of(table[start:end]),
                tuple(size),
                tuple(met),
                tuple(self._addresses[p] for p in met),
            )
            for start, end, size, met in zip([0, *ends], ends, sizes.tolist(), peers)
        )
        return [Tick(epoch=self._epoch, round=first, count=count, links=own) for own in links]
