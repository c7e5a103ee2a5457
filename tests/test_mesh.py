"""A mesh on real sockets and in real processes."""

import contextlib
import itertools
import os
import pty
import signal
import socket
import subprocess
import urllib.request

import msgpack
import numpy as np
import pytest
import zmq
from support.processes import environment, wait_until
from support.team import raises

from qconsensus.errors import InputError, RunError
from qconsensus.mesh import Mesh, post
from qconsensus.mesh.facts import facts_of
from qconsensus.wire.codec import VERSION
from qconsensus.wire.keys import write_secret
from qconsensus.wire.mesh import decode_word
from qconsensus.wire.query import ask
from qconsensus.wire.routes import HANDSHAKE


def settle(nodes, value):
    wait_until(lambda: all(node.shows(value=value, nodes=len(nodes)) for node in nodes), value)


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as held:
        return f"127.0.0.1:{held.getsockname()[1]}"


@pytest.fixture
def meshes():
    with contextlib.ExitStack() as stack:
        yield lambda *value, **options: stack.enter_context(Mesh(*value, **options))


def test_joins_readings_deaths_and_returns(fleet):
    first = fleet.mesh_node(value=1, name="first")
    piped = fleet.mesh_node(value="-", join=first.address, feed=b"\n1e40\n2\n")
    third = fleet.mesh_node(value=6, join=piped.address, name="third")
    settle([first, piped, third], 3)
    piped.stdin.write(b"oops\n1,2\n1e40\n5\r\n"), piped.stdin.close()
    settle([first, piped, third], 4)
    assert [f"line {n}" in piped.err for n in range(1, 8)] == [0, 1, 0, 1, 1, 1, 0]

    first.kill()
    settle([piped, third], 5.5)
    third.suspend()
    settle([piped], 5)
    third.resume()
    settle([piped, third], 5.5)
    # It knows nobody, and is found where it was.
    first = fleet.mesh_node(value=10, name="first", bind=first.address)
    third.terminate()
    third.ends(130)
    third = fleet.mesh_node(value=0, join=first.address, name="third")
    settle([first, piped, third], 5)


def test_wait_returns_when_all_have_the_reading(meshes):
    nodes = [meshes([1_700_000_000.25, 2**62, 0.1234567])]
    nodes += [
        meshes([1_700_000_001.5, 2**61, 0.1234567], join=nodes[0].address) for _ in "abcdefghijk"
    ]
    wait_until(lambda: nodes[0].wait(60) is not None and nodes[0].nodes == 12, "all to join")
    nodes[5].set([1_700_000_002.75, 0, 0.1234567])
    assert nodes[5].wait(60).tolist() == [1_700_000_001.5, 2**61, 0.1234567]
    assert all(node.value[1] == 2**61 and node.nodes == 12 for node in nodes)
    with raises(InputError, "a single number", "a vector of length 3"):
        nodes[0].set(1)


def test_a_clean_exit_is_noticed_at_once_and_the_order_of_starting_is_free(meshes):
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{held.getsockname()[1]}"
        early = meshes(1, join=[address], timeout=600)
        with raises(RunError, "did not settle", "no link"):
            early.wait(0.1)
    with Mesh(3, bind=address, timeout=600) as late:
        assert early.wait(60) == 2
    wait_until(lambda: (early.value, early.nodes, early.settled) == (1, 1, True), "the exit")
    with raises(InputError, "has left"):
        late.set(1)
    assert not late.settled


def test_fixed_links_and_the_longest_vector(meshes):
    line = [meshes(np.zeros(2**15))]
    for k in (3, 6):
        line.append(meshes(np.full(2**15, k), neighbours=line[-1].address))
    wait_until(lambda: all((node.value == 3).all() for node in line), "the mean")
    assert [len(node._last.report().neighbours) for node in line] == [1, 2, 1]
    with raises(InputError, "32,768"):
        meshes(np.zeros(2**15 + 1))


