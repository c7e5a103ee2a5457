"""Defines the rules of a run, on which all nodes must agree for an epoch."""

from typing import Annotated

from msgspec import Meta, Struct

QUANTIZERS = ("floor", "none", "nearest", "stochastic")

# `gain` and `momentum` are fixed-point numbers with this many bits after the point.
FRACTION_BITS = 30

# Rules travel in a message, and the decoder holds each field to its annotation.
Int = Annotated[int, Meta(ge=-(2**63), le=2**63 - 1)]
Real = Annotated[float, Meta(ge=-(2.0**63), le=2.0**63)]
Text = Annotated[str, Meta(max_length=4096)]
Ints = Annotated[tuple[Int, ...], Meta(max_length=10_000)]


class Rules(Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """Holds the settings that all nodes of an epoch compute with.

    The coordinator works them out once, so no node's float library has a say in them.
    """

    protocol: Text
    quantizer: Text
    n: Int
    seed: Int
    dimension: Int = 1
    # The coordinates by which the monitor follows the run. Each round's report carries them.
    tracked: Ints = (0,)
    # States count in units of 2^-guard_bits levels.
    guard_bits: Int = 0
    # No input is further than this from zero, in those units.
    peak: Int = 0
    gain: Int = 1 << FRACTION_BITS
    momentum: Int = 0
    # Bits for each coordinate on the wire; 0 sends values whole.
    bits: Int = 0
    loss: Real = 0.0
    delay_rounds: Int = 0
    directed: bool = False
    # Reports carry the other coordinates too, for the trajectory and the record.
    reports_all: bool = False

    @property
    def reported(self) -> int:
        """How many coordinates a report has for each round."""
        return self.dimension if self.reports_all else len(self.tracked)
