"""Readings as integers, so that every order of adding gives the same, exact sum.

A whole vector is one Python integer with a lane for each number. One addition adds two vectors.
"""

import math
from dataclasses import dataclass
from fractions import Fraction

from ..errors import InputError
from ..formats.one_value import describe_shape
from ..protocols.inputs import Numbers
from ..wire.mesh import MAX_AXES, MAX_NUMBERS

# Digits below a level, so that a reading such as 0.1234567 is not moved onto the grid.
_GUARD = 10**12
# Added to each number, so that none is negative. 2^27 of them still fit a lane.
_OFFSET = 2**140
_LANE_BYTES = 21


@dataclass(frozen=True)
class Scale:
    """What all nodes of a mesh have in common."""

    q: int
    shape: tuple[int, ...]

    def __post_init__(self) -> None:
        if math.prod(self.shape) > MAX_NUMBERS:
            raise InputError(
                f"A mesh takes up to {MAX_NUMBERS:,} numbers from a node. For more, use --blind."
            )
        if len(self.shape) > MAX_AXES:
            raise InputError(f"A mesh takes an array of up to {MAX_AXES} axes. Flatten it.")

    def __str__(self) -> str:
        return f"{describe_shape(self.shape)} at -Q {self.q}"

    @property
    def size(self) -> int:
        """Of a sum, in bytes."""
        return _LANE_BYTES * math.prod(self.shape)

    def integer(self, reading: Numbers, origin: str) -> int:
        if reading.shape != self.shape:
            raise InputError(
                f"{origin} is {describe_shape(reading.shape)}, but this node holds "
                f"{describe_shape(self.shape)}."
            )
        lanes: list[bytes] = []
        for at, number in enumerate(reading.values[0].tolist()):
            units = round((reading.exact.get(at) or Fraction(repr(number))) * self.q * _GUARD)
            if abs(units) >= _OFFSET:
                raise InputError(
                    f"{origin} is past ±{_OFFSET / _GUARD / self.q:.1e}, the limit at this -Q. Use "
                    "larger units, or a smaller -Q."
                )
            lanes.append((units + _OFFSET).to_bytes(_LANE_BYTES, "little"))
        return int.from_bytes(b"".join(lanes), "little")

    def to_bytes(self, total: int) -> bytes:
        """Only a false share can carry a sum past its size."""
        return total.to_bytes(self.size + 2, "little")[:-2]

    def mean(self, total: int, nodes: int) -> tuple[float, ...]:
        """The floats nearest to it."""
        data, starts = self.to_bytes(total), range(0, self.size, _LANE_BYTES)
        lanes = (int.from_bytes(data[at : at + _LANE_BYTES], "little") for at in starts)
        return tuple((lane - nodes * _OFFSET) / (nodes * self.q * _GUARD) for lane in lanes)
