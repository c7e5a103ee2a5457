"""Trees on links of unlike speed: the planner, the probes, and clusters in the seeded world."""

import random
from itertools import pairwise

import numpy as np
import pytest
from support.blind_world import BlindWorld
from support.networks import MBIT, complete, network, probed, seeded_network
from support.storm import Face
from support.world import Host

from qconsensus.plan.blind import blind_plan
from qconsensus.plan.options import Options
from qconsensus.topology.graph import Graph
from qconsensus.topology.packing import packed_trees
from qconsensus.topology.trees import averaging_trees
from qconsensus.wire.peer_messages import Filler, SnapshotChunk, decode_peer_message
from qconsensus.wire.routes import HANDSHAKE

FAST = 10_000
SIZE = 200_000  # float32 numbers
BYTES = 4 * SIZE


def links_of(parents):
    children = np.flatnonzero(parents >= 0)
    return Graph.of(len(parents), children, parents[children])


def are_spanning(trees, graph):
    found = [*map(links_of, trees)]
    return all(
        len(one.ends) == graph.n - 1 and not one.parts().any() and {*one.keys} <= {*graph.keys}
        for one in found
    )


@pytest.mark.parametrize("seeds", [range(200), pytest.param(range(1000), marks=pytest.mark.slow)])
def test_packed_trees_come_near_the_bound(seeds):
    ratios = []
    for real in map(seeded_network, seeds):
        trees = packed_trees(real, complete(real.n), max(real.n, 8))
        assert are_spanning(trees, complete(real.n))
        ratios.append(real.seconds(trees) / real.least_seconds())
    assert min(ratios) > 1 - 1e-9
    # The bound cannot be reached where a site's slow hosts must also pass values among themselves.
    assert (np.percentile(ratios, (90, 99, 100)) < (1.05, 1.15, 1.7)).all()


def test_the_time_of_known_trees():
    sites, stars = network([FAST] * 8, [(range(4), 50)]), averaging_trees(complete(8))[1:]
    assert sites.seconds(stars) == pytest.approx(4 / (50 * MBIT))
    assert sites.least_seconds() == pytest.approx(1 / (50 * MBIT))
    even = network([200] * 8)
    assert even.seconds(stars) == even.least_seconds() == pytest.approx(1.75 / (200 * MBIT))


def test_even_links_get_the_stars():
    trees = packed_trees(network([200] * 8), complete(8), 8)
    assert np.array_equal(trees, averaging_trees(complete(8))[1:])


def test_trees_keep_to_the_graph_and_leave_out_its_slowest_link():
    real, ring = network([200] * 6), Graph.of_pairs(6, [(k, (k + 1) % 6) for k in range(6)])
    real.rates[2, 3] = real.rates[3, 2] = 5 * MBIT
    trees = packed_trees(real, ring, 6)
    assert are_spanning(trees, ring)
    assert all([2, 3] not in links_of(one).ends.tolist() for one in trees)


def test_probes_find_what_the_planner_needs_within_two_calls_bytes():
    losses = []
    for seed in range(150):
        real, chance = seeded_network(seed), np.random.default_rng(seed)
        graph, count, size = complete(real.n), max(real.n, 8), int(10 ** chance.uniform(5, 8))
        seconds = size * real.seconds(averaging_trees(graph)[1:])
        found, spent, _ = probed(real, graph, size, seconds, lambda k: chance.uniform(1, 1.1, k))  # noqa: B023
        assert spent <= 2 * 2 * (real.n - 1) * size
        losses.append(real.seconds(packed_trees(found, graph, count)) / real.least_seconds())
    assert np.percentile(losses, 90) < 1.15


