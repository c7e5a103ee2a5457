"""Holds the protocols of Nedić, Olshevsky, Ozdaglar and Tsitsiklis, and their relative, gossip."""

import numpy as np

from .arrays import Array
from .core_links import CoreLinks
from .wiring import ways_of


def synchronous(links: CoreLinks, x: Array) -> Array:
    """x_i ← floor(Σ_j a_ij x_j)."""
    return links.mix(x)


def balancing(links: CoreLinks, x: Array) -> Array:
    """Offer a third of the gap to the lowest neighbour; accept the largest offer.

    An offer, or word that there is none, goes only downhill. An answer goes only to an offer.
    """
    lead = -links.gaps(x)
    offer = lead * (links.best(lead) & (lead > 0))
    offered = links.swap(offer, ways_of(lead > 0, lead < 0))
    accept = links.best(offered) & (offered > 0)
    accepted = links.swap(accept, ways_of(offered > 0, offer > 0))
    return x + links.divide(links.sum(offered * accept - offer * accepted), 3)


def gossip(links: CoreLinks, x: Array) -> Array:
    """Kashyap, Başar and Srikant: two nodes that choose each other split their whole levels.

    The odd level goes to the one that had less, so a pair that is one apart swaps.
    """
    choose = links.best(links.random())
    paired = choose & links.swap(choose)
    own = links.own(x) * paired
    gap = links.swap(own, ways_of(paired, paired)) - own
    return x + links.sum(np.sign(gap) * ((np.abs(gap) + 1) // 2))
