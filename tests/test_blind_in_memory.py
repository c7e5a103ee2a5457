"""Seeded faults against the blind coordinator's and its nodes' own logic.

To replay a failure: QCONSENSUS_SEEDS=123:124 pytest tests/test_blind_in_memory.py
"""

import os
import random
from types import SimpleNamespace

import numpy as np
import pytest
from support.blind_world import BlindWorld, tiny_pieces, value_of
from support.world import Router

from qconsensus.coordinator.blind import barriers
from qconsensus.coordinator.blind.blockages import Blockages
from qconsensus.coordinator.blind.reach import Reachability
from qconsensus.coordinator.blind.states import Serving
from qconsensus.coordinator.blind.tuning import Tuner
from qconsensus.errors import InputError
from qconsensus.plan.blind import blind_plan
from qconsensus.plan.options import Options
from qconsensus.topology.graph import Graph
from qconsensus.wire import forwarding
from qconsensus.wire import messages as m
from qconsensus.wire.routes import HANDSHAKE

SEEDS = range(*map(int, os.environ.get("QCONSENSUS_SEEDS", "0:36").split(":")))
TIMEOUT = 4
GRAPHS = ("complete", "ring", "line", "star", "tree", "random:0.5")

seeds = pytest.mark.parametrize("seed", SEEDS, ids="seed {}".format)


@pytest.fixture(autouse=True)
def short_values_are_long():
    with tiny_pieces():
        yield


def set_up(seed, calls=12, verbs=("average",), pause=0.05, **more):
    chance = random.Random(seed)
    options = {"nodes": chance.randint(3, 6), "topology": chance.choice(GRAPHS), "seed": seed}
    options |= {"timeout": TIMEOUT, "on_loss": "continue", **more}
    plan = blind_plan(Options.chosen(**options), options["nodes"] + 2)
    size = chance.choice((None, 6, 30))
    world = BlindWorld(plan, chance, [(chance.choice(verbs), size) for _ in range(calls)], pause)
    world.start_all()
    return world


def at_call(world, call, action, *arguments):
    """At a random moment soon after some node has finished so many calls."""
    delay = world.random.expovariate(100)
    world.when(
        lambda: len(world.returned) >= call,
        lambda: world.at(world.time + delay, action, *arguments),
    )


def assert_whole(world, hosts):
    """These hosts have an answer to every call."""
    for host in hosts:
        assert not host.error
        assert all(host in world.returned[call] for call in range(len(world.program)))


def assert_mixed_right(world):
    """A mix is over the call's members, or over those of an earlier epoch less the dead."""
    mixes = 0
    for call, (verb, size) in enumerate(world.program):
        for host, (answer, members, meant_for) in world.returned[call].items():
            if verb == "average":
                continue
            views = {tuple(m) for seen in world.returned.values() for _, m, _ in seen.values()}
            rights = []
            for names in (
                n for n in views | {tuple(world.plan.start.names)} if set(members) <= set(n)
            ):
                wiring = world.plan.network(names).round(mixes).wiring
                own, rows = (
                    value_of(host.name, meant_for, size),
                    wiring.owner == names.index(host.name),
                )
                near = zip(wiring.neighbour[rows], wiring.float_weights[rows, 0])
                gaps = (
                    a * (value_of(names[j], call, size) - own)
                    for j, a in near
                    if names[j] in members
                )
                rights.append(own + sum(gaps))
            assert any(np.allclose(answer, right, rtol=1e-12) for right in rights), (
                call,
                host.name,
            )
        mixes += verb == "mix"


@pytest.mark.parametrize("topology", ["complete", "line"])
@pytest.mark.parametrize("size", [None, 10])
@pytest.mark.parametrize("victim", "0123")
def test_a_death_at_every_step_of_a_call(topology, size, victim):
    plan = blind_plan(Options.chosen(nodes=4, topology=topology, on_loss="continue"), None)
    for step in range(100):
        world = BlindWorld(plan, random.Random(step), [("average", size)] * 2, pause=0.3)
        world.start_coordinator()
        hosts = {name: world.start_node(name) for name in "0123"}
        doomed = hosts.pop(victim)
        doomed.notes_left = step
        world.run()
        world.judge()
        assert_whole(world, hosts.values())
        assert world.time < 4  # the timeout is 60 s
        if doomed.notes_left >= 0:
            break
    assert 2 <= step < 99


