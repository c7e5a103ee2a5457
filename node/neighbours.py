"""Who a node's neighbours are in each round of a tick."""

from dataclasses import dataclass

import numpy as np

from ..protocols.arrays import Array
from ..protocols.wiring import HEARS, SENDS, Wiring
from ..wire.codec import PeerError
from ..wire.limits import MAX_WINDOW_ROUNDS
from ..wire.messages import Tick
from .transport import Sender, Transport

# A changing graph often shows a node the same links again. This many sets are kept, ready to use.
_MAX_KEPT = 256


@dataclass(frozen=True, slots=True)
class Neighbourhood:
    wiring: Wiring
    senders: list[tuple[int, Sender]]  # by row
    heard: dict[int, int]  # the row of each neighbour that is heard

    def narrowed(self, ways: Array) -> "Neighbourhood":
        """The same links, used only in the given directions."""
        used = ways.tolist()
        senders = [entry for entry in self.senders if used[entry[0]] & SENDS]
        heard = {neighbour: row for neighbour, row in self.heard.items() if used[row] & HEARS}
        return Neighbourhood(self.wiring, senders, heard)


class Neighbours:
    """Serves one epoch."""

    def __init__(self, transport: Transport, index: int) -> None:
        self._transport, self._nodes = transport, np.array([index])
        self._addresses: dict[int, str] = {}
        self._kept: dict[bytes, Neighbourhood] = {}
        self._last: Neighbourhood | None = None

    def of_tick(self, tick: Tick) -> list[Neighbourhood]:
        """One for each round. Raises PeerError for a tick that makes no sense."""
        links, sizes = tick.links, tick.sizes
        if not 1 <= tick.count <= MAX_WINDOW_ROUNDS or len(sizes) not in (0, 1, tick.count):
            raise PeerError("a tick with the wrong number of rounds")
        if not sizes and self._last:
            return [self._last] * tick.count
        if not sizes or min(sizes) < 0 or (links.shape, links.dtype) != ((sum(sizes), 4), np.int64):
            raise PeerError("a tick with the wrong number of links")
        self._addresses.update(zip(tick.peers, tick.addresses))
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
        senders = [
            (at, self._transport.sender(self._addresses[row[0]]))
            for at, row in enumerate(rows)
            if row[1] & SENDS
        ]
        heard = {row[0]: at for at, row in enumerate(rows) if row[1] & HEARS}
        wiring = Wiring(self._nodes, np.zeros(len(rows), np.int64), *links.T.copy())
        if len(self._kept) >= _MAX_KEPT:
            self._kept.clear()
        found = self._kept[key] = Neighbourhood(wiring, senders, heard)
        return found
