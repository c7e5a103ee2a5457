"""Real processes and sockets, when nothing fails."""

import contextlib
import json
import os
import pty
import random
import shutil
import signal
import socket
import subprocess

import msgpack
import pandas
import pytest
from support.processes import MPIRUN, environment, is_running, wait_until
from support.reference import outcome
from support.relay import Relay, zmtp_messages

from qconsensus.lab import run, simulate
from qconsensus.wire.rows import PIECE_COLUMNS

SETTINGS = [
    {"weights": "lazy-metropolis"},
    {"quantizer": "none", "topology": "complete", "nodes": 11},
    {"quantizer": "stochastic", "Q": 100},
    {"quantizer": "nearest", "Q": 100},
    {"protocol": "balancing"},
    {"protocol": "balancing", "quantizer": "none", "epsilon": 1e-4},
    {"protocol": "flow"},
    {"protocol": "flow", "schedule": "static", "topology": "tree"},
    {"protocol": "flow", "schedule": "static", "topology": "line", "bits": 3},
    {"protocol": "push-sum", "loss": 0.3, "delay": 3, "directed": True},
    {"protocol": "gossip", "Q": 100},
]


@pytest.mark.parametrize("dim", [None, *(pytest.param(d, marks=pytest.mark.slow) for d in (3, 70))])
@pytest.mark.parametrize("settings", SETTINGS, ids=lambda s: " ".join(map(str, s.values())))
def test_cluster_equals_simulator(settings, dim):
    chance = random.Random(str((settings, dim)))
    options = {
        "topology": chance.choice(("ring", "star", "random:0.6", "mobile:0.5")),
        "schedule": chance.choice(("drop:0.3", "matching", "split:2")),
        "nodes": chance.randint(3, 7),
        "seed": chance.randrange(1000),
        "values": "random",
        "dim": dim,
        "max_rounds": 120,
        **settings,
    }
    assert outcome(run(window=chance.choice((1, 5, None)), **options)) == outcome(
        simulate(**options)
    )


@pytest.mark.parametrize("protocol", ["synchronous", "flow"])
def test_vectors_longer_than_a_frame(protocol):
    options = {"nodes": 3, "topology": "line", "dim": 300_000, "values": "random", "max_rounds": 3}
    options["protocol"] = protocol
    assert (run(**options).array == simulate(**options).array).all()


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "lazy-metropolis"},
        {"Q": 10**12, "topology": "star", "schedule": "drop:0.3"},
        *(
            pytest.param(options, marks=pytest.mark.slow)
            for options in ({"quantizer": "none"}, {"quantizer": "nearest"}, {"protocol": "flow"})
        ),
    ],
    ids=str,
)
def test_a_row_in_more_pieces_than_go_at_once_and_a_last_of_one_number(options):
    options = {"nodes": 4, "dim": 4 * PIECE_COLUMNS + 1, "values": "random", **options}
    real, simulated = run(max_rounds=3, **options), simulate(max_rounds=3, **options)
    assert (real.array == simulated.array).all() and not real.dropped["messages"]


def test_bytes_sent_and_the_history_do_not_depend_on_the_window(tmp_path):
    results = [run(topology="line", nodes=7, window=w, out=tmp_path / str(w)) for w in (1, 100)]
    assert results[0].bytes_sent == results[1].bytes_sent > 0 and results[0].rounds > 100
    assert len({(result.record / "history.csv").read_text() for result in results}) == 1


def test_a_node_hears_only_from_that_rounds_neighbours(fleet, write):
    rounds = [[[0, 1], [2, 3]], [[1, 2]], [[0, 3], [1, 3]]]
    schedule = write(json.dumps({"nodes": 4, "rounds": rounds}), "schedule.json")
    coordinator = fleet.coordinator(topology=schedule, protocol="balancing", Q=100, window=1)
    with contextlib.ExitStack() as stack:
        nodes = []
        relays = [stack.enter_context(Relay(lambda i=i: nodes[i].port())) for i in range(4)]
        for name, relay in enumerate(relays):
            nodes.append(fleet.node(coordinator, name, bind="127.0.0.1", advertise=relay.address))
        result = coordinator.result()
    wire = {
        (receiver, *msgpack.unpackb(message)[2:5]): len(message)
        for receiver, relay in enumerate(relays)
        for stream in relay.streams
        for message in zmtp_messages(stream)
    }
    links = {
        (receiver, k, sender)
        for k in range(result["rounds"])
        for link in rounds[k % 3]
        for receiver, sender in (link, link[::-1])
    }
    levels, offers, answers = ({(r, k, s) for r, k, e, s in wire if e == at} for at in range(3))
    # Offers go one way along a link, and a node gets at most one answer.
    assert levels == links > offers and not offers & {offer[::-1] for offer in offers}
    assert {answer[::-1] for answer in answers} <= offers
    assert len({answer[:2] for answer in answers}) == len(answers) > 0
    assert sum(wire.values()) == result["bytes_sent"]


def free_address(host="127.0.0.1"):
    with socket.create_server((host, 0)) as server:
        return f"{host}:{server.getsockname()[1]}"


