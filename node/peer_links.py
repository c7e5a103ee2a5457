"""`Links` for one node: rows travel to and from its neighbours as msgpack.

A value is used only if it is of this epoch, of an exchange of this tick that is still to come, from
a neighbour of that round, the first of its kind, and of the right length and type. The coordinator
ticks again only when all have reported, so no honest value lies beyond the present tick.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..protocols.arrays import Array
from ..protocols.custom import Interruption
from ..protocols.links import Links
from ..protocols.rules import Rules
from ..protocols.wiring import Wiring
from ..wire.codec import PeerError, decode_value, encode_value, fits
from ..wire.limits import MAX_EXCHANGES_PER_ROUND
from ..wire.messages import Status
from .neighbours import Neighbourhood
from .session import Session


class PeerLinks(Links):
    def __init__(self, rules: Rules, session: Session, epoch: int, index: int, width: int) -> None:
        super().__init__(rules)
        self._session, self._receive = session, session.transport.receive
        self._epoch, self._index = epoch, index
        self._max_width = 8 * width + 1024  # a protocol may send more than its value
        self._first, self._exchange, self._bytes = 0, 0, 0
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
        self._session.dropped += sum(map(len, self._early.values()))
        self._early.clear()

    def own(self, x: Array) -> Array:
        return x.repeat(len(self.wiring.owner), axis=0)

    def gaps(self, x: Array) -> Array:
        heard = self.broadcast(x)
        heard -= x
        return heard

    def broadcast(self, x: Array) -> Array:
        now = self._now
        if now.senders:
            data = encode_value(self._epoch, self.round, self._exchange, self._index, x[0])
            for _, send in now.senders:
                send(data)
            self._bytes += len(data) * len(now.senders)
        return self._gather(now, x)

    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        now = self._now if ways is None else self._now.narrowed(ways)
        for row, send in now.senders:
            data = encode_value(self._epoch, self.round, self._exchange, self._index, rows[row])
            send(data)
            self._bytes += len(data)
        return self._gather(now, rows)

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

    def _gather(self, now: Neighbourhood, like: Array) -> Array:
        """This exchange's row from each neighbour that is heard, shaped and typed `like` ours."""
        session, heard, width, kind = self._session, now.heard, like.shape[1], like.dtype.kind
        key = self.round, self._exchange
        if (
            width > self._max_width
            or key[1] >= MAX_EXCHANGES_PER_ROUND
            or like.dtype.char not in "?Blqd"
        ):
            raise ValueError(
                f"a round has up to {MAX_EXCHANGES_PER_ROUND} exchanges, each of up to "
                f"{self._max_width} columns of bool, uint8, int64 or float64"
            )
        rows: dict[int, Any] = {}
        if early := self._early.pop(key, None):
            rows = {s: row for s, row in early.items() if s in heard and fits(row, width, kind)}
            session.dropped += len(early) - len(rows)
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
                session.waiting_since = None
            except PeerError:
                session.dropped += 1
                self._note_waiting(heard, rows)
        self._exchange += 1
        count = len(now.wiring.owner)
        if len(heard) == count > 0:
            return np.array([rows[sender] for sender in heard], like.dtype)
        gathered = np.zeros((count, width), like.dtype)
        for sender, row in rows.items():
            gathered[heard[sender]] = row
        return gathered

    def _keep(self, round_: int, exchange: int, sender: int, row: Any) -> None:
        """Hold on to a value from a neighbour that is ahead."""
        if not (
            (round_, exchange) > (self.round, self._exchange)
            and round_ < self._first + len(self._rounds)
            and 0 <= exchange < MAX_EXCHANGES_PER_ROUND
            and sender in self._rounds[round_ - self._first].heard
            and len(row) <= self._max_width
            and self._early.setdefault((round_, exchange), {}).setdefault(sender, row) is row
        ):
            raise PeerError("a value that is not due")

    def _wait(self, heard: dict[int, int], rows: dict[int, Any]) -> None:
        self._note_waiting(heard, rows)
        while not self._session.wait(neighbours=True):
            self._note_waiting(heard, rows)

    def _note_waiting(self, heard: dict[int, int], rows: dict[int, Any]) -> None:
        """Let the heartbeat say who is missing, and give way to any word from the coordinator."""
        session = self._session
        if session.commands or session.failure:
            raise Interruption
        if session.waiting_since is None:
            missing = tuple(sender for sender in heard if sender not in rows)
            session.status = Status(
                epoch=self._epoch, round=self.round, exchange=self._exchange, missing=missing
            )
            session.waiting_since = session.transport.now()
