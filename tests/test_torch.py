"""Tensors, torchrun and the torch examples. `make test-torch` installs torch and runs these."""

import re

import pytest
from support.processes import ROOT
from support.team import PACED, both_ways, raises, team
from test_launching import TRAIN, assert_trained

from qconsensus.errors import InputError

pytestmark = pytest.mark.torch


@pytest.fixture(autouse=True)
def torch():
    return pytest.importorskip("torch")


@both_ways
def test_a_state_dict_goes_in_and_comes_back(torch, way):
    def work(node, i):
        model = torch.nn.Sequential(torch.nn.Linear(3, 2), torch.nn.BatchNorm1d(2))
        torch.nn.init.constant_(model[0].weight, i)
        model.load_state_dict(mean := node.average(model.state_dict()))
        assert (model[0].weight == 0.5).all() and mean["0.bias"].dtype == torch.float32
        assert mean["1.num_batches_tracked"].dtype == torch.float64

    team(work, 2, **way)


@both_ways
def test_gradients_and_every_float_type(torch, way):
    def work(node, i):
        for dtype in (torch.bfloat16, torch.float16, torch.float32, torch.float64):
            tensor = torch.full((2, 3), (256, 1, 1, -256)[i], dtype=dtype, requires_grad=True).T
            mean = node.average(tensor)
            assert (mean.dtype, mean.tolist(), mean.grad_fn) == (dtype, [[0.5] * 2] * 3, None)
        with raises(InputError, "dense"):
            node.average(torch.eye(2).to_sparse())

    team(work, 4, **way)


def test_a_plain_tensor_under_a_paced_coordinator_is_an_array_as_ever(torch):
    (mean,) = team(lambda node, _: node.average(torch.ones(2)), 1, **PACED)
    assert mean.dtype == float


def test_torch_is_imported_only_by_the_user(fleet):
    work = "lambda n: (n.average({'a': 1}), 'torch' in sys.modules)"
    script = (
        f"import sys, qconsensus; print(qconsensus.lab.spawn({work}, 1), 'torch' in sys.modules)"
    )
    assert fleet.start("python", "-c", script).ends().out == "[({'a': 1.0}, False)] False\n"


def test_the_same_script_under_torchrun(fleet):
    run = fleet.start(
        "torchrun", "--standalone", "--local-addr=127.0.0.1", "--nproc-per-node=3", TRAIN
    )
    assert_trained(run.ends().out, 3)


@pytest.mark.timeout(900)
def test_example_digits(fleet):
    compared = fleet.start("python", ROOT / "examples/digits_compared.py", "plot.png")
    compared.wait(840)
    printed = compared.ends().out
    rows = {
        way: cells
        for way, *cells in (r[2:-2].split(" | ") for r in re.findall(r"\|.*\d.*", printed))
    }
    central = float(rows.pop("in one place")[0].split()[0])
    assert central > 95 and all(float(cells[0]) > central - 1 for cells in rows.values())
    assert float(rows["mix, hypercube"][2]) > 7 * float(rows["mix --bits 4, hypercube"][2])
    assert len(rows) == 5 and "ends with an error at step 100" in printed
    assert (fleet.folder / "plot.png").stat().st_size
