"""Tensors, torchrun and the torch examples. `make test-torch` installs torch and runs these."""

import re

import pytest
from support.processes import ROOT, wait_until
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


def test_example_digits_ends_on_the_same_bits_through_a_kill_and_a_freeze(fleet):
    options = {"nodes": 3, "on_loss": "continue", "timeout": 4, "join_timeout": 100}
    hub = fleet.coordinator(blind=True, **options)

    def start(name):
        env = {"CONSENSUS_COORDINATOR": hub.address, "CONSENSUS_NAME": name, "OMP_NUM_THREADS": "1"}
        slowly = (
            "torch.nn.Module.zero_grad = lambda *a, z=torch.nn.Module.zero_grad: (z(*a), nap())"
        )
        nap = "nap = lambda: os.path.exists('hurry') or time.sleep(0.2)"
        run = f"runpy.run_path({str(ROOT / 'examples/digits.py')!r}, run_name='__main__')"
        code = "\n".join(("import os, runpy, time, torch", nap, slowly, run))
        return fleet.start("python", "-uc", code, env=env)

    steady, frozen, killed = map(start, "012")
    wait_until(lambda: "step 0" in killed.out, "the first step")
    killed.kill()
    restarted = start("2")
    hub.says(r"(?s)Node 2 is back.*3 members")
    frozen.suspend()
    hub.says(r"(?s)Node 1 stayed silent.*2 members")
    frozen.resume()
    hub.says(r"(?s)Node 1 is back.*3 members")
    (fleet.folder / "hurry").touch()
    ends = [worker.ends().out.split("accuracy ")[1] for worker in (steady, frozen, restarted)]
    assert len({line.split()[-1] for line in ends}) == 1 and float(ends[0].split("%")[0]) > 93
    assert "not among the members" in frozen.err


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
