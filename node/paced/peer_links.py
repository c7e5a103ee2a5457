"""`Links` for one node: rows travel to and from its neighbours as msgpack.

A value is used only if it is of this epoch, of an exchange of this tick that is still to come, from
a neighbour of that round, the first of its kind, and of the right length and type. The coordinator
ticks again only when all have reported, so no honest value lies beyond the present tick.
"""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import numpy as np

from ...protocols.arrays import Array
from ...protocols.links import MAX_EXCHANGES_PER_ROUND, Links
from ...protocols.rules import Rules
from ...protocols.wiring import Wiring
from ...wire.codec import PeerError
from ...wire.limits import MAX_FRAME_BYTES, keep_freed_memory
from ...wire.messages import Status
from ...wire.rows import decode_value, fits, value_encoder
from ..transport import Receiver
from .neighbours import Neighbourhood

# With a few links, the arithmetic on this many columns stays in the processor's cache. On fewer,
# numpy would first copy each link's weight into a buffer.
_BLOCK_COLUMNS = 8192
# A longer row goes in pieces that each fit a frame, so nothing has to be joined. This many are on
# their way at once, which keeps a link busy and the same memory in use.
_PIECE_COLUMNS, _PIECES_AHEAD = MAX_FRAME_BYTES // 8 - _BLOCK_COLUMNS, 3


class Overseer(Protocol):
    """Whoever is told how an exchange is going, and may call it off."""

    def wait_at(self, status: Status) -> None:
        """Rows are overdue. Raises Interruption to end the exchange."""

    def wait(self, *, neighbours: bool) -> bool:
        """Wait for news. True if it is a neighbour's message."""
        ...

    def work(self) -> None:
        """A row has come after all."""

    def drop(self, messages: int) -> None: ...


