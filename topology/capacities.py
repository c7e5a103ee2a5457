"""Models what a network can carry, and how long an all-reduce on given trees then takes.

A *cut* is a set of hosts, and its capacity is what all links out of that set can carry together.
One host is a cut, and so is a site behind a shared line. A tree carries its share of a value once
in each direction of each of its links, so every rate here is that of the slower direction.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..protocols.arrays import Array

# A link that reaches this share of what its cuts allow has no limit of its own: the gap is noise.
NARROW = 0.5
# A cut marks off a site if it carries at most _SITE of what its hosts could use, and at most
# _MATTERS times what the narrowest cut carries.
_SITE, _MATTERS = 0.5, 3


@dataclass(frozen=True, eq=False)
class Capacities:
    """Holds the capacity of each link and each cut of a network, in bytes a second."""

    rates: Array  # (n, n), symmetric: each link's rate when alone, or 0 if not known to work
    cuts: Array  # (cuts, n) of booleans. The first n are the hosts, in their order
    limits: Array  # the capacity of each cut

    @property
    def n(self) -> int:
        return len(self.rates)

    @cached_property
    def crossings(self) -> Array:
        """(cuts, n, n): whether a link leaves a cut."""
        return self.cuts[:, :, None] != self.cuts[:, None, :]

    @cached_property
    def allowed(self) -> Array:
        """For each link, the least capacity among the cuts that it crosses."""
        return np.where(self.crossings, self.limits[:, None, None], np.inf).min(axis=0)

    @cached_property
    def own_limits(self) -> Array:
        """The rates of the links that are slower than their cuts explain, and infinity elsewhere.

        A link that is not known to work counts as very slow, so it is used only if it has to be.
        """
        known = np.where(self.rates > 0, self.rates, self.limits.min() / 1000)
        return np.where(known < NARROW * self.allowed, known, np.inf)

    def least_seconds(self) -> float:
        """The least seconds per byte of any all-reduce (ForestColl, by Zhao and others)."""
        return max(1 / self.limits.min(), 2 * (self.n - 1) / self.limits[: self.n].sum())

    def seconds(self, trees: Array) -> float:
        """The seconds per byte on trees with equal shares, set by the busiest cut or link."""
        rows, children = np.nonzero(trees >= 0)
        shares = np.zeros((self.n, self.n))
        np.add.at(shares, (children, trees[rows, children]), 1 / len(trees))
        on_cuts = (self.crossings * shares).sum(axis=(1, 2)) / self.limits
        return float(max(on_cuts.max(), ((shares + shares.T) / self.own_limits).max()))

    def sites(self) -> list[list[int]]:
        """The hosts in the groups that narrow cuts divide them into, the largest first."""
        hosts, is_narrow = self.limits[: self.n], self.limits <= _MATTERS * self.limits.min()
        for at, cut in enumerate(self.cuts):
            rest = cut if at >= self.n else ~cut
            inner = self.rates[np.ix_(rest, rest)]
            usual = np.median(inner[inner > 0]) if inner.any() else 0
            wanted = max(usual, min(hosts[cut].sum(), hosts[~cut].sum()))
            is_narrow[at] &= self.limits[at] <= _SITE * wanted
        groups: dict[bytes, list[int]] = {}
        for host, sides in enumerate(self.cuts[is_narrow].T):
            groups.setdefault(sides.tobytes(), []).append(host)
        return sorted(groups.values(), key=lambda group: -len(group))

    def among(self, places: list[int | None]) -> "Capacities":
        """Return the capacities for other members, each given by its index here, or by None.

        None stands for a host that was not measured. It is taken to be as slow as the slowest cut,
        which makes it a leaf.
        """
        n, slowest = len(places), self.limits.min()
        is_known = np.array([place is not None for place in places])
        old = np.array([place or 0 for place in places])
        rates = np.where(np.outer(is_known, is_known), self.rates[np.ix_(old, old)], slowest)
        np.fill_diagonal(rates, 0)
        groups = self.cuts[self.n :, old] & is_known
        is_kept = groups.any(axis=1) & (is_known & ~groups).any(axis=1)
        hosts = np.where(is_known, self.limits[old], slowest)
        cuts = np.concatenate((np.eye(n, dtype=bool), groups[is_kept]))
        return Capacities(rates, cuts, np.concatenate((hosts, self.limits[self.n :][is_kept])))
