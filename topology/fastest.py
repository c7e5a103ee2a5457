"""Computes `--weights fastest`, the fastest mixing chain of Boyd, Diaconis and Xiao (2004)."""

import contextlib
from fractions import Fraction

import numpy as np

from ..errors import InputError
from ..errors.wording import import_extra
from .graph import Graph
from .weights import Matrix

# The semidefinite program is dense; its time grows about as n³.
MAX_FASTEST_NODES = 300

_DENOMINATOR = 10**6
_SCS_INTERRUPTED = -5

# The optimum may leave a zero on a link or on the diagonal. This share of Metropolis weights keeps
# every entry positive, and adds at most that much to the convergence factor.
_BLEND = 1e-3


def fastest(graph: Graph) -> Matrix:
    n, links = graph.n, len(graph.ends)
    if n > MAX_FASTEST_NODES:
        raise InputError(
            f"--weights fastest solves a dense program and takes up to {MAX_FASTEST_NODES} nodes, "
            f"not {n:,}. Use --protocol flow, which is faster still and scales."
        )
    cvxpy = import_extra("cvxpy", "fastest", "--weights fastest")
    if not links:
        return Matrix(n, {})
    from scipy.sparse import csr_array

    places = (graph.ends.ravel(), np.repeat(np.arange(links), 2))
    incidence = csr_array((np.tile([1.0, -1.0], links), places), shape=(n, links))
    # Each link adds its weight times (e_i − e_j)(e_i − e_j)ᵀ to the flattened Laplacian.
    a, b = graph.ends.T
    cells = np.column_stack((a * n + a, b * n + b, a * n + b, b * n + a)).ravel()
    signs = np.tile([1.0, 1.0, -1.0, -1.0], links)
    spread = csr_array((signs, (cells, np.repeat(np.arange(links), 4))), shape=(n * n, links))

    weights, bound = cvxpy.Variable(links, nonneg=True), cvxpy.Variable()
    centred = np.eye(n) - 1 / n - cvxpy.reshape(spread @ weights, (n, n), order="C")
    limits = [
        abs(incidence) @ weights <= 1,
        centred << bound * np.eye(n),
        centred >> -bound * np.eye(n),
    ]
    # `solve` would hide why SCS has stopped, and SCS takes Ctrl-C for itself.
    problem, settings = (
        cvxpy.Problem(cvxpy.Minimize(bound), limits),
        {"eps": 1e-4, "max_iters": 20_000},
    )
    data, chain, inverse = problem.get_problem_data("SCS", solver_opts=settings)
    solution = chain.solve_via_data(problem, data, solver_opts=settings)
    if solution["info"]["status_val"] == _SCS_INTERRUPTED:
        raise KeyboardInterrupt
    with contextlib.suppress(cvxpy.SolverError):
        problem.unpack_results(solution, chain, inverse)
    if weights.value is None:
        raise InputError("The solver found no fastest weights. Use --weights metropolis.")

    best = np.maximum(weights.value, 0)
    best /= max(1.0, (abs(incidence) @ best).max())
    metropolis = 1 / (1 + graph.degrees[graph.ends].max(axis=1))
    # Rounding down only adds to the diagonal.
    counts = np.floor(((1 - _BLEND) * best + _BLEND * metropolis) * _DENOMINATOR).astype(int)
    entries: dict[tuple[int, int], Fraction] = {}
    for (i, j), count in zip(graph.ends.tolist(), counts.tolist()):
        entries[i, j] = entries[j, i] = Fraction(count, _DENOMINATOR)
    return Matrix(n, entries)
