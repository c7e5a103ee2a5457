"""Who a node's neighbours are in each round of a tick."""

import math

import numpy as np

from ...protocols.arrays import Array
from ...protocols.wiring import HEARS, SENDS, Wiring
from ...wire.codec import PeerError
from ...wire.limits import MAX_WINDOW_ROUNDS
from ...wire.messages import Tick
from ..transport import Sender, Transport

# A changing graph often shows a node the same links again. This many sets are kept, ready to use.
_MAX_KEPT = 256


class Neighbourhood:
    """One round's links, in the forms that the round loop needs."""

    def __init__(self, wiring: Wiring, rows: list[list[int]], senders: dict[int, Sender]) -> None:
        """Each row is a link: neighbour, directions, and its weight's numerator and denominator."""
        self.wiring, self._rows, self.senders = wiring, rows, senders
        self.heard = {row[0]: at for at, row in enumerate(rows) if row[1] & HEARS}
        # a_ij = weights[j] / denominator, in Python's integers.
        self.denominator = math.lcm(*(row[3] for row in rows))
        self.weights = {row[0]: row[2] * (self.denominator // row[3]) for row in rows}
        self._gains: list[tuple[int, int, int]] | None = None

    def gains(self, gain: int) -> list[tuple[int, int, int]]:
        """For each link: the neighbour, its `scaled_weights` and its `halves`. `gain` is fixed."""
        if self._gains is None:
            columns = self.wiring.neighbour, self.wiring.scaled_weights(gain), self.wiring.halves
            self._gains = list(zip(*(column.ravel().tolist() for column in columns)))
        return self._gains

    def narrowed(self, ways: Array) -> "Neighbourhood":
        """The same links, used only in the given directions."""
        rows = [[row[0], used, *row[2:]] for row, used in zip(self._rows, ways.tolist())]
        senders = {j: self.senders[j] for j, used, *_ in rows if used & SENDS and j in self.senders}
        return Neighbourhood(self.wiring, rows, senders)


class Neighbours:
    """Turns the links in one epoch's ticks into a `Neighbourhood` for each round."""

    def __init__(self, transport: Transport, index: int, *, incoming: bool) -> None:
        """With `incoming`, link arrays have rows only for the links that come in."""
        self._transport, self._nodes, self._incoming = transport, np.array([index]), incoming
        self._addresses: dict[int, str] = {}
        self._kept: dict[bytes, Neighbourhood] = {}
        self._last: Neighbourhood | None = None

    def of_tick(self, tick: Tick) -> list[Neighbourhood]:
        """A neighbourhood for each round. Raises PeerError for a tick that makes no sense."""
        if not 1 <= tick.count <= MAX_WINDOW_ROUNDS:
            raise PeerError("a tick with the wrong number of rounds")
        if tick.links is None:
            if self._last is None:
                raise PeerError("a first tick without links")
            return [self._last] * tick.count
        links, sizes = tick.links.rows.array(), tick.links.sizes
        fine = len(sizes) in (1, tick.count) and min(sizes) >= 0
        if not fine or (links.shape, links.dtype) != ((sum(sizes), 4), np.int64):
            raise PeerError("a tick with the wrong number of links")
        self._addresses.update(zip(tick.links.peers, tick.links.addresses))
        rounds, start = [], 0
        for size in sizes:
            rounds.append(self._neighbourhood(links[start : start + size]))
            start += size
        self._last = rounds[-1]
        return rounds * (tick.count // len(rounds))

    def _neighbourhood(self, links: Array) -> Neighbourhood:
        key = links.tobytes()
        if found := self._kept.get(key):
            return found
        rows = links.tolist()
        if any(row[0] not in self._addresses or row[3] < 1 for row in rows):
            raise PeerError("a link without an address or a weight")
        senders = {
            row[0]: self._transport.sender(self._addresses[row[0]])
            for row in rows
            if row[1] & SENDS
        }
        wiring = Wiring(self._nodes, np.zeros(len(rows), np.int64), *links.T.copy())
        if self._incoming:
            wiring, rows = wiring.incoming, [row for row in rows if row[1] & HEARS]
        if len(self._kept) >= _MAX_KEPT:
            self._kept.clear()
        found = self._kept[key] = Neighbourhood(wiring, rows, senders)
        return found
