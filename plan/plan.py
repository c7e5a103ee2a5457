"""A run's checked settings. Bad input is found here, before any process starts."""

import copy
import math
from dataclasses import dataclass, field, replace
from functools import cached_property

from msgspec import structs

from ..errors import InputError
from ..errors.log import logger
from ..protocols.arrays import Array, frozen, magnitude
from ..protocols.catalog import Protocol
from ..protocols.custom import find_protocol, with_params
from ..protocols.inputs import Inputs, Numbers, quantize
from ..protocols.rules import Rules
from ..protocols.tuning import tune
from ..topology.graph import parts
from ..topology.network import Network
from ..topology.spectrum import laplacian_extremes
from ..wire.limits import MAX_WINDOW_ROUNDS
from .options import Options
from .sources import load

_DEFAULT_EPSILON = 1e-12

# The monitor follows at most this many coordinates of a vector.
TRACKED_COORDINATES = 8
# A record keeps all coordinates of a state of up to so many numbers. Reports must then carry them,
# which slows a built-in protocol if its vectors are long.
SMALL_STATE_NUMBERS, _SHORT_VECTOR = 16_000, 64
# For a user's protocol, reports carry a state of up to so many numbers, for the trajectory.
_OWN_STATE_NUMBERS = 100_000

# A window's states and, for a changing graph, its links are held in memory at once.
_WINDOW_NUMBERS = 2**20
_FIRST_WINDOW_ROUNDS, _USUAL_WINDOW_ROUNDS, _LAST_WINDOW_ROUNDS = 8, 128, 16
_FIRST_WINDOW_MESSAGES = 24  # about how many messages a node sends in the first window
_LONG_WINDOW_SECONDS = 2.0  # progress is known only between windows


