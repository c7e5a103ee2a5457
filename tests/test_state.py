"""A state comes back bit for bit and with its types, whatever the recipient's own looked like."""

import collections
import dataclasses
import pickle
import time
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays
from support.team import raises, team

from qconsensus.errors import InputError
from qconsensus.node.state import Parcel, Unwrapped, check_loadable, count_parts

Pair = collections.namedtuple("Pair", "a b")


def handed(state, own):
    parts = [np.frombuffer(bytes(part), np.uint8).copy() for part in Parcel(state, 3).parts()]
    assert count_parts(parts[0]) == len(parts)
    Unwrapped(parts).load_into(own)
    return own


def spelled(thing):
    if isinstance(thing, np.ndarray | np.generic):
        return type(thing), thing.dtype, thing.shape, thing.tobytes()
    if isinstance(thing, dict):
        return type(thing), [(spelled(key), spelled(item)) for key, item in thing.items()]
    if isinstance(thing, list | tuple | collections.deque):
        return type(thing), getattr(thing, "maxlen", None), [*map(spelled, thing)]
    return type(thing), pickle.dumps(thing) if isinstance(thing, float) else thing


kinds = arrays.scalar_dtypes() | arrays.unicode_string_dtypes() | st.just(np.dtype("i2,f4"))
simple = st.none() | st.booleans() | st.integers() | st.text(st.characters()) | st.binary()
leaves = (
    simple
    | st.floats()
    | arrays.arrays(kinds, arrays.array_shapes(min_dims=0, min_side=0, max_side=3))
    | arrays.arrays("f4", (2, 3)).map(np.transpose)
    | arrays.scalar_dtypes().flatmap(arrays.from_dtype)
    | st.sampled_from([1 - 2j, Fraction(1, 3), Decimal("1.10"), range(2, 9, 3), {1, "a"}, 2**200])
)
things = st.recursive(
    leaves,
    lambda inner: (
        st.lists(inner, max_size=3).flatmap(
            lambda x: st.sampled_from([x, tuple(x), collections.deque(x, 5)])
        )
        | st.builds(Pair, inner, inner)
        | st.dictionaries(simple, inner, max_size=3).flatmap(
            lambda x: st.sampled_from(
                [x, collections.OrderedDict(x), collections.defaultdict(list, x)]
            )
        )
    ),
    max_leaves=6,
)
states = st.dictionaries(st.sampled_from("abc"), things)


@given(states, states)
def test_any_state_replaces_any_other(state, own):
    before = spelled(state)
    assert spelled(handed(state, pickle.loads(pickle.dumps(own)))) == before


def test_what_fits_is_overwritten_in_place():
    fits, inner, short, frozen = np.zeros(3), [np.zeros(2)], np.zeros(1), np.broadcast_to(0.0, 3)
    kept = inner[0]
    state = {
        "fits": np.ones(3),
        "inner": [np.ones(2), 5],
        "short": np.ones(3),
        "frozen": np.ones(3),
    }
    own = handed(state, {"fits": fits, "inner": inner, "short": short, "frozen": frozen, "old": 1})
    assert spelled(own) == spelled(state)
    assert own["fits"] is fits and own["inner"] is inner and inner[0] is kept and short == 0


def test_shared_memory_follows_the_donors():
    one, flat = np.zeros(2), np.zeros(4)
    apart = {"x": np.ones(2), "y": np.full(2, 2.0)}
    for own in ({"x": one, "y": one}, {"x": one, "y": one[:]}, {"x": flat[:2], "y": flat[2:]}):
        assert spelled(handed(apart, own)) == spelled(apart)
    assert flat.tolist() == [1, 1, 2, 2]
    own = handed({"x": one, "y": one}, {})
    assert own["x"] is own["y"]
    handed({"x": one, "y": one}, {"x": None, "y": flat[:2]})
    assert flat[:2].tolist() == one.tolist() == [2, 2]


def test_what_cannot_travel_is_named():
    loop = []
    loop.append(loop)
    for state, said in (({"a": {"f": print}}, "['a']['f'] is a builtin"), ({"a": loop}, "itself")):
        with raises(InputError, said):
            Parcel(state)
    with raises(InputError, "['a'] is an array of objects"):
        Parcel({"a": np.array([None])})
    with raises(InputError, "is a Odd, and this node has none to fill"):
        handed({"a": type("Odd", (dict,), {})()}, {})


