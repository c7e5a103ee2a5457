"""Codes floats in a few bits each, with a relative error that hardly depends on their values.

Blocks of 64 numbers are rotated, by fixed signs and a Hadamard transform, which spreads a block's
size evenly over its numbers. They are then rounded with a step of the block's own. The rotation is
linear, so coded values can be added up without turning them back. The idea is that of EDEN
(Vargaftik and others).

Rotated numbers are held with a column for each block, where numpy is quickest. A packet has a
16-bit scale for each stretch of blocks, a byte for each block's step below that, and the codes.
"""

from collections.abc import Iterator
from functools import cache
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from .arrays import Array
from .chance import uniform

BLOCK = 64
MAX_BITS = 16

# Steps are powers of 2^(1/8). A block's byte counts down from its stretch's largest step.
_PER_OCTAVE = 8
_ZERO = 255  # marks a block of zeros, or one whose step is 2^32 times below the largest
_NOT_FINITE = 2**15 - 1  # the scale of a stretch that holds NaN or infinity
# The powers 2^(k/8) are spelled out, since `pow` need not give the same bits on every machine.
_ROOTS = np.array([4096, 4467, 4871, 5312, 5793, 6317, 6889, 7512]) / 4096
# The best uniform step for normal numbers, over their mean absolute value. With more bits, the step
# that just reaches a block's largest number is as good.
_NORMAL_STEPS = {1: 2.0, 2: 1.248, 3: 0.7344, 4: 0.4201}
# The levels reach this part of the largest number at least. A sender that adds what it has lost to
# its next numbers would otherwise pile that up in the few places that are always clipped.
_LEAST_REACH = {1: 0.25, 2: 0.5, 3: 0.75, 4: 0.9}
# The transform is that of order 8, applied twice. That takes a quarter of the products, and each is
# too small for BLAS to start threads, which would fight with the program's.
_SIDE = 8


