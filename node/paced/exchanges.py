"""Sends a node's rows to its neighbours and gathers theirs, as msgpack, exchange by exchange.

A value is used only if it is of this epoch, of an exchange of this tick that is still to come, from
a neighbour of that round, the first of its kind, and of the right length and type. The coordinator
ticks again only when all have reported, so no honest value lies beyond the present tick.
"""

import math
from collections.abc import Collection, Iterator
from typing import Any, Protocol

from ...protocols.catalog import BUILT_IN
from ...protocols.core_links import MAX_EXCHANGES_PER_ROUND, max_width
from ...protocols.rules import Rules
from ...protocols.runner import Diverged
from ...protocols.wiring import Wiring
from ...wire.codec import DECODE_ERRORS, Bytes, PeerError
from ...wire.messages import Status
from ...wire.rows import (
    DIVERGED,
    PIECE_COLUMNS,
    Row,
    decode_level,
    decode_value,
    fits,
    value_encoder,
)
from ..transport import Receiver
from .neighbours import Neighbourhood


class Overseer(Protocol):
    """Whoever is told how an exchange is going, and may call it off."""

    def wait_at(self, status: Status) -> None:
        """Note that rows are overdue. Raises Interruption to end the exchange."""

    def wait(self, *, neighbours: bool) -> bool:
        """Wait for news. True if it is a neighbour's message."""
        ...

    def work(self) -> None:
        """Note that a row has come, so that the node is no longer stuck."""

    def drop(self, messages: int) -> None: ...