@pytest.mark.parametrize(
    ("hosts", "sites", "expected"),
    [
        ([200] * 8, [], [[*range(8)]]),
        ([FAST] * 8, [((1, 4, 6), 50)], [[0, 2, 3, 5, 7], [1, 4, 6]]),
        ([100] * 8, [((0, 2, 4, 6), 100)], [[0, 2, 4, 6], [1, 3, 5, 7]]),
        ([FAST] * 7 + [40], [], [[*range(7)], [7]]),
        ([200] * 8, [((2, 3), 1000)], [[*range(8)]]),
        ([FAST] * 8, [((0, 3, 5), 50), ((1, 7), 50)], [[0, 3, 5], [2, 4, 6], [1, 7]]),
    ],
)
def test_sites_and_rates_are_found(hosts, sites, expected):
    real = network(hosts, sites)
    found, *_ = probed(real, complete(8), 4_000_000, 1.0)
    assert found.sites() == expected
    slow = real.rates < 1000 * MBIT
    assert found.rates[slow] == pytest.approx(real.rates[slow], rel=0.05)


class Worker(Host):
    def program(self, member):
        node, world = Face(member), self.world
        for step in node.steps(world.count, {"x": np.full(SIZE, int(self.name), np.float32)}):
            if self.name == "0":
                world.begin_step(step)
            value, began = np.full(world.size, int(self.name), np.float32), world.time
            mean = member.perform(member.average, (value, 1.0), world.timeout)
            assert mean[0] == mean[-1] == np.float32(np.mean([*map(int, node.members)]))
            world.began[step], world.ended[step] = max(began, world.began.get(step, 0)), world.time

    def _keep(self):
        pass

    def sends(self, peer, data):
        if data[: len(HANDSHAKE)] != HANDSHAKE and peer is not self.world.tunnel_end:
            message = decode_peer_message(data)
            self.world.probe_bytes += len(data) * (type(message) is Filler)
            if type(message) is SnapshotChunk:
                self.world.donors[peer.name] = self.name
        return True


class Cluster(BlindWorld):
    """Eight nodes make long calls. `changes` has what happens at the top of some steps."""

    def __init__(self, count, limits, changes=(), size=SIZE, timeout=None, **options):
        options = Options.chosen(nodes=8, on_loss="continue", **options)
        super().__init__(blind_plan(options, 9), random.Random(1), None)
        self.count, self.size, self.timeout, self.changes = count, size, timeout, dict(changes)
        self.began, self.ended, self.probe_bytes, self.donors = {}, {}, 0, {}
        self.limit(limits)
        self.start_all()
        self.run()
        self.seconds = {step: end - self.began[step] for step, end in self.ended.items()}
        assert not any(host.error for host in self.nodes.values())

    def limit(self, limits):
        """In Mbit/s, by the digits of a cut's hosts."""
        self.limits = {tuple(cut): rate * MBIT for cut, rate in limits.items()}

    def start_node(self, name):
        self.nodes[name] = Worker(self, name, None)

    def begin_step(self, step):
        self.events = [event["text"] for event in self.core.membership.journal.events]
        self.status = self.core.status()
        if change := self.changes.get(step):
            self.at(self.time, change, self)

    def worst(self, mbit, first, stop=None):
        """Of those calls, as a multiple of the time that the value needs at that rate."""
        return max(self.seconds[k] for k in range(self.count)[first:stop]) * mbit * MBIT / BYTES

    def said(self, text):
        return sum(text in event for event in self.events)


@pytest.mark.parametrize(
    "limits",
    [
        {"0123": 10},
        {"0356": 10},
        {"25": 10},
        {"3": 10},
        {"027": 10, "14": 10},
        {"1357": 15, "3": 10},
    ],
    ids=str,
)
def test_the_sixth_call_is_near_the_bound(limits):
    cluster = Cluster(12, limits)
    assert cluster.worst(10, 0, 1) > 1.7 and cluster.worst(10, 5) < 1.3
    assert cluster.said("on trial") == cluster.said("times as fast") == 1
    assert 0 < cluster.probe_bytes <= 2 * 14 * BYTES


def test_status_has_the_rates_and_the_sites():
    status = Cluster(6, {"146": 10}).status
    assert status.sites == (tuple("02357"), tuple("146"))
    rates = {one.first + one.second: one.bytes_per_second / MBIT for one in status.links}
    assert rates["01"] == pytest.approx(10, rel=0.1) and rates["14"] > 50


