"""`relay` makes exact sums along a spanning tree, in as many rounds as the tree's diameter."""

import numpy as np

from .arrays import Array
from .core_links import CoreLinks


def relay(links: CoreLinks, x: Array) -> Array:
    """Send on each link the node's input plus what it last heard on all its other links.

    Column 0 counts the inputs in a sum. The run's links must be a tree.
    """
    if links.round == 0:
        own = np.column_stack((np.ones(len(x), np.int64), x))
        links.memory.update(own=own, total=own, heard=0)
    memory = links.memory
    memory["heard"] = links.swap(links.own(memory["total"]) - memory["heard"])
    total = memory["total"] = memory["own"] + links.sum(memory["heard"])
    return total[:, 1:] // total[:, :1]
