"""`Node.mix`, and the graphs that came with it."""

import math

import numpy as np
import pytest
from support.processes import wait_until
from support.team import PACED, raises, team

from qconsensus.errors import InputError
from qconsensus.lab import check, simulate
from qconsensus.topology.generators import generate

NETWORKS = [
    {"topology": "ring"},
    {"topology": "star", "weights": "lazy-metropolis", "schedule": "drop:0.3", "seed": 4},
    {"topology": "exponential", "weights": "1/7", "schedule": "split:2"},
    {"topology": "mobile:0.6", "weights": "max-degree"},
    {"topology": "one-peer"},
]


def mixed(values, rounds, **options):
    def work(node, i):
        x = values[i]
        for k in range(rounds):
            x = node.mix(x)
            if k == 1:  # which uses up no round of the schedule
                node.average(1.0)
        return x

    return np.array(team(work, len(values), **options))


@pytest.mark.parametrize("network", NETWORKS, ids=lambda network: network["topology"])
def test_mix_is_a_round_of_the_simulator(network):
    values = np.random.default_rng(0).normal(0, 100, (5, 3))
    exact = simulate(values=values, Q=7, max_rounds=4, **network)
    assert np.array_equal(mixed(values, 4, Q=7, **network), exact.array)
    floats = simulate(values=values, quantizer="none", max_rounds=4, **network).array
    vectors = mixed(values, 4, **network)
    assert np.allclose(vectors, floats, rtol=1e-13)
    assert np.array_equal(mixed(values[:, 0].tolist(), 4, **network), vectors[:, 0])


def test_mix_takes_structures_and_long_values():
    def work(node, i):
        return node.mix({"long": np.full(300_000, 3 * i, np.float32), "half": (np.float16(3 * i),)})

    for result, right in zip(team(work, topology="line"), (1, 3, 5)):
        assert result["long"].dtype == np.float32 and np.allclose(result["long"], right)
        assert result["half"] == (right,)


def test_mix_waits_for_neighbours_only():
    early = []

    def work(node, i):
        if i == 2:
            wait_until(lambda: early, "node 0 to finish without node 2")
        early.append(node.mix(float(i)))

    team(work, topology="line")
    assert early[0] == 1 / 3


def test_bits_keep_each_streams_mean_and_reach_it_with_fewer_bytes():
    starts = np.random.default_rng(0).normal(size=(4, 2, 3000)) * [[1], [1e-12]]

    def work(node, i):
        x, y = starts[i]
        for _ in range(50):
            x, y = node.mix(x, stream="x"), node.mix(y, stream="y")
        return np.array([x, y]), node.bytes_sent

    ends, sent = zip(*team(work, 4, topology="ring", bits=4))
    assert np.abs((np.array(ends) - starts.mean(axis=0)) / [[1], [1e-12]]).max() < 1e-8
    assert max(sent) < 50 * 2 * starts[0].nbytes / 10


def test_different_calls_get_an_error_and_the_next_works():
    def work(node, i):
        with raises(InputError, "called mix", "called average"):
            node.mix(1.0) if i else node.average(1.0)
        with raises(InputError, "stream 'a'"):
            node.mix(1.0, stream="ab"[i])
        return node.mix(float(i))

    assert team(work, 2) == [0.5, 0.5]


def test_a_paced_coordinator_names_blind():
    def work(node, i):
        with raises(InputError, "--blind"):
            node.mix(1.0)
        return node.average(i)

    assert team(work, 2, **PACED) == [0.5, 0.5]


@pytest.mark.parametrize("n", [*range(2, 34), 63, 100, 255, 256, 1000])
def test_one_peer_reaches_the_exact_average(n):
    cycle = generate("one-peer", n, 0, False)
    assert all(cycle.graph(k).degrees.max() == 1 for k in range(cycle.period))
    assert cycle.period <= (math.log2(n) if n.bit_count() == 1 else 2 * math.log2(n) + 2)
    options = {"quantizer": "none", "epsilon": 0, "values": "random", "max_rounds": cycle.period}
    assert simulate(topology="one-peer", nodes=n, **options).error < 1e-14


def test_exponential_links_powers_of_two():
    ends = generate("exponential", 20, 0, False).union().ends
    assert sorted(ends[ends[:, 0] == 0, 1]) == [1, 2, 4, 8, 12, 16, 18, 19]
    assert all(check(topology="exponential", nodes=n).ok for n in range(1, 10))
