"""`average` with `bits`: its error, its bytes, and what a stream carries over."""

import random

import numpy as np
import pytest
from support.blind_world import BlindWorld
from support.team import PACED, raises, team
from support.world import Host

from qconsensus.errors import InputError
from qconsensus.node.blind import pieces, reducers
from qconsensus.node.blind.few_bits import few_bits
from qconsensus.node.blind.streams import Streams
from qconsensus.plan.blind import blind_plan
from qconsensus.plan.options import Options
from qconsensus.protocols import coder

MOST_ERROR = {1: 0.9, 2: 0.6, 3: 0.35, 4: 0.2, 5: 0.1, 6: 0.05, 7: 0.03, 8: 0.02}


def error(found, right):
    scale = np.abs(right).max()
    return np.linalg.norm((found - right) / scale) / np.linalg.norm(right / scale)


def arrays(seed, n=20_000):
    chance = np.random.default_rng(seed)
    return {
        "normal": chance.normal(size=n).astype("f4"),
        "heavy": chance.standard_t(2, n + 1).astype("f4"),
        "sparse": (chance.normal(size=n) * (chance.random(n) < 0.02)).astype("f4"),
        "tiny": chance.normal(0, 1e-30, 300).astype("f4"),
        "huge": chance.normal(0, 1e37, (30, 11)).astype("f4"),
        "tinier": chance.normal(0, 1e-290, 1000),
        "constant": np.full(1000, seed + 1.0),
        "half": chance.normal(size=3000).astype("f2"),
    }


@pytest.mark.parametrize("topology", ["complete", "ring"])
def test_each_array_has_a_small_error_and_all_nodes_the_same_bits(topology):
    values = [arrays(seed) for seed in range(8)]
    exact = {
        "whole": np.arange(1000),
        "short": np.linspace(0, 1, 255),
        "zeros": np.zeros(999, "f4"),
    }

    def work(node, i):
        return {bits: node.average(values[i] | exact, bits=bits) for bits in MOST_ERROR}

    first, *others = team(work, 8, topology=topology)
    for bits, mean in first.items():
        assert all(mean[k].tobytes() == one[bits][k].tobytes() for one in others for k in mean)
        for key, own in values[0].items():
            right = np.mean([one[key].astype("f8") for one in values], axis=0)
            assert (mean[key].dtype, mean[key].shape) == (own.dtype, own.shape)
            assert error(mean[key], right) < MOST_ERROR[bits], (bits, key)
        assert np.array_equal(mean["whole"], exact["whole"]) and not any(mean["zeros"].tobytes())
        assert np.allclose(mean["short"], exact["short"], rtol=1e-15, atol=0)


def test_bytes_on_each_link():
    value = np.random.default_rng(0).normal(size=600_000).astype("f4")

    def work(node, i):
        sent = []
        for bits in MOST_ERROR:
            before = node.bytes_sent
            node.average(value, bits=bits, stream="s")
            sent.append(8 * (node.bytes_sent - before) / value.size - bits)
        return sent

    # Each of two nodes sends half of the pieces up, and half of them down.
    assert all(0.125 < extra < 0.15 for sent in team(work, 2) for extra in sent)


def test_weights():
    values = np.random.default_rng(0).normal(size=(3, 40_000))
    values[2] = np.nan

    def work(node, i):
        with raises(InputError, "All weights are 0"):
            node.average(values[i], 0, bits=8, stream="s")
        weights = (scale * (1, 3, 0)[i] for scale in (1, 1e-300, 1e299))
        return [node.average(values[i], w, bits=8, stream=s) for w in weights for s in (None, "s")]

    assert all(error(mean, (values[0] + 3 * values[1]) / 4) < 0.02 for mean in team(work)[2])


@pytest.mark.parametrize("bits", [pytest.param(1, marks=pytest.mark.slow), 4])
def test_a_stream_keeps_the_running_sum_close_whatever_the_weights(bits):
    chance = np.random.default_rng(0)
    values = chance.normal(size=(3, 512)) + chance.normal(0, 0.1, (200, 3, 512))
    weights = chance.uniform(1, 3, (200, 3)) * 1000.0 ** chance.integers(0, 2, (200, 1))
    right = np.einsum("kij,ki->kj", values, weights / weights.sum(axis=1, keepdims=True))

    def work(node, i):
        calls = list(zip(values[:, i], weights[:, i]))
        return [[node.average(*call, bits=bits, stream=s) for call in calls] for s in ("s", None)]

    kept, forgotten = (
        np.linalg.norm(np.cumsum(one - right, axis=0), axis=1) for one in team(work)[0]
    )
    assert kept[100:].max() < 1.5 * kept[:100].max() and kept.max() < forgotten[-1] / 5


def test_a_stream_keeps_what_it_has_lost_when_its_pieces_are_split_anew():
    chance, streams = np.random.default_rng(0), Streams()
    value = [chance.normal(size=size).astype(np.float32) for size in (30_000, 700, 9, 45_001)]
    errors = []
    for parts in (1, 3, 8, 2) * 10:
        cut = pieces.pieces_of("average", value, 2, is_coded=True)
        reducer = few_bits(cut, 1.0, 2, "s", streams)
        reducer.split_pieces(parts)
        reducer.begin(is_absent=False, is_first_call=False)
        for piece in range(len(reducer.cuts)):
            reducer.store(piece, reducer.conclude(piece, [], 1))
        reducer.commit()
        errors.append(np.concatenate(cut.result()) - np.concatenate(value))
    # If each split dropped what was lost, the errors would add up to six times the first.
    assert 0 < np.linalg.norm(sum(errors)) < 2.5 * np.linalg.norm(errors[0])