class PeerLinks(Links):
    def __init__(
        self, rules: Rules, receive: Receiver, overseer: Overseer, epoch: int, index: int
    ) -> None:
        super().__init__(rules)
        self._receive, self._overseer, self._overdue = receive, overseer, False
        if rules.dimension > _BLOCK_COLUMNS:
            keep_freed_memory()
        self._epoch, self._encode = epoch, value_encoder(epoch, index)
        # For one number, Python's own integers are exact too, and several times quicker.
        self._one_level = rules.quantizer == "floor" and rules.dimension == 1 and not self._foreign
        self._first, self._exchange, self._bytes = 0, 0, 0
        self._most_exchanges = MAX_EXCHANGES_PER_ROUND + rules.dimension // _PIECE_COLUMNS
        self._rounds: list[Neighbourhood] = []
        self._early: dict[tuple[int, int], dict[int, Any]] = {}
        self.bytes_sent: list[int] = []

    def wirings(self, first: int, rounds: list[Neighbourhood]) -> Iterator[Wiring]:
        """Steps through a tick's rounds, counting the bytes of each."""
        self._first, self._rounds, self.bytes_sent = first, rounds, []
        for self._now in rounds:
            self._exchange = self._bytes = 0
            yield self._now.wiring
            self.bytes_sent.append(self._bytes)
        if self._early:
            self._overseer.drop(sum(map(len, self._early.values())))
            self._early.clear()

    def own(self, x: Array) -> Array:
        return x.repeat(len(self.wiring.owner), axis=0)

    def gaps(self, x: Array) -> Array:
        heard = self.broadcast(x)
        heard -= x
        return heard

    def gap_blocks(self, x: Array) -> Iterable[tuple[slice, Array]]:
        if x.shape[1] <= _BLOCK_COLUMNS or self._foreign:
            return super().gap_blocks(x)
        return self._long_gaps(x)

    def trade(self, x: Array, share: int) -> Array:
        if not self._one_level:
            return super().trade(x, share)
        own, heard = x.item(), self._now.heard
        self._send_all([own])
        levels = self._gather(heard, 1, "i")
        below = {j: own - levels[j][0] for j in heard if levels[j][0] < own}
        lowest = max(below, key=below.__getitem__, default=None)
        for j, lead in below.items():
            self._send_to(j, [lead if j == lowest else 0])
        above = {j: 0 for j in heard if levels[j][0] > own}
        offers = self._gather(above, 1, "i")
        offered = {j: offers[j][0] for j in above if offers[j][0] > 0}
        best = max(offered, key=offered.__getitem__, default=None)
        for j in offered:
            self._send_to(j, [j == best])
        answers = self._gather({} if lowest is None else {lowest: 0}, 1, "b")
        total = 0 if best is None else offered[best]
        if lowest is not None and answers[lowest][0]:
            total -= below[lowest]
        return np.array(own + total // share, np.int64, ndmin=2)

    def mix(self, x: Array) -> Array:
        if not self._one_level:
            return super().mix(x)
        now, own, total = self._now, x.item(), 0
        self._send_all([own])
        for neighbour, (value,) in self._gather(now.heard, 1, "i").items():
            total += now.weights[neighbour] * (value - own)
        return np.array(own + total // now.denominator, np.int64, ndmin=2)

    def broadcast(self, x: Array) -> Array:
        if self._foreign:
            self._vet(x)
        self._send_all(x[0])
        return self._rows(self._now, x)

    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        if self._foreign:
            self._vet(rows)
        now = self._now if ways is None else self._now.narrowed(ways)
        for row, send in now.senders.items():
            data = self._encode(self.round, self._exchange, rows[row])
            send(data)
            self._bytes += len(data)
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

    def _long_gaps(self, x: Array) -> Iterator[tuple[slice, Array]]:
        """Each piece of the row is an exchange of its own."""
        heard, links = self._now.heard, len(self._now.weights)
        step = _BLOCK_COLUMNS * max(1, 4 // max(links, 1))
        pieces = [x[0, at : at + _PIECE_COLUMNS] for at in range(0, x.shape[1], _PIECE_COLUMNS)]
        for ahead, piece in enumerate(pieces[:_PIECES_AHEAD]):
            self._send_all(piece, ahead)
        for number, piece in enumerate(pieces):
            rows, first = self._gather(heard, len(piece), x.dtype.kind), number * _PIECE_COLUMNS
            if number + _PIECES_AHEAD < len(pieces):
                self._send_all(pieces[number + _PIECES_AHEAD], _PIECES_AHEAD - 1)
            for start in range(0, len(piece), step):
                own = piece[start : start + step]
                gaps = (np.empty if len(heard) == links else np.zeros)((links, len(own)), x.dtype)
                for sender, at in heard.items():
                    gaps[at] = rows[sender][start : start + step]
                gaps -= own
                yield slice(first + start, first + start + len(own)), gaps

    def _send_all(self, row: list[int] | Array, ahead: int = 0) -> None:
        data = self._encode(self.round, self._exchange + ahead, row)
        for send in self._now.senders.values():
            send(data)
            self._bytes += len(data)

    def _send_to(self, neighbour: int, row: list[Any]) -> None:
        data = self._encode(self.round, self._exchange, row)
        self._now.senders[self._now.heard[neighbour]](data)
        self._bytes += len(data)

    def _rows(self, now: Neighbourhood, like: Array) -> Array:
        """This exchange's link array, shaped and typed `like` what we sent."""
        heard, count = now.heard, len(now.weights)
        rows = self._gather(heard, like.shape[1], like.dtype.kind)
        if len(heard) == count > 0:
            return np.array([rows[sender] for sender in heard], like.dtype)
        gathered = np.zeros((count, like.shape[1]), like.dtype)
        for sender, row in rows.items():
            gathered[heard[sender]] = row
        return gathered

    def _gather(self, heard: dict[int, int], width: int, kind: str) -> dict[int, Any]:
        """This exchange's row from each neighbour that is heard."""
        key = self.round, self._exchange
        rows: dict[int, Any] = {}
        if early := self._early.pop(key, None):
            for sender, row in early.items():
                if sender in heard and fits(row, width, kind):
                    rows[sender] = row
                else:
                    self._overseer.drop(1)
        while len(rows) < len(heard):
            try:
                if (data := self._receive()) is None:
                    self._wait(heard, rows)
                    continue
                epoch, round_, exchange, sender, row = decode_value(data)
                if epoch != self._epoch:
                    raise PeerError("a value of another epoch")
                if (round_, exchange) != key:
                    self._keep(round_, exchange, sender, row)
                elif sender in heard and sender not in rows and fits(row, width, kind):
                    rows[sender] = row
                else:
                    raise PeerError("a value that is not due")
                if self._overdue:
                    self._overdue = False
                    self._overseer.work()
            except PeerError:
                self._overseer.drop(1)
                self._note_waiting(heard, rows)
        self._exchange += 1
        return rows

    def _keep(self, round_: int, exchange: int, sender: int, row: Any) -> None:
        """Hold on to a value from a neighbour that is ahead."""
        if not (
            (round_, exchange) > (self.round, self._exchange)
            and round_ < self._first + len(self._rounds)
            and 0 <= exchange < self._most_exchanges
            and sender in self._rounds[round_ - self._first].heard
            and len(row) <= self.max_width
            and self._early.setdefault((round_, exchange), {}).setdefault(sender, row) is row
        ):
            raise PeerError("a value that is not due")

    def _wait(self, heard: dict[int, int], rows: dict[int, Any]) -> None:
        self._note_waiting(heard, rows)
        while not self._overseer.wait(neighbours=True):
            self._note_waiting(heard, rows)

    def _note_waiting(self, heard: dict[int, int], rows: dict[int, Any]) -> None:
        missing = tuple(sender for sender in heard if sender not in rows)
        self._overdue = True
        self._overseer.wait_at(
            Status(epoch=self._epoch, round=self.round, exchange=self._exchange, missing=missing)
        )
