"""`push-sum` averages with running sums, over links that are one-way, lossy or late.

A node holds a mass and a weight, and its value is their ratio. It sends each link's running total
of shares, so any one message makes up for all that were lost before it. Totals wrap around at 64
bits on purpose: only their differences count.
"""

import numpy as np

from ..errors import RunError
from .arrays import Array
from .core_links import CoreLinks
from .lossy import LinkTable, post
from .wiring import SENDS

# A node's weight starts at 2^WEIGHT_BITS, so the weights of 2^22 nodes still fit one integer.
WEIGHT_BITS = 40

# A share is held back until one unit of its mass is worth less than 2^-_PRECISION_BITS levels.
_PRECISION_BITS = 6


def push_sum(links: CoreLinks, x: Array) -> Array:
    if links.round == 0:
        held = np.column_stack((np.full(len(x), 1 << WEIGHT_BITS), x))
        links.memory.update(held=held, sent=LinkTable(held), got=LinkTable(held))
    held, sent, got = (links.memory[name] for name in ("held", "sent", "got"))
    keys, sends = links.wiring.keys, (links.wiring.ways & SENDS)[:, None]

    given = links.own(_share(held, links.sum(sends), links.rules.guard_bits)) * sends
    totals = sent.read(keys) + given
    sent.write(keys, totals)
    arrived = post(links, totals)
    held = links.memory["held"] = held + links.sum(arrived - got.read(keys) - given)
    got.write(keys, arrived)

    weight = held[:, :1] / 2**WEIGHT_BITS
    if weight.max() * links.rules.peak >= 0.99 * 2**63:
        raise RunError(
            f"push-sum gathered more mass at one node than 64 bits hold, in round "
            f"{links.round + 1}. Use a smaller -Q."
        )
    return np.rint(held[:, 1:] / weight).astype(np.int64)


def _share(held: Array, out_degree: Array, guard_bits: int) -> Array:
    """Return one of the equal shares for a node and its neighbours, with the node's own ratio.

    Floats only choose the size of a share; sender and receiver then book the same integers.
    """
    weight = held[:, :1] // (out_degree + 1)
    weight[weight < 1 << (WEIGHT_BITS + _PRECISION_BITS - guard_bits)] = 0
    mass = np.rint(held[:, 1:] * (weight / held[:, :1])).astype(np.int64)
    return np.column_stack((weight, mass))
