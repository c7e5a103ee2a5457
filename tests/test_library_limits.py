"""What our libraries and the system do not promise, and we therefore must not assume."""

import contextlib
import errno
import math
import os
import signal
import socket
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from support.hosts import can_make_hosts, hosts
from support.processes import wait_until
from support.team import raises, team

from qconsensus.errors import InputError
from qconsensus.lab import Coordinator, check, run, workers
from qconsensus.mesh import Mesh
from qconsensus.node import Node
from qconsensus.topology import spectrum
from qconsensus.wire.descriptors import suit_two_way_traffic
from qconsensus.wire.port_checks import PortChecks


def python(fleet, write, program):
    return fleet.start("python", write(textwrap.dedent(program), "program.py"))


def test_long_messages_while_python_exits(fleet, write):
    program = """
        import atexit, numpy as np
        from qconsensus.node import Node
        node = Node().__enter__()
        atexit.register(lambda: print(node.average(np.full(100_000, 2.0 * int(node.name))).min()))
        node.average(np.zeros(100_000))
        """
    job = fleet.consensus("launch", "--nodes=2", write(textwrap.dedent(program), "a.py"))
    assert job.ends().out.count("] 1.0\n") == 2


def test_numpys_texts_serve_as_options():
    text = np.str_

    def work(node, i):
        stream = text("s") if i else "s"
        node.average(np.ones(3), bits=np.int64(8), stream=stream), node.mix(1.0, stream=stream)
        return node.reduce(i, text("max"))

    options = {"topology": text("ring"), "schedule": text("static"), "on_loss": text("continue")}
    assert team(work, names=[text("a"), text("b")], **options) == [1, 1]
    with Coordinator(nodes=1, cluster="n") as hub, Node(text(hub.address), cluster=text("n")) as a:
        assert a.average(2.0) == 2
    with Mesh(1.0, cluster="n") as a, Mesh(3.0, join=text(a.address), cluster=text("n")) as b:
        assert b.wait(timeout=60) == 2
    assert run(nodes=2, protocol=text("balancing"), quantizer=text("none")).converged


def test_few_free_descriptors_are_an_error_and_no_abort(fleet, write):
    program = """
        import os, resource
        from qconsensus.errors import InputError
        from qconsensus.lab import Coordinator
        from qconsensus.mesh import Mesh
        from qconsensus.node import Node
        resource.setrlimit(resource.RLIMIT_NOFILE, (300, 300))
        held = [os.dup(0) for _ in range(300 - len(os.listdir("/dev/fd")) - 4)]
        for opening in (Node("127.0.0.1:1"), Mesh(1.0), Coordinator(nodes=2)):
            try:
                opening.__enter__()
            except InputError as error:
                print(error)
        """
    assert python(fleet, write, program).ends().out.count("ulimit -n") == 3


@pytest.mark.parametrize("method", ["forkserver", "spawn"])
def test_a_pool_in_a_spawned_function_does_not_run_the_script_again(fleet, write, method):
    program = f"""
        import multiprocessing
        from qconsensus.lab import spawn
        SCALE = 10
        def scaled(x):
            return SCALE * x
        def main(node):
            with multiprocessing.get_context({method!r}).Pool(1) as pool:
                return node.average(sum(pool.map(scaled, [1, 2])))
        print("begun", flush=True)
        print(spawn(main, 1))
        """
    assert python(fleet, write, program).ends().out == "begun\n[30.0]\n"


@pytest.mark.slow
def test_ctrl_c_in_the_solver(fleet):
    solver = fleet.consensus("check", topology="line", nodes=200, weights="fastest")
    maps = Path(f"/proc/{solver.pid}/maps")
    wait_until(lambda: "_scs" in maps.read_text(), "the solver")
    begun = solver.cpu_times().user
    wait_until(lambda: solver.cpu_times().user > begun + 4, "its iterations")
    solver.send_signal(signal.SIGINT)
    solver.ends(130)


def test_a_group_of_zombies_on_macos_counts_as_gone(monkeypatch):
    def killpg(*_):
        raise PermissionError

    monkeypatch.setattr(os, "killpg", killpg)
    assert not workers.signal_group(1234, signal.SIGKILL)