def test_without_a_stream_nothing_is_kept_and_streams_keep_apart():
    value = np.random.default_rng(0).normal(size=1000)

    def work(node, i):
        return [
            node.average(value * (i + 1), bits=2, stream=s) for s in (None, "a", "b", "a", None)
        ]

    plain, a, b, again, plain_again = team(work, 2)[0]
    assert np.array_equal(plain, plain_again) and np.array_equal(a, b) and error(again, a) > 0.1


@pytest.mark.parametrize("bad", [np.nan, np.inf])
def test_what_is_not_finite_spoils_its_array_and_nothing_later(bad):
    good = np.random.default_rng(0).normal(size=300_000).astype("f4")

    def work(node, i):
        spoiled = good * np.float32(1e30)
        spoiled[5] = bad if i == 1 else 0
        values = {"a": spoiled, "b": good}, {"a": good, "b": 0 * good}
        return [node.average(value, bits=8, stream="s") for value in values]

    for first, second in team(work):
        assert np.isnan(first["a"]).all() and error(first["b"], good) < 0.02
        assert error(second["a"], good) < 0.02 and not second["b"].any()


def test_calls_that_differ_and_bad_arguments():
    value = np.ones(1000)

    def work(node, i):
        with raises(InputError, "bits=4", "bits=2"):
            node.average(value, bits=(4, 2)[i])
        with raises(InputError, "bits=4", "bits=None"):
            node.average(value, bits=(4, None)[i])
        with raises(InputError, "stream='a'", "stream=None"):
            node.average(value, bits=4, stream=("a", None)[i])
        for bits in (0, 9, 2.5, "4", True):
            with raises(InputError, "from 1 to 8"):
                node.average(value, bits=bits)
        return node.average(float(i), bits=1)

    assert team(work, 2) == [0.5, 0.5]
    for options, said in (
        (PACED, "--protocol flow with --bits"),
        ({"Q": 100}, "-Q asks for exact"),
    ):
        with raises(InputError, said):
            team(lambda node, _: node.average(value, bits=4), 1, **options)


@pytest.mark.parametrize("bits", range(1, 17))
def test_the_numbers_of_a_packet_do_not_depend_on_the_order_of_sums(bits):
    """They equal those of the whole transform in integers."""
    numbers = np.random.default_rng(bits).normal(size=5 * 64).astype("f4")
    coding = coder.Coding(bits, (2, 3), numbers.dtype)
    packet = coder.encode(coder.rotated(numbers), coding)
    steps = coder._read_steps(packet, coding)
    odd = np.rint(2 * coder.decode(packet, coding) / steps).astype(int)
    matrix = (64 * coder.rotated(np.eye(64).ravel())).astype(int)
    right = (odd.T @ matrix / 2).astype("f4") * steps[:, None]
    assert np.array_equal(coder.restored(packet, coding), right.ravel())
    assert error(right.ravel(), numbers) < 2.4 / 2**bits


class Streamer(Host):
    def program(self, member):
        while (call := member.calls) < self.values:
            own = self.world.values[int(self.name)] * (1 + call % 3)
            mean = member.perform(member.average, (own, 1.0, self.world.bits, "s"))
            self.world.returned[call][self.name] = mean, list(member.members)

    def _keep(self):
        pass


def drifts(seed, calls, bits, monkeypatch):
    """The running sum's distance from the true one, while nodes die, return and reconnect."""
    monkeypatch.setattr(pieces, "PIECE_BYTES", 1024)
    monkeypatch.setattr(reducers, "_SHORT_NUMBERS", 8)
    chance, topology = random.Random(seed), ("complete", "line")[seed % 2]
    plan = blind_plan(Options.chosen(nodes=4, topology=topology, on_loss="continue"), None)
    world = BlindWorld(plan, chance, None)
    world.values, world.bits = np.random.default_rng(seed).normal(size=(4, 320)), bits
    world.start_coordinator()

    def start(name):
        world.nodes[name] = Streamer(world, name, calls)

    def strike(k):
        host = world.nodes[chance.choice("123")]
        if k % 10:
            world.disturb(host, "reset", 0)
        else:
            host.kill(), world.at(world.time + 0.1, start, host.name)

    for name in "0123":
        start(name)
    for k in range(30):
        at = calls * (k + 1) // 40
        world.when(
            lambda at=at: len(world.returned) >= at,
            lambda k=k: world.at(world.time + 0.005, strike, k),
        )
    world.run()
    gaps = []
    for call in range(calls):
        mean, members = world.returned[call]["0"]
        assert all(np.array_equal(mean, one) for one, _ in world.returned[call].values())
        gaps.append(mean - world.values[[*map(int, members)]].mean(axis=0) * (1 + call % 3))
    return np.linalg.norm(np.cumsum(gaps, axis=0), axis=1) / np.linalg.norm(gaps[0])


@pytest.mark.slow
@pytest.mark.timeout(900)
@pytest.mark.parametrize(("seed", "calls"), [(0, 2000), (1, 400)])
def test_a_stream_stays_close_through_changes_of_members(seed, calls, monkeypatch):
    # In units of the first call's error. The values grow to three times the first.
    assert drifts(seed, calls, 4, monkeypatch).max() < 6