@seeds
def test_deaths_returns_and_joins(seed):
    verbs = (("average",), ("average", "mix"), ("mix",))[seed % 3]
    schedule = "static" if seed % 2 else "drop:0.4"
    world = set_up(seed, calls=30, verbs=verbs, pause=0.2, schedule=schedule)
    chance, names = world.random, list(world.plan.start.names)
    # Node 0 is the root of a complete graph and the hub of a star.
    victims = chance.sample(names, chance.choice((1, 2)))
    killed = []

    def kill():
        for name in victims:
            killed.append(world.nodes[name])
            world.at(world.time + chance.choice((0, 0, 0.3)) * chance.random(), killed[-1].kill)
        for name in (*victims, "new")[: chance.randint(0, 3)]:
            world.at(world.time + chance.uniform(0.3, 1), world.start_node, name)

    at_call(world, chance.randint(1, 5), kill)
    world.run()
    world.judge(excused=killed if len(killed) > 1 else ())
    assert_whole(world, [world.nodes[name] for name in names if name not in victims])
    assert not world.failures and world.verdict.reason == "finished"
    if len(killed) == 1:
        assert_mixed_right(world)


def strike(world, struck, faults_left):
    chance = world.random
    host = chance.choice(list(world.nodes.values()))
    if world.closed or not host.alive:
        return
    pause = chance.choice((0.3, 0.6, 2)) * TIMEOUT * chance.random()
    fault = chance.choice(("freeze", "reset", "reset peer", "cut", "coordinator", "junk"))
    world.disturb(host, fault, pause)
    struck += [host] * (fault == "cut")
    if faults_left:
        world.at(world.time + pause + chance.uniform(0, 2), strike, world, struck, faults_left - 1)


@seeds
def test_freezes_resets_partitions_and_a_lost_coordinator(seed):
    verbs = ("average",) if seed % 2 else ("average", "mix")
    world, cut = set_up(seed, calls=40, verbs=verbs, pause=0.7), []
    at_call(world, world.random.randint(1, 4), strike, world, cut, seed % 3)
    world.run()
    world.judge(excused=cut)
    last = len(world.program) - 1
    assert world.returned[last]
    for host in world.nodes.values():
        # One that was dropped while the others made their last calls has nobody to go on with.
        assert host.member.calls > last or host.error
    # Repeated notes, which TCP never brings, can hide a lost one. That call then fails.
    for errors in () if "junk" in dict(world.faults) else world.failures.values():
        assert all("was dropped" in str(error) for error in errors.values()), errors


@pytest.mark.parametrize("seed", SEEDS[::3], ids="seed {}".format)
def test_with_abort_every_node_names_the_lost_one(seed):
    world = set_up(seed, calls=40, on_loss="abort", verbs=("average", "mix"))
    gone = world.random.choice(world.plan.start.names)

    def lose():
        world.nodes[gone].frozen_until = 3 * TIMEOUT
        if seed % 2:
            world.nodes[gone].kill()

    at_call(world, 2, lose)
    world.run()
    world.judge()
    assert world.verdict.reason == "lost"
    assert all(f"Node {gone} " in str(h.error) for n, h in world.nodes.items() if n != gone)


@pytest.mark.parametrize("seed", SEEDS[::3], ids="seed {}".format)
def test_with_abort_a_node_may_return_within_the_timeout(seed):
    world = set_up(seed, on_loss="abort")
    gone = world.random.choice(world.plan.start.names)

    def restart():
        world.nodes[gone].kill()
        world.at(world.time + world.random.uniform(0, 0.7 * TIMEOUT), world.start_node, gone)

    at_call(world, 2, restart)
    world.run()
    world.judge()
    assert_whole(world, [host for name, host in world.nodes.items() if name != gone])
    everyone = list(world.plan.start.names)
    assert all(one[1] == everyone for seen in world.returned.values() for one in seen.values())


