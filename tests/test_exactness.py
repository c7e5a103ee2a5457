"""The paper's two protocols, and the way onto the grid, against plain fractions."""

import math
from fractions import Fraction

import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import reference
from support.reference import as_graphs, levels, outcome, schedules

from qconsensus.errors import InputError
from qconsensus.lab import simulate
from qconsensus.monitor.measures import floor_mean, measure_state

RULES = ("metropolis", "lazy-metropolis", "max-degree", "1/9", "0.1", "0.099999999999999999")
ROUNDINGS = {"floor": math.floor, "nearest": lambda x: math.floor(x + Fraction(1, 2))}
PROTOCOLS = st.sampled_from(("synchronous", "balancing"))


@given(schedules(), PROTOCOLS, st.sampled_from(RULES), st.sampled_from([*ROUNDINGS]), st.data())
def test_levels_equal_the_reference(schedule, protocol, weights, quantizer, data):
    n, rounds = schedule
    start = data.draw(levels(n, 2**60))
    options = {"protocol": protocol, "weights": weights, "quantizer": quantizer, "max_rounds": 25}
    result = simulate(topology=as_graphs(n, rounds), values=start, Q=1, **options)
    taken, expected = reference.run(start, rounds, protocol, weights, 25, ROUNDINGS[quantizer])
    assert list(result.levels.values()) == expected
    assert result.rounds == taken or result.reason == "stalled"


@given(st.integers(1, 3), st.sampled_from(RULES), st.sampled_from((500, 2**57, 2**60)), st.data())
def test_a_regular_graph_equals_the_reference(reach, weights, peak, data):
    n, start = 7, data.draw(levels(7, peak))
    rounds = [[(i, (i + k) % n) for i in range(n) for k in range(1, reach + 1)]]
    result = simulate(
        topology=as_graphs(n, rounds), values=start, Q=1, weights=weights, max_rounds=25
    )
    taken, expected = reference.run(start, rounds, "synchronous", weights, 25, math.floor)
    assert (result.rounds, list(result.levels.values())) == (taken, expected)


@given(st.sampled_from((0, 2**40, -(2**60))), st.integers(2, 9), st.data())
def test_a_state_far_from_zero_is_measured_exactly(offset, n, data):
    rows = [offset + level for level in data.draw(levels(n, 10**6))]
    state = np.array(rows)[:, None]
    assert measure_state(state, 0).v_min[0] == sum((x - min(rows)) ** 2 for x in rows)
    assert floor_mean(state)[0] == sum(rows) // n


@pytest.mark.slow
@settings(max_examples=25)
@given(schedules(), PROTOCOLS, st.sampled_from((2, 8, 9, 30)), st.data())
def test_a_vector_is_its_coordinates_and_ends_with_the_last(schedule, protocol, dim, data):
    n, rounds = schedule
    columns = [data.draw(levels(n, 500)) for _ in range(dim)]
    options = {"topology": as_graphs(n, rounds), "protocol": protocol, "Q": 1}
    whole = simulate(values=np.array(columns).T, **options)
    parts = [simulate(values=column, **options) for column in columns]
    assert whole.rounds == max(part.rounds for part in parts)
    assert whole.levels["0"] == [part.levels["0"] for part in parts]


@given(schedules(), st.sampled_from(RULES), st.data())
def test_without_a_quantizer_floats_follow_the_fractions(schedule, weights, data):
    n, rounds = schedule
    start = data.draw(levels(n, 1000))
    graphs = as_graphs(n, rounds)
    result = simulate(
        topology=graphs, values=start, weights=weights, quantizer="none", max_rounds=9
    )
    exact = reference.run(start, rounds, "synchronous", weights, result.rounds, Fraction)[1]
    assert result.array == pytest.approx([float(x) for x in exact], abs=1e-9)
    assert result.levels is None