@dataclass(frozen=True, eq=False)
class Plan:
    """Holds what a paced or simulated run needs: its options, network, protocol and values."""

    options: Options
    network: Network
    protocol: Protocol
    numbers: Numbers  # the values for the nodes that bring none of their own
    notices: list[str]
    data: dict[str, Array] = field(default_factory=dict[str, Array])

    @property
    def last_round(self) -> int:
        """The round at which the run ends at the latest."""
        return self.options.max_rounds if self.options.rounds is None else self.options.rounds

    @property
    def may_split(self) -> bool:
        """Whether the graph may have parts that cannot hear each other.

        A user's protocol needs no connected graph for a set number of rounds. With one-way links,
        it can agree with a leader that hears nobody.
        """
        network, is_own = self.network, self.protocol.is_own
        if network.follows_values or (is_own and self.options.rounds is not None):
            return True
        return is_own and self.options.directed and not parts(network.n, self._links).any()

    @property
    def _links(self) -> Array:
        return self.network.sequence.union().ends

    @property
    def q(self) -> int | None:
        return None if self.options.quantizer == "none" else self.options.Q

    @cached_property
    def inputs(self) -> Inputs:
        name = self.network.names.__getitem__
        return quantize(self.numbers, self.q, self.protocol.max_level, name)

    @property
    def epsilon(self) -> float | None:
        given = self.options.epsilon
        return _DEFAULT_EPSILON if given is None and self.q is None else given

    @property
    def has_theory(self) -> bool:
        """Whether the paper's theorems speak of this run."""
        options = self.options
        is_plain = options.quantizer in ("floor", "none") and not (options.loss or options.delay)
        is_two_way = not (options.directed or self.network.follows_values)
        return self.protocol.contracts and is_plain and is_two_way and self.network.is_connected

    def check(self, *, nodes_may_bring_values: bool = False) -> "Plan":
        """Raise InputError unless the protocol can average these values on this network."""
        options, name, network = self.options, self.protocol.name, self.network
        for flag in ("directed", "loss", "delay"):
            if getattr(options, flag) and name != "push-sum" and not self.protocol.is_own:
                raise InputError(
                    f"{name} needs links that work both ways and on time, so it cannot run with "
                    f"--{flag}. Use --protocol push-sum, or one of your own."
                )
        for flag, given in (("--data", options.data is not None), ("--param", options.params)):
            if given and not self.protocol.is_own:
                raise InputError(
                    f"{flag} is for a protocol of your own, and {name} is built in. Leave it out, "
                    "or give --protocol FILE.py:NAME."
                )
        if options.rounds is not None and (
            options.epsilon is not None or options.is_given("max_rounds")
        ):
            flag = "--max-rounds" if options.epsilon is None else "--epsilon"
            raise InputError(
                f"--rounds sets the run's length, so {flag} has no use. Give only one."
            )
        if self.protocol.on_tree and not network.fixed:
            raise InputError(
                f"{name} sums along one tree, so it needs a fixed graph. On a graph that changes, "
                "use --protocol flow."
            )
        if options.quantizer != "floor" and not self.protocol.quantizes:
            raise InputError(
                f"{name} moves whole units and has no --quantizer. Leave it out, and set the "
                "accuracy with -Q."
            )
        if options.bits and name != "flow":
            raise InputError("--bits belongs to --protocol flow. Use that, or leave --bits out.")
        if options.bits and not network.fixed:
            raise InputError(
                "--bits needs a fixed graph, since neighbours must hear every difference. "
                "Leave out --bits, or use --schedule static."
            )
        if network.rule is None and not network.fixed:
            raise InputError("--weights fastest needs a fixed graph. Use metropolis.")
        network.check(may_split=self.may_split, keeps_average=not self.protocol.is_own)
        if options.values is not None or not nodes_may_bring_values:
            _ = self.inputs
        if name == "flow" and not network.weights.symmetric:
            raise InputError("flow needs symmetric --weights. Use those, or synchronous.")
        return self

    def without(self, survivors: Array) -> "Plan":
        """The plan as it would be if only the survivors had been given. Not yet checked."""
        network, numbers = self.network.induced(survivors), self.numbers.rows(survivors)
        data = {name: frozen(rows[survivors]) for name, rows in self.data.items()}
        return replace(self, network=network, numbers=numbers, data=data)

    def rules(self, inputs: Inputs) -> Rules:
        options, n = self.options, self.network.n
        spread = inputs.values.max(axis=0) - inputs.values.min(axis=0)
        # The coordinates that start furthest apart are the likeliest to finish last.
        tracked = []
        while len(tracked) < min(TRACKED_COORDINATES, len(spread)):
            tracked.append(int(spread.argmax()))
            spread[tracked[-1]] = -1
        peak = 0 if inputs.levels is None else magnitude(inputs.levels) + 1
        guard_bits = self.protocol.guard_bits(peak.bit_length(), n)
        rules = Rules(
            self.protocol.digest or self.protocol.name,
            options.quantizer,
            n,
            options.seed,
            len(spread),
            tuple(sorted(tracked)),
            guard_bits,
            peak << guard_bits,
            bits=options.bits or 0,
            loss=options.loss,
            delay_rounds=options.delay,
            directed=options.directed,
            reports_all=self._reports_all(len(spread)),
        )
        if self.protocol.name == "flow" and self.network.fixed and n > 1:
            return structs.replace(rules, gain=self._tuning[0], momentum=self._tuning[1])
        return rules

    def _reports_all(self, dimension: int) -> bool:
        numbers = self.network.n * dimension
        if self.network.follows_values or self.options.keep_every:
            return True
        if self.protocol.is_own:
            return numbers <= _OWN_STATE_NUMBERS
        return dimension <= _SHORT_VECTOR and numbers <= SMALL_STATE_NUMBERS

    @cached_property
    def _tuning(self) -> tuple[int, int]:
        # Keep four digits, so that a linear algebra library's last bits do not reach the result.
        low, high = (float(f"{x:.4g}") for x in laplacian_extremes(self.network.round(0).wiring))
        return tune(max(low, high * 1e-14), high, self.options.bits or 0)

    def window(
        self, round_: int, numbers_per_round: int, foreseen: float = math.inf, rate: float = 0.0
    ) -> int:
        """How many rounds to grant next, if they go at `rate` a second and no limit comes first.

        Rounds past the end are wasted, so the window starts small and stops at the `foreseen` end.
        While the end is far off it grows faster, since each barrier also holds the nodes up.
        """
        options, degree = self.options, self._rows_per_round / self.network.n
        least = min(max(1, round(_FIRST_WINDOW_MESSAGES / degree)), _FIRST_WINDOW_ROUNDS)
        usual = min(max(least, round_ // 2), _USUAL_WINDOW_ROUNDS)
        if foreseen < math.inf and self.epsilon is None:
            usual = max(usual, min(4 * round_, foreseen / 2, rate * _LONG_WINDOW_SECONDS))
        granted = min(usual, foreseen, max(foreseen / 2, _LAST_WINDOW_ROUNDS))
        wanted = options.window or max(math.ceil(granted), 1, least // 2)
        if not self.network.fixed:
            numbers_per_round = max(numbers_per_round, self._rows_per_round)
        fits = min(max(1, _WINDOW_NUMBERS // numbers_per_round), MAX_WINDOW_ROUNDS)
        return 1 if options.pace or self.network.follows_values else min(wanted, fits)

    @cached_property
    def _rows_per_round(self) -> int:
        return 2 * len(self._links) + self.network.n


def draft_plan(options: Options) -> Plan:
    """Read the options and their files into a plan. `Plan.check` then tests it for the protocol."""
    if options.min_nodes > 1 or options.patience:
        flag = "--patience" if options.patience else "--min-nodes"
        raise InputError(f"{flag} needs --blind. A paced run has a fixed set of nodes.")
    if options.fixed_trees:
        raise InputError("--fixed-trees needs --blind. A paced run always gives the same bits.")
    protocol = find_protocol(options.protocol)
    if protocol.is_own:
        protocol = with_params(protocol, options.keywords)
    reading = options.reading()
    is_default = isinstance(options.weights, str) and options.weights == "metropolis"
    if not (protocol.weighted or is_default):
        reading.notices.append(f"{protocol.name} chooses its own weights; --weights is ignored.")
        options = copy.copy(options)
        options.weights = "metropolis"
    network, numbers, data = load(options, reading, rows_only=protocol.is_own)
    if protocol.on_tree:
        network = replace(network, on_tree=True)
    logger("plan").info("plan: %d nodes, %s", network.n, protocol.name)
    plan = Plan(options, network, protocol, numbers, reading.notices, data)
    if plan.may_split and not network.follows_values and not network.is_connected:
        plan.notices.append(
            f"Not every node can reach all others. The graph has {network.split()}."
        )
    return plan
