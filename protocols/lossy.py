"""Models links that do not always deliver, because of silence, `--loss` or `--delay`.

All three are one mechanism. Each link holds the newest row that has arrived on it, with the round
in which that was sent. Which messages are lost or late follows from the seed.
"""

import numpy as np

from .arrays import Array, sorted_unique
from .chance import uniform
from .core_links import CoreLinks
from .rules import Rules
from .wiring import HEARS, SENDS, Wiring

MAX_DELAY_ROUNDS = 1000


class LinkTable:
    """Keeps a row for each link by its key, also while the link is down. New rows are zero."""

    def __init__(self, like: Array) -> None:
        """The table's rows get the shape and the type of the rows of `like`."""
        self.keys: Array = np.empty(0, np.int64)
        self.rows: Array = np.empty((0, *like.shape[1:]), like.dtype)

    def read(self, keys: Array) -> Array:
        at = self._find(keys)
        return self.rows[at]

    def write(self, keys: Array, rows: Array | int) -> None:
        at = self._find(keys)
        self.rows[at] = rows

    def _find(self, keys: Array) -> Array:
        at = np.searchsorted(self.keys, keys)
        if len(keys) and (at[-1] == len(self.keys) or (self.keys[at] != keys).any()):
            grown = sorted_unique(np.concatenate((self.keys, keys)))
            rows = np.zeros((len(grown), *self.rows.shape[1:]), self.rows.dtype)
            rows[np.searchsorted(grown, self.keys)] = self.rows
            self.keys, self.rows = grown, rows
            at = np.searchsorted(grown, keys)
        return at


class LossyChannel:
    """Keeps the newest row that each link has heard, in an exchange that recurs every round."""

    def __init__(self, rules: Rules, like: Array, label: str = "") -> None:
        """Channels with different labels lose and delay their messages independently."""
        self._rules, self._label = rules, label
        self._rows = LinkTable(like)
        # The round in which each row was sent, plus 1. A link that has heard nothing has 0.
        self._dates = LinkTable(np.empty(0, np.int64))
        self._late: dict[int, list[tuple[Array, Array, int]]] = {}  # by the round of arrival
        # The last exchange in which everything arrived. On a fixed graph the next one replaces
        # it whole, so it goes into the tables only when they are needed.
        self._complete: tuple[Wiring, Array, bool, int] | None = None

    def is_lost(self, round_: int, keys: Array) -> Array:
        """Whether this round's message is lost, for each key of a sender's row."""
        return uniform(self._rules.seed, "loss" + self._label, round_, keys) < self._rules.loss

    def keep(self, round_: int, wiring: Wiring, rows: Array, *, by_sender: bool = False) -> None:
        """Note that a row has arrived on every link. The caller must leave `rows` unchanged.

        With `by_sender`, `rows` is not a link array, but has the row that each node has sent.
        """
        if self._complete and self._complete[0] is not wiring:
            self._store_complete()
        self._complete = wiring, rows, by_sender, round_ + 1

    def receive(self, round_: int, wiring: Wiring, rows: Array, sent: Array) -> tuple[Array, Array]:
        """Take the rows for which `sent` is true, and hold back those that are late.

        It returns each link's newest row and that row's age in rounds. A link that has heard
        nothing yet has zeros, and the age `round_` + 1.
        """
        self._store_complete()
        rules, keys, rows = self._rules, wiring.keys[sent], rows[sent]
        draws = uniform(rules.seed, "delay" + self._label, round_, keys)
        delays = (draws * (rules.delay_rounds + 1)).astype(np.int64)
        for delay in set(delays.tolist()):
            due = delays == delay
            self._late.setdefault(round_ + delay, []).append((keys[due], rows[due], round_ + 1))
        for arrival in [arrival for arrival in self._late if arrival <= round_]:
            for keys, rows, date in self._late.pop(arrival):
                fresh = self._dates.read(keys) < date  # a message that was overtaken is ignored
                self._store(keys[fresh], rows[fresh], date)
        return self._rows.read(wiring.keys), round_ + 1 - self._dates.read(wiring.keys)

    def _store_complete(self) -> None:
        if self._complete:
            (wiring, rows, by_sender, date), self._complete = self._complete, None
            self._store(wiring.keys, rows[wiring.neighbour] if by_sender else rows, date)

    def _store(self, keys: Array, rows: Array, date: int) -> None:
        self._rows.write(keys, rows)
        self._dates.write(keys, date)


def post(links: CoreLinks, rows: Array) -> Array:
    """Send `rows`, and return the newest row that has so far arrived on each link.

    A lost message is never sent, and its receiver knows from the seed not to wait for it. A late
    one travels at once and is held at the receiver.
    """
    wiring, now, ways = links.wiring, links.round, links.wiring.ways
    if "channel" not in links.memory:
        links.memory["channel"] = LossyChannel(links.rules, rows)
    channel: LossyChannel = links.memory["channel"]
    if links.rules.loss:
        lost_out, lost_in = (channel.is_lost(now, k) for k in (wiring.keys, wiring.mirror_keys))
        ways = ways & ~(lost_out * SENDS | lost_in * HEARS)
    return channel.receive(now, wiring, links.swap(rows, ways), ways & HEARS > 0)[0]
