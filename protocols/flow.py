"""`flow`: both ends of a link compute one integer transfer, so the sum never changes.

Only integer operations decide a transfer, so the two ends agree on any processors.
"""

from ..errors import RunError
from .arrays import Array, magnitude
from .compress import coded_gaps
from .links import Links
from .rules import FRACTION_BITS

# Inputs take up to INPUT_BITS, which leaves momentum room to overshoot them 32 times. Below
# _LIMIT, no step of the next round can wrap around: gains are at most 4.
INPUT_BITS = 54
_LIMIT = 2**59


def flow(links: Links, x: Array) -> Array:
    """transfer ← gain · a_ij · (x_j − x_i) + momentum · transfer, then x_i ← x_i + Σ transfer."""
    rules, side = links.rules, links.wiring.side
    gaps = coded_gaps(links, x) if rules.bits else links.gaps(x)
    # Both ends work in the link's own direction, so they round the same number the same way.
    transfer = _times(gaps * side, links.wiring.scaled_weights(rules.gain))
    if rules.momentum:
        if links.round:
            transfer += _times(links.memory["transfer"], rules.momentum)
        links.memory["transfer"] = transfer
    x = x + links.sum(transfer * side)
    if (rules.momentum or rules.bits) and max(magnitude(x), magnitude(transfer)) >= _LIMIT:
        raise RunError(
            f"flow left its integer range in round {links.round + 1}. "
            "Use a smaller -Q, or --protocol synchronous."
        )
    return x


def _times(rows: Array, factor: Array | int) -> Array:
    """rows · factor for a fixed-point factor, to the nearest integer, in halves to fit 64 bits."""
    low = rows & ((1 << FRACTION_BITS) - 1)
    low *= factor
    low += 1 << (FRACTION_BITS - 1)
    low >>= FRACTION_BITS
    high = rows >> FRACTION_BITS
    high *= factor
    high += low
    return high
