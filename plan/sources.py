"""Loads the network and the values that the options name, whichever way the user gave them."""

import os
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..errors.wording import counted, listed, quoted
from ..formats.catalog import read_graph
from ..formats.data import node_data
from ..formats.graphs.links import NamedLinks, from_networkx
from ..formats.proximity.positions import read_positions
from ..formats.proximity.traces import read_trace
from ..formats.text.arrays import as_file, is_matrix
from ..formats.text.files import File, Reading
from ..formats.text.numbers import NumberError, exact_number, looks_numeric
from ..formats.values.sources import GENERATED_VALUES, Values, generate_values, read_values
from ..formats.weights import read_weights
from ..protocols.arrays import Array
from ..protocols.inputs import Numbers
from ..topology.generators import TOPOLOGIES, by_values, follows_values, generate, is_generated
from ..topology.network import Network
from ..topology.one_peer import OnePeerWeights
from ..topology.sequences import Cycle, Source
from ..topology.weights import RULES, Constant, Matrix, Weights
from .options import Options

_DEFAULT_NODES = 8

Named = tuple[Sequence[str], Source]


class Sources(NamedTuple):
    """What the options have given. Values and data have a row for each node of the network."""

    network: Network
    numbers: Numbers
    data: dict[str, Array]


def load(options: Options, reading: Reading, *, rows_only: bool = False) -> Sources:
    """Read or generate the network, values and data that the options name.

    With `rows_only`, a matrix of weights need only be row-stochastic.
    """
    reading.has_two_tables = options.positions is not None and options.values is not None
    named, matrix = _read_network(options, reading), None
    origin = reading.notices[-1] if named and reading.notices else ""
    if options.trace:
        reading.time_column = None  # --time-column was for the trace, not for a log of values
    weights_file = _weights_file(options, reading)
    if weights_file and named is None and options.topology is None:
        names, matrix = read_weights(weights_file, None, rows_only=rows_only)
        named = names, Cycle.of_graphs([matrix.support(options.directed)])
    if named and options.nodes not in (None, len(named[0])):
        raise InputError(
            f"--nodes is {options.nodes}, but the graph has {len(named[0])}. Leave --nodes out, or "
            f"under Compose set NODES={len(named[0])}."
        )
    data = None if options.data is None else node_data(options.data, reading)

    pattern = "ramp" if options.values is None else options.values
    given = None
    if not (isinstance(pattern, str) and pattern in GENERATED_VALUES):
        expected = named[0] if named else options.nodes and _numbered(options.nodes)
        given = read_values(pattern, expected or None, reading)
    elif options.column:
        raise InputError("--column picks from a values file. Give one with --values FILE.")
    _check_applied(reading)
    if named is None:
        counts = options.nodes, given and len(given.numbers.values), data and data.rows
        n, spec = next(filter(None, counts), _DEFAULT_NODES), options.topology or "ring"
        if follows_values(spec):
            named = _numbered(n), by_values(spec, np.zeros((n, 0)))  # its values are still to come
        else:
            named = _numbered(n), generate(spec, n, options.seed, options.directed)
        if given and given.names and options.column and set(given.names) != set(named[0]):
            reading.notices.append(f"{given.origin}: its rows go to nodes 0 to {n - 1}, in order.")
            given = replace(given, names=None)

    names, source = named
    if weights_file:
        matrix = matrix or read_weights(weights_file, names, rows_only=rows_only)[1]
        source = _weighted_links(source, matrix, names)
    rule = matrix or weight_rule(options, len(names))
    network = Network(names, source, options.schedule, options.seed, rule, origin=origin)
    kept = None
    if options.largest_component and not network.follows_values and network.parts.any():
        kept = network.largest_part()
        reading.notices.append(f"Kept the largest part: {len(kept):,} of {network.n:,} nodes.")
        network = network.induced(kept)
    if given is None:
        numbers = generate_values(pattern, network.n, options.dim, options.seed, options.Q)
    elif options.dim not in (None, given.numbers.values.shape[1]):
        raise InputError("--dim is for generated values; given ones bring their own length.")
    else:
        numbers = _in_node_order(given, names, network.names, kept)
    if network.follows_values:
        network = replace(network, source=by_values(str(options.topology), numbers.values))
    return Sources(network, numbers, data.in_node_order(names, kept) if data else {})


def names_a_graph(options: Options) -> bool:
    """False if the graph is left to the default."""
    sources = options.topology, options.trace, options.positions
    return any(source is not None for source in sources) or not _is_rule(options.weights)


def _check_applied(reading: Reading) -> None:
    """An option that picks a column must have found its table, or the user's wish would be lost."""
    if reading.where and "--where" not in reading.applied:
        raise InputError("--where picks the rows of a table. Give one with --values FILE.")
    if reading.link_where and "--link-where" not in reading.applied:
        raise InputError("--link-where picks the rows of an edge list or a trace. Give one.")
    if reading.sensor_columns and "--sensor-columns" not in reading.applied:
        raise InputError("--sensor-columns picks from a table. Give one with --values FILE.")
    if reading.name_column and "--name-column" not in reading.applied:
        raise InputError(
            f"No table of --values or --positions has the column {quoted(reading.name_column)} "
            "for its names. Correct --name-column, or leave it out."
        )


def _numbered(n: int) -> list[str]:
    return list(map(str, range(n)))


