"""Builds the `Links` that a user's protocol gets, on top of a carrier.

The carrier moves flat rows and loses none. This layer adds matrices, silence, loss and delay, so
those are the same code in the simulator and in a node's process.
"""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from ..errors.wording import listed
from .arrays import Array
from .core_links import MAX_EXCHANGES_PER_ROUND, Carrier, max_width
from .links import Links
from .lossy import LinkTable, LossyChannel
from .runner import Diverged
from .wiring import HEARS, Wiring

SAME_EXCHANGES = (
    "All nodes must make the same exchanges in the same order. To let a node stay silent, use "
    "links.broadcast(x, when=...)."
)

# Narrow floats and integers are widened to these types before they are sent.
_WIDE_TYPES = {"f": np.float64, "i": np.int64, "u": np.int64}


class Exchange(NamedTuple):
    """What all nodes must have in common when they make an exchange."""

    verb: str
    shape: tuple[int, ...]  # of a row
    dtype: np.dtype[np.generic]

    def __str__(self) -> str:
        return f"a {self.verb} of {' × '.join(map(str, self.shape)) or 1} {self.dtype}"


class _Data(dict[str, Array]):
    """A dict whose KeyError says what there is."""

    def __missing__(self, name: str) -> NoReturn:
        there = f"it has {listed(list(self))}" if self else "none was given"
        raise LookupError(f"links.data has no {name!r}: {there}. Give it with --data (data=)")