@pytest.mark.parametrize("seed", SEEDS[::2], ids="seed {}".format)
def test_a_refused_value_fails_that_call_alone_even_through_a_death(seed):
    world = set_up(seed, calls=20, nodes=5)
    bad = world.random.sample(range(15), 5)
    world.refusals = {(world.random.choice("0123"), call) for call in bad}
    at_call(world, world.random.randint(1, 8), lambda: world.nodes["4"].kill())
    world.run()
    world.judge()
    for call in range(20):
        ended = world.failures if call in bad else world.returned
        assert {host.name for host in ended[call]} >= set("0123"), call
    assert all(
        isinstance(e, InputError) for errors in world.failures.values() for e in errors.values()
    )


@pytest.mark.parametrize("seed", SEEDS[::2], ids="seed {}".format)
def test_nodes_that_make_different_calls_are_told_so(seed):
    world = set_up(seed, calls=8, verbs=("mix",), schedule="matching")
    world.program[6:] = [("average", None)] * 2
    odd = [*world.program[:3], ("average", None), *world.program[4:]]
    world.when(lambda: "1" in world.nodes, lambda: setattr(world.nodes["1"], "values", odd))
    world.run()
    assert "same calls" in str(world.failures[3][world.nodes["1"]])
    assert list(world.failures) == [3] and len(world.returned[7]) == len(world.nodes)
    assert_mixed_right(world)


def test_values_travel_only_on_the_graphs_links():
    world = set_up(0, topology="ring", nodes=6, verbs=("average", "mix"))
    world.program[0] = "average", 30
    world.run()
    assert world.links == {frozenset((str(i), str((i + 1) % 6))) for i in range(6)}


def test_a_complete_graph_opens_few_links():
    world = set_up(0, calls=2, topology="complete", nodes=40)
    world.program[:] = [("average", None), ("average", 30)]
    world.run()
    world.judge()
    assert len(world.returned[1]) == 40 and len(world.links) <= 3 * 39


@pytest.mark.parametrize("seed", SEEDS[::12], ids="seed {}".format)
def test_both_ends_of_a_link_send_on_one_connection(seed, monkeypatch):
    used, send = set(), Router.send

    def watched(router, route, data):
        if not bytes(data).startswith(HANDSHAKE):
            used.add(router.connections[route][0].connection)
        return send(router, route, data)

    monkeypatch.setattr(Router, "send", watched)
    world = set_up(seed, verbs=("average", "mix"), topology="complete")
    world.run()
    assert_whole(world, world.nodes.values())
    assert len(used) == len(world.links) > 2


@pytest.mark.parametrize("seed", SEEDS[::6], ids="seed {}".format)
def test_one_blocked_link_is_avoided(seed):
    world = set_up(seed, topology="complete", nodes=5, timeout=60)
    world.program[:] = [("average", None)] * 12
    at_call(world, 2, world.blocked.add, frozenset("03"))
    world.run()
    world.judge()
    assert_whole(world, world.nodes.values())


@pytest.mark.parametrize("seed", SEEDS[::6], ids="seed {}".format)
def test_a_node_that_reaches_only_the_coordinator_is_given_up(seed):
    world = set_up(seed, topology="complete", nodes=5)
    gone = str(seed % 5)
    at_call(world, 2, world.blocked.update, [frozenset((gone, name)) for name in "01234"])
    world.run()
    world.judge()
    assert "cannot reach" in str(world.nodes.pop(gone).error)
    assert_whole(world, world.nodes.values())


def behind_nat(seed, nodes, open_ones, forward=False, verbs=("average",), **more):
    chance, options = random.Random(seed), {"nodes": nodes, "timeout": TIMEOUT, **more}
    plan = blind_plan(Options.chosen(**options), None, forward=forward)
    program = [(verb, size) for size in (None, 30, 6, 30) for verb in verbs]
    world = BlindWorld(plan, chance, program)
    world.gateways = {name: name for name in chance.sample(plan.start.names, nodes - open_ones)}
    world.start_all()
    return world


