"""What every node must agree on for an epoch."""

from dataclasses import dataclass

QUANTIZERS = ("floor", "none", "nearest", "stochastic")

# `gain` and `momentum` are fixed-point numbers with this many bits after the point.
FRACTION_BITS = 30


@dataclass(frozen=True)
class Rules:
    """Worked out once by the coordinator, so no node's float library has a say in them."""

    protocol: str
    quantizer: str
    n: int
    seed: int
    dimension: int = 1
    # The coordinates that each round's report carries.
    tracked: tuple[int, ...] = (0,)
    # States count in units of 2^-guard_bits levels.
    guard_bits: int = 0
    # No input is further than this from zero, in those units.
    peak: int = 0
    gain: int = 1 << FRACTION_BITS
    momentum: int = 0
    # Bits for each coordinate on the wire; 0 sends values whole.
    bits: int = 0
    loss: float = 0.0
    delay_rounds: int = 0
