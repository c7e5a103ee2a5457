"""flow, push-sum, gossip, the other quantizers and the fastest weights, promise by promise."""

import math
from fractions import Fraction

import networkx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support.reference import as_graphs, levels, outcome, schedules

from qconsensus.errors import InputError, RunError
from qconsensus.lab import check, run, simulate
from qconsensus.lab.array_links import ArrayLinks
from qconsensus.plan.options import Options
from qconsensus.plan.plan import draft_plan
from qconsensus.protocols.compress import decode, encode
from qconsensus.protocols.flow import flow
from qconsensus.protocols.rules import Rules

SCHEDULES = st.sampled_from(("static", "drop:0.5", "matching", "every:2"))


@st.composite
def off_grid(draw, n):
    """Inputs in levels, up to the limit of 2^40, most of them between two levels."""
    rests = draw(st.lists(st.sampled_from((0, 1, 500, 999)), min_size=n, max_size=n))
    return [level + Fraction(rest, 1000) for level, rest in zip(draw(levels(n, 2**40)), rests)]


def assert_within_a_level(result, inputs):
    assert result.converged, result.detail
    mean = sum(inputs) / len(inputs)
    assert all(abs(level - mean) < 1 for level in result.levels.values())


def steps(count, **options):
    """The links, and the state of all nodes, after each round."""
    plan = draft_plan(Options(**options)).check()
    links = ArrayLinks(plan.rules(plan.inputs))
    x = plan.inputs.state(plan.q, links.rules.guard_bits)
    yield links, x
    for k in range(count):
        links.begin(k, plan.network.round(k).wiring)
        x = plan.protocol.step(links, x)
        yield links, x


@settings(max_examples=30)
@given(schedules(max_nodes=12), SCHEDULES, st.data())
def test_flow_ends_within_a_level(graphs, schedule, data):
    inputs = data.draw(off_grid(graphs[0]))
    options = {"topology": as_graphs(*graphs), "schedule": schedule, "values": inputs, "Q": 1}
    assert_within_a_level(simulate(protocol="flow", **options), inputs)


@given(schedules(), st.sampled_from(("flow", "gossip")), st.data())
def test_the_sum_is_exact_in_every_round(graphs, protocol, data):
    inputs = data.draw(off_grid(graphs[0]))
    states = steps(40, topology=as_graphs(*graphs), values=inputs, Q=1, protocol=protocol)
    assert len({sum(x.ravel().tolist()) for _, x in states}) == 1


@pytest.mark.parametrize(
    ("topology", "n", "most"), [("line", 100, 700), ("ring", 32, 120), ("grid", 100, 110)]
)
def test_momentum_meets_its_targets(topology, n, most):
    result = simulate(topology=topology, nodes=n, protocol="flow")
    assert result.converged and result.rounds <= most and result.error <= 1e-6


@pytest.mark.parametrize("topology", ["star", "line", "dumbbell", "tree"])
def test_momentum_has_room_at_the_extremes(topology):
    inputs = [-(2**40)] + [2**40] * 299
    assert_within_a_level(simulate(topology=topology, values=inputs, Q=1, protocol="flow"), inputs)


def test_flow_never_overflows_in_silence():
    links = ArrayLinks(Rules("flow", "floor", 2, 0, gain=8 << 30, momentum=1 << 29))
    wiring, x = draft_plan(Options(nodes=2)).network.round(0).wiring, np.array([[0], [2**54]])
    with pytest.raises(RunError, match="integer range"):
        for k in range(10):
            links.begin(k, wiring)
            x = flow(links, x)


@pytest.mark.parametrize("protocol", ["flow", "push-sum"])
def test_a_level_past_the_guarded_range_is_refused(protocol):
    with pytest.raises(InputError, match=r"2\^40"):
        simulate(values=[0, 2**40 + 1], Q=1, protocol=protocol)


@given(st.integers(2, 16), st.integers(1, 200), st.integers(0, 58), st.integers(0, 99))
def test_a_code_is_packed_and_misses_by_half_a_step(bits, dim, size, seed):
    rows = np.random.default_rng(seed).integers(-(2**size), 2**size, (2, dim))
    packets = encode(rows, bits)
    assert packets.shape == (2, math.ceil(dim / 64) + math.ceil(dim * bits / 8))
    assert np.abs(decode(packets, bits, dim) - rows).max() <= 1.25 * 2**size / (2**bits - 1) + 1


@settings(max_examples=30)
@given(schedules(max_period=1), st.integers(2, 9), st.sampled_from((1, 3, 70)), st.data())
def test_few_bits_reach_the_same_accuracy(graphs, bits, dim, data):
    n = graphs[0]
    inputs = np.random.default_rng(bits).integers(0, 1000, (n, dim))
    inputs[:, 0] = data.draw(levels(n, 2**40))
    result = simulate(topology=as_graphs(*graphs), values=inputs, Q=1, protocol="flow", bits=bits)
    assert result.converged and result.error < 1


@pytest.mark.slow
@pytest.mark.parametrize("bits", [2, 3, 4])
@pytest.mark.parametrize("topology", ["line", "star", "hypercube"])
def test_few_bits_do_not_diverge_with_momentum(topology, bits):
    options = {"topology": topology, "nodes": 24, "dim": 128, "values": "random"}
    result = simulate(protocol="flow", bits=bits, **options)
    assert result.converged and result.error <= 1e-6


def test_four_bits_send_forty_times_fewer_bytes():
    options = {"nodes": 16, "dim": 4096, "values": "random"}
    coded = run(protocol="flow", bits=4, **options)
    plain = run(quantizer="none", epsilon=1e-11, **options)
    assert coded.error <= 1e-6 < plain.error  # so plain floats would need still more
    assert plain.bytes_sent >= 40 * coded.bytes_sent