class Coding(NamedTuple):
    """What sender and receiver agree on."""

    bits: int
    stretches: tuple[int, ...]  # the length of each stretch in blocks. Each has its own scale
    dtype: np.dtype

    @property
    def size(self) -> int:
        """The size of a packet, in bytes."""
        return 2 * len(self.stretches) + sum(self.stretches) * (1 + self.bits * BLOCK // 8)


def blocks_for(numbers: int) -> int:
    return -(-numbers // BLOCK)


def rotated(numbers: Array, factor: float = 1.0) -> Array:
    """Rotate whole blocks and multiply by `factor`. The rotation never raises a block's peak."""
    signed, plain = _rotation(numbers.dtype)
    rows = numbers.reshape(-1, _SIDE, _SIDE).transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        half_way = np.matmul(signed * numbers.dtype.type(factor / BLOCK), rows, order="C")
        return np.matmul(plain, half_way.swapaxes(0, 1), order="C").reshape(BLOCK, -1)


def encode(columns: Array, coding: Coding, *, keep_loss: bool = False) -> Array:
    """Code rotated numbers as a packet. With `keep_loss`, `columns` is left with the error."""
    bits, half = coding.bits, 2 ** (coding.bits - 1)
    packet, scratch = np.empty(coding.size, np.uint8), np.abs(columns)
    with np.errstate(all="ignore"):
        wanted = scratch.max(axis=0) / np.float64(half - 0.5)
        if bits in _NORMAL_STEPS:
            mean = np.einsum("i,ij->j", np.full(BLOCK, 1 / BLOCK, coding.dtype), scratch)
            normal = mean * np.float64(_NORMAL_STEPS[bits])
            wanted = np.minimum(wanted, np.maximum(normal, wanted * _LEAST_REACH[bits]))
        steps = _write_steps(packet, wanted, coding)
        scaled = np.multiply(columns, np.where(steps > 0, 1 / steps, 0), out=scratch)
        scaled += half
        if bits in _NORMAL_STEPS:
            np.clip(scaled, 0, 2 * half - 1, out=scaled)
        codes = scaled.astype(np.uint8 if bits <= 8 else np.uint16)
        if keep_loss:
            columns -= _scaled(_levels(codes, coding, scratch), steps)
    _pack(codes, bits, packet[len(packet) - codes.size * bits // 8 :])
    return packet


def decode(packet: Array, coding: Coding, factor: float = 1.0) -> Array:
    """Return a packet's numbers, still rotated, times `factor`."""
    with np.errstate(all="ignore"):
        steps = _read_steps(packet, coding) * coding.dtype.type(factor)
        return _scaled(_levels(_unpack(packet, coding), coding), steps)


def restored(packet: Array, coding: Coding, out: Array | None = None) -> Array:
    """Decode a packet and undo the rotation, with the same bits on every machine.

    The products only add up small halves of integers, which is exact in any order.
    """
    signed, plain = _rotation(coding.dtype)
    columns = _unpack(packet, coding).astype(coding.dtype).reshape(_SIDE, _SIDE, -1)
    rows = np.empty(columns.size, coding.dtype) if out is None else out
    half_way = np.matmul(plain, columns, order="C").transpose(1, 2, 0)
    # The transform gathers what all codes have in common, their offset, in one row of eight.
    half_way[0] -= _SIDE * (2 ** (coding.bits - 1) - 0.5)
    np.matmul(half_way, signed, out=rows.reshape(-1, _SIDE, _SIDE).swapaxes(0, 1))
    steps = _read_steps(packet, coding)
    with np.errstate(all="ignore"):
        rows.reshape(-1, BLOCK)[...] *= steps[:, None]
    if not steps.all():
        rows += 0  # which turns −0 into 0
    return rows


def not_finite(packet: Array, coding: Coding) -> list[int]:
    """The stretches that held NaN or infinity. All their numbers come out as NaN."""
    return np.flatnonzero(_scales(packet, coding) == _NOT_FINITE).tolist()


@cache
def _rotation(dtype: np.dtype) -> tuple[Array, Array]:
    """Return the Hadamard matrix with the signs of each eighth of a block, and the plain one."""
    places = np.arange(_SIDE)
    hadamard = 1 - 2 * (np.bitwise_count(places[:, None] & places) & 1).astype(dtype)
    signs = np.where(uniform(1, "signs", 0, np.arange(BLOCK)) < 0.5, -1, 1).astype(dtype)
    return hadamard * signs.reshape(_SIDE, 1, _SIDE), hadamard


# Steps.


def _scales(packet: Array, coding: Coding) -> Array:
    return packet[: 2 * len(coding.stretches)].view("<i2")


def _write_steps(packet: Array, wanted: Array, coding: Coding) -> Array:
    lengths, limits = coding.stretches, np.finfo(coding.dtype)
    # Where nothing is clipped, no step may be too small.
    up = 0.5 if coding.bits in _NORMAL_STEPS else 1.01
    logs = np.log2(np.maximum(wanted, limits.tiny)) * _PER_OCTAVE + (
        up - limits.minexp * _PER_OCTAVE
    )
    powers = np.fmin(logs, _NOT_FINITE).astype(np.int16)
    scales = _scales(packet, coding)
    scales[:] = np.maximum.reduceat(powers, [0, *accumulate(lengths[:-1])])
    below = np.minimum(scales.repeat(lengths) - powers, _ZERO)
    packet[2 * len(lengths) :][: len(below)] = np.where(wanted == 0, _ZERO, below)
    return _read_steps(packet, coding)


def _read_steps(packet: Array, coding: Coding) -> Array:
    scales = _scales(packet, coding).repeat(coding.stretches)
    below = packet[2 * len(coding.stretches) :][: len(scales)]
    steps = _steps(coding.dtype).take(scales - below, mode="clip")
    steps *= below != _ZERO
    return steps


@cache
def _steps(dtype: np.dtype) -> Array:
    """List all steps, from the type's smallest normal number. Past its largest comes NaN."""
    limits = np.finfo(dtype)
    octaves = np.arange(limits.minexp, limits.maxexp)[:, None]
    steps = np.ldexp(_ROOTS, octaves).astype(dtype).ravel()
    return np.concatenate((steps, np.full(2 * _PER_OCTAVE, steps[-1]), [np.nan]), dtype=dtype)


# Codes.


def _levels(codes: Array, coding: Coding, out: Array | None = None) -> Array:
    """Turn codes into multiples of their step: …, −1.5, −0.5, 0.5, 1.5, …"""
    levels = np.empty(codes.shape, coding.dtype) if out is None else out
    levels[...] = codes
    levels -= 2 ** (coding.bits - 1) - 0.5
    return levels


def _scaled(levels: Array, steps: Array) -> Array:
    levels *= steps
    return levels


def _planes(bits: int, words: int) -> Iterator[tuple[int, int, np.uint64, slice]]:
    """Codes of up to 8 bits travel as planes of 4, 2 and 1, eight codes to a 64-bit word.

    This yields each plane's lowest bit, width, mask and place among the packed words.
    """
    low = 0
    for width in (8, 4, 2, 1):
        if bits & width:
            mask = np.uint64((2**width - 1) * 0x0101010101010101)
            yield low, width, mask, slice(words * low // 8, words * (low + width) // 8)
            low += width


def _pack(codes: Array, bits: int, out: Array) -> None:
    if bits > 8:
        out[: codes.size] = codes.astype(np.uint8).ravel()
        codes, bits, out = (codes >> 8).astype(np.uint8), bits - 8, out[codes.size :]
    words, packed = codes.ravel().view(np.uint64), out.view(np.uint64)
    for low, width, mask, place in _planes(bits, len(words)):
        lanes = (words if width == bits and bits <= 4 else words >> low & mask).reshape(
            8 // width, -1
        )
        packed[place] = lanes[0]
        for lane in range(1, len(lanes)):
            packed[place] |= lanes[lane] << lane * width


def _unpack(packet: Array, coding: Coding) -> Array:
    count, bits = sum(coding.stretches) * BLOCK, coding.bits
    data = packet[len(packet) - count * bits // 8 :]
    if bits < 8:
        return _unpack_planes(data, bits, count)
    low = data[:count].reshape(BLOCK, -1)
    return (
        low
        if bits == 8
        else _unpack_planes(data[count:], bits - 8, count).astype(np.uint16) << 8 | low
    )


def _unpack_planes(data: Array, bits: int, count: int) -> Array:
    words, packed = np.empty(count // 8, np.uint64), np.require(data.view(np.uint64), None, "A")
    for low, width, mask, place in _planes(bits, len(words)):
        for lane, into in enumerate(words.reshape(8 // width, -1)):
            plane = packed[place] >> lane * width if lane else packed[place]
            if low:
                into |= (plane & mask) << low
            else:
                np.bitwise_and(plane, mask, out=into)
    return words.view(np.uint8).reshape(BLOCK, -1)