def test_a_node_that_does_not_fit_is_told_why(meshes, tmp_path):
    for name in ("ours", "other"):
        write_secret(tmp_path / name)
    ours = {"secret_file": tmp_path / "ours"}
    first = meshes(1, **ours)
    unfit = {
        "at -Q 1000000": (1, {"Q": 100, **ours}),
        "holds a single number": ([1, 2], ours),
        "same --secret-file": (1, {"secret_file": tmp_path / "other"}),
    }
    for why, (value, options) in unfit.items():
        with raises(InputError, "turned away", why):
            meshes(value, join=first.address, timeout=60, **options).wait(60)
    assert meshes(2, join=first.address, timeout=60, **ours).wait(60) == 1.5
    with raises(InputError, "--insecure"):
        meshes(1, bind="0.0.0.0")


def test_the_first_node_outlives_a_newcomer_with_another_secret(meshes, tmp_path, monkeypatch):
    monkeypatch.setattr("qconsensus.mesh.post._HANDSHAKE_SECONDS", 0.5)
    write_secret(tmp_path / "other")
    address = free_address()
    first = meshes(1, join=address, timeout=1.5)
    first.wait(60)  # alone
    meshes(2, bind=address, secret_file=tmp_path / "other")
    wait_until(lambda: "handshake" in str(first._last.take_notices()), "the reason")
    assert first.wait(60) == 1


def test_a_lone_node_renews_a_connection_that_stays_silent(meshes, monkeypatch):
    monkeypatch.setattr("qconsensus.mesh.post._DIAL_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as silent:
        silent.settimeout(20)  # less than ZeroMQ's own patience with a handshake
        meshes(1, join=f"127.0.0.1:{silent.getsockname()[1]}", timeout=600)
        with silent.accept()[0], silent.accept()[0]:
            pass


@pytest.mark.parametrize(
    "options",
    [
        {"Q": 10**400},
        {"timeout": 10**400},
        {"join": 7001},
        {"bind": 7001},
        {"secret_file": 0},
        {"metrics": 9100},
        {"advertise": 0},
    ],
    ids=lambda options: next(iter(options)),
)
def test_an_argument_of_the_wrong_kind(options):
    with raises(InputError, "takes"):
        Mesh(1, **options)


def test_junk_and_another_version(meshes):
    node = meshes(1)
    with zmq.Context() as context, context.socket(zmq.DEALER) as stranger:
        stranger.linger, stranger.rcvtimeo = 0, 60_000
        stranger.connect(f"tcp://{node.address}")
        for junk in (b"\x91" * 9000, msgpack.packb([VERSION, "refusal", "go"]), b""):
            stranger.send(junk)
        stranger.send(msgpack.packb([VERSION + 1, "seek"]))
        while (answer := stranger.recv()).startswith(HANDSHAKE):
            pass
        assert f"wire version {VERSION + 1}" in decode_word(answer).text
    assert node.wait(60) == 1 and node._last.report().dropped_messages == 3


def test_status_and_metrics(fleet, meshes):
    node = fleet.mesh_node(value="1,2", name="a\x1b[2J", metrics="127.0.0.1:0")
    other = meshes([3, 6], join=node.address, name="b")
    wait_until(lambda: node.shows(value=[2, 4], nodes=2), "both")
    found = fleet.consensus("status", node.address, json=True, timeout=60).result()
    assert (found["value"], found["nodes"]) == ([2, 4], 2) and found["bytes_sent"] > 0
    assert [(one["name"], one["address"]) for one in found["neighbours"]] == [("b", other.address)]
    shown = fleet.consensus("status", other.address, timeout=60).ends().out
    assert "2.0,4.0 over 2 nodes" in shown and r"a\x1b[2J at" in shown
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(node.says(r"http://\S+")[0]).read().decode()
    assert 'qconsensus_value{index="1"} 4.0' in page and "qconsensus_nodes 2.0" in page
    chosen = direct.open(node.says(r"http://\S+")[0] + "?name[]=qconsensus_nodes").read().decode()
    assert "qconsensus_nodes 2.0" in chosen and "qconsensus_value" not in chosen
    node.kill(), node.wait()
    assert (
        "No mesh node answered" in fleet.consensus("status", node.address, timeout=0.2).ends(1).err
    )


def test_status_shows_the_largest_reading(meshes):
    assert facts_of(ask(meshes(-1e30, Q=1).address, None, 60).shown, 1).value == -1e30


def test_a_flood_of_readings_prints_at_a_bounded_rate(fleet):
    node = fleet.mesh_node(value="-", feed=b"0\n")
    node.stdin.write(b"".join(b"%d\n" % k for k in range(5001))), node.stdin.close()
    settle([node], 5000)
    assert len(node.lines()) < 1000 and all(a != b for a, b in itertools.pairwise(node.lines()))


def test_typed_readings_get_a_prompt_and_no_redrawing():
    ours, theirs = pty.openpty()
    command, streams = ("consensus-node", "--mesh", "--value", "-"), ("stdin", "stdout", "stderr")
    with subprocess.Popen(command, env=environment(), **dict.fromkeys(streams, theirs)) as node:
        seen = b""
        for awaited, typed in ((b"Type a reading", b"1.5\n"), (b"1 node, settled\r\n", b"")):
            while awaited not in seen:
                seen += os.read(ours, 1000)
            os.write(ours, typed)
        node.send_signal(signal.SIGINT)
        assert node.wait(60) == 130 and b"\x1b" not in seen
    os.close(ours), os.close(theirs)


def test_on_a_terminal_it_is_one_changing_line():
    ours, theirs = pty.openpty()
    command = "consensus-node", "--mesh", "--value", "-"
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=theirs, env=environment()) as node:
        seen = b""
        for reading in (b"1.5", b"2.5"):
            node.stdin.write(reading + b"\n"), node.stdin.flush()
            while reading + b" over 1 node, settled" not in seen:
                seen += os.read(ours, 1000)
        node.send_signal(signal.SIGINT)
        assert node.wait(60) == 130 and b"\n" not in seen
    os.close(ours), os.close(theirs)


