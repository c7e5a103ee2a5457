"""Tensors, torchrun and the torch examples. `make test-torch` installs torch and runs these."""

import re
import socket

import pytest
from support.processes import ROOT, wait_until
from support.team import PACED, both_ways, raises, team
from test_launching import TRAIN, assert_trained

from qconsensus.errors import InputError
from qconsensus.mesh import Mesh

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
    compared = fleet.start("python", ROOT / "examples/digits_compared.py", "plot.png", 4)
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


@both_ways
def test_parameters_in_every_container(torch, way):
    def work(node, i):
        nn, full = torch.nn, lambda: torch.nn.Parameter(torch.full((2,), float(i)))
        model = nn.ParameterDict({"b": full(), "a": full()})
        given = model.parameters(), model, nn.ParameterList([full()]), model.state_dict().values()
        listed, named, one, values = node.average({"all": given})["all"]
        assert list(named) == list(model) and len(listed) == len(values) == 2
        assert all(mean.tolist() == [0.5, 0.5] for mean in (*listed, *named.values(), *one))
        table = torch.polar(torch.ones(3), torch.arange(3.0)).conj()
        torch.testing.assert_close(node.average(table * 2 * i), table, rtol=0, atol=2e-6)
        with raises(InputError, "['bias']", "lazy layer"):
            node.average(nn.LazyLinear(2).state_dict())

    team(work, 2, **way)


def test_an_optimizers_state_dict_goes_in_and_comes_back(torch):
    def work(node, i):
        weight = torch.nn.Parameter(torch.zeros(3))
        optimizer = torch.optim.Adam([("weight", weight)], fused=True)
        weight.grad = torch.full((3,), 10.0 + 20 * i)
        optimizer.step()
        optimizer.load_state_dict(node.average(optimizer.state_dict()))
        assert optimizer.state[weight]["exp_avg"][0].item() == pytest.approx(2)
        optimizer.step()

    team(work, 2)


@pytest.mark.parametrize("options", [{}, {"bits": 4}], ids=str)
def test_counters_and_ids_survive_mixing(torch, options):
    def work(node, i):
        layer = torch.nn.BatchNorm1d(200).double()
        layer.register_buffer("ids", torch.arange(512))
        for _ in range(100):
            layer(torch.randn(4, 200).double())
            layer.load_state_dict(node.mix(layer.state_dict()))
        assert layer.num_batches_tracked == 100 and layer.ids.tolist() == list(range(512))

    team(work, 3, **options)


def test_a_tensor_keeps_its_memory_format(torch):
    def work(node, i):
        for dtype in (torch.float32, torch.bfloat16, torch.int32):
            given = torch.arange(144).view(4, 4, 3, 3).to(dtype, memory_format=torch.channels_last)
            for mean in (node.average(given), node.mix(given)):
                assert mean.stride() == given.stride() and torch.equal(mean.to(dtype), given)
        assert node.average(torch.ones(1).expand(3)).is_contiguous()

    team(work, 2)


def test_a_mesh_takes_any_tensor(torch):
    with Mesh(torch.ones(2, requires_grad=True)) as mesh:
        mesh.set(torch.tensor([1.5, 2], dtype=torch.bfloat16))
        assert mesh.value.tolist() == [1.5, 2]
        mesh.set([torch.tensor(3.0, requires_grad=True), 4])
        assert mesh.value.tolist() == [3, 4]
    with Mesh({"loss": torch.tensor(2.0, requires_grad=True).bfloat16()}) as mesh:
        assert mesh.value == {"loss": 2}


def test_a_dtensor_is_named(fleet):
    script = """
import torch, torch.distributed as dist, qconsensus
from torch.distributed.tensor import Shard, distribute_tensor, init_device_mesh
dist.init_process_group("gloo", store=dist.HashStore(), rank=0, world_size=1)
sharded = distribute_tensor(torch.ones(4), init_device_mesh("cpu", (1,)), [Shard(0)])
with qconsensus.lab.Coordinator(nodes=1) as hub, qconsensus.node.Node(hub.address) as node:
    print(node.average(sharded.to_local()).tolist())
    try: node.average({"w": sharded})
    except qconsensus.errors.InputError as error: print(error)
"""
    out = fleet.start("python", "-c", script, env={"GLOO_SOCKET_IFNAME": "lo"}).ends().out
    assert out.startswith("[1.0, 1.0, 1.0, 1.0]\nThe value at ['w'] is a DTensor")


def test_torchrun_with_two_agents_and_a_restart(fleet, write):
    script = """
import os, time
from qconsensus.node import Node
with Node() as node:
    node.average(1.0)
    if not os.path.exists("failed"):
        time.sleep(600) if node.name == "0" else (open("failed", "w"), os._exit(1))
    print("mean", node.average(float(node.name)), os.environ["TORCHELASTIC_RESTART_COUNT"])
"""
    with socket.create_server(("127.0.0.1", 0)) as held:
        meeting = f"--rdzv-endpoint=127.0.0.1:{held.getsockname()[1]}"
    flags = "--nnodes=2", "--max-restarts=3", "--rdzv-backend=c10d", "--local-addr=127.0.0.1"
    command = "torchrun", *flags, meeting, write(script, "script.py")
    agents = [fleet.start(*command, env={"CONSENSUS_INSECURE": "1"}) for _ in "ab"]
    assert [agent.wait(200) for agent in agents] == [0, 0], agents[0].err
    assert all(agent.out.startswith("mean 0.5") for agent in agents)
