"""Generates the named topologies, at every size from one node up."""

import math
from collections.abc import Callable

import numpy as np

from ..errors import InputError
from ..errors.wording import quoted
from ..protocols.arrays import Array
from ..protocols.chance import stream, uniform
from .graph import Graph, check_size, within
from .one_peer import one_peer_rounds
from .schedules import parameter
from .sequences import Cycle, Mobile, Proximity, Source

TOPOLOGIES = (
    "ring, line, star, complete, grid, torus, hypercube, tree, dumbbell, exponential, "
    "one-peer, regular:D, geometric:R, random:P, mobile:R, within:R"
)

# A random graph that is not connected is drawn again, this often and within this much work.
_MAX_DRAWS, _MAX_DRAWN_LINKS = 100, 2_000_000

Pairs = tuple[Array, Array]


def is_generated(spec: str) -> bool:
    return spec in (*_FIXED, "one-peer") or spec.partition(":")[0] in (*_RANDOM, "mobile", "within")


def follows_values(spec: object) -> bool:
    return isinstance(spec, str) and spec.partition(":")[0] == "within"


def by_values(spec: str, start: Array) -> Proximity:
    """Parse within:R, or within:R:I,J, where I and J are the coordinates of a node's position."""
    radius, colon, chosen = spec.partition(":")[2].partition(":")
    parts = [part.strip() for part in chosen.split(",")] if colon else []
    if len(set(parts)) < len(parts) or not all(p.isdecimal() and len(p) < 10 for p in parts):
        raise InputError(
            f"In {quoted(spec)}, list the position's coordinates from 0, as in within:2.5:0,1."
        )
    return Proximity(parameter(spec, radius, 0, 1e150), [*map(int, parts)] or None, start)


def generate(spec: str, n: int, seed: int, directed: bool) -> Source:
    """Build the topology that `spec` names.

    With `directed`, a ring or an exponential graph goes one way, and others have an arc each way.
    """
    check_size(n)
    kind, _, argument = spec.partition(":")
    if kind == "mobile":
        return Mobile(np.arange(n), parameter(spec, argument, 0, 1e12), seed)
    if spec == "one-peer":
        return Cycle.of_graphs(
            [_as_arcs(each) if directed else each for each in one_peer_rounds(n)]
        )
    if spec in _FIXED:
        graph = Graph.of(n, *_FIXED[spec](n), directed=directed and spec in ("ring", "exponential"))
    else:
        graph = first = _RANDOM[kind](spec, argument, n, seed, 0)
        draws = iter(range(1, min(_MAX_DRAWS, _MAX_DRAWN_LINKS // (n + len(first.ends)))))
        while graph.parts().any():
            if (draw := next(draws, None)) is None:
                graph = first
                break
            graph = _RANDOM[kind](spec, argument, n, seed, draw)
    return Cycle.of_graphs([_as_arcs(graph) if directed and not graph.directed else graph])


def _as_arcs(graph: Graph) -> Graph:
    return Graph.of(graph.n, graph.ends.ravel(), graph.ends[:, ::-1].ravel(), directed=True)


def _join(*parts: Pairs) -> Pairs:
    return np.concatenate([a for a, _ in parts]), np.concatenate([b for _, b in parts])


def _line(n: int) -> Pairs:
    return np.arange(n - 1), np.arange(1, n)


def _complete(n: int, first: int = 0) -> Pairs:
    check_size(n, n * (n - 1) // 2)
    a, b = np.triu_indices(n, 1)
    return a + first, b + first


def _lattice(n: int, *, wrap: bool) -> Pairs:
    """The rectangle of n nodes that is nearest to a square; for a prime, a single row."""
    rows = next(rows for rows in range(math.isqrt(n), 0, -1) if n % rows == 0)
    cells = np.arange(n).reshape(rows, -1)
    cut = slice(None if wrap else -1)
    return _join(
        (cells[cut].ravel(), np.roll(cells, -1, axis=0)[cut].ravel()),
        (cells[:, cut].ravel(), np.roll(cells, -1, axis=1)[:, cut].ravel()),
    )


def _hypercube(n: int) -> Pairs:
    """Link a hypercube's first n corners. They are connected even if n is not a power of two."""
    check_size(n, n * (n - 1).bit_length() // 2)
    nodes = np.arange(n)
    highs = [(nodes[nodes >> bit & 1 == 1], 1 << bit) for bit in range(n.bit_length())]
    return _join(*((high - bit, high) for high, bit in highs))


def _exponential(n: int) -> Pairs:
    """Link each node to those at distances 1, 2, 4 and so on around a ring."""
    hops = 1 << np.arange((n - 1).bit_length())
    check_size(n, n * len(hops))
    return np.repeat(np.arange(n), len(hops)), ((np.arange(n)[:, None] + hops) % n).ravel()


def _dumbbell(n: int) -> Pairs:
    size = n // 3
    check_size(n, size * size)
    return _join(_complete(size), _line(n), _complete(size, n - size))


_FIXED: dict[str, Callable[[int], Pairs]] = {
    "ring": lambda n: (np.arange(n), np.roll(np.arange(n), -1)),
    "line": _line,
    "star": lambda n: (np.zeros(n - 1, int), np.arange(1, n)),
    "complete": _complete,
    "grid": lambda n: _lattice(n, wrap=False),
    "torus": lambda n: _lattice(n, wrap=True),
    "hypercube": _hypercube,
    "tree": lambda n: (np.arange(n - 1) // 2, np.arange(1, n)),
    "dumbbell": _dumbbell,
    "exponential": _exponential,
}


def _regular(spec: str, argument: str, n: int, seed: int, draw: int) -> Graph:
    import networkx

    degree = min(int(parameter(spec, argument, 0, 1e12, whole=True)), n - 1)
    if n * degree % 2:
        raise InputError(
            f"No graph has {n} nodes of degree {degree}, as every link has two ends. "
            "Make --nodes or the degree even."
        )
    check_size(n, n * degree // 2)
    # networkx pairs up link ends at random, which can take for ever on a dense graph.
    sparse = min(degree, n - 1 - degree)
    drawn = networkx.random_regular_graph(sparse, n, seed=stream(seed, "regular", draw))
    graph = Graph.of_pairs(n, list(drawn.edges))
    if sparse == degree:
        return graph
    complete = Graph.of(n, *_complete(n))
    return complete.keep(~np.isin(complete.keys, graph.keys))


def _geometric(spec: str, argument: str, n: int, seed: int, draw: int) -> Graph:
    points = uniform(seed, "geometric", draw, np.arange(2 * n)).reshape(n, 2)
    return within(points, parameter(spec, argument, 0, 1e12))


def _random(spec: str, argument: str, n: int, seed: int, draw: int) -> Graph:
    """Link each pair with chance P, by drawing how many pairs to skip before the next link."""
    chance, pairs = parameter(spec, argument, 0, 1), n * (n - 1) // 2
    check_size(n, int(pairs * chance))
    if chance in (0, 1):
        return Graph.of(n, *_complete(n if chance else 0))
    enough = int(pairs * chance + 10 * math.sqrt(pairs * chance) + 50)
    skips = np.log1p(-uniform(seed, "random", draw, np.arange(enough))) / math.log1p(-chance)
    picks = np.cumsum(np.minimum(skips, pairs).astype(np.int64) + 1) - 1
    picks = picks[picks < pairs]
    firsts = np.arange(n) * (np.arange(n) - 1) // 2
    higher = np.searchsorted(firsts, picks, side="right") - 1
    return Graph.of(n, picks - firsts[higher], higher)


_RANDOM = {"regular": _regular, "geometric": _geometric, "random": _random}