@pytest.mark.parametrize(("seed", "nodes"), [*enumerate((2, 3, 5, 8, 20, 70))])
@pytest.mark.parametrize("forward", [False, True])
def test_one_node_that_can_be_called_is_enough(seed, nodes, forward):
    world = behind_nat(seed, nodes, 1, forward)
    world.run()
    world.judge()
    assert_whole(world, world.nodes.values())
    assert world.time < 3 * TIMEOUT


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[::6], ids="seed {}".format)
def test_forwarding_carries_what_has_no_other_way(seed, monkeypatch):
    monkeypatch.setattr(forwarding, "CHUNK_BYTES", 7)
    monkeypatch.setattr(forwarding, "_MAX_HELD_CHUNKS", 20)
    topology = GRAPHS[seed // 6 % len(GRAPHS)]
    world = behind_nat(seed, 5, seed // 6 % 3, True, ("average", "mix"), topology=topology)
    world.run()
    world.judge()
    assert_whole(world, world.nodes.values())
    assert_mixed_right(world)


def test_two_homes_forward_on_one_link_only():
    world = behind_nat(0, 6, 0, True)
    world.gateways = {name: int(name) % 2 for name in world.gateways}
    world.program *= 10
    world.pause, seen = 1, []

    def look():
        seen.extend(world.core.status().links)

    at_call(world, 35, look)
    world.run()
    assert_whole(world, world.nodes.values())
    assert [link.kind for link in seen].count("forwarded") == 1
    assert {one.kind for one in seen if int(one.first) % 2 == int(one.second) % 2} == {"direct"}


@pytest.mark.parametrize(("open_ones", "verb"), [(0, "average"), (1, "mix")])
def test_without_forwarding_a_pair_with_no_way_is_named(open_ones, verb):
    world = behind_nat(0, 4, open_ones, verbs=(verb,))
    world.run()
    assert world.time < 2 * TIMEOUT and not world.returned[1]
    for host in world.nodes.values():
        assert "cannot reach node" in str(host.error) and "--forward" in str(host.error)


def test_a_node_that_waits_for_its_view_has_not_parted_from_one_at_a_barrier():
    held = m.Heartbeat(epoch=7, is_waiting=True, progress=m.Progress(loop=1, stage="start"))
    for epoch, right in ((0, None), (7, (["a"], ["b"]))):
        inside = {"a": held, "b": m.Heartbeat(epoch=epoch, is_waiting=True)}
        assert barriers.deadlock(inside, barriers.Barrier(), 7) == right


def two_members():
    return [
        SimpleNamespace(name=str(k), token=k, hello=SimpleNamespace(address=f"h{k}:1"))
        for k in range(2)
    ]


@pytest.mark.parametrize(
    ("calls", "shown"),
    [
        ((True, True), [("0", "1", "direct")]),
        ((True, False), [("0", "1", "one-way")]),
        ((None, True), [("1", "0", "one-way")]),
        ((False, False), [("0", "1", "down")]),
        ((False, None), []),
    ],
)
def test_a_link_is_shown_by_its_two_calls_of_which_one_may_be_pending(calls, shown):
    members, links = two_members(), Reachability()
    links.begin(members)
    for k, works in enumerate(calls):
        reached, unreached = ((1 - k,) * (works is outcome) for outcome in (True, False))
        reach = m.Reach(epoch=1, reached=reached, unreached=unreached, forwarded=())
        links.hear(members, members[k], reach)
    links.believe_failures(members, [True, True])
    assert [*links.described(members)] == shown


def test_outages_far_apart_in_one_long_call_cost_no_member():
    members = two_members()
    blockages, serving = Blockages(60, 1, forwards=False), Serving(1, members, barriers.Barrier())

    def check(now, silent):
        blockages.lay(
            Graph.of_pairs(2, np.array([[0, 1]])), members, Tuner(None, is_fixed=True), now
        )
        for k, one in enumerate(members):
            reach = m.Reach(epoch=1, reached=(1 - k,), unreached=(), forwarded=())
            blockages.reach.hear(members, one, reach)
            one.heard, one.steady_since = now, -100
            one.heartbeat = m.Heartbeat(
                epoch=1, unheard_seconds=silent, missing=(1 - k,) * bool(silent)
            )
        return blockages.check(serving, now), next(blockages.reach.described(members))[2]

    assert all(check(now, 20)[0].startswith("Trying") for now in (100, 200, 300))
    assert check(301, 0)[1] == "down" and check(1000, 0)[1] == "direct"
