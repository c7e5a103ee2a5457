"""Lists the built-in protocols, and what the rest of the product needs to know about each."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

from .flow import INPUT_BITS, flow
from .paper import balancing, gossip, synchronous
from .push_sum import WEIGHT_BITS, push_sum
from .relay import relay

# A function of the links and the state, and for a user's protocol also of its parameters.
Step = Callable[..., Any]

MAX_LEVEL = 2**60
MAX_GUARDED_LEVEL = 2**40


def _no_guard(level_bits: int, n: int) -> int:
    return 0


def _flow_guard(level_bits: int, n: int) -> int:
    return min(32, INPUT_BITS - level_bits)


def _push_sum_guard(level_bits: int, n: int) -> int:
    """Leave room for all the mass to meet at one node, unless that would cost the accuracy."""
    return min(WEIGHT_BITS, max(12, 62 - level_bits - n.bit_length()))


def _relay_guard(level_bits: int, n: int) -> int:
    """Leave room for the sum of all inputs."""
    return max(0, min(32, 62 - level_bits - n.bit_length()))


@dataclass(frozen=True)
class Protocol:
    """Describes a protocol: its step function, when its run is over, and what it guarantees."""

    name: str
    step: Step
    # When a quantized run is over: all levels equal, all within 1, all near the true average, or
    # all equal and at it.
    goal: Literal["equal", "adjacent", "average", "exact"] = "equal"
    # The protocol uses only the links of a spanning tree.
    on_tree: bool = False
    weighted: bool = False
    # The protocol rounds through `links.mix` or `links.divide`, so --quantizer applies.
    quantizes: bool = False
    # Values stay between the smallest and the largest input.
    convex: bool = False
    # The next state depends only on this state and this round's links.
    memoryless: bool = False
    keeps_sum: bool = False
    # The paper's theorems apply, under the floor quantizer or none.
    contracts: bool = False
    # η, for a protocol that chooses its own weights.
    eta: float | None = None
    guard_bits: Callable[[int, int], int] = _no_guard
    # For a user's protocol: the SHA-256 of its code with its name, and the file that holds it.
    digest: str = ""
    file: str = ""

    @property
    def is_own(self) -> bool:
        """Whether a user wrote this protocol."""
        return bool(self.digest)

    @property
    def max_level(self) -> int:
        return MAX_LEVEL if self.guard_bits is _no_guard else MAX_GUARDED_LEVEL


BUILT_IN = {
    protocol.name: protocol
    for protocol in (
        Protocol(
            "synchronous",
            synchronous,
            weighted=True,
            quantizes=True,
            convex=True,
            memoryless=True,
            contracts=True,
        ),
        Protocol(
            "balancing",
            balancing,
            quantizes=True,
            convex=True,
            memoryless=True,
            contracts=True,
            eta=1 / 3,
        ),
        Protocol("flow", flow, "average", weighted=True, keeps_sum=True, guard_bits=_flow_guard),
        Protocol("push-sum", push_sum, "average", guard_bits=_push_sum_guard),
        Protocol("gossip", gossip, "adjacent", convex=True, keeps_sum=True),
        Protocol("relay", relay, "exact", on_tree=True, guard_bits=_relay_guard),
    )
}
