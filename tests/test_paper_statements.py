"""Each test holds the product to one statement of Nedić, Olshevsky, Ozdaglar and Tsitsiklis.

The matrices are the ones that runs use. Statements go by their subject and the paper's LaTeX label.
"""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.reference import as_graphs, balancing_matrix, levels, schedules, times

from qconsensus.lab import check, simulate
from qconsensus.plan.options import Options
from qconsensus.plan.plan import draft_plan

RULES = st.sampled_from(("metropolis", "lazy-metropolis", "max-degree", "1/10"))


def matrix_of(graphs, rule):
    """Round 0's matrix in fractions, and the η that the product gives for the run."""
    network = draft_plan(Options(topology=as_graphs(*graphs), weights=rule)).network
    w, n = network.round(0).wiring, graphs[0]
    matrix = np.full((n, n), Fraction(0))
    for i, j, above, below in zip(w.owner, w.neighbour, w.numerator, w.denominator):
        matrix[i, j] = Fraction(int(above), int(below))
    return matrix + np.diag(1 - matrix.sum(axis=1)), network.eta


def variance(x):
    return sum((value - Fraction(sum(x), len(x))) ** 2 for value in x)


@given(schedules(max_period=1), RULES)
def test_assumption_1_weights_are_doubly_stochastic_and_at_least_eta(graphs, rule):
    matrix, eta = matrix_of(graphs, rule)
    assert set(matrix.sum(axis=0)) == {1} and matrix.min() >= 0 < matrix.diagonal().min()
    assert float(matrix[matrix > 0].min()) == eta


@given(schedules(), RULES, st.data())
def test_variance_identity_lemma_vl(graphs, rule, data):
    """V(Ax) = V(x) − Σ_{i<j} w_ij (x_i − x_j)², where w = AᵀA."""
    (matrix, _), x = matrix_of(graphs, rule), data.draw(levels(graphs[0], 1000))
    w, pairs = matrix.T @ matrix, itertools.combinations(range(len(x)), 2)
    fall = sum(w[i, j] * (x[i] - x[j]) ** 2 for i, j in pairs)
    assert variance(times(matrix, x)) == variance(x) - fall


@given(schedules(max_nodes=7), RULES)
def test_cut_lemma_db(graphs, rule):
    """Across any cut, the entries of AᵀA add up to nothing or to at least η/2."""
    matrix, eta = matrix_of(graphs, rule)
    w = matrix.T @ matrix
    for side in map(np.array, itertools.product((False, True), repeat=graphs[0])):
        across = w[side][:, ~side].sum()
        assert across == 0 or across >= eta / 2


@given(schedules(), st.data())
def test_balancing_meets_assumption_3_theorem_savingn(graphs, data):
    """In B rounds an accepted offer crosses every cut between unequal sorted values; η = 1/3."""
    n, rounds = graphs
    start = x = data.draw(levels(n, 1000))
    used = set()
    for k, links in enumerate(rounds, 1):
        matrix = balancing_matrix(x, links)
        assert min(a for row in matrix for a in row if a) >= Fraction(1, 3)
        used |= {(i, j) for i in range(n) for j in range(n) if matrix[i][j]}
        x = [y // 1 for y in times(matrix, x)]
        ours = simulate(
            topology=as_graphs(*graphs), values=start, Q=1, protocol="balancing", max_rounds=k
        )
        assert list(ours.levels.values()) == x
    for level in sorted(set(start))[1:]:
        assert any(start[i] >= level > start[j] for i, j in used)


@given(schedules(), st.sampled_from(("synchronous", "balancing")), st.data())
def test_time_and_error_propositions_simpleq_qboundequal_qerror(graphs, protocol, data):
    """Levels are equal within nBK rounds and within the contraction's bound, rounds/Q too low."""
    start = data.draw(levels(graphs[0], 10**6))
    options = {"topology": as_graphs(*graphs), "values": start, "Q": 1, "protocol": protocol}
    result, before = simulate(**options), check(**options)
    assert result.converged and result.rounds <= min(before.bound, before.bound_nBK)
    assert before.bound_nBK == len(start) * before.B * (max(start) - min(start))
    assert 0 <= Fraction(sum(start), len(start)) - result.levels["0"] <= result.rounds
    assert result.error <= result.theory["error_bound_run"] <= before.error_bound
    assert (result.theory["bound"], result.theory["eta"]) == (before.bound, before.eta)


@given(schedules(), RULES, st.data())
def test_contraction_lemma_lboundvar(graphs, rule, data):
    """V falls by a share of at least η/(2n²) in B rounds."""
    start = data.draw(levels(graphs[0], 1000))
    options = {
        "topology": as_graphs(*graphs),
        "values": start,
        "weights": rule,
        "quantizer": "none",
    }
    before = check(**options)
    after = simulate(max_rounds=before.B, **options).array
    assert before.contraction == 1 - before.eta / (2 * len(start) ** 2)
    assert after.var() * len(start) <= before.contraction * variance(start) + 1e-9


@pytest.mark.slow
def test_every_claim_of_consensus_paper_holds(fleet):
    claims = fleet.consensus("paper", out="claims", json=True).result()["claims"]
    assert len(claims) >= 15 and all(claim["holds"] is True for claim in claims)
    assert set(claims[0]) == {"name", "predicted", "measured", "holds"}
    written = {path.name for path in (fleet.folder / "claims").iterdir()}
    assert {"claims.md", "claims.csv", "dumbbell.png", "final-error.svg"} <= written


def test_a_claim_that_fails_fails_the_command(fleet):
    script = (
        "from qconsensus.lab import paper; from qconsensus.cli.main import main;"
        "from qconsensus.lab.paper.claims import power_law;"
        "paper._EXPERIMENTS = [lambda: ([power_law('cubic', [1, 2], [1, 8], 2, 0.2)], {})]; main()"
    )
    assert "1 claim failed" in fleet.start("python", "-c", script, "paper", out="c").ends(1).out