class OwnLinks(Links):
    """Implements `Links` for a user's protocol, and checks every argument.

    Its wirings have only the rows of the links that come in.
    """

    is_watched = False  # if true, all exchanges go through `_carry`, where a subclass sees them

    def __init__(self, carrier: Carrier, data: Mapping[str, Array]) -> None:
        super().__init__(carrier.rules)
        self.data = _Data(data)
        self.exchanges: list[Exchange] = []  # those made so far in this round
        self.is_averaging: bool | None = None  # the cached answer of `own_runner._is_averaging`
        self._carrier = carrier
        self._kinds: dict[tuple[object, ...], Exchange] = {}  # kinds of exchange already checked
        self._is_lossy = bool(self.rules.loss or self.rules.delay_rounds)
        # A channel's key is the kind of exchange, and its number among those of a round.
        self._channels: dict[tuple[Exchange, int], LossyChannel] = {}
        self._link_tables: dict[str, LinkTable] = {}  # `link_memory`, even of links that are down

    def begin(self, round_: int, wiring: Wiring) -> None:
        if self.link_memory and wiring is not self.wiring:
            self._follow_links(wiring)
        super().begin(round_, wiring)
        self._carrier.begin(round_, wiring)
        self.exchanges = []

    def end(self) -> Mapping[str, Array]:
        """Check what the protocol has left in `link_memory`, and return what it has logged."""
        for name, rows in self.link_memory.items():
            self.link_memory[name] = self._link_array(rows, f"link_memory[{name!r}]")
        if self._link_tables:
            for name in self._link_tables.keys() - self.link_memory.keys():
                del self._link_tables[name]
        return self._logged

    def echo(self, gap: float) -> "OwnLinks":
        """Return a stand-in for these links, which works in floats, without memory or sending.

        Each neighbour seems to send what the owner does, plus 1, 2 or 3 times the `gap`.
        """
        echo = _Echo(self._carrier, self.data, gap)
        echo.begin(self.round, self.wiring)
        return echo

    def to_levels(self, x: Array) -> Array:
        """Round floats that count in levels to whole levels, by the run's quantizer."""
        return self._quantize(x, 1, slice(None)).astype(np.int64)

    def own(self, x: Array) -> Array:
        x = self._node_array(x, "own")
        return _shaped(self._carrier.own(_flat(x)), x)

    def broadcast(self, x: Array, when: ArrayLike | None = None) -> Array:
        x = self._node_array(x, "broadcast")
        if when is not None:
            when = np.asarray(when, bool)
            if when.shape not in ((), (len(x),), (len(x), 1)):
                raise ValueError(
                    f"when= takes a column with one truth for each node, not the shape "
                    f"{when.shape}. For a vector, use .any(axis=1, keepdims=True)"
                )
            when = np.broadcast_to(when.reshape(-1), len(x))
        return _shaped(self._carry(*self._announce("broadcast", x), when).copy(), x)

    def swap(self, rows: Array, ways: Array | None = None) -> Array:
        if self.rules.directed:
            raise ValueError("links.swap needs two-way links. With --directed, use broadcast")
        rows = self._link_array(rows, "swap")
        return _shaped(self._carry(*self._announce("swap", rows), ways).copy(), rows)

    def gaps(self, x: Array) -> Array:
        x = _signed(self._node_array(x, "gaps"))
        return _shaped(self._gaps(*self._announce("broadcast", x)), x)

    def mix(self, x: Array) -> Array:
        x = _signed(self._node_array(x, "mix"))
        exchange, rows = self._announce("broadcast", x)
        is_plain = not (self._is_lossy or self.is_watched)
        if is_plain and (mixed := self._carrier.mix_at_once(rows)) is not None:
            self._ages = None
            self._channel(exchange, rows).keep(self.round, self.wiring, rows.copy(), by_sender=True)
            return _shaped(mixed, x)
        return x + _shaped(self.weighted_sum(self._gaps(exchange, rows)), x)

    def sum(self, rows: Array) -> Array:
        rows = self._link_array(rows, "sum")
        return _shaped(self._carrier.sum(_flat(rows)), rows)

    def best(self, rows: Array) -> Array:
        rows = self._link_array(rows, "best")
        return _shaped(self._carrier.best(_flat(rows)), rows)

    def weighted_sum(self, rows: Array) -> Array:
        rows = self._link_array(rows, "weighted_sum")
        return _shaped(self._carrier.weighted_sum(_flat(rows)), rows)

    def divide(self, x: Array, by: int) -> Array:
        x = np.asarray(x)
        return _shaped(super().divide(_flat(x), by), x)

    def _gaps(self, exchange: Exchange, rows: Array) -> Array:
        own = self._carrier.own(rows)
        return np.subtract(self._carry(exchange, rows, None), own, out=own)

    def _announce(self, verb: str, given: Array) -> tuple[Exchange, Array]:
        """Check and count an exchange. It returns the rows as they travel: flat and wide."""
        kind = verb, given.shape[1:], given.dtype
        exchange = self._kinds.get(kind) or self._kinds.setdefault(kind, self._check(*kind))
        rows = _flat(given).astype(exchange.dtype, copy=False)
        if len(self.exchanges) >= MAX_EXCHANGES_PER_ROUND:
            raise ValueError(f"a round has up to {MAX_EXCHANGES_PER_ROUND} exchanges")
        if rows.dtype.kind == "f" and not is_within(rows, math.inf):
            if self.round:
                raise Diverged
            raise ValueError("an exchange carries finite float64, and not NaN or infinity")
        self.exchanges.append(exchange)
        return exchange, rows

    def _check(self, verb: str, shape: tuple[int, ...], dtype: np.dtype[Any]) -> Exchange:
        if not 0 < math.prod(shape) <= (most := max_width(self.rules.dimension)):
            raise ValueError(
                f"an exchange has 1 to {most:,} numbers in a row, unlike shape {shape}"
            )
        if dtype.name not in ("bool", "uint8"):
            if dtype.kind not in _WIDE_TYPES or not np.can_cast(dtype, _WIDE_TYPES[dtype.kind]):
                raise ValueError(f"an exchange carries bool, int64 or float64, and not {dtype}")
            dtype = np.dtype(_WIDE_TYPES[dtype.kind])
        return Exchange(verb, shape, dtype)

    def _channel(self, exchange: Exchange, rows: Array) -> LossyChannel:
        key = exchange, self.exchanges.count(exchange)
        if (channel := self._channels.get(key)) is None:
            label = f" {len(self._channels)}" if self._channels else ""
            channel = self._channels[key] = LossyChannel(self.rules, rows, label)
        return channel

    def _carry(self, exchange: Exchange, rows: Array, some: Array | None) -> Array:
        """Make an exchange, and return the rows heard, which the caller must not change.

        `some` is a broadcast's `when`, or a swap's `ways`.
        """
        carrier, wiring, now = self._carrier, self.wiring, self.round
        channel = self._channel(exchange, rows)
        if exchange.verb == "swap":
            heard, sent = carrier.swap(rows, some), None if some is None else some & HEARS > 0
        elif some is None:
            heard, sent = carrier.broadcast(rows), None
        else:
            heard, sent = carrier.broadcast_some(rows, some)
        if sent is None and not self._is_lossy:
            self._ages = None
            channel.keep(now, wiring, heard)
            return heard
        arrives = ~channel.is_lost(now, wiring.mirror_keys)
        heard, self._ages = channel.receive(
            now, wiring, heard, arrives if sent is None else arrives & sent
        )
        if (unheard := self._ages > now).any():
            heard[unheard] = (rows if exchange.verb == "swap" else carrier.own(rows))[unheard]
        if exchange.verb == "swap" and sent is not None:
            heard[~sent] = 0
        return heard

    def _follow_links(self, new: Wiring) -> None:
        for name, rows in self.link_memory.items():
            table = self._link_tables.get(name)
            if table is None or table.rows.shape[1:] != rows.shape[1:]:
                table = self._link_tables[name] = LinkTable(rows)
            table.rows = table.rows.astype(rows.dtype, copy=False)
            table.write(self.wiring.keys, rows)
            self.link_memory[name] = table.read(new.keys)


class _Echo(OwnLinks):
    is_watched = True

    def __init__(self, carrier: Carrier, data: Mapping[str, Array], gap: float) -> None:
        super().__init__(carrier, data)
        self._gap = gap

    def weighted_sum(self, rows: Array) -> Array:
        return _shaped(self.sum(_flat(rows) * self.wiring.float_weights), rows)

    def divide(self, x: Array, by: int) -> Array:
        return x / by

    def _carry(self, exchange: Exchange, rows: Array, some: Array | None) -> Array:
        heard = rows if exchange.verb == "swap" else self._carrier.own(rows)
        return heard + self._gap * (1 + self.neighbours % 3) if rows.dtype.kind == "f" else heard


def is_within(floats: Array, limit: float) -> bool:
    """Whether every float is below `limit` in size, and not NaN. The usual case takes one pass."""
    return bool(np.vdot(floats, floats) < limit * limit or (np.abs(floats) < limit).all())


def _signed(array: Array) -> Array:
    """Booleans and bytes travel as they are, but a difference of two needs a sign."""
    return array.astype(np.int64) if array.dtype.char in "?B" else array


def _flat(array: Array) -> Array:
    return array if array.ndim == 2 else array.reshape(len(array), math.prod(array.shape[1:]))


def _shaped(rows: Array, like: Array) -> Array:
    return rows if like.ndim == 2 else rows.reshape(len(rows), *like.shape[1:])
