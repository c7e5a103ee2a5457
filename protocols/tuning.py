"""Chooses the gain and momentum of `flow` from the extreme eigenvalues of L = I − A.

Along an eigenvector of L with eigenvalue λ the values follow
x(k+1) = (1 + β − αλ) x(k) − β x(k−1), for gain α and momentum β. Only the coordinator runs this.
"""

import math

import numpy as np

from .rules import FRACTION_BITS

# Tuning for a slightly larger top eigenvalue covers the error of its estimate, and keeps that
# mode's overshoot small. It costs about 1% in rounds.
_MARGIN = 1.02

# The mean of (largest square / mean square) over a block of 64 normal numbers, with a tenth added
# for steps being rounded up.
_BLOCK_PEAK = 7.6

# The share of one round's coding noise that may come back in later ones. At 1 the run diverges.
_MAX_FEEDBACK = 0.5


def tune(lowest: float, highest: float, bits: int) -> tuple[int, int]:
    """Fixed-point (gain, momentum) for the smallest and largest nonzero eigenvalue."""
    highest *= _MARGIN
    ratio = min(lowest / highest, 1.0)
    momentum = ((1 - math.sqrt(ratio)) / (1 + math.sqrt(ratio))) ** 2
    top = 4 / (1 + math.sqrt(ratio)) ** 2  # gain · highest, for Polyak's heavy ball
    if bits:
        top, momentum = _damp(ratio, top, momentum, bits)
    # A gain that is too small only slows the run; one past 64 bits could not be sent.
    return min(round(top / highest * 2**FRACTION_BITS), 2**62), round(momentum * 2**FRACTION_BITS)


def coded_gain(highest: float, bits: int) -> float:
    """The share of a step that `mix` may take with coded values: 1, unless noise would build up."""
    top = highest * _MARGIN
    return _damp(1e-3, top, 0.0, bits)[0] / top


def _damp(ratio: float, top: float, momentum: float, bits: int) -> tuple[float, float]:
    """Return the fastest (gain · top eigenvalue, momentum) at which coding noise dies out.

    Coding a correction leaves noise in proportion to it; the noise moves the values, which makes
    the next corrections. `echo` is the summed squared response of corrections to a unit of noise,
    in the top mode, where it is largest.
    """
    noise = _BLOCK_PEAK / (3 * (2**bits - 1) ** 2)
    tops = np.linspace(0, top, 201)[1:, None]
    momenta = 1 - np.geomspace(1, 1 - momentum, 200)[None, :]
    room = 2 + 2 * momenta - tops
    echo = 1 + 2 * tops + 2 * tops**2 / ((1 - momenta) * np.maximum(room, 1e-12))
    middle = (1 + momenta - tops * ratio) / 2
    slowest = np.abs(middle + np.sqrt(middle**2 - momenta + 0j))
    slowest[noise * echo > _MAX_FEEDBACK] = np.inf
    row, column = np.unravel_index(np.argmin(slowest), slowest.shape)
    return float(tops[row, 0]), float(momenta[0, column])