def test_groups_that_formed_apart_under_one_name_become_one_mesh(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as probe:  # which keeps the port from others
        port, look_up = probe.getsockname()[1], socket.getaddrinfo
        hosts = {"old.test": ["127.0.0.2", "127.0.0.3"], "new.test": ["127.0.0.4", "127.0.0.5"]}

        def resolve(host, *rest, **options):
            return [one for at in hosts.get(host, [host]) for one in look_up(at, *rest, **options)]

        monkeypatch.setattr(socket, "getaddrinfo", resolve)
        with contextlib.ExitStack() as stack:
            nodes = [
                stack.enter_context(Mesh(int(at[-1]), bind=f"{at}:{port}", join=f"{name}:{port}"))
                for name, some in hosts.items()
                for at in some
            ]
            seeds = [node._runner()._core.overlay.contacts for node in nodes]
            wait_until(lambda: all(one.has_answer for one in seeds), "an answer from each seed")
            assert [node.wait(timeout=60) for node in nodes] == [2.5, 2.5, 4.5, 4.5]
            hosts["old.test"] = hosts["new.test"] = hosts["old.test"] + hosts["new.test"]
            wait_until(lambda: all(node.value == 3.5 for node in nodes), "one mesh")


def test_a_node_that_is_its_own_seed_keeps_listening(monkeypatch):
    monkeypatch.setattr(post, "_DIAL_SECONDS", 0.2)
    with socket.create_server(("127.0.0.1", 0)) as probe:  # which keeps the port from others
        own = f"127.0.0.2:{probe.getsockname()[1]}"
        with Mesh(1.0, bind=own, join=own) as first:
            runner = first._runner()
            wait_until(lambda: runner._core.overlay.has_called_itself, "its own call")
            dials, dial = runner._post._dials, dict(runner._post._dials)
            wait_until(lambda: dials != dial or not dials, "the end of that call")
            with Mesh(3.0, join=own) as second:
                wait_until(lambda: second.value == first.value == 2, "the mean")
