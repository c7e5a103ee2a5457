"""Builds spanning trees of a connected two-way graph, as each node's parent, or −1 at the root."""

from typing import Any

import numpy as np

from ..protocols.arrays import Array
from .graph import Graph

# The search for the centre visits at most this many links, and then takes the best node so far.
_MAX_WORK_LINKS = 300_000_000

# A parent takes in one child's message after another. Past this many, another level costs less.
_LOW_CHILDREN = 8
# Stars use every link, and a node receives a piece from all others at once.
MAX_STARS = 16


def lowest_tree(graph: Graph) -> Graph:
    """Return a spanning tree as high as the graph's radius, so no path is over twice that long."""
    matrix = _matrix(graph)
    parents = _search(matrix, _centre(matrix, np.zeros(graph.n)))[1]
    children = np.flatnonzero(parents >= 0)
    return Graph.of(graph.n, children, parents[children])


def averaging_trees(graph: Graph) -> Array:
    """Return a low tree for short values, and two narrow ones that share a long value's pieces.

    Inner nodes of one narrow tree are leaves of the other where the graph allows it. A node then
    sends twice a value's size, much as in a ring all-reduce.

    A small complete graph has a star around each node in place of the narrow trees. A node then
    sends exactly what it would in a ring, and a piece takes two hops.
    """
    matrix, nodes = _matrix(graph), np.arange(graph.n)
    rank = nodes / graph.n
    low = _grow(matrix, _centre(matrix, rank), _LOW_CHILDREN, rank)
    if graph.n <= MAX_STARS and matrix.nnz == graph.n * (graph.n - 1):
        return np.array([low, *np.where(np.eye(graph.n), -1, nodes[:, None])])
    first = _grow(matrix, int(low.argmin()), 2, rank)
    load = np.bincount(first + 1, minlength=graph.n + 1)[1:] + (1 - rank)
    return np.array([low, first, _grow(matrix, int(load.argmin()), 2, load)])


def routes(graph: Graph, holders: list[int], wanting: list[int]) -> list[int]:
    """Return each node's sender on the shortest paths from `holders` to `wanting`, or else −1."""
    from scipy.sparse.csgraph import dijkstra

    found: Any = dijkstra(_matrix(graph), indices=holders, min_only=True, return_predecessors=True)
    sources = [-1] * graph.n
    for node in wanting:
        while sources[node] < 0 <= found[1][node]:
            sources[node] = node = int(found[1][node])
    return sources


def handovers(graph: Graph, holders: list[int]) -> list[int]:
    """From which neighbour each node gets a copy of what the holders have, or −1 for a holder.

    In each turn, every node with a copy serves one more node, so that few turns make many copies.
    """
    matrix, sources = _matrix(graph), np.full(graph.n, -2)
    sources[holders] = -1
    serving = list(holders)
    while serving:
        turn, serving = serving, list[int]()
        for node in turn:
            near = matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]]
            if len(near := near[sources[near] == -2]):
                sources[near[0]] = node
                serving += node, int(near[0])
    return sources.tolist()


def _matrix(graph: Graph) -> Any:
    from scipy.sparse import csr_array

    owner, neighbour, _ = graph.rows()
    ends = owner.astype(np.int32), neighbour.astype(np.int32)  # older scipy takes no others
    return csr_array((np.ones(len(owner)), ends), shape=(graph.n, graph.n))


def _search(matrix: Any, root: int) -> tuple[Array, Array]:
    """Each node's distance from the root, and its parent on a shortest way there."""
    from scipy.sparse.csgraph import dijkstra

    found: Any = dijkstra(matrix, indices=root, unweighted=True, return_predecessors=True)
    return found[0], found[1]


def _centre(matrix: Any, rank: Array) -> int:
    """A node whose furthest node is nearest. Each search gives a lower bound for all the others."""
    n, degrees = len(rank), np.diff(matrix.indptr)
    least = np.where(degrees == n - 1, 1.0, 2.0)
    best, radius = 0, np.inf
    for step in range(max(4, _MAX_WORK_LINKS // (matrix.nnz + 20 * n + 20_000))):
        if least.min() >= radius:
            break
        # Nodes at the rim give the tightest bounds, so they take turns with likely centres.
        node = int((least + rank / 2).argmin() if step % 2 == 0 else least.argmax())
        distances = _search(matrix, node)[0]
        reach = distances.max()
        if reach < radius:
            best, radius = node, reach
        least = np.maximum(least, np.maximum(distances, reach - distances))
    return best


def _grow(matrix: Any, root: int, most_children: int, load: Array) -> Array:
    """Grow a tree breadth first. The least loaded neighbours are adopted first, to be inner nodes.

    Where the limit on children leaves nodes out, every node may adopt more.
    """
    parents, reached = np.full(len(load), -2), [root]
    parents[root] = -1
    while len(reached) < len(load):
        for node in reached:  # the list grows during the loop
            near = matrix.indices[matrix.indptr[node] : matrix.indptr[node + 1]]
            near = near[parents[near] == -2]
            near = near[np.argsort(load[near], kind="stable")[:most_children]]
            parents[near] = node
            reached += near.tolist()
        most_children *= 2
    return parents
