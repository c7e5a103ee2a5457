"""Values as other libraries make them: labelled, mixed with text, complex, or whole."""

import dataclasses
import enum
import itertools

import numpy as np
import pandas as pd
import pytest
from support.team import PACED, both_ways, raises, team

from qconsensus.errors import InputError
from qconsensus.mesh import Mesh
from qconsensus.values import leaves

INDEXES = {
    "text": ["tea", "gold", "salt"],
    "counting": [0, 1, 2],
    "years": [2024, 1999, 2001],
    "mixed": ["a", 1, (2, "b")],
    "times": pd.to_datetime(["2024-03-01", "2020-01-01", "2022-01-01"], utc=True),
    "levels": pd.MultiIndex.from_tuples([("b", 1), ("a", 2), ("a", 1)]),
    "categories": pd.CategoricalIndex(["z", "x", "y"]),
}


@both_ways
def test_pandas_is_aligned_by_its_labels(way):
    def work(node, i):
        order = [[0, 1, 2], [2, 0, 1]][i]
        for index in INDEXES.values():
            series = pd.Series([1, 100, 1000], index).iloc[order]
            mean = node.average(series * (1 + 2 * i))
            assert type(mean) is np.ndarray and mean.tolist() == (2 * series).tolist()
        frame = pd.DataFrame(np.arange(9.0).reshape(3, 3), [5, 3, 4], ["filled", "mask", "x"])
        frame = frame.iloc[order, order[::-1]]
        assert (node.average({"f": frame})["f"] == frame.to_numpy()).all()
        assert (np.array(node.average([frame, frame])) == frame.to_numpy()).all()
        assert node.average(pd.Series([1, 2], dtype="Int64") if i else np.array([3, 4]))[1] == 3
        for theirs in (pd.Series([1.0, 2], ["a", "c"]), pd.Series([1.0, 2], [0, 2])):
            with raises(InputError, "row labels 'a', 'b'"):
                node.average(theirs if i else pd.Series([1.0, 2], ["a", "b"]))

    team(work, 2, **way)


def test_a_mesh_says_that_it_ignores_labels():
    with pytest.warns(UserWarning, match="by position"):
        Mesh(pd.Series({"a": 1.0}))
    with Mesh(pd.DataFrame(np.ones((1, 2))).set_axis([0, 1], axis=1)) as mesh:
        assert mesh.value.tolist() == [[1, 1]]


@pytest.mark.parametrize("options", [{}, {"Q": 1000}, {"bits": 3}, PACED], ids=str)
def test_equal_integers_stay_what_they_are(options):
    whole = np.concatenate([np.arange(-600, 600), [2**19 - 1, 10**6 + 7]])

    def work(node, i):
        for step in range(3):
            value = {"ids": whole + step, "n": 7 + step, "x": np.full(500, 0.1 * i * step)}
            means = [node.average(value, weight=(0.1, 0.7, 0, 1 / 3, 5)[i])]
            means += [] if options is PACED else [node.mix(value)]
            assert all((mean["ids"] == whole + step).all() for mean in means)
            assert all(mean["n"] == 7 + step for mean in means)

    team(work, 5, topology="star", **options)


def test_long_integers_and_unequal_ones():
    def work(node, i):
        long = np.array([2**53 - 1, 2**52 + 1, 2**62])
        assert (node.average(long, weight=0.1 + i) == long).all() and (node.mix(long) == long).all()
        assert node.average(np.array([10**12 + (i == 0)])).item() == 10**12 + 1 / 3
        return node.average(3 if i else 3.0, weight=0.1 + i / 3)

    assert len(set(team(work, 3))) == 1


@both_ways
def test_labels_that_fit_no_64_bits(way):
    far = pd.to_datetime(np.array(["9999-12-31", "2020-01-01"], "datetime64[s]"))

    def work(node, i):
        for labels in (far, [2**70, 1]):
            series = pd.Series([1.0 + i, 10.0], labels)[:: 1 - 2 * i]
            assert node.average(series).tolist() == [1.5, 10][:: 1 - 2 * i]

    team(work, 2, **way)


def test_integers_among_floats():
    ids = np.arange(512)

    def work(node, i):
        table = pd.DataFrame({"id": ids, "loss": ids / 7 + i})
        for value in (table, [[int(one), i / 3] for one in ids]):
            assert (node.average(value, weight=(0.1, 0.7, 0.3)[i])[:, 0] == ids).all()
            assert (node.mix(value)[:, 0] == ids).all()

    team(work, 3)


@both_ways
@pytest.mark.parametrize("value", ["008.45", {"code": "008.45"}, pd.Series(["1", "2"])], ids=type)
def test_text_that_spells_a_number_warns_once(way, value):
    leaves._warn_of_text_once.cache_clear()
    with pytest.warns(UserWarning, match="spells a number") as caught:
        team(lambda node, _: [node.average(value) for _ in range(3)], 1, **way)
    assert len(caught) == 1


@pytest.mark.filterwarnings("ignore:A text in this value")
@both_ways
def test_none_and_text_pass_where_all_agree(way):
    def work(node, i):
        value = {"loss": i, "phase": "train", "best": None, "tags": ["a", b"b"], "year": "2024"}
        assert node.average(value) == value | {"loss": 0.5, "year": 2024.0}
        assert node.average({"on": True, "off": not i, "k": None})["on"] is True
        for other in ("test", None, 1.0):
            with raises(InputError, "['phase']", "'train'"):
                node.average(value | {"phase": other if i else "train"})
        with raises(InputError, "['text']"):
            node.average({"text": "x" * 1000 + "ab"[i], "n": 1})
        with raises(InputError, "None", "no number"):
            node.average(None)

    team(work, 2, **way)


@dataclasses.dataclass(frozen=True, slots=True)
class Fit:
    weights: np.ndarray
    name: str
    count: int = dataclasses.field(init=False, default=2)


class Part(enum.StrEnum):
    HEAD = "head"


@both_ways
def test_dataclasses_iterators_complex_numbers_and_equal_keys(way):
    def work(node, i):
        fit = node.average(given := Fit(np.full(2, i), "a"))
        assert (fit.weights.tolist(), fit.name, fit.count) == ([0.5, 0.5], "a", 2)
        assert given.weights[0] == i
        first, second = node.average(np.full(k, i) for k in (1, 2))
        assert (first.tolist(), second.tolist()) == ([0.5], [0.5, 0.5])
        assert node.average({"a": i, "b": 2}.values()).tolist() == [0.5, 2]
        mean = node.average(np.array([[1 + 2j, i * 1j]], np.complex64))
        assert (mean.dtype, mean.tolist()) == (np.complex64, [[1 + 2j, 0.5j]])
        assert node.average({"z": i + 1j}) == {"z": 0.5 + 1j}
        keys = [(0, 10, "head", (1, "a")), (np.int64(0), 10.0, Part.HEAD, (True, np.str_("a")))][i]
        mean = node.average({key: k + i for k, key in enumerate(keys)})
        assert [*mean.values()] == [0.5, 1.5, 2.5, 3.5] and [*map(type, mean)] == [*map(type, keys)]
        with raises(InputError, "100,000 items"):
            node.average(itertools.count())
        with raises(InputError, "complex"):
            node.average({"z": np.zeros(3, complex) if i else np.zeros((3, 2))})

    team(work, 2, **way)


def test_a_small_result_holds_no_large_one():
    def work(node, i):
        value = {"model": np.ones(10**6), "loss": np.ones(1)}
        for call in (node.average, node.mix):
            small = call(value)["loss"]
            assert (small if small.base is None else small.base).nbytes == 8

    team(work, 2)
