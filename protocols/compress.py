"""With `--bits`, values travel as short, scaled differences from what the neighbours hold.

A node and its neighbours keep the same public copy of its value. Each round it sends a correction
to that copy; what the correction misses is part of the next one, so no error builds up.
"""

import numpy as np

from .arrays import Array
from .core_links import CoreLinks

MIN_BITS, MAX_BITS = 2, 16

# This many coordinates share one step size, which travels as a byte: an index into _STEPS.
BLOCK = 64
_STEPS = np.array([(4 + k % 4) << (k // 4) >> 2 for k in range(4 * 61)], np.int64)


def coded_gaps(links: CoreLinks, x: Array) -> Array:
    """Return `links.gaps` of the public copies. They are kept by row, so links must be fixed."""
    bits, dimension = links.rules.bits, x.shape[1]
    copy = links.memory.get("copy", 0)
    packet = encode(x - copy, bits)
    copy = links.memory["copy"] = copy + decode(packet, bits, dimension)
    heard = decode(links.broadcast(packet), bits, dimension)
    copies = links.memory["copies"] = links.memory.get("copies", 0) + heard
    return copies - links.own(copy)


def encode(rows: Array, bits: int) -> Array:
    """Code each row as bytes: a step for each block, then `bits` bits for each coordinate."""
    half = 2 ** (bits - 1) - 1
    count, dimension = rows.shape
    largest = np.maximum.reduceat(np.abs(rows), np.arange(0, dimension, BLOCK), axis=1)
    # The smallest step with largest <= (half + 1/2) * step.
    scales = np.searchsorted(_STEPS, -(-2 * largest // (2 * half + 1)))
    steps = _steps(scales, dimension)
    codes = np.clip((rows + (steps >> 1)) // steps, -half, half) + half
    planes = (codes.astype(np.uint16)[:, None, :] >> _places(bits)) & 1
    packed = np.packbits(planes.astype(np.uint8).reshape(count, bits * dimension), axis=1)
    return np.concatenate((scales.astype(np.uint8), packed), axis=1)


def decode(packets: Array, bits: int, dimension: int) -> Array:
    blocks = -(-dimension // BLOCK)
    planes = np.unpackbits(packets[:, blocks:], axis=1, count=bits * dimension)
    codes = np.bitwise_or.reduce(planes.reshape(-1, bits, dimension) << _places(bits), axis=1)
    return (codes.astype(np.int64) - (2 ** (bits - 1) - 1)) * _steps(packets[:, :blocks], dimension)


def _steps(scales: Array, dimension: int) -> Array:
    return np.repeat(_STEPS.take(scales, mode="clip"), min(BLOCK, dimension), axis=1)[:, :dimension]


def _places(bits: int) -> Array:
    return np.arange(bits, dtype=np.uint16)[:, None]