def test_a_sandbox_that_zeroes_the_tcp_counters(monkeypatch):
    real = socket.socket.getsockopt

    def zeroed(self, level, name, *size):
        is_info = (level, name) == (socket.IPPROTO_TCP, getattr(socket, "TCP_INFO", None))
        return bytes(*size) if is_info else real(self, level, name, *size)

    monkeypatch.setattr(socket.socket, "getsockopt", zeroed)
    assert team(lambda node, i: node.average(np.full(10**6, i)).min(), 3) == [1] * 3
    with Mesh(1.0) as a, Mesh(3.0, join=a.address) as b:
        assert b.wait(timeout=60) == 2


def test_listening_on_ipv6_where_there_is_none(monkeypatch):
    real = socket.socket.__init__

    def only_ipv4(self, family=-1, *more, **named):
        if family == socket.AF_INET6:
            raise OSError(errno.EAFNOSUPPORT, os.strerror(errno.EAFNOSUPPORT))
        real(self, family, *more, **named)

    monkeypatch.setattr(socket.socket, "__init__", only_ipv4)
    for opening in (Mesh(1.0, bind="[::1]:0"), Coordinator(bind="[::1]:0")):
        with raises(InputError, "no IPv6"), opening:
            pass


@pytest.mark.parametrize("bind", [":7001", None])
def test_a_seeds_name_that_appears_late_and_leads_to_ipv6(fleet, write, bind):
    if not can_make_hosts():
        pytest.skip("needs root and iproute2")
    names, nodes = write("127.0.0.1 localhost\n", "hosts"), []
    setup = 'mount --bind "$0" /etc/hosts && exec "$@"'
    with hosts(2) as places, contextlib.ExitStack() as stack:
        for i, place in enumerate(places):
            inside = *place, "sh", "-c", setup, names
            options = {"join": "mesh:7001", "insecure": True, "bind": bind if i else ":7001"}
            nodes.append(fleet.mesh_node(*inside, value=2 * i, **options))
            stack.callback(nodes[-1].kill)
        with names.open("a") as file:
            file.write("fd77::1 mesh\n")
        wait_until(lambda: all(one.shows(value=1, nodes=2) for one in nodes), "one mesh")


def test_a_factor_that_has_not_converged_is_left_out(monkeypatch):
    gap = 2 / 3 * (1 - math.cos(2 * math.pi / 2000))
    assert 1 - check(topology="ring", nodes=2000).factor == pytest.approx(gap, rel=1e-3)
    monkeypatch.setattr(spectrum, "_WORK_LINKS", 0)
    found = check(topology="ring", nodes=2000)
    assert found.factor is None and "factor is left out" in found.notices[0]


def test_a_paced_node_that_was_given_up_is_told_so(fleet):
    hub = fleet.coordinator(
        nodes=2, repeat="forever", on_loss="continue", timeout=2, join_timeout=99
    )
    _, lost = fleet.node(hub, "0", value=1), fleet.node(hub, "1", value=3)
    wait_until(lost.lines, "an average")
    lost.kill()
    hub.says("Node 1 stayed silent")
    for again in [fleet.node(hub, name, value=3) for name in ("1", None)]:
        assert "has given up node 1" in again.ends(2).err and "--nodes" not in again.err


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux lends its sockets")
@pytest.mark.parametrize(("peer", "is_replaced"), [("127.0.0.1", False), ("127.0.0.2", True)])
def test_bbr_is_replaced_only_towards_another_address(peer, is_replaced):
    option = socket.IPPROTO_TCP, socket.TCP_CONGESTION
    with socket.create_server((peer, 0)) as server, socket.socket() as client:
        client.bind(("127.0.0.1", 0))
        with contextlib.suppress(OSError):  # a kernel without BBR must keep what it has
            client.setsockopt(*option, b"bbr")
        client.connect(server.getsockname())
        before = client.getsockopt(*option, 16)
        suit_two_way_traffic(client.fileno())
        has_changed = client.getsockopt(*option, 16) != before
    assert has_changed == (is_replaced and before.startswith(b"bbr"))


def test_a_port_that_refuses_at_once_is_closed(monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as server:
        address = {f"127.0.0.1:{server.getsockname()[1]}"}
        checks = PortChecks()
        wait_until(lambda: checks.closed_among((), address, 0) or not checks.hidden, "an answer")
        monkeypatch.setattr(socket.socket, "connect_ex", lambda *_: errno.ECONNREFUSED)
        assert checks.closed_among(address, address, 1) == address
