"""What the commands print and how they exit."""

import socket

import pytest
from support import surface

import qconsensus
from qconsensus.wire.keys import write_secret


@pytest.mark.parametrize("command", ["consensus", "consensus-node", "consensus-coordinator"])
def test_help_and_version(fleet, command):
    shown, version = fleet.start(command, "--help"), fleet.start(command, "--version")
    usage, examples, *_ = shown.ends().out.split("\n\n")
    assert usage.startswith("Usage") and examples.startswith(f"  Examples:\n    {command} ")
    assert ("Commands:" if command == "consensus" else "Faults:\n") in shown.out
    assert version.ends().out == f"qconsensus {qconsensus.__version__}\n"


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("consensus run --values 1,nan", "entry 2"),
        ("consensus run --topology rign", "or one of ring"),
        ("consensus run --topology geometric:0.01", "8 parts"),
        ("consensus run --schedule drop:2", "from 0 to 1"),
        ("consensus run --nodes 5000", "consensus simulate"),
        ("consensus simulate --topology complete --nodes 100000", "limit"),
        ("consensus simulate --protocol flow --bits 1", "from 2 to 16"),
        ("consensus simulate --protocol flow --bits 4 --schedule matching", "fixed graph"),
        ("consensus-node --coordinator nowhere", "HOST:PORT"),
        ("consensus-node --coordinator 127.0.0.1:1 --value inf", "not a finite number"),
        ("consensus-node --mesh", "--value"),
        ("consensus-node --join 127.0.0.1:1 --value 1", "--join needs --mesh"),
        ("consensus-coordinator --repeat 0", "forever"),
        ("consensus report .", "no run record"),
    ],
)
def test_bad_input_gets_one_message(fleet, words, message):
    done = fleet.start(*words.split()).ends(2)
    assert message in done.err and done.err.count("\n") == 1 and not done.out


def test_a_port_in_use(fleet):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        address = f"127.0.0.1:{taken.getsockname()[1]}"
        assert "already in use" in fleet.start("consensus-coordinator", bind=address).ends(2).err


def test_a_run_that_does_not_converge_still_prints_its_result(fleet):
    result = fleet.consensus("run", nodes=4, max_rounds="2e0", json=True).result(1)
    assert (result["reason"], result["rounds"], len(result["levels"])) == ("max-rounds", 2, 4)


def test_long_vectors_are_valid_json(fleet):
    result = fleet.consensus("simulate", nodes=2, dim=70_000, json=True).result()
    assert result["values"]["1"] == result["true_average"] == [0.5] * 70_000


def test_check_prints_its_object_when_it_refuses(fleet):
    found = fleet.consensus("check", topology="star", nodes=3, weights="1/2", json=True).result(2)
    assert (found["ok"], found["edges"], found["factor"], found["bound"]) == (False, 2, 0.5, None)
    assert fleet.consensus("check", topology="missing.gml", json=True).result(2)["ok"] is False


def test_a_name_cannot_steer_the_terminal(fleet, write):
    done = fleet.consensus("simulate", topology=write("a b\n\x1b]2Jc d\n")).ends(2)
    assert "\x1b" not in done.err and r"\x1b]2Jc" in done.err


def test_a_node_imports_no_graph_or_plotting_library(fleet):
    coordinator = fleet.coordinator(nodes=1, protocol="flow")
    imports = fleet.node(coordinator, env={"PYTHONPROFILEIMPORTTIME": "1"}).ends().err
    assert "numpy" in imports
    assert not any(f" {name}\n" in imports for name in ("networkx", "scipy", "matplotlib", "rich"))


@pytest.mark.parametrize(
    ("module", "words", "extra"),
    [("matplotlib", "report .", "plot"), ("cvxpy", "simulate --weights fastest", "fastest")],
)
def test_a_missing_extra_says_what_to_install(fleet, module, words, extra):
    script = (
        f"import sys; sys.modules['{module}'] = None; import qconsensus.cli.main as m; m.main()"
    )
    assert f"qconsensus[{extra}]" in fleet.start("python", "-c", script, *words.split()).ends(2).err


def test_variables_are_taken_whole_and_named_in_errors(fleet, write):
    values = write("name,air temp,soil\n0,1,9\n1,3,9\n", "t.csv")
    env = {"CONSENSUS_COLUMN": "air temp"}
    assert fleet.consensus("simulate", values=values, json=True, env=env).result()["error"] == 0
    coordinator = fleet.coordinator()
    node = fleet.node(coordinator, env={"CONSENSUS_BIND": coordinator.address})
    assert "--bind came from the variable CONSENSUS_BIND" in node.ends(2).err
    check = fleet.consensus("check", nodes=0, env={"CONSENSUS_NAME": "node"})
    assert "came from" not in check.ends(2).err


@pytest.mark.parametrize("closing", [">&-", ">/dev/full", "| true"])
def test_a_coordinator_without_an_output_says_so_and_releases_its_nodes(fleet, closing):
    command = f"set -o pipefail; consensus-coordinator --bind 127.0.0.1:0 --nodes 1 {closing}"
    coordinator = fleet.start("bash", "-c", command)
    assert fleet.node(coordinator.says(r"on (\S+) ")[1], value=4).result()["value"] == 4
    assert "Cannot write to standard output" in coordinator.ends(1).err


def test_a_secret_from_a_pipe(fleet):
    write_secret(fleet.folder / "key")
    assert fleet.start("bash", "-c", "consensus run --nodes 2 --secret-file <(cat key)").ends()


def test_a_local_node_that_cannot_join_says_why(fleet, write):
    body = "import os\nassert os.getsid(0) == os.getpid(), 'only here'\ndef step(links, x): ..."
    done = fleet.consensus("run", nodes=2, protocol=f"{write(body, 'p.py')}:step").ends(1)
    assert "could not join" in done.out and "only here" in done.out


@pytest.mark.slow
def test_every_subcommand_has_help(fleet):
    names = [name.split()[1] for name in surface.flags() if " " in name]
    shown = [fleet.consensus(name, "--help") for name in names]
    assert len(names) > 6 and all(one.ends().out.startswith("Usage") for one in shown)
