"""A blind cluster's checked settings, and its network for whoever the members are."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from ..errors import InputError
from ..errors.checks import is_whole
from ..topology.generators import follows_values, generate, is_generated
from ..topology.graph import Graph
from ..topology.network import Network
from ..topology.sequences import Cycle, Source
from ..topology.weights import Matrix
from ..wire.limits import MAX_NEIGHBOURS
from .options import Options, flags
from .sources import load, names_a_graph, weight_rule

_NO_VALUES = "the coordinator sees no value"
_NO_ROUNDS = "the coordinator paces no rounds"
PACED_ONLY = {
    **dict.fromkeys(
        ("values", "column", "sensor_columns", "where", "dim"),
        f"{_NO_VALUES}. Each node brings its own",
    ),
    **dict.fromkeys(("out", "overwrite"), f"{_NO_VALUES}, so it has none to record"),
    "epsilon": f"{_NO_VALUES}, so it cannot test them",
    "protocol": f"{_NO_VALUES}, so it could not tell when a protocol has ended",
    **dict.fromkeys(("data", "params"), "nodes run your program, and no protocol"),
    **dict.fromkeys(("rounds", "max_rounds", "keep_every", "window", "pace"), _NO_ROUNDS),
    **dict.fromkeys(("directed", "loss", "delay"), "links work both ways and lose nothing"),
}


@dataclass(frozen=True, eq=False)
class BlindPlan:
    """Holds a blind cluster's checked settings, and gives the network for any set of members."""

    options: Options
    start: Network  # the network of the nodes that the cluster starts with
    places: Sequence[str]  # the names of those nodes, and of any that may join them
    generator: str | None  # the --topology, if the graph is made anew for each set of members
    q: int | None
    notices: list[str]
    forwards: bool = False

    @property
    def aborts(self) -> bool:
        return self.options.on_loss == "abort"

    def network(self, names: Sequence[str]) -> Network:
        """The network of these members, whose names must be in natural order.

        Raises InputError if they cannot work together.
        """
        if self.generator is None:
            present = set(names)
            kept = np.array([i for i, name in enumerate(self.start.names) if name in present])
            network = self.start.induced(kept)
        elif len(names) == self.start.n:
            network = replace(self.start, names=names)
        else:
            source = _connected(self.generator, len(names), self.options.seed)
            network = replace(
                self.start, names=names, source=source, rule=weight_rule(self.options, len(names))
            )
        if parts := network.split():
            raise InputError(f"That splits the graph into {parts}.")
        network.check()
        return network


def blind_plan(options: Options, max_nodes: Any, *, forward: bool = False) -> BlindPlan:
    """Check the options for a blind cluster, and make its plan.

    They must come from `Options.chosen`, since it matters what the user left to the default.
    """
    for option in fields(options):
        if options.is_given(option.name) and option.name in PACED_ONLY:
            flag = flags(option.name, option.metadata["spec"])[0]
            raise InputError(f"{flag} is for paced runs. With --blind, {PACED_ONLY[option.name]}.")
    exact = any(map(options.is_given, ("Q", "levels_per_unit", "quantizer")))
    if options.quantizer not in ("floor", "none"):
        raise InputError("With --blind, values stay floats, or with -Q are rounded down to levels.")
    if follows_values(options.topology):
        raise InputError(f"within:R is for paced runs. With --blind, {_NO_VALUES}.")
    if not names_a_graph(options):
        options = replace(options, topology="complete")
    if not (max_nodes is None or is_whole(max_nodes, 0, math.inf)):
        raise InputError(f"--max-nodes takes a whole number, not {max_nodes!r:.60}.")
    _check_count(max(options.nodes or 1, max_nodes or 1))
    reading = options.reading()
    network = load(options, reading).network
    _check_count(network.n)
    spec = options.topology
    anew = isinstance(spec, str) and is_generated(spec) and not isinstance(network.rule, Matrix)
    if max_nodes is not None and (max_nodes < network.n or (max_nodes > network.n and not anew)):
        raise InputError(
            f"--max-nodes takes a number from --nodes ({network.n}) up, and needs a generated "
            "graph. A graph or weights from a file have a place for their own nodes only."
        )
    if not network.fixed and (network.rule is None or options.bits):
        flag = "--bits" if options.bits else "--weights fastest"
        raise InputError(f"{flag} needs a fixed graph. Leave it out, or choose such a graph.")
    network.check()
    if options.bits and not network.weights.symmetric:
        raise InputError("--bits needs symmetric --weights. Use those, or leave --bits out.")
    if options.min_nodes > (max_nodes or network.n):
        raise InputError(
            f"--min-nodes {options.min_nodes} is more than the cluster's places. Lower it, or "
            "raise --nodes or --max-nodes."
        )
    if options.patience and options.on_loss != "continue":
        raise InputError("--patience drops late nodes, so it needs --on-loss continue.")
    places = [*network.names, *map(str, range(network.n, int(max_nodes or 0)))]
    q = options.Q if exact and options.quantizer == "floor" else None
    return BlindPlan(options, network, places, spec if anew else None, q, reading.notices, forward)


def _check_count(nodes: int) -> None:
    if nodes > MAX_NEIGHBOURS:
        raise InputError(f"{nodes:,} nodes are past a blind cluster's limit of {MAX_NEIGHBOURS:,}.")


def _connected(spec: str, n: int, seed: int) -> Source:
    """The graph nearest to `spec` that works for `n` members, who did not choose their number."""
    kind, _, degree = spec.partition(":")
    if kind == "regular" and n * min(int(degree), n - 1) % 2:
        spec = f"regular:{int(degree) + 1}"
    source = generate(spec, n, seed, directed=False)
    if isinstance(source, Cycle) and source.union().parts().any():
        ring = generate("ring", n, seed, directed=False).union()
        return Cycle.of_graphs([Graph.of_pairs(n, np.concatenate((source.ends, ring.ends)))])
    return source
