"""What `Node.average` takes and gives."""

import collections
import math
from fractions import Fraction

import networkx
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.team import PACED, both_ways, raises, team

from qconsensus.errors import InputError
from qconsensus.protocols import sums

Pair = collections.namedtuple("Pair", "left right")


def averages(values, weights=None, **options):
    """The one answer that all nodes get, bit for bit."""
    weights = weights or [1] * len(values)
    first, *others = team(lambda n, i: n.average(values[i], weights[i]), len(values), **options)
    assert all(np.asarray(other).tobytes() == np.asarray(first).tobytes() for other in others)
    return first


@both_ways
def test_a_structure_comes_back_as_it_went(way):
    def work(node, i):
        inner = {"b": np.full((2, 3), i, np.float32).T, 7: (np.float16(i), [i, 2 * i])}
        items = [("pair", Pair(i, [np.full(2, i), {}])), ("inner", inner), ("flag", i == 0)]
        value = collections.OrderedDict(items[:: -1 if i else 1])
        mean = node.average(value)
        assert type(mean) is collections.OrderedDict and list(mean) == list(value)
        assert type(mean["pair"]) is Pair and mean["pair"].left == mean["flag"] == 0.5
        assert mean["pair"].right[0].dtype == np.float64 and mean["pair"].right[1] == {}
        matrix, (half, listed) = mean["inner"]["b"], mean["inner"][7]
        assert (matrix.dtype, matrix.tolist()) == (np.float32, [[0.5] * 2] * 3)
        assert (type(half), half, listed.tolist()) == (np.float16, 0.5, [0.5, 1])
        assert (node.calls, node.members, node.size) == (1, ["0", "1"], 2) and node.bytes_sent

    team(work, 2, **way)


@both_ways
def test_ordinary_values(way):
    def work(node, i):
        assert node.average(bool(i)) == 0.5
        assert node.average([1.5, bool(i)]).tolist() == [1.5, 0.5]
        assert node.average([np.array(i), np.array(2.0)]).tolist() == [0.5, 2]
        assert node.average(np.array([i, 1], bool)).tolist() == [0.5, 1]
        assert node.average(np.empty((0, 3))).shape == (0, 3)
        assert node.average([]).shape == (0,) and node.average({}) == {}
        assert node.average(Fraction(i, 2)) == 0.25
        assert node.average(np.arange(6.0).astype(">f8")[::2] + i).tolist() == [0.5, 2.5, 4.5]

    team(work, 2, **way)


@both_ways
def test_weights(way):
    def work(node, i):
        assert node.average(float(i), weight=i + 1) == pytest.approx(8 / 6, abs=1e-6)
        assert node.average([np.nan if i == 0 else i], weight=i > 0).tolist() == [1.5]
        with raises(InputError, "All weights are 0"):
            node.average(1.0, weight=0)
        with raises(InputError, "weight takes a number"):
            node.average(1.0, weight=-1 if i == 1 else 1)
        assert node.average(i) == 1 and node.calls == 5

    team(work, **way)


@both_ways
def test_structures_that_differ_fail_that_call_on_all(way):
    def work(node, i):
        with raises(InputError, "['w']", "(2, 3)", "(3, 2)"):
            node.average({"b": 1.0, "w": np.zeros((3, 2) if i == 3 else (2, 3))})
        with raises(InputError, "['extra']", "no array"):
            node.average({"b": 1.0} | ({"extra": 1.0} if i == 0 else {}))
        return node.average(i)

    assert team(work, 4, topology="line", **way) == [1.5] * 4


def test_a_paced_array_is_float64_as_ever():
    assert averages([np.float32([1, 2])] * 2, **PACED).dtype == np.float64


@pytest.mark.parametrize("repeats", [1, 30_000])
@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_floats_of_any_size(dtype, repeats):
    info = np.finfo(dtype)
    row = np.array([info.max, -info.max, info.tiny, info.smallest_subnormal, 1], dtype)
    for weights in ([1, 1, 1], [1e-200, 3e-200, 0], [1e250, 1, 1e250]):
        mean = averages([np.tile(row, repeats)] * 3, weights)
        assert mean.dtype == dtype and np.allclose(
            mean[:5], row, 2 * info.eps, info.smallest_subnormal
        )


def test_half_precision_is_summed_in_a_wider_type():
    assert averages([np.float16(x) for x in (2048, 1, 1, -2048)]) == 0.5


def test_nan_and_infinity_spread():
    mean = averages([[np.nan, np.inf, np.inf, 1], [1, 1, -np.inf, 2]])
    assert np.array_equal(mean, [np.nan, np.inf, np.nan, 1.5], equal_nan=True)


def test_q_makes_the_sum_exact():
    assert averages([2**60, 3, -(2**60)], Q=1) == 1 and averages([0.29, 0.31], Q=100) == 0.3


@pytest.mark.parametrize("topology", ["complete", "ring", networkx.star_graph(4)], ids=str)
def test_a_long_value_on_any_graph(topology):
    values = np.random.default_rng(0).uniform(1, 2, (5, 2_500_000)).astype(np.float32)
    mean = averages(values, topology=topology)
    assert np.abs(mean - values.mean(axis=0, dtype=float)).max() < 4e-7


def test_the_result_and_the_input_are_the_users_own():
    def work(node, i):
        value = np.full(100_000, float(i))
        mean = node.average(value)
        assert (value == i).all() and mean.flags.writeable and not np.shares_memory(mean, value)

    team(work, 1), team(work, 2)


def test_limits():
    def work(node, i):
        with raises(InputError, "2^30"):
            node.average({"huge": np.broadcast_to(np.float32(0), (2**15, 2**15 + 1))})
        loop = {}
        loop["self"] = loop
        with raises(InputError, "holds itself"):
            node.average(loop)
        with raises(InputError, "['z']", "only numbers"):
            node.average({"z": np.array(["a"])})

    team(work, 1)


@given(st.lists(st.tuples(st.floats(0, 1e300), st.floats(0, 1e308)), min_size=1, max_size=6))
def test_a_chain_of_sums_agrees_with_fractions(pairs):
    total = []
    for weight, value in pairs:
        total = [sums.add_up(np.array([value]), weight, total, wide=True)]
    if weights := sum(Fraction(weight) for weight, _ in pairs):
        exact = sum(Fraction(weight) * Fraction(value) for weight, value in pairs) / weights
        with np.errstate(under="ignore"):
            found = sums.mean(total[0]).item()
        # A share below the smallest float is lost, whatever value it weighs.
        lost = 1e-322 * max(1, *(value for _, value in pairs))
        assert math.isclose(found, exact, rel_tol=1e-14, abs_tol=lost)
