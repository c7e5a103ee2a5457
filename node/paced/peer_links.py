"""Links for one node, whose rows travel in `Exchanges`."""

from collections.abc import Iterable, Iterator

import numpy as np

from ...protocols.arrays import Array
from ...protocols.core_links import Carrier
from ...protocols.rules import Rules
from ...wire.rows import PIECE_COLUMNS
from .exchanges import Exchanges
from .neighbours import Neighbourhood

# With a few links, the arithmetic on this many columns stays in the processor's cache. On fewer,
# numpy would first copy each link's weight into a buffer.
_BLOCK_COLUMNS = 8192
# This many pieces of a row are on their way at once, which keeps a link busy in bounded memory.
_PIECES_AHEAD = 3


class PeerLinks(Carrier):
    """Gives a protocol one node's links, and moves their rows over the network."""

    def __init__(self, rules: Rules, exchanges: Exchanges) -> None:
        super().__init__(rules)
        self._exchanges = exchanges

    def own(self, x: Array) -> Array:
        return x.repeat(len(self.wiring.owner), axis=0)

    def gaps(self, x: Array) -> Array:
        heard = self.broadcast(x)
        heard -= x
        return heard

    def gap_blocks(self, x: Array) -> Iterable[tuple[slice, Array]]:
        if x.shape[1] <= _BLOCK_COLUMNS:
            return super().gap_blocks(x)
        return self._long_gaps(x)

    def mix(self, x: Array) -> Array:
        below = self.wiring.common.shared(self.reach) if x.shape[1] > _BLOCK_COLUMNS else 0
        if not below or self.rules.quantizer != "floor":
            return super().mix(x)
        # With equal weights no gaps are needed, and narrow rows are added before they are widened.
        mixed, peak = np.empty_like(x), self.rules.peak
        kind = np.int32 if peak * below < 2**31 else np.int64
        for first, piece, rows in self._pieces(x):
            total = piece.astype(kind)
            if (share := below - len(self.wiring.owner)) != 1:
                total *= share
            for row in rows.values():
                np.add(total, row, out=total, casting="unsafe")
            total //= below
            mixed[0, first : first + len(piece)] = total
        return mixed

    def broadcast(self, x: Array) -> Array:
        self._exchanges.send(self._exchanges.now.senders, x[0])
        return self._rows(self._exchanges.now, x)

    def broadcast_some(self, x: Array, when: Array) -> tuple[Array, Array]:
        now = self._exchanges.now
        # A node that is silent sends an empty row, so that its neighbours need not wait for it.
        self._exchanges.send(now.senders, x[0] if when[0] else [])
        rows = self._exchanges.gather(now.heard, x.shape[1], x.dtype.kind, or_empty=True)
        heard = np.zeros((len(now.heard), x.shape[1]), x.dtype)
        sent = np.zeros(len(now.heard), bool)
        for sender, row in rows.items():
            if len(row):
                heard[now.heard[sender]], sent[now.heard[sender]] = row, True
        return heard, sent

    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        now = self._exchanges.now if ways is None else self._exchanges.now.narrowed(ways)
        for neighbour, row in zip(now.weights, rows):
            if neighbour in now.senders:
                self._exchanges.send([neighbour], row)
        return self._rows(now, rows)

    def sum(self, rows: Array) -> Array:
        if len(rows) == 2 and rows.itemsize == 8:
            return rows[:1] + rows[1:]
        if rows.dtype.kind != "f":
            return np.add.reduce(rows, axis=0, dtype=np.int64, keepdims=True)
        total = np.zeros((1, rows.shape[1]))
        for row in rows:  # numpy's own float sum pairs terms up, and the simulator's does not
            total += row
        return total

    def best(self, rows: Array) -> Array:
        if len(rows) < 2:
            return np.ones(rows.shape, bool)
        top = rows == rows.max(axis=0)
        top[1:] &= ~np.logical_or.accumulate(top[:-1])
        return top

    def _pieces(self, x: Array) -> Iterator[tuple[int, Array, dict[int, Array]]]:
        """Broadcast a long row, one piece per exchange. Yields its start, our piece and theirs."""
        exchanges, now = self._exchanges, self._exchanges.now
        pieces = [x[0, at : at + PIECE_COLUMNS] for at in range(0, x.shape[1], PIECE_COLUMNS)]
        for ahead, piece in enumerate(pieces[:_PIECES_AHEAD]):
            exchanges.send(now.senders, piece, ahead)
        for number, piece in enumerate(pieces):
            rows = exchanges.gather(now.heard, len(piece), x.dtype.kind)
            if number + _PIECES_AHEAD < len(pieces):
                exchanges.send(now.senders, pieces[number + _PIECES_AHEAD], _PIECES_AHEAD - 1)
            yield number * PIECE_COLUMNS, piece, rows

    def _long_gaps(self, x: Array) -> Iterator[tuple[slice, Array]]:
        heard, links = self._exchanges.now.heard, len(self.wiring.owner)
        step = _BLOCK_COLUMNS * max(1, 4 // max(links, 1))
        for first, piece, rows in self._pieces(x):
            for start in range(0, len(piece), step):
                own = piece[start : start + step]
                gaps = (np.empty if len(heard) == links else np.zeros)((links, len(own)), x.dtype)
                for sender, at in heard.items():
                    gaps[at] = rows[sender][start : start + step]
                gaps -= own
                yield slice(first + start, first + start + len(own)), gaps

    def _rows(self, now: Neighbourhood, like: Array) -> Array:
        """This exchange's link array, shaped and typed `like` what we sent."""
        heard, count = now.heard, len(now.weights)
        rows = self._exchanges.gather(heard, like.shape[1], like.dtype.kind)
        if len(heard) == count > 0:
            return np.array([rows[sender] for sender in heard], like.dtype)
        gathered = np.zeros((count, like.shape[1]), like.dtype)
        for sender, row in rows.items():
            gathered[heard[sender]] = row
        return gathered
