"""Finds the extreme eigenvalues of a graph's weights, with no n × n matrix unless n is small."""

import math
from collections.abc import Callable

import numpy as np

from ..protocols.arrays import Array
from ..protocols.chance import uniform
from ..protocols.wiring import Wiring

_DENSE_NODES = 128

# Lanczos needs about as many steps as `flow` needs rounds. It gets this many link visits, but no
# fewer steps than settle the top eigenvalue. Cut short, it overstates the bottom one, which slows
# `flow` and does not unsettle it.
_WORK_LINKS, _MIN_STEPS = 600_000_000, 150
# A spectral gap counts as found if the last third of the steps has moved it by a lesser share.
_SETTLED = 1e-3

_Extremes = tuple[float, float]


def laplacian_extremes(wiring: Wiring) -> tuple[float, float]:
    """The smallest and largest eigenvalue of I − A off the all-ones vector, for a symmetric A."""
    return _extremes(_laplacian(wiring, wiring.owner, wiring.neighbour), wiring)[0]


def factor(wiring: Wiring, *, symmetric: bool) -> float | None:
    """‖A − 11ᵀ/n‖: the most that a round can leave of the distance from the average.

    None if Lanczos was cut short before its distance from 1 had settled.
    """
    if len(wiring.nodes) == 1:
        return 0.0
    forth = _laplacian(wiring, wiring.owner, wiring.neighbour)
    if symmetric:
        found, earlier = (
            max(abs(1 - low), abs(1 - high)) for low, high in _extremes(forth, wiring)
        )
    else:
        back = _laplacian(wiring, wiring.neighbour, wiring.owner)

        def gram_laplacian(x: Array) -> Array:  # I − AᵀA
            moved = forth(x)
            return moved + back(x - moved)

        found, earlier = (
            math.sqrt(max(0.0, 1 - low)) for low, _ in _extremes(gram_laplacian, wiring)
        )
    return found if abs(found - earlier) <= _SETTLED * abs(1 - found) + 1e-13 else None


def _laplacian(wiring: Wiring, rows: Array, columns: Array) -> Callable[[Array], Array]:
    n, weights = len(wiring.nodes), wiring.float_weights[:, 0]
    diagonal = np.bincount(wiring.owner, weights, n)
    if n <= _DENSE_NODES:
        return lambda x: diagonal * x - np.bincount(rows, weights * x[columns], n)
    from scipy.sparse import csr_array

    links = csr_array((weights, (rows, columns)), shape=(n, n))
    return lambda x: diagonal * x - links @ x


def _extremes(apply: Callable[[Array], Array], wiring: Wiring) -> tuple[_Extremes, _Extremes]:
    """Return a symmetric operator's extreme eigenvalues, and an earlier estimate of them.

    The operator is restricted to the vectors that add up to zero.
    """
    n = len(wiring.nodes)
    if n <= _DENSE_NODES:
        basis = np.linalg.qr(np.eye(n)[:, 1:] - 1 / n)[0]
        values = np.linalg.eigvalsh(np.array([apply(column) for column in basis.T]) @ basis)
        return (found := (float(values[0]), float(values[-1]))), found
    # scipy's eigsh restarts, and gives no estimate at all when it runs out of steps, as it does on
    # a long line. Plain Lanczos holds three vectors and always has one.
    from scipy.linalg import eigvalsh_tridiagonal

    vector = uniform(0, "lanczos", 0, np.arange(n))
    vector -= vector.mean()
    vector /= np.linalg.norm(vector)
    before, diagonal, beside = np.zeros(n), [], [0.0]
    steps = max(_MIN_STEPS, _WORK_LINKS // (len(wiring.owner) + 4 * n))

    def after(step: int) -> _Extremes:
        low, high = (
            eigvalsh_tridiagonal(diagonal[:step], beside[1:step], select="i", select_range=(i, i))
            for i in (0, step - 1)
        )
        return float(low[0]), float(high[0])

    found, check_at = (math.inf, math.inf), 50
    for step in range(1, steps + 1):
        ahead = apply(vector) - beside[-1] * before
        diagonal.append(float(ahead @ vector))
        ahead -= diagonal[-1] * vector
        ahead -= ahead.mean()  # last, or rounding would let the all-ones vector grow back
        beside.append(float(np.linalg.norm(ahead)))
        if beside[-1] < 1e-10 * max(map(abs, diagonal[:2])) or not beside[-1]:
            return after(step), after(step)
        if step == check_at:
            earlier, found, check_at = found, after(step), check_at * 3 // 2
            # A split graph's lowest eigenvalue is 0, and its estimate changes only by rounding.
            is_zero = max(abs(found[0]), abs(earlier[0])) < 1e-13
            if np.allclose(found[is_zero:], earlier[is_zero:], rtol=1e-6, atol=0):
                return found, earlier
        before, vector = vector, ahead / beside[-1]
    return after(steps), after(steps * 2 // 3)
