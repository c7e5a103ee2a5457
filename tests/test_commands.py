"""What the commands print and how they exit."""

import socket

import pytest

import qconsensus


@pytest.mark.parametrize("command", ["consensus", "consensus-node", "consensus-coordinator"])
def test_help_and_version(fleet, command):
    shown, version = fleet.start(command, "--help"), fleet.start(command, "--version")
    assert f"Examples:\n    {command} " in shown.ends().out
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
    done = fleet.consensus("simulate", topology=write("a b\n\x1b[2Jc d\n")).ends(2)
    assert "\x1b" not in done.err and r"\x1b[2Jc" in done.err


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