@settings(max_examples=25)
@given(schedules(max_nodes=5), st.integers(2, 40), st.data())
def test_the_window_changes_nothing(schedule, window, data):
    options = data.draw(
        st.sampled_from(
            (
                {"protocol": "flow"},
                {"quantizer": "none", "epsilon": 1e-5},
                {"epsilon": 1e-3, "schedule": "drop:0.4"},
                {"quantizer": "nearest", "Q": 20},
            )
        )
    )
    options = {
        "topology": as_graphs(*schedule),
        "values": "random",
        "dim": 12,
        "max_rounds": 300,
        **options,
    }
    assert outcome(simulate(window=window, **options)) == outcome(simulate(window=1, **options))


def test_a_matrix_that_is_not_symmetric(write):
    rows = [["1/2", "1/3", "1/6"], ["0", "2/3", "1/3"], ["1/2", "0", "1/2"]]
    x = [1000, -77, 31]
    result = simulate(weights=write("\n".join(map(" ".join, rows))), values=x, Q=1, max_rounds=4)
    for _ in range(4):
        x = [math.floor(y) for y in reference.times([list(map(Fraction, r)) for r in rows], x)]
    assert list(result.levels.values()) == x


@given(
    st.lists(st.floats(-1e6, 1e6) | st.decimals(-99, 99, places=3).map(float), min_size=1),
    st.sampled_from((1, 3, 7, 100, 1024, 10**6, 10**9, 10**12)),
)
def test_a_float_is_read_by_its_shortest_digits(values, q):
    result = simulate(values=np.array(values), Q=q, max_rounds=0)
    assert list(result.levels.values()) == [math.floor(Fraction(repr(x)) * q) for x in values]


@pytest.mark.parametrize("q", [3, 30, 10**6, 10**17])
@pytest.mark.parametrize("n", [2, 4, 7, 31])
def test_ramp_is_exact(n, q):
    result = simulate(nodes=n, Q=q, max_rounds=0, dim=2)
    assert list(result.levels.values()) == [[i * q // (n - 1)] * 2 for i in range(n)]


def test_digits_past_a_float_count():
    result = simulate(values="0.28999999999999999999,1/3,-1e-30", Q=300, max_rounds=0)
    assert result.levels == {"0": 86, "1": 100, "2": -1}


def test_the_limit_on_levels_is_exact_and_the_advice_fits():
    assert simulate(values=[2**60, -(2**60)], Q=1).converged
    with pytest.raises(InputError, match="No Q fits"):
        simulate(values=[2**60 + 1, 0], Q=1)
    with pytest.raises(InputError, match=r"node 1 .* 2\^60 .* -Q 1000 or less"):
        simulate(values=[0, 1e15])
    assert simulate(values=[0, 1e15], Q=1000).converged


def test_ties_follow_the_natural_order_of_names():
    graph = networkx.Graph([("hub", "n10"), ("hub", "n2")])
    values = {"hub": 9, "n10": 0, "n2": 0}
    result = simulate(topology=graph, values=values, protocol="balancing", Q=1, max_rounds=1)
    assert result.levels == {"hub": 6, "n2": 3, "n10": 0}


@pytest.mark.parametrize("scale", [1e-200, 1e130])
def test_tiny_and_huge_floats_are_averaged(scale):
    result = simulate(topology="line", values=[0, 0, 3 * scale], quantizer="none")
    assert result.converged
    assert result.array / scale == pytest.approx([1, 1, 1], abs=1e-5)


@given(st.sampled_from(("ring", "torus", "complete")), st.sampled_from([*ROUNDINGS]), st.data())
def test_the_shortcut_for_regular_graphs_equals_the_reference(topology, quantizer, data):
    graph = {"ring": networkx.cycle_graph(9), "complete": networkx.complete_graph(9)}.get(topology)
    graph = graph or networkx.convert_node_labels_to_integers(networkx.grid_graph((3, 3), True))
    start = data.draw(levels(9, data.draw(st.sampled_from((1000, 2**56, 2**60)))))
    result = simulate(topology=graph, values=start, Q=1, quantizer=quantizer, max_rounds=3)
    expected = reference.run(
        start, [graph.edges], "synchronous", "metropolis", 3, ROUNDINGS[quantizer]
    )
    assert list(result.levels.values()) == expected[1]
