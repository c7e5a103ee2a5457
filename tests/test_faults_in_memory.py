"""Seeded faults against the coordinator's and the node's own logic.

To replay a failure: QCONSENSUS_SEEDS=123:124 pytest tests/test_faults_in_memory.py
"""

import os
import random

import networkx
import pytest
from support.reference import outcome
from support.world import World

from qconsensus.lab import simulate
from qconsensus.plan.options import Options
from qconsensus.plan.plan import draft_plan

SEEDS = range(*map(int, os.environ.get("QCONSENSUS_SEEDS", "0:120").split(":")))
TIMEOUT = 4

PROTOCOLS = (
    {"protocol": "synchronous"},
    {"protocol": "synchronous", "quantizer": "stochastic"},
    {"protocol": "synchronous", "quantizer": "none", "epsilon": 1e-4},
    {"protocol": "balancing"},
    {"protocol": "flow"},
    {"protocol": "flow", "bits": 4, "schedule": "static"},
    {"protocol": "push-sum", "loss": 0.2, "delay": 2},
    {"protocol": "gossip"},
)


def set_up(seed, repeat=1, **more):
    chance = random.Random(seed)
    n, dim = chance.randint(3, 5), chance.choice((1, 1, 10))
    graph = chance.choice((networkx.cycle_graph, networkx.complete_graph))(n)
    options = {
        "Q": 30,
        "seed": seed,
        "timeout": TIMEOUT,
        "window": chance.choice((1, 3, None)),
        "schedule": chance.choice(("static", "drop:0.3", "split:2")),
        **chance.choice(PROTOCOLS),
        **more,
    }
    inputs = [[[chance.random() for _ in range(dim)] for _ in range(n)] for _ in range(repeat)]
    world = World(draft_plan(Options(topology=graph, **options)).check(), chance, repeat)
    world.at(chance.uniform(0, 0.3), world.start_coordinator)
    for node in range(n):
        world.at(chance.uniform(0, 0.3), world.start_node, str(node), [v[node] for v in inputs])
    return world, graph, inputs, options


def strike(world, faults_left, may_kill_nodes):
    """One fault that ends within the timeout, and later perhaps another."""
    chance, core = world.random, world.core
    if core is None or not core.serving:
        return
    host, pause = chance.choice(list(world.nodes.values())), chance.uniform(0, 0.6 * TIMEOUT)
    fault = chance.choice(("kill", "freeze", "reset", "reset peer", "cut", "coordinator", "junk"))
    if fault == "kill" and may_kill_nodes:
        host.kill()
        world.at(world.time + pause, world.start_node, host.name, host.values)
    else:
        world.disturb(host, fault, pause)
        pause *= fault not in ("junk", "kill")
    if faults_left:
        later = world.time + pause + chance.choice((0.01, 0.3, 1)) * chance.uniform(0, 3)
        world.at(
            max(later, world.time + 1.6 * pause), strike, world, faults_left - 1, may_kill_nodes
        )


def when_running(world, action, *arguments):
    """At a random moment soon after the first epoch has begun."""
    if world.core and world.core.monitor:
        world.at(world.time + world.random.expovariate(25), action, *arguments)
    else:
        world.at(world.time + 0.002, when_running, world, action, *arguments)


@pytest.mark.parametrize("seed", SEEDS, ids="seed {}".format)
def test_passing_faults_change_nothing(seed):
    repeat = 1 if seed % 3 else 3
    world, graph, inputs, options = set_up(seed, repeat)
    # Between repeated averages, a restarted program could not know which input is next.
    when_running(world, strike, world, seed % 4, repeat == 1)
    world.run()
    for number, values in enumerate(inputs, 1):
        expected = simulate(topology=graph, values=values, **options)
        assert outcome(world.results[number]) == outcome(expected), f"seed {seed}"
        for name, answers in world.answers.items():
            # A node that was down or cut off as the run ended has an error, never a wrong answer.
            if len(answers) >= number:
                assert answers[number - 1].value.tolist() == expected.values[name], f"seed {seed}"
            else:
                assert world.nodes[name].error, f"seed {seed}"


@pytest.mark.parametrize("seed", SEEDS[::4], ids="seed {}".format)
def test_a_node_that_stays_away_is_named(seed):
    on_loss = ("abort", "continue")[seed // 4 % 2]
    world, graph, (values,), options = set_up(seed, on_loss=on_loss)
    gone = world.random.randrange(len(graph))
    when_running(world, lambda: world.nodes[str(gone)].kill())
    world.run()
    result = world.results[1]
    if result.lost and on_loss == "abort":
        assert (result.converged, result.reason, result.lost) == (False, "lost", [str(gone)])
        assert all(host.error for name, host in world.nodes.items() if name != str(gone))
        return
    kept = [node for node in graph if str(node) not in result.lost]
    expected = simulate(topology=graph.subgraph(kept), values=[values[i] for i in kept], **options)
    assert result.lost in ([], [str(gone)])  # it may have died after its last word
    assert outcome(result) == outcome(expected), f"seed {seed}"


def line_of_four(seed):
    options = {"topology": "line", "values": "1,2,3,40", "on_loss": "continue", "pace": 0.05}
    world = World(draft_plan(Options(timeout=TIMEOUT, **options)).check(), random.Random(seed))
    world.start_coordinator()
    for name in "0123":
        world.start_node(name, [None])
    return world


@pytest.mark.parametrize("apart", [0, 0.7, 3])
def test_nodes_that_go_down_together_do_not_split_the_graph(apart):
    world = line_of_four(0)
    world.at(1, world.nodes["2"].kill)
    world.at(1 + apart, world.nodes["3"].kill)
    world.run()
    assert (world.results[1].lost, world.results[1].values) == (["2", "3"], {"0": 1.5, "1": 1.5})


def test_a_coordinator_that_was_paused_blames_nobody():
    world = line_of_four(0)
    # It wakes up and looks at the clock before any of the waiting heartbeats has been read.
    world.at(1, lambda: world.core.advance(1 + 2 * TIMEOUT))
    world.run()
    assert (world.results[1].lost, world.results[1].true_average) == ([], 11.5)
