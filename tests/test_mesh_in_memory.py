"""Seeded faults against the mesh's own logic.

To replay a failure: QCONSENSUS_SEEDS=123:124 pytest tests/test_mesh_in_memory.py
"""

import os

import pytest
from support.mesh_world import TIMEOUT, MeshWorld, is_right

from qconsensus.mesh.link import BEAT_SECONDS

SEEDS = range(*map(int, os.environ.get("QCONSENSUS_SEEDS", "0:18").split(":")))
FAULTS = "set", "kill", "leave", "join", "restart", "freeze", "cut"

seeds = pytest.mark.parametrize("seed", SEEDS, ids="seed {}".format)
few_seeds = pytest.mark.parametrize("seed", SEEDS[::6], ids="seed {}".format)


def strike(world, faults, may_strike_seed=True):
    chance, hosts = world.random, list(world.hosts.values())
    fault, host, other = chance.choice(faults), *chance.sample(hosts, 2)
    if host is world.keeper and not may_strike_seed:
        host, other = other, host
    if fault == "set":
        host.set(chance.random())
    elif fault == "withdraw":
        host.set(None)
    elif fault in ("kill", "leave") and len(hosts) > 3:
        getattr(host, fault)()
    elif fault in ("join", "restart"):
        if fault == "restart":
            host.kill()
        again = {"address": chance.choice((host.address, None)), "name": host.core.me.name}
        # Two seeds, since a newcomer whose only seed dies has nobody to call.
        seeds = [other.address, world.keeper.address]
        world.start(chance.random(), seeds, **(again if fault == "restart" else {}))
    elif fault == "freeze":
        host.frozen_until = world.time + chance.uniform(0, 3 * TIMEOUT)
    elif fault == "cut":
        world.cut_off = (
            set() if world.cut_off else {h.address for h in hosts if chance.random() < 0.4}
        )
    if not world.keeper.is_alive:  # as a service manager would, without seeds
        world.keeper = world.start(chance.random(), address=world.keeper.address)


def formed(seed, nodes, **network):
    world = MeshWorld(seed, **network)
    world.keeper = world.start_many(nodes, seconds=seed % 3)
    world.settle()
    world.run(3)
    return world


@seeds
def test_whatever_happens_it_ends_exactly_right(seed):
    rough = {"loss": (0, 0.1, 0.3)[seed % 3], "late_beats": (0.5, 3)[seed % 2], "repeats": 0.1}
    world = formed(seed, 4 + seed % 13, **rough)

    def stays_in_range(host):
        assert 0 <= (host.view.value[0] or 0) <= 1 and len(host.core.overlay.links) <= 10

    world.watch = stays_in_range
    for _ in range(10):
        strike(world, (*FAULTS, "withdraw"))
        world.run(world.random.expovariate(0.7))
    world.cut_off = set()
    world.run(max(0, *(host.frozen_until - world.time for host in world.hosts.values())))
    world.settle(), world.run(3)
    world.check_statistics()


@few_seeds
def test_settled_is_never_true_and_wrong_past_its_bound(seed):
    world = formed(seed, 20)
    for fault in ("set", "leave", "join", "kill", "set", "kill"):
        strike(world, [fault], may_strike_seed=False)  # which would come back as a mesh of its own
        # A beat and a trip for each link on the way, and a timeout for a death: see docs/mesh.md.
        stale = 10 * (1 + world.late_beats) * BEAT_SECONDS + TIMEOUT * (fault == "kill")
        world.run(stale)
        truths = world.truths()
        for _ in range(30):
            assert all(is_right(h.view, t) or not h.view.settled for h, t in truths.items()), fault
            world.run(BEAT_SECONDS)
        world.settle()