@settings(max_examples=40)
@given(schedules(8, 2, directed=True), st.sampled_from((0, 0.3, 0.7)), st.integers(0, 5), st.data())
def test_push_sum_ends_within_a_level(graphs, loss, delay, data):
    inputs = data.draw(off_grid(graphs[0]))
    options = {"topology": as_graphs(*graphs, directed=True), "loss": loss, "delay": delay}
    result = simulate(protocol="push-sum", directed=True, values=inputs, Q=1, **options)
    assert_within_a_level(result, inputs)


@given(schedules(directed=True), st.data())
def test_push_sum_loses_no_mass(graphs, data):
    options = {
        "topology": as_graphs(*graphs, directed=True),
        "values": data.draw(off_grid(graphs[0])),
    }
    masses = set()
    for links, _ in steps(
        30, protocol="push-sum", directed=True, loss=0.4, delay=3, Q=1, **options
    ):
        if memory := links.memory:
            on_the_way = memory["sent"].rows.sum(axis=0) - memory["got"].rows.sum(axis=0)
            masses.add(tuple(memory["held"].sum(axis=0) + on_the_way))
    assert len(masses) == 1


def test_loss_and_delay_cost_rounds_and_follow_the_seed():
    def rounds(**options):
        return simulate(protocol="push-sum", topology="complete", **options).rounds

    assert rounds() < rounds(loss=0.5) == rounds(loss=0.5) != rounds(loss=0.5, seed=1)
    assert rounds() < rounds(delay=4)
    assert check(protocol="push-sum", directed=True, nodes=5).edges == 5


@pytest.mark.parametrize("protocol", ["synchronous", "balancing", "flow", "gossip"])
@pytest.mark.parametrize("option", [{"directed": True}, {"loss": 0.1}, {"delay": 1}])
def test_other_protocols_point_to_push_sum(protocol, option):
    with pytest.raises(InputError, match="push-sum"):
        simulate(protocol=protocol, **option)


@pytest.mark.slow
@settings(max_examples=30)
@given(schedules(), SCHEDULES, st.data())
def test_gossip_ends_within_one_and_keeps_every_job(graphs, schedule, data):
    jobs = data.draw(levels(graphs[0], 2**60))
    options = {"topology": as_graphs(*graphs), "schedule": schedule, "values": jobs, "Q": 1}
    ended = list(simulate(protocol="gossip", **options).levels.values())
    assert sum(ended) == sum(jobs) and max(ended) - min(ended) <= 1


def test_gossip_swaps_a_pair_that_is_one_apart():
    assert [x.ravel().tolist() for _, x in steps(2, values=[0, 1], Q=1, protocol="gossip")] == [
        [0, 1],
        [1, 0],
        [0, 1],
    ]


@pytest.mark.parametrize("protocol", ["synchronous", "balancing"])
def test_stochastic_rounding_has_no_bias(protocol):
    options = {"topology": "line", "nodes": 6, "dim": 2000, "Q": 10, "protocol": protocol}
    result = simulate(quantizer="stochastic", **options)
    assert result.converged and result.array.mean() == pytest.approx(0.5, abs=0.02)
    assert simulate(**options).array.mean() < 0.35


@pytest.mark.parametrize("schedule", ["static", "drop:0.5"])
def test_nearest_stalls(schedule):
    options = {"topology": "line", "values": "0,1,2", "weights": "1/3", "schedule": schedule}
    result = simulate(Q=1, quantizer="nearest", **options)
    assert result.reason == "stalled" and result.rounds < 10_000


def test_a_poor_floor_result_suggests_flow():
    poor = simulate(topology="line", nodes=100, Q=1000)
    assert poor.values["0"] == 0.02 and "--protocol flow" in poor.notices[0]
    assert not simulate().notices


def test_fastest_weights_reach_the_known_optimum_of_a_line():
    # Boyd, Diaconis, Sun and Xiao: the best factor on a path of n nodes is cos(π/n).
    found = check(topology="line", nodes=7, weights="fastest")
    assert found.ok and found.factor == pytest.approx(math.cos(math.pi / 7), abs=0.002)
    assert simulate(topology="line", nodes=7, weights="fastest").converged


@pytest.mark.parametrize(
    ("topology", "nodes", "most"), [("ring", 32, 32), ("line", 100, 100), ("grid", 100, 20)]
)
def test_relay_takes_at_most_twice_the_radius(topology, nodes, most):
    result = simulate(protocol="relay", topology=topology, nodes=nodes)
    assert result.converged and result.rounds <= most and set(result.levels.values()) == {500_000}


@given(st.integers(1, 12).flatmap(off_grid), st.integers(0, 99))
def test_relay_ends_everywhere_at_the_nearest_level(inputs, seed):
    graph = networkx.gnp_random_graph(len(inputs), 0.2, seed)
    graph.add_edges_from(networkx.random_labeled_tree(len(inputs), seed=seed).edges)
    result = simulate(protocol="relay", topology=graph, values=inputs, Q=1)
    (level,) = set(result.levels.values())
    assert result.converged and result.rounds <= 2 * networkx.radius(graph)
    assert abs(level - sum(inputs) / len(inputs)) <= 0.501


def test_relay_on_a_cluster_and_what_it_refuses():
    options = {"protocol": "relay", "topology": "grid", "nodes": 6, "dim": 20, "values": "random"}
    assert outcome(run(**options)) == outcome(simulate(**options))
    for more, way_out in (({"schedule": "matching"}, "flow"), ({"directed": True}, "push-sum")):
        with pytest.raises(InputError, match=f"--protocol {way_out}"):
            simulate(**options, **more)