def test_nodes_may_start_first_and_bring_their_values(fleet):
    address = free_address()
    nodes = [fleet.node(address, i, value=v) for i, v in enumerate(("0.29,1", "0.57,2", "1.13,6"))]
    for node in nodes:
        node.port()
    result = fleet.coordinator(address, nodes=3, topology="line", Q=100).result()
    expected = simulate(topology="line", values=[[0.29, 1], [0.57, 2], [1.13, 6]], Q=100)
    assert outcome(result) == outcome(expected)
    assert nodes[1].result() == {
        "average_number": 1,
        "name": "1",
        "value": expected.values["1"],
        "rounds": expected.rounds,
        "converged": True,
    }


def test_a_named_node_gets_its_name_from_one_that_had_no_wish(fleet):
    coordinator = fleet.coordinator(nodes=3)
    unnamed = fleet.node(coordinator)
    coordinator.says("1/3 nodes joined")
    named = [fleet.node(coordinator, name) for name in (0, 1)]
    assert [node.result()["name"] for node in (*named, unnamed)] == ["0", "1", "2"]


@pytest.mark.parametrize("host", ["localhost", "[::1]"])
def test_host_names_and_ipv6_with_every_option_from_the_environment(fleet, host):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    coordinator = fleet.coordinator(f"{host}:0", env={"CONSENSUS_NODES": "2", "CONSENSUS_Q": "10"})
    address = f"{host}:{coordinator.address.rpartition(':')[2]}"
    for value, more in (("1", {}), ("2", {"CONSENSUS_ADVERTISE": host})):
        fleet.start(
            "consensus-node",
            env={"CONSENSUS_COORDINATOR": address, "CONSENSUS_VALUE": value, **more},
        )
    assert coordinator.result()["levels"] == {"0": 15, "1": 15}


def test_mpirun_starts_a_fleet(fleet):
    if not shutil.which("mpirun"):
        pytest.skip("needs Open MPI")
    coordinator = fleet.coordinator(nodes=8)
    nodes = fleet.start(
        *MPIRUN, "-n", 8, "consensus-node", coordinator=coordinator.address, json=True
    )
    assert outcome(coordinator.result()) == outcome(simulate(nodes=8))
    assert sorted(json.loads(line)["name"] for line in nodes.ends().out.splitlines()) == list(
        "01234567"
    )


def test_two_runs_at_once(fleet):
    runs = {q: fleet.consensus("run", nodes=5, Q=q, pace=0.02, json=True) for q in (1000, 3000)}
    for q, process in runs.items():
        assert outcome(process.result()) == outcome(simulate(nodes=5, Q=q))
        assert process.result()["seconds"] >= 0.02 * process.result()["rounds"]


def slow_run(fleet, **options):
    launcher = fleet.consensus("run", nodes=5, pace=0.05, Q=10**15, json=True, **options)
    launcher.says("round [1-9]")
    children = launcher.children(recursive=True)
    assert len(children) == 6
    return launcher, children


def test_ctrl_c_leaves_a_record_and_no_process(fleet):
    launcher, children = slow_run(fleet, out="record")
    children[-1].suspend()
    os.killpg(launcher.pid, signal.SIGINT)
    result = launcher.result(130)
    assert not any(map(is_running, children))
    assert result["reason"] == "interrupted"
    assert result["levels"] == simulate(nodes=5, Q=10**15, max_rounds=result["rounds"]).levels
    assert len(pandas.read_csv(fleet.folder / "record/history.csv")) == result["rounds"] + 1


@pytest.mark.parametrize("with_nursery", [False, True])
def test_a_killed_launcher_leaves_no_process(fleet, with_nursery):
    launcher, children = slow_run(fleet)
    for process in (*launcher.children() * with_nursery, launcher):
        process.kill()
    wait_until(lambda: not any(map(is_running, children)), "the nodes to end", 8)


def test_a_local_node_that_dies_is_lost_at_once(fleet):
    launcher, children = slow_run(fleet, timeout=1000)
    children[-1].kill()
    assert len(launcher.result(1)["lost"]) == 1


def test_a_low_descriptor_limit_is_raised_or_reported(fleet):
    command = "consensus run --topology complete --nodes 24 --json"
    assert fleet.start("sh", "-c", f"ulimit -Sn 40; {command}").result()["converged"]
    assert "ulimit -n" in fleet.start("sh", "-c", f"ulimit -n 64; {command}").ends(2).err


def test_a_terminal_gets_one_changing_line():
    ours, theirs = pty.openpty()
    command = ["consensus", "run", "--nodes", "4", "--pace", "0.1"]
    with subprocess.Popen(command, stdout=theirs, stderr=theirs, env=environment()):
        os.close(theirs)
        shown = b""
        with contextlib.suppress(OSError):
            while data := os.read(ours, 4096):
                shown += data
    os.close(ours)
    live, summary = shown.decode().split("\r\x1b[KConverged")
    assert "\n" not in live and "4/4 nodes joined, round" in live and "rounds/s" in live
    assert "true average  0.5" in summary


def test_values_that_no_node_uses_do_not_limit_q(fleet):
    coordinator = fleet.coordinator(nodes=2, protocol="flow", Q=10**13)
    assert [
        n.result()["value"] for n in [fleet.node(coordinator, value=v) for v in (0, 0.002)]
    ] == [0.001] * 2
