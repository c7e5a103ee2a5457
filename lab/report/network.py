"""Prepares the network's drawing: a place for each node, and each frame's values and links."""

from typing import Any

import numpy as np

from ...monitor.record import pick_frames
from ...protocols.arrays import Array
from ...topology.graph import Graph

# The page holds up to this many values and links in all its frames.
_MAX_FRAMES, _MAX_VALUES, _MAX_LINKS = 300, 150_000, 300_000
_PIVOTS = 60
_MAX_SPRUNG_NODES = 250


def network_data(
    arrays: dict[str, Array], samples: dict[int, Array], *, directed: bool
) -> dict[str, Any] | None:
    """Return the drawing's data, or None if the network was too large for links to be recorded."""
    names, rounds, link_rounds = arrays["names"], arrays["sample_rounds"], arrays["link_rounds"]
    if not len(link_rounds):
        return None
    links, offsets, fixed = arrays["links"], arrays["link_offsets"], len(link_rounds) == 1
    most = min(_MAX_FRAMES, _MAX_VALUES // (len(names) * len(samples)))
    if not fixed:
        most = min(most, _MAX_LINKS * len(link_rounds) // max(1, len(links)))
    choices = len(rounds if fixed else link_rounds)
    picks = pick_frames(choices, min(choices, max(2, most)))
    shown = (rounds if fixed else link_rounds)[picks]
    rows = np.searchsorted(rounds, shown)
    frames = [links[offsets[i] : offsets[i + 1]][:_MAX_LINKS] for i in ([0] if fixed else picks)]
    whole = Graph.of_pairs(len(names), links)
    return {
        "names": [str(name) for name in names],
        "places": layout(whole).round(4).tolist(),
        "rounds": shown.tolist(),
        "values": {
            at: [[float(f"{value:.10g}") for value in row] for row in values[rows].tolist()]
            for at, values in samples.items()
        },
        "links": [frame.ravel().tolist() for frame in frames],
        "ever": [] if fixed else whole.ends[:_MAX_LINKS].ravel().tolist(),  # up in some round
        "directed": directed,
    }


def layout(graph: Graph) -> Array:
    """Place the nodes in the unit square, so that their distances follow those in the graph."""
    import networkx
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import shortest_path

    n = graph.n
    angles = 2 * np.pi * np.arange(n) / n
    places = circle = np.column_stack((np.cos(angles), np.sin(angles)))
    if n > 3 and not graph.parts().any() and len(graph.ends) < n * n / 5 + n:
        # Brandes and Pich's pivot scaling is quick at any size; springs then tidy a small graph.
        matrix = coo_array((np.ones(len(graph.ends)), graph.ends.T), shape=(n, n)).tocsr()
        pivots = np.linspace(0, n - 1, min(n, _PIVOTS)).astype(int)
        squares = shortest_path(matrix, directed=False, unweighted=True, indices=pivots).T ** 2
        centred = squares - squares.mean(0) - squares.mean(1, keepdims=True) + squares.mean()
        left, sizes, _ = np.linalg.svd(centred, full_matrices=False)
        places = left[:, :2] * np.sqrt(sizes[:2])
        # Nodes with the same distances, such as a star's leaves, would sit on one spot.
        crowded = len(np.unique((places / np.ptp(places) * 300).round(), axis=0)) < 0.6 * n
        places = places / np.abs(places).max() + circle * (0.5 if crowded else 0.01)
        if n <= _MAX_SPRUNG_NODES:
            whole = networkx.Graph(graph.ends.tolist())
            sprung = networkx.kamada_kawai_layout(whole, pos=dict(enumerate(places)))
            places = np.array([sprung[node] for node in range(n)])
            places = places @ np.linalg.svd(places - places.mean(0))[2].T  # widest along x
    places = places - places.min(axis=0)
    return places / max(places.max(), 1e-9)
