"""`--loss` and `--delay`: a channel that drops and holds back messages, from the seed."""

import numpy as np

from .arrays import Array, sorted_unique
from .chance import uniform
from .links import Links
from .wiring import HEARS, SENDS

MAX_DELAY_ROUNDS = 1000


class Ledger:
    """A row of integers for each link, kept while the link is down. Unknown links hold zeros."""

    def __init__(self, width: int) -> None:
        self.keys: Array = np.empty(0, np.int64)
        self.rows: Array = np.empty((0, width), np.int64)

    def read(self, keys: Array) -> Array:
        at = self._find(keys)
        return self.rows[at]

    def write(self, keys: Array, rows: Array) -> None:
        at = self._find(keys)
        self.rows[at] = rows

    def _find(self, keys: Array) -> Array:
        at = np.searchsorted(self.keys, keys)
        if len(keys) and (at[-1] == len(self.keys) or (self.keys[at] != keys).any()):
            grown = sorted_unique(np.concatenate((self.keys, keys)))
            rows = np.zeros((len(grown), self.rows.shape[1]), np.int64)
            rows[np.searchsorted(grown, self.keys)] = self.rows
            self.keys, self.rows = grown, rows
            at = np.searchsorted(grown, keys)
        return at


def post(links: Links, rows: Array) -> Array:
    """Send `rows`, and return the newest row that has so far arrived on each link.

    A lost message is never sent, and its receiver knows from the seed not to wait for it. A late
    one travels at once and is held at the receiver.
    """
    rules, wiring, now = links.rules, links.wiring, links.round
    ways = wiring.ways
    if rules.loss:
        lost_out = uniform(rules.seed, "loss", now, wiring.keys) < rules.loss
        lost_in = uniform(rules.seed, "loss", now, wiring.mirror_keys) < rules.loss
        ways = ways & ~(lost_out * SENDS | lost_in * HEARS)
    heard = (ways & HEARS) > 0
    keys = wiring.keys[heard]
    # Column 0 dates a message, so that one which was overtaken is ignored.
    dated = np.column_stack((np.full(len(keys), now + 1), links.swap(rows, ways)[heard]))

    held = links.memory.setdefault("held back", {})
    delays = (uniform(rules.seed, "delay", now, keys) * (rules.delay_rounds + 1)).astype(np.int64)
    for delay in set(delays.tolist()):
        held.setdefault(now + delay, []).append((keys[delays == delay], dated[delays == delay]))

    newest = links.memory.setdefault("newest", Ledger(dated.shape[1]))
    for keys, dated in held.pop(now, ()):
        fresh = dated[:, 0] > newest.read(keys)[:, 0]
        newest.write(keys[fresh], dated[fresh])
    return newest.read(wiring.keys)[:, 1:]
