"""Values and states from JAX and from libraries of tables, which `make test-torch` installs."""

import datetime
import re

import numpy as np
import pandas as pd
import pytest
from support.processes import ROOT
from support.team import both_ways, raises, team
from test_state import handed

from qconsensus.errors import InputError
from qconsensus.node.state import Parcel, check_loadable

pytestmark = pytest.mark.torch


@pytest.fixture
def jax():
    return pytest.importorskip("jax")


def trees(jax, k):
    """One of each kind, with numbers that depend on k."""
    import optax
    from flax import core, nnx
    from flax.training.train_state import TrainState

    jnp = jax.numpy
    params = {"w": jnp.full((2, 3), k, jnp.float32), "half": jnp.full(3, k, jnp.bfloat16)}
    linear = nnx.Linear(2, 2, rngs=nnx.Rngs(0))
    linear.kernel[...] = jnp.full((2, 2), float(k))
    train = TrainState.create(apply_fn=len, params=params, tx=optax.adam(0.1))
    return {
        "frozen": core.freeze({"layer": dict(params)}),
        "train": train.replace(step=jnp.int32(3), tx=None),
        "nnx": nnx.state(linear),
        "weak": [jnp.asarray(float(k)), jnp.full(2, float(k))],
        "complex": jnp.full(2, k * 1j),
        "key": jax.random.key(7),
    }


def assert_same(jax, got, wanted):
    assert jax.tree.structure(got) == jax.tree.structure(wanted)
    for a, b in zip(jax.tree.leaves(got), jax.tree.leaves(wanted)):
        assert type(a) is type(b) and jax.typeof(a) == jax.typeof(b) and (a == b).all()


@both_ways
def test_pytrees_keep_their_structure_and_types(jax, way):
    values, mean = [trees(jax, k) for k in (1, 3)], trees(jax, 2)

    def work(node, i):
        assert_same(jax, node.average(values[i]), mean)
        assert node.average({"n": jax.numpy.int32(i)})["n"] == 0.5
        with raises(InputError, "['key']", "random key"):
            node.average({"key": jax.random.key(i), "x": 1.0})
        with raises(InputError, "outside"):
            jax.jit(node.average)(1.0)

    team(work, 2, **way)


def test_the_other_calls_take_pytrees(jax):
    values, jnp = [trees(jax, k) for k in (1, 3)], jax.numpy

    def work(node, i):
        assert_same(jax, node.mix(values[i]), trees(jax, 2))
        assert_same(jax, node.start_average(values[i], bits=8).result(), trees(jax, 2))
        assert_same(jax, node.exchange(values[i])[str(1 - i)], values[1 - i])
        assert_same(jax, node.reduce(jnp.arange(3) * i, "max"), jnp.arange(3))

    team(work, 2)


def test_a_state_of_pytrees_comes_back_bit_for_bit(jax):
    given, own = trees(jax, 5) | {"key": jax.random.key(1, impl="rbg")}, trees(jax, 0)
    check_loadable(Parcel(own))
    before, variable = own["train"], own["nnx"]["kernel"]
    given["best"], own["best"] = trees(jax, 4)["frozen"], None
    assert_same(jax, handed(given, own), given)
    assert own["train"] is not before and (variable[...] == 5).all()


def test_a_mutable_pytree_stays_the_programs_own_object(jax):
    from flax import nnx

    @jax.tree_util.register_pytree_node_class
    class Box:
        def __init__(self, held):
            self.held = jax.numpy.asarray(held)

        def tree_flatten(self):
            return [self.held], None

        @classmethod
        def tree_unflatten(cls, _, children):
            return cls(*children)

    def state(seed):
        rngs = nnx.Rngs(seed)
        return {"model": nnx.Linear(2, 2, rngs=rngs), "rngs": rngs, "box": Box(seed)}

    given, own = state(1), state(2)
    check_loadable(Parcel(own))
    model, rngs, box = own.values()
    handed(given, own)
    assert (model.kernel[...] == given["model"].kernel[...]).all() and box.held == 1
    assert rngs() == given["rngs"]()


def test_example_flax_ends_on_the_same_bits_through_a_kill(jax, fleet):
    script = ROOT / "examples/flax_model.py"
    job = fleet.start("consensus", "launch", "--nodes", 2, "--restarts", 1, script, "--kill", 1)
    job.ends()
    first, second = re.findall(r"whole curve: (\S+)", job.out)
    assert "back at step 2" in job.out and first == second and float(first) < 0.001


@both_ways
def test_tables_are_aligned_by_their_columns_names(way):
    polars, arrow, xarray = map(pytest.importorskip, ("polars", "pyarrow", "xarray"))
    makers = [polars.DataFrame, arrow.table, pd.DataFrame]

    def work(node, i):
        columns = {"age": [60, 70], "creatinine": [1.0, 2.0]}
        mine = dict(reversed(columns.items())) if i else columns
        for k in range(3):
            mean = node.average(makers[(k + i * (k > 0)) % 3](mine))
            assert mean.T.tolist() == list(mine.values())
        with raises(InputError, "column labels 'age', 'creatinine'"):
            node.average(
                polars.DataFrame(
                    {"age": [1], "weight": [2]} if i else {"age": [1], "creatinine": [2]}
                )
            )
        assert node.average(polars.DataFrame(mine).to_struct()).T.tolist() == list(mine.values())
        with raises(InputError, "times", "'day'"):
            node.average(polars.DataFrame({"day": [datetime.date(2026, 1, 1)], "x": [1.0]}))
        grid = xarray.DataArray(np.arange(4).reshape(2, 2), {"x": ["a", "b"]}, ["x", "y"])
        assert (node.average(turned := grid[:: 1 - 2 * i]) == turned.values).all()
        with raises(InputError, "axes ('x', 'y')"):
            node.average(grid.drop_vars("x").T if i else grid.drop_vars("x"))

    team(work, 2, **way)


def test_reduce_refuses_to_round_a_polars_integer():
    table = pytest.importorskip("polars").DataFrame({"id": [2**53 + 1], "loss": [0.5]})
    with raises(InputError, "rounded"):
        team(lambda node, _: node.reduce(table, "max"), 1)