def _read_network(options: Options, reading: Reading) -> Named | None:
    """The graph that the user brought, or None for a generated one."""
    topology = options.topology
    if sum(one is not None for one in (topology, options.trace, options.positions)) > 1:
        raise InputError("Give only one of --topology, --trace and --positions.")
    if (options.positions is None) != (options.radius is None):
        raise InputError("--positions FILE and --radius R go together. Give both.")
    if options.position_columns and options.positions is None:
        raise InputError("--position-columns belongs to --positions FILE. Give that too.")
    if options.round_length and not options.trace:
        raise InputError("--round-length belongs to --trace. To slow a run down, use --pace.")
    if options.positions is not None and options.radius is not None:
        return read_positions(File(os.fspath(options.positions), reading), options.radius)
    if options.trace is not None:
        file = File(os.fspath(options.trace), reading)
        links = read_trace(
            file, Fraction(repr(options.round_length)) if options.round_length else None
        )
    elif topology is None or (isinstance(topology, str) and is_generated(topology)):
        return None
    elif is_matrix(topology):
        file = as_file(topology, "topology", reading)
        links = read_graph(file)
    elif not isinstance(topology, str | os.PathLike):
        return _from_graphs(topology, reading).number("topology", options.directed, reading)
    elif os.path.exists(path := os.fsdecode(topology)):
        file = File(path, reading)
        links = read_graph(file)
    else:
        raise InputError(f"--topology {quoted(path, 200)} is not a file, or one of {TOPOLOGIES}.")
    names, cycle = links.number(file.path, options.directed, reading)
    file.check_names(names)
    file.account(links.first())
    return names, cycle


def _from_graphs(topology: Any, reading: Reading) -> NamedLinks:
    graphs = topology if isinstance(topology, list | tuple) else [topology]
    if not graphs or not all(hasattr(graph, "is_directed") for graph in graphs):
        raise InputError(
            "topology takes a name, a path, a numpy array, a networkx graph or a list of graphs."
        )
    if any(weight != 1 for graph in graphs for *_, weight in graph.edges(data="weight", default=1)):
        reading.notices.append(
            "topology: its edges' weights are not used. To mix with them, give weights= a matrix "
            "whose rows add up to 1, with a row for each node in node order."
        )
    links = from_networkx(graphs)
    if len(set(links.nodes)) < len({node for graph in graphs for node in graph}):
        raise InputError("Two nodes of the topology are the same once written as text. Rename one.")
    return links


def _is_rule(weights: object) -> bool:
    """True for a rule's name and for a constant, and False for a matrix."""
    if is_matrix(weights):
        return False
    return str(weights) in (*RULES, "fastest") or looks_numeric(str(weights))


def _weights_file(options: Options, reading: Reading) -> File | None:
    if _is_rule(options.weights):
        return None
    if is_matrix(options.weights):
        return as_file(options.weights, "weights", reading)
    if not os.path.exists(spec := str(options.weights)):
        raise InputError(
            f"--weights {quoted(spec, 200)} is not a file, a constant such as 1/4, or one of "
            f"{', '.join(RULES)}, fastest."
        )
    return File(spec, reading)


def weight_rule(options: Options, n: int) -> Weights | None:
    spec = str(options.weights)
    if (
        spec == "metropolis"
        and isinstance(options.topology, str)
        and options.topology == "one-peer"
    ):
        return OnePeerWeights(n)
    if spec in RULES or spec == "fastest":
        return RULES.get(spec)
    try:
        weight = exact_number(spec)
    except NumberError as error:
        raise InputError(f"--weights: {error}") from None
    if isinstance(options.weights, float) and float(short := weight.limit_denominator()) == float(
        weight
    ):
        weight = short  # so that the float 1/3 counts as exactly a third
    return Constant(weight)


def _weighted_links(source: Source, matrix: Matrix, names: Sequence[str]) -> Source:
    """Keep the links that the matrix uses. Raises InputError if the graph lacks one of them."""
    if not isinstance(source, Cycle):
        raise InputError(
            "A --weights matrix needs known links. With mobile or within, use metropolis."
        )
    union, support = source.union(), matrix.support(source.directed)
    if len(strange := support.ends[~np.isin(support.keys, union.keys)]):
        j, i = (names[node] for node in strange[0].tolist())
        if source.directed:
            raise InputError(
                f"The --weights matrix has a weight in the row of node {i} for node {j}, but no "
                f"link goes from {j} to {i}. A row is for the node that hears: transpose the "
                "matrix, or add the link."
            )
        raise InputError(
            f"The --weights matrix has a weight in the row of node {j} or {i} for the other, but "
            "the graph does not link them. Make it 0, or add the link."
        )
    return source.keep(np.isin(source.ends[:, 0] << 32 | source.ends[:, 1], support.keys))


def _in_node_order(
    given: Values, whole: Sequence[str], names: Sequence[str], kept: Any | None
) -> Numbers:
    """The given values in the order of `names`, the nodes of the `whole` graph that take part."""
    count = len(given.numbers.values)
    if given.names is None:
        if count == len(names):
            return given.numbers
        if count == len(whole) and kept is not None:
            return given.numbers.rows(kept)
        raise InputError(
            f"{given.origin} gives {counted(count, 'value')}, but the graph has "
            f"{counted(len(names), 'node')}. Give one for each node.{given.advice()}"
        )
    row_of, known = {name: row for row, name in enumerate(given.names)}, set(whole)
    missing = [name for name in names if name not in row_of]
    strange = [name for name in given.names if name not in known]
    if missing or strange:
        lacks = f" It lacks {listed(missing)}." if missing else ""
        extra = f" The graph has no {listed(strange)}." if strange else ""
        way_out = " Generated nodes are named from 0."
        if not strange:
            way_out = " To run without a node that has no reading, take it out of the graph."
        raise InputError(
            f"The names in {given.origin} differ from the graph's.{lacks}{extra} Use the same "
            f"names in both.{way_out}{given.advice()}"
        )
    return given.numbers.rows(np.array([row_of[name] for name in names]))