class Exchanges:
    """Sends and receives a node's rows during one epoch, and keeps those that come early.

    Each `gather` or `levels` ends an exchange.
    """

    now: Neighbourhood

    def __init__(
        self, receive: Receiver, overseer: Overseer, epoch: int, index: int, rules: Rules
    ) -> None:
        dimension, self._may_diverge = rules.dimension, rules.protocol not in BUILT_IN
        self._receive, self._overseer, self._overdue = receive, overseer, False
        self._epoch, self._encode = epoch, value_encoder(epoch, index)
        self._max_width = max_width(dimension)
        self._most_exchanges = MAX_EXCHANGES_PER_ROUND + dimension // PIECE_COLUMNS
        self._first = self.round = self._exchange = self._bytes = self._messages = 0
        self._rounds: list[Neighbourhood] = []
        self._early: dict[tuple[int, int], dict[int, Any]] = {}
        self._diverged_round = math.inf  # the first round that a neighbour could not finish
        self._takes_empty = False  # whether the present exchange accepts empty rows
        self.traffic: list[int] = []  # for each round of the tick, the bytes and the values sent

    def wirings(self, first: int, rounds: list[Neighbourhood]) -> Iterator[Wiring]:
        """Steps through a tick's rounds, counting the traffic of each."""
        self._first, self._rounds, self.traffic = first, rounds, []
        for self.round, self.now in enumerate(rounds, first):
            self._exchange = self._bytes = self._messages = 0
            yield self.now.wiring
            self.traffic += self._bytes, self._messages
        if self._early:
            self._overseer.drop(sum(map(len, self._early.values())))
            self._early.clear()

    def stop(self, round_: int) -> None:
        """Tell all who may wait for this node later in the tick that `round_` has diverged."""
        later = self._rounds[round_ - self._first :]
        for send in {j: send for now in later for j, send in now.senders.items()}.values():
            send(self._encode(round_, DIVERGED, []))

    def send(self, neighbours: Collection[int], row: Row, ahead: int = 0) -> None:
        """Send a row in this exchange, or `ahead` exchanges later for a piece of a long value."""
        if neighbours:
            data, senders = self._encode(self.round, self._exchange + ahead, row), self.now.senders
            for neighbour in neighbours:
                senders[neighbour](data)
            self._bytes += len(data) * len(neighbours)
            if len(row) and not ahead:
                self._messages += len(neighbours)

    def gather(
        self, heard: Collection[int], width: int, kind: str, *, or_empty: bool = False
    ) -> dict[int, Any]:
        """This exchange's row from each of these neighbours. Raises Diverged if one has stopped."""
        self._takes_empty = or_empty
        rows = self._kept(heard, width, kind) if self._early else {}
        while len(rows) < len(heard):
            if self.round >= self._diverged_round:
                raise Diverged
            self._take(self._receive(), rows, heard, width, kind)
        self._exchange += 1
        return rows

    def levels(self, heard: Collection[int]) -> dict[int, Any]:
        """A faster `gather` for one integer. Only the decoder checks a row that comes on time."""
        rows = self._kept(heard, 1, "i") if self._early else {}
        due = self._epoch, self.round, self._exchange
        while len(rows) < len(heard):
            if (data := self._receive()) is not None and not self._overdue:
                try:
                    _, epoch, round_, exchange, sender, row = decode_level(data)
                    if (epoch, round_, exchange) == due and sender in heard and sender not in rows:
                        rows[sender] = row
                        continue
                    if epoch == self._epoch:
                        self._keep(round_, exchange, sender, row)
                        continue
                except (PeerError, *DECODE_ERRORS):
                    pass
            self._take(data, rows, heard, 1, "i")
        self._exchange += 1
        return rows

    def _kept(self, heard: Collection[int], width: int, kind: str) -> dict[int, Any]:
        rows = self._early.pop((self.round, self._exchange), {})
        for sender in list(rows):
            if not (sender in heard and self._fits(rows[sender], width, kind)):
                del rows[sender]
                self._overseer.drop(1)
        return rows

    def _take(
        self,
        data: Bytes | None,
        rows: dict[int, Any],
        heard: Collection[int],
        width: int,
        kind: str,
    ) -> None:
        """Put a message into `rows`, keep it or drop it. Without one, wait for the next."""
        if data is None:
            self._note_waiting(heard, rows)
            while not self._overseer.wait(neighbours=True):
                self._note_waiting(heard, rows)
            return
        try:
            epoch, round_, exchange, sender, row = decode_value(data)
            if epoch != self._epoch:
                raise PeerError("a value of another epoch")
            if exchange == DIVERGED and self._is_heard_in_tick(sender, round_):
                self._diverged_round = min(self._diverged_round, round_)
            elif round_ != self.round or exchange != self._exchange:
                self._keep(round_, exchange, sender, row)
            elif sender in heard and sender not in rows and self._fits(row, width, kind):
                rows[sender] = row
            else:
                raise PeerError("a value that is not due")
            if self._overdue:
                self._overdue = False
                self._overseer.work()
        except PeerError:
            self._overseer.drop(1)
            self._note_waiting(heard, rows)

    def _fits(self, row: Row, width: int, kind: str) -> bool:
        return fits(row, width, kind) or (self._takes_empty and not len(row))

    def _is_heard_in_tick(self, sender: int, round_: int) -> bool:
        """Whether to heed `sender`'s word that `round_` diverged: it is heard then or later."""
        later = self._rounds[round_ - self._first :] if round_ >= self._first else []
        return self._may_diverge and any(sender in now.heard for now in later)

    def _keep(self, round_: int, exchange: int, sender: int, row: Any) -> None:
        """Hold on to a value from a neighbour that is ahead."""
        if not (
            (round_, exchange) > (self.round, self._exchange)
            and round_ < self._first + len(self._rounds)
            and 0 <= exchange < self._most_exchanges
            and sender in self._rounds[round_ - self._first].heard
            and len(row) <= self._max_width
            and self._early.setdefault((round_, exchange), {}).setdefault(sender, row) is row
        ):
            raise PeerError("a value that is not due")

    def _note_waiting(self, heard: Collection[int], rows: dict[int, Any]) -> None:
        missing = tuple(sender for sender in heard if sender not in rows)
        self._overdue = True
        self._overseer.wait_at(
            Status(epoch=self._epoch, round=self.round, exchange=self._exchange, missing=missing)
        )