@pytest.mark.torch
def test_tensors_models_and_optimizers():
    torch = pytest.importorskip("torch")

    def made(seed, steps):
        torch.manual_seed(seed)
        model = torch.nn.Sequential(torch.nn.LazyLinear(2), torch.nn.BatchNorm1d(2))
        optimizer = torch.optim.Adam(model.parameters())
        plan = torch.optim.lr_scheduler.MultiStepLR(optimizer, [1, 4])
        state = {"model": model, "optimizer": optimizer, "plan": plan}
        return advanced(state, steps)

    def advanced(state, steps):
        for _ in range(steps):
            state["optimizer"].zero_grad()
            (state["model"](torch.arange(12.0).reshape(4, 3)) ** 3).sum().backward()
            state["optimizer"].step(), state["plan"].step()
        return state

    state, own, kept = made(0, 3), made(1, 0), torch.zeros(2, requires_grad=True)
    tensors = {
        "brain": torch.randn(3).bfloat16(),
        "last": torch.randn(2, 3, 4, 5).to(memory_format=torch.channels_last),
        "parameter": torch.nn.Parameter(torch.randn(2, 2)),
        "odd": torch.tensor([1j, 2]).conj(),
        "flag": torch.tensor(True),
        "none": torch.zeros(0, 3),
        "wide": torch.ones(1).expand(3),
        "kept": torch.ones(2),
    }
    handed(
        state | tensors | {"size": torch.Size([2]), "sparse": torch.eye(2).to_sparse()},
        own := own | {"kept": kept},
    )
    for key, tensor in tensors.items():
        assert (type(own[key]), own[key].dtype) == (type(tensor), tensor.dtype)
        assert torch.equal(own[key], tensor)
    assert own["kept"] is kept and own["last"].stride() == tensors["last"].stride()
    assert type(own["size"]) is torch.Size and own["sparse"].to_dense().equal(torch.eye(2))
    a, b = (advanced(one, 3)["model"].state_dict() for one in (state, own))
    assert all(torch.equal(a[key], b[key]) for key in a)


def test_a_dataclass_is_filled_in_place():
    @dataclasses.dataclass(frozen=True)
    class Fit:
        x: np.ndarray
        note: str | None

    own = {"fit": (fit := Fit(x := np.zeros(2), None))}
    parts = [np.array(part, np.uint8) for part in Parcel({"fit": Fit(np.ones(2), "a")}).parts()]
    Unwrapped(parts).load_into(own)
    assert own["fit"] is fit and fit.x is x and (x.tolist(), fit.note) == ([1, 1], "a")


Nothing = collections.namedtuple("Nothing", "")


@dataclasses.dataclass(frozen=True)
class Place:
    row: int


class Tally(dict):
    pass


class Holder:
    def __init__(self, **held):
        self.held = held

    def state_dict(self):
        return self.held

    def load_state_dict(self, held):
        self.held = held


def test_the_programs_own_classes_load_wherever_they_stand():
    def state(k):
        inner = Holder(k=k)
        held = {"inner": inner, "tally": Tally(a=k), "place": Place(k)}
        lazy = collections.defaultdict(lambda: -1, a=k)
        return {"empty": Nothing(), Place(k): {Place(k)}, "outer": Holder(**held), "l": [lazy] * k}

    check_loadable(Parcel(own := state(1)))
    inner = own["outer"].held["inner"]
    assert inner.held == {"k": 1}
    handed(state(2), own)
    assert type(own["empty"]) is Nothing and own[Place(2)] == {Place(2)} and Place(1) not in own
    assert own["outer"].held == {"inner": inner, "tally": {"a": 2}, "place": Place(2)}
    assert inner.held == {"k": 2} and type(own["outer"].held["tally"]) is Tally
    assert (own["l"][1]["a"], own["l"][1]["b"]) == (2, -1)


@pytest.mark.parametrize("thing", [time.gmtime(0), {Holder()}, {Holder(): 1}], ids=type)
def test_steps_refuses_at_its_start_what_no_newcomer_could_load(thing):
    with raises(InputError, "No newcomer could", "state['x']"):
        team(lambda node, _: node.steps(1, {"x": thing}), 1)
