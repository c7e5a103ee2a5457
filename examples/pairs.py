"""A protocol of your own: neighbours that pick each other meet half way.

consensus run --protocol examples/pairs.py:pairs --nodes 6
"""

from qconsensus.protocols import Array, Links


def pairs(links: Links, x: Array) -> Array:
    gap = links.broadcast(x) - links.own(x)
    pick = links.best(abs(gap))  # the neighbour that is furthest away
    both = pick & links.swap(pick)
    return x + links.divide(links.sum(gap * both), 2)