@few_seeds
@pytest.mark.parametrize("fault", ["set", "leave", "kill", "join"])
def test_the_bound_holds_for_each_link_of_a_line(seed, fault):
    world = MeshWorld(seed)
    line = [world.start(0.0)]
    for k in range(1, 8):
        line.append(world.start(float(k), [line[-1].address], is_fixed=True))
    world.settle()
    world.run(1 + world.random.random())
    if fault == "join":
        line.insert(0, world.start(9.0, [line[0].address], is_fixed=True))
        while not line[0].core.overlay.heard():
            world.run(0.01)
    else:
        getattr(line[0], fault)(*[9.0] * (fault == "set"))
    truths = world.truths()
    world.run(BEAT_SECONDS + TIMEOUT * (fault == "kill"))
    for host in line[1:]:
        world.run((1 + world.late_beats) * BEAT_SECONDS)
        assert is_right(host.view, truths[host]) or not host.view.settled


@pytest.mark.slow
@few_seeds
def test_a_value_never_leaves_the_range_of_recent_readings(seed):
    world = formed(seed, 12)
    for step in range(1, 40):
        for host in world.hosts.values():
            host.set(step + world.random.random())
        if step % 2:  # so often that no tree is ever whole for long
            strike(world, ["kill"]), world.start(float(step), [world.keeper.address])
            world.keeper.set(float(step))
        world.run(1)
        recent = [h for h in world.hosts.values() if h is not world.keeper]
        assert all(step - 3 * TIMEOUT <= host.view.value[0] <= step + 1 for host in recent)


@few_seeds
def test_the_sides_of_a_partition_settle_and_merge_after_an_hour(seed):
    world = formed(seed, 6 if seed else 4)
    world.keeper.kill()
    world.cut_off = set(list(world.hosts)[::2])
    world.settle()
    world.run(60 if seed else 3600)
    world.cut_off = set()
    assert world.settle() * BEAT_SECONDS < 15


@few_seeds
def test_half_of_all_nodes_die_at_once_with_the_seed(seed):
    world = formed(seed, 40)
    for host in [world.keeper, *world.random.sample(list(world.hosts.values())[1:], 19)]:
        host.kill()
    world.settle()


@few_seeds
def test_a_slow_node_makes_no_healthy_one_flap(seed):
    world = formed(seed, 10)
    slow, truths = world.random.choice(list(world.hosts.values())), world.truths()

    def steady(host):
        assert host is slow or is_right(host.view, truths[host])

    world.watch = steady
    for _ in range(10):
        slow.frozen_until = world.time + 0.7 * TIMEOUT
        world.run(0.7 * TIMEOUT + 0.2)


@few_seeds
def test_a_frozen_node_is_dropped_and_does_not_wake_settled(seed):
    world = formed(seed, 6)
    frozen = world.keeper
    frozen.frozen_until = world.time + 30
    assert world.settle() * BEAT_SECONDS < 5
    list(world.hosts.values())[1].set(100.0)
    world.run(frozen.frozen_until - world.time)
    truth = world.truths()[frozen]
    while not is_right(frozen.view, truth):
        assert not frozen.view.settled
        assert world.time < frozen.frozen_until + 10
        world.run(0.01)


@few_seeds
def test_an_answered_roll_call_means_that_all_have_the_reading_whoever_else_calls(seed):
    world = formed(seed, 12, loss=0.1)
    for step in range(8):
        eager, host = world.random.sample(list(world.hosts.values()), 2)
        if step % 2:
            host = world.start(0.0, [host.address])
        host.set(1000.0**step)
        roll_call, deadline = host.call_roll(), world.time + 20
        while not host.core.has_heard(roll_call, world.time):
            assert world.time < deadline
            eager.call_roll()
            world.run(0.02)
        truths = world.truths()
        assert all(is_right(h.view, t) or not h.view.settled for h, t in truths.items())


