"""Draws random numbers as a pure function of the seed, a purpose, the round and a node or link.

No generator has a state, so a restarted node, a node on another processor and the simulator all
draw the same numbers. The mixing function is the finalizer of SplitMix64.
"""

import zlib
from typing import Any

import numpy as np

from .arrays import Array

_MASK = 2**64 - 1
_GOLDEN = 0x9E3779B97F4A7C15


def _mix(z: Any) -> Any:
    """Scramble 64 bits. This works alike on a Python integer and on an array of uint64."""
    z = ((z ^ (z >> 30)) * 0xBF58476D1CE4E5B9) & _MASK
    z = ((z ^ (z >> 27)) * 0x94D049BB133111EB) & _MASK
    return z ^ (z >> 31)


def stream(seed: int, purpose: str, round_: int) -> int:
    """A 64-bit key that is independent for each seed, purpose and round."""
    key = 0
    for part in (seed, zlib.crc32(purpose.encode()), round_):
        key = _mix((key + part + _GOLDEN) & _MASK)
    return key


def random_bits(key: int, subjects: Array) -> Array:
    """64 random bits for each subject, a number that stands for a node, link or coordinate."""
    return _mix(subjects.astype(np.uint64) * np.uint64(_GOLDEN) + np.uint64(key))


def uniform(seed: int, purpose: str, round_: int, subjects: Array) -> Array:
    """A float in [0, 1) for each subject."""
    return (random_bits(stream(seed, purpose, round_), subjects) >> 11) * 2.0**-53
