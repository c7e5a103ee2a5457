"""Works out for `check` what a network is, and what the theory promises on it, before any run."""

from dataclasses import dataclass

from ..errors import InputError
from ..monitor.measures import measure_state, scale_exponent
from ..monitor.theory import Connectivity, guarantees
from ..plan.plan import Plan
from ..topology.spectrum import factor

# A random schedule's B and η are those seen in this many rounds, or in this many links.
_SURVEY_ROUNDS, _SURVEY_LINKS = 1000, 20_000_000


_NO_FACTOR = (
    "The factor is left out. It is so close to 1 that it would take too long to work out on this "
    "many nodes."
)


@dataclass(frozen=True)
class Check:
    """The fields of `consensus check --json`, as attributes. What does not apply is None."""

    ok: bool
    problem: str | None
    nodes: int
    edges: int
    components: int
    period: int | None
    B: int | None
    eta: float | None
    factor: float | None
    contraction: float | None
    bound: int | None
    bound_nBK: int | None
    error_bound: float | None
    notices: list[str]


def survey(plan: Plan) -> Check:
    network, protocol, problem = plan.network, plan.protocol, None
    try:
        plan.check()
    except InputError as error:
        problem = str(error)
    components, edges = int(network.parts.max()) + 1, len(network.sequence.union().ends)
    # Fastest weights that could not be worked out are part of the problem.
    has_weights = network.rule is not None or not problem
    weighted = protocol.weighted and has_weights and not network.sequence.directed

    b, eta, norm = None, network.eta if weighted else protocol.eta, None
    if components == 1 and has_weights:
        connectivity = Connectivity(plan)
        seen = connectivity.start()
        count = min(_SURVEY_ROUNDS, max(8, _SURVEY_LINKS // (edges + network.n)))
        for k in range(0 if network.b else count):
            seen = connectivity.follow(k + 1, [network.round(k)])
        b, eta = int(seen.b[-1]), float(seen.eta[-1]) if weighted else eta
    notices = list(plan.notices)
    if weighted and network.fixed:
        norm = factor(network.round(0).wiring, symmetric=network.weights.symmetric)
        norm = max(norm or 0, 1.0) if components > 1 else norm
        norm = None if norm is None else round(norm, 12)
        notices += [_NO_FACTOR] * (norm is None)
    promised = {}
    if plan.has_theory and b and eta and not problem:
        start = plan.inputs.state(plan.q or 1, 0)
        promised = guarantees(plan, measure_state(start, scale_exponent(start)), b, eta)
    return Check(
        problem is None,
        problem,
        network.n,
        edges,
        components,
        network.sequence.period,
        b,
        eta,
        norm,
        *(promised.get(key) for key in ("contraction", "bound", "bound_nBK", "error_bound")),
        notices=notices,
    )