def test_trees_follow_links_that_slow_down_and_recover():
    even = dict.fromkeys("01234567", 40)
    turns = {10: even | {"3": 10}, 22: even | {"6": 10}, 34: even}
    changes = {k: lambda cluster, to=to: cluster.limit(to) for k, to in turns.items()}
    cluster = Cluster(50, even, changes)
    for first, stop in pairwise(turns):
        assert cluster.worst(10, first + 1, first + 2) > 1.6
        assert cluster.worst(10, first + 9, stop) < 1.3
    assert cluster.worst(40, 44) < 1.05 * cluster.worst(40, 5, 10)
    assert (cluster.said("on trial"), cluster.said("even again")) == (2, 1)


def test_even_links_are_probed_once_and_keep_their_trees():
    even = dict.fromkeys("01234567", 20)
    brief, long = Cluster(5, even), Cluster(40, even)
    assert brief.probe_bytes == long.probe_bytes > 0 and not long.events
    usual = Cluster(5, even, fixed_trees=True).seconds[4]
    assert np.median([*long.seconds.values()]) < 1.03 * usual
    assert sum(long.seconds.values()) < (40 + 4) * usual


@pytest.mark.parametrize("how", [{"size": 30_000}, {"fixed_trees": True}], ids=str)
def test_short_calls_and_fixed_trees_are_never_probed(how):
    cluster = Cluster(8, {"0123": 20}, **how)
    assert cluster.probe_bytes == 0 and not cluster.events


def test_trees_that_are_no_faster_are_taken_back(monkeypatch):
    def rooted_badly(network, graph, count):
        return np.array([[-1, 0, 1, 2, 3, 4, 5, 6]] * count)

    monkeypatch.setattr("qconsensus.coordinator.blind.measured.packed_trees", rooted_badly)
    # The model then expects much of a chain, which in truth crosses the line seven times.
    monkeypatch.setattr(
        "qconsensus.topology.capacities.Capacities.seconds",
        lambda _, trees: (1 if trees[0, -1] == 6 else 4) / (10 * MBIT),
    )
    cluster = Cluster(20, {"0246": 10})
    assert cluster.worst(10, 2, 5) > 6 and cluster.worst(10, 8) < 4.6
    assert cluster.said("on trial") == cluster.said("old ones come back") == 1


def test_what_is_known_outlasts_a_restart_and_the_state_comes_from_nearby():
    changes = {6: lambda c: c.nodes["5"].kill(), 9: lambda c: c.start_node("5")}
    cluster = Cluster(16, {"1357": 10}, changes)
    assert cluster.worst(10, 7) < 1.5 and cluster.worst(10, 11) < 1.1
    assert cluster.probe_bytes < Cluster(6, {"1357": 10}).probe_bytes + BYTES
    assert cluster.donors["5"] in "137"


@pytest.mark.parametrize(("site", "near"), [("1357", "0246"), ("13578", "1357")])
def test_a_newcomer_that_was_never_measured_finds_a_near_donor(site, near):
    cluster = Cluster(16, {site: 10}, {6: lambda c: c.start_node("8")})
    assert cluster.donors["8"] in near
    assert cluster.worst(10, 13) < 1.3


def test_probes_never_make_a_call_miss_its_timeout():
    usual = Cluster(3, {"0123": 10}, fixed_trees=True).worst(10, 0) * BYTES / (10 * MBIT)
    cluster = Cluster(20, {"0123": 10}, timeout=usual * 1.15)
    assert len(cluster.seconds) == 20 and cluster.said("cut short") == 1
    assert cluster.worst(10, 16) < 1.3


def test_a_trial_that_was_disturbed_is_repeated():
    changes = {3: lambda c: c.limit({"0246": 2}), 7: lambda c: c.limit({"0246": 10})}
    cluster = Cluster(30, {"0246": 10}, changes)
    assert cluster.said("old ones come back") == 1 and cluster.worst(10, 9, 20) > 3
    assert cluster.worst(10, 27) < 1.3
