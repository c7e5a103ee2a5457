"""In `flow`, both ends of a link compute the same integer transfer, so the sum never changes.

Only integer operations decide a transfer, so the two ends agree on any processors.
"""

import numpy as np

from ..errors import RunError
from .arrays import Array, magnitude
from .compress import coded_gaps
from .core_links import CoreLinks
from .rules import FRACTION_BITS

# Inputs take up to INPUT_BITS, which leaves momentum room to overshoot them 32 times. Below
# LIMIT, no step of the next round can wrap around: gains are at most 4.
INPUT_BITS = 54
LIMIT = 2**59


def flow(links: CoreLinks, x: Array) -> Array:
    """transfer ← gain · a_ij · (x_j − x_i) + momentum · transfer, then x_i ← x_i + Σ transfer."""
    rules, wiring, memory = links.rules, links.wiring, links.memory
    gains, moved = wiring.scaled_weights(rules.gain), np.empty_like(x)
    if rules.momentum and not links.round:
        memory["transfer"] = np.zeros((len(gains), x.shape[1]), np.int64)
    blocks = [(slice(None), coded_gaps(links, x))] if rules.bits else links.gap_blocks(x)
    for columns, gaps in blocks:
        transfer = _scale(gaps, gains, wiring.halves)
        if rules.momentum:
            last = memory["transfer"][:, columns]
            if links.round:
                _scale(last, rules.momentum, wiring.halves)
            transfer = np.add(last, transfer, out=last)
        block = np.add(x[:, columns], links.sum(transfer), out=moved[:, columns])
        if (rules.momentum or rules.bits) and max(magnitude(block), magnitude(transfer)) >= LIMIT:
            raise out_of_range(links.round)
    return moved


def out_of_range(round_: int) -> RunError:
    return RunError(
        f"flow left its integer range in round {round_ + 1}. "
        "Use a smaller -Q, or --protocol synchronous."
    )


def _scale(rows: Array, factor: Array | int, halves: Array) -> Array:
    """rows ← rows · factor for a fixed-point factor, to the nearest integer, in parts that fit."""
    low = rows & ((1 << FRACTION_BITS) - 1)
    low *= factor
    low += halves
    low >>= FRACTION_BITS
    rows >>= FRACTION_BITS
    rows *= factor
    rows += low
    return rows
