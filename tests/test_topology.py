"""Generated graphs, schedules, and the paper's assumptions, against networkx and numpy."""

import itertools
import re

import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.reference import as_graphs, schedules, weight_matrix

from qconsensus.errors import InputError
from qconsensus.lab import check, simulate
from qconsensus.plan.options import Options
from qconsensus.plan.plan import draft_plan
from qconsensus.topology.names import natural_order

FIXED = ("ring", "line", "star", "complete", "grid", "torus", "hypercube", "tree", "dumbbell")
RANDOM = ("regular:4", "geometric:0.6", "random:0.5", "mobile:0.4")


def graph_of(round_=0, **options):
    network = draft_plan(Options(**options)).network
    return as_graphs(network.n, [network.sequence.graph(round_).ends.tolist()])[0]


@pytest.mark.parametrize("topology", FIXED + RANDOM)
@pytest.mark.slow
def test_every_size_converges_under_every_schedule(topology):
    kinds = itertools.cycle(("static", "every:3", "split:3", "drop:0.3", "matching"))
    for n, schedule in itertools.chain(zip((*range(1, 10), 13), kinds), zip([2] * 5, kinds)):
        result = simulate(topology=topology, nodes=n, schedule=schedule, Q=1000)
        assert result.converged and list(result.levels) == [str(i) for i in range(n)]


@pytest.mark.parametrize(
    ("topology", "n", "expected"),
    [
        ("ring", 2, networkx.path_graph(2)),
        ("ring", 7, networkx.cycle_graph(7)),
        ("star", 6, networkx.star_graph(5)),
        ("torus", 4, networkx.cycle_graph(4)),
        ("torus", 12, networkx.grid_2d_graph(3, 4, periodic=True)),
        ("grid", 7, networkx.path_graph(7)),
        ("grid", 12, networkx.grid_2d_graph(3, 4)),
        ("hypercube", 16, networkx.hypercube_graph(4)),
        ("tree", 15, networkx.balanced_tree(2, 3)),
        ("dumbbell", 13, networkx.barbell_graph(4, 5)),
        ("random:1", 5, networkx.complete_graph(5)),
    ],
)
def test_shapes(topology, n, expected):
    assert networkx.is_isomorphic(graph_of(topology=topology, nodes=n), expected)


def test_random_graphs_have_the_asked_density_and_follow_the_seed():
    for degree in (3, 17):
        assert {d for _, d in graph_of(topology=f"regular:{degree}", nodes=20).degree} == {degree}
    assert check(topology="random:0.1", nodes=400).edges == pytest.approx(7980, rel=0.05)
    edges = [graph_of(topology="geometric:0.4", nodes=80, seed=seed).edges for seed in (1, 1, 2)]
    assert edges[0] == edges[1] != edges[2]


def test_schedules():
    def sizes(schedule, count):
        return [len(graph_of(k, nodes=8, schedule=schedule).edges) for k in range(count)]

    assert sizes("every:3", 5) == [8, 0, 0, 8, 0]
    assert sizes("split:3", 4) == [3, 3, 2, 3]
    assert np.mean(sizes("drop:0.25", 200)) == pytest.approx(6, abs=0.3)
    for k in range(20):
        matched = set(graph_of(k, topology="grid", nodes=20, schedule="matching").edges)
        assert networkx.is_maximal_matching(graph_of(topology="grid", nodes=20), matched)


@given(st.booleans(), st.data())
def test_b_is_the_smallest(directed, data):
    n, rounds = data.draw(schedules(max_nodes=5, max_period=12, directed=directed))
    connected = networkx.is_strongly_connected if directed else networkx.is_connected

    def holds(b):
        windows = (range(k * b, k * b + b) for k in range(len(rounds)))
        unions = [[link for t in window for link in rounds[t % len(rounds)]] for window in windows]
        return all(map(connected, as_graphs(n, unions, directed)))

    found = check(topology=as_graphs(n, rounds, directed), directed=directed, protocol="push-sum")
    assert next(filter(holds, itertools.count(1))) == found.B


@pytest.mark.parametrize("topology", ["line", "star", "torus", "dumbbell", "regular:3", "complete"])
@pytest.mark.parametrize("n", [10, 150])
def test_the_factor_by_the_dense_and_the_sparse_method(topology, n):
    links = list(graph_of(topology=topology, nodes=n).edges)
    matrix = np.array(weight_matrix(n, links, "metropolis"), float)
    expected = np.linalg.norm(matrix - 1 / n, 2)
    assert check(topology=topology, nodes=n).factor == pytest.approx(expected, abs=1e-7)


def test_the_factor_of_a_matrix_that_is_not_symmetric(write):
    found = check(weights=write("0.5 0.5 0\n0 0.5 0.5\n0.5 0 0.5"))
    assert (found.ok, found.factor, found.eta) == (True, pytest.approx(0.5), 0.5)


def test_a_split_graph_is_named_and_can_be_cut_down(write):
    path = write("a b\nb c\nx y\nlone\n")
    with pytest.raises(InputError, match=r"3 parts: \{a, b, c\}, \{x, y\}, \{lone\}.*--largest"):
        simulate(topology=path)
    values = {"a": 1, "b": 2, "c": 6, "x": 50, "y": 50, "lone": 50}
    for given_values in (values, [1, 2, 6], [1, 2, 6, 50, 50, 50]):
        result = simulate(topology=path, values=given_values, largest_component=True)
        assert (list(result.values), result.true_average) == (["a", "b", "c"], 3)


def test_one_way_links_must_lead_back(write):
    with pytest.raises(InputError, match="not strongly connected"):
        simulate(topology=write("a b\nb c\n"), directed=True, protocol="push-sum")


def test_a_constant_weight_must_leave_a_positive_diagonal():
    found = check(topology="star", nodes=5, weights="1/4")
    assert not found.ok and "row of node 0" in found.problem and "1/5" in found.problem
    assert check(topology="star", nodes=5, weights="1/4", schedule="matching").ok
    assert check(topology="star", nodes=5, weights=1 / 7).eta == 1 / 7


def test_names_sort_as_their_texts_and_numbers_do():
    def parts(name):
        split = re.split("([0-9]+)", name)
        return [int(part) if at % 2 else part for at, part in enumerate(split)], name

    rng = np.random.default_rng(0)
    names = {"".join("ab 019\0\1é"[i] for i in rng.integers(9, size=k % 7)) for k in range(3000)}
    assert natural_order(names) == sorted(names, key=parts)