@pytest.mark.parametrize("seeds_of_the_misfit", [[], ["a:1", "b:1"]])
def test_a_misfit_ends_no_node_but_itself(seeds_of_the_misfit):
    world = MeshWorld(0)
    first = world.start(1.0, ["b:1"], "a:1")
    world.run(0.2)
    misfit = world.start(9.0, seeds_of_the_misfit, "b:1", q=10)
    world.run(1)
    third = world.start(2.0, ["b:1", "a:1"])
    world.run(2 * TIMEOUT)
    assert first.view == third.view == ((1.5,), 2, True)
    assert not (first.core.failure or third.core.failure)
    assert any("-Q 10." in notice for notice in first.core.notices)
    assert bool(misfit.core.failure) == bool(seeds_of_the_misfit)


def test_a_node_that_is_its_own_seed_holds_nobody_up():
    world = MeshWorld(0)
    for k in range(3):
        world.start(float(k), ["0:1"], f"{k}:1")
    assert world.settle() * BEAT_SECONDS < TIMEOUT / 2
    assert not any(host.core.notices for host in world.hosts.values())


@few_seeds
@pytest.mark.parametrize(("hidden", "open_ones"), [(1, 1), (30, 1), (20, 5)])
def test_nodes_that_can_only_call_out(seed, hidden, open_ones):
    world = MeshWorld(seed, loss=0.1 * (seed % 4 > 0))
    first = world.start_many(open_ones)
    for k in range(hidden):
        world.hidden.add(f"home{k}:1")
        world.start(float(k), [first.address], f"home{k}:1", is_fixed=k % 7 == 6)
    assert world.settle() * BEAT_SECONDS < 4 * TIMEOUT
    world.hosts["home0:1"].kill()
    world.settle()


def test_a_node_among_its_own_seeds_does_not_say_that_it_is_alone():
    for seed in range(5):
        world = MeshWorld(seed)
        for k in range(2):
            world.start(float(k), ["0:1", "1:1"], f"{k}:1")
            world.run(1)
        world.settle()
        assert not any(host.core.notices for host in world.hosts.values())


def jolt(world):
    """How far any node strays from both the old mean and the new, after a death."""
    before = world.keeper.view.value[0]
    max(world.hosts.values(), key=lambda host: len(host.core.overlay.links)).kill()
    ((after,), *_), seen = next(iter(world.truths().values())), []
    world.watch = lambda host: seen.append(host.view.value[0])
    world.settle()
    return max(min(abs(value - before), abs(value - after)) for value in seen)


@pytest.mark.slow
def test_a_death_jolts_nothing_after_20000_changes():
    fresh, aged = formed(1, 12), formed(1, 12)
    for _ in range(200):
        for _ in range(100):
            strike(aged, ["set"])
        aged.run(BEAT_SECONDS)
    aged.settle()
    assert jolt(aged) < 1e-15 and jolt(fresh) < 1e-15


def test_a_large_mesh_has_about_six_links_a_node_and_settles_in_few_beats():
    world = formed(1, 150)
    degrees = world.degrees()
    assert 5.5 < sum(degrees) / 150 < 7 and 4 <= min(degrees) <= max(degrees) <= 10
    for host in world.hosts.values():
        host.set(world.random.random())
    assert world.settle() < 25
    world.run(1)
    assert world.check_statistics() < 0.02
    before = {host: host.bytes_sent for host in world.hosts.values()}
    world.run(4)
    assert max(host.bytes_sent - sent for host, sent in before.items()) < 4 * 1000


def test_fixed_links_stay_as_they_are():
    world = MeshWorld(0, loss=0.2)
    line = [world.start(0.0, address="0:1")]
    line += [world.start(float(k), [f"{k - 1}:1"], f"{k}:1", is_fixed=True) for k in range(1, 8)]
    world.settle()
    line[3].kill()
    world.cut_off = {"0:1", "1:1", "2:1"}
    world.settle()
    world.cut_off = set()
    world.run(10)
    assert line[0].view == ((1.0,), 3, True)
    world.start(30.0, ["2:1"], "3:1", is_fixed=True)
    world.settle()
    assert sorted(world.degrees()) == [1, 1, 2, 2, 2, 2, 2, 2]
