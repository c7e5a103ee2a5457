"""Strangers, junk and misplaced values, against clusters that these tests start on loopback."""

import contextlib
import random
import socket
import stat

import msgpack
import pytest
import zmq
from support.processes import ROOT, wait_until
from support.reference import outcome
from support.relay import Relay, zmtp_messages

from qconsensus.errors import InputError
from qconsensus.lab import run, simulate
from qconsensus.wire.codec import VERSION, encode
from qconsensus.wire.keys import read_keys, write_secret
from qconsensus.wire.messages import Refuse, Status, decode

RAW_JUNK = (b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n", random.Random(0).randbytes(4000))
JUNK = (
    b"",
    b"\xc1",
    b"\x91" * 50_000,
    b"\xdd\xff\xff\xff\xff",
    msgpack.packb({"a": 1}),
    msgpack.packb([VERSION, "hello", None, [], 1.5, "x"]),
    msgpack.packb([VERSION, "report", 0, 0, b"", b"", b""]),
)


@pytest.fixture
def secret(tmp_path):
    write_secret(tmp_path / "cluster.secret")
    return tmp_path / "cluster.secret"


@pytest.fixture
def connect():
    context = zmq.Context()
    opened = []

    def connect(kind, port, **options):
        opened.append(client := context.socket(kind))
        for name, value in {"rcvtimeo": 30_000, "linger": 0, **options}.items():
            setattr(client, name, value)
        if port:
            client.connect(f"tcp://127.0.0.1:{port}")
        return client

    yield connect
    context.destroy(0)


def test_keygen(fleet):
    printed = fleet.consensus("keygen", "key").ends().out
    path = fleet.folder / "key"
    text, keys = path.read_text(), read_keys(path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o600 and text[-20:] not in printed
    assert "already exists" in fleet.consensus("keygen", "key").ends(2).err
    assert path.read_text() == text
    path.write_bytes(text.replace("\n", "\r\n").encode("utf-16"))
    assert read_keys(path) == keys
    path.write_text(text[:-5])
    with pytest.raises(InputError, match="not a secret"):
        read_keys(path)


def test_listening_beyond_loopback_needs_a_secret(fleet):
    assert "--insecure" in fleet.start("consensus-coordinator", bind="0.0.0.0:0").ends(2).err
    coordinator = fleet.coordinator(nodes=1)
    assert "--secret-file" in fleet.node(coordinator, bind="0.0.0.0").ends(2).err
    assert fleet.node(coordinator, bind="0.0.0.0", insecure=True).result()["rounds"] == 0


@pytest.mark.parametrize("encrypted", [False, True])
def test_a_secret_hides_the_traffic_and_stays_out_of_sight(fleet, secret, encrypted):
    keyed = {"secret_file": secret} if encrypted else {}
    coordinator = fleet.coordinator(values="123456789,0", Q=1, out="record", **keyed)
    nodes = []
    with Relay(coordinator.port) as control, Relay(lambda: nodes[0].port()) as inlet:
        nodes.append(
            fleet.node(control.address, 1, bind="127.0.0.1", advertise=inlet.address, **keyed)
        )
        fleet.node(coordinator, 0, **keyed)
        assert coordinator.result()["converged"] and nodes[0].ends()
    assert (msgpack.packb(123456789) in inlet.streams[0]) != encrypted
    assert (b"hello" in control.streams[0]) != encrypted
    key = secret.read_bytes()[-40:-1]
    written = [path for path in fleet.folder.rglob("*") if path.is_file() and path != secret]
    assert not any(key in path.read_bytes() for path in written)


def test_a_local_cluster_with_a_secret(secret):
    assert outcome(run(nodes=4, secret_file=secret)) == outcome(simulate(nodes=4))


@pytest.mark.slow
def test_a_wrong_or_missing_secret_is_reported_on_both_sides(fleet, secret):
    write_secret(fleet.folder / "other")
    coordinator = fleet.coordinator(nodes=2, secret_file=secret, join_timeout=10)
    for node in (fleet.node(coordinator, secret_file="other"), fleet.node(coordinator)):
        assert "same --secret-file" in node.ends(2).err
    assert "same secret" in coordinator.result(1)["detail"]


def test_knowing_the_public_key_admits_nobody(fleet, secret, connect):
    coordinator = fleet.coordinator(nodes=2, secret_file=secret)
    keys, node = read_keys(secret), fleet.node(coordinator, secret_file=secret)
    public, private = zmq.curve_keypair()
    for kind, port in ((zmq.DEALER, coordinator.port()), (zmq.PUSH, node.port())):
        stranger = {"curve_publickey": public, "curve_secretkey": private}
        client = connect(kind, None, curve_serverkey=keys.server_public, **stranger)
        events = client.get_monitor_socket(zmq.EVENT_HANDSHAKE_FAILED_AUTH)
        client.connect(f"tcp://127.0.0.1:{port}")
        assert events.poll(30_000)
        client.disable_monitor()


def test_junk_is_dropped_and_counted(fleet, connect):
    options = {"nodes": 3, "topology": "line", "values": "0,1,5"}
    coordinator, nodes = fleet.coordinator(pace=0.1, **options), []
    with Relay(lambda: nodes[0].port()) as inlet:
        nodes.append(fleet.node(coordinator, 0, bind="127.0.0.1", advertise=inlet.address))
        nodes += [fleet.node(coordinator, name) for name in (1, 2)]
        heard = wait_until(
            lambda: [m for s in inlet.streams for m in zmtp_messages(s)][1:], "values"
        )
        nodes[2].suspend()  # so that the run cannot end before all the junk is sent
        _, epoch, now, *_ = msgpack.unpackb(heard[-1])
        forged = [
            [VERSION, epoch, 0, 0, 1, [7]],  # a round that is over
            [VERSION, epoch, 10**9, 0, 1, [7]],
            *([VERSION, epoch, now + k, 0, 2, [7]] for k in range(20)),  # not a neighbour
            *([VERSION, epoch + 1, now + k, 0, 1, [7]] for k in range(20)),
            *([VERSION, epoch, now + k, 0, 1, ["7"]] for k in range(20)),
        ]
        misplaced = [heard[0], *map(msgpack.packb, forged)]
        for kind, process, more in ((zmq.PUSH, nodes[0], misplaced), (zmq.DEALER, coordinator, [])):
            client = connect(kind, port := process.port())
            for message in (*JUNK, *more):
                client.send(message)
            connect(kind, port).send(bytes(2**22))
            for raw in RAW_JUNK:
                stranger = socket.create_connection(("127.0.0.1", port))
                with stranger, contextlib.suppress(ConnectionError):
                    stranger.sendall(raw)
        nodes[2].resume()
        result = coordinator.result()
    assert outcome(result) == outcome(simulate(**options))
    assert result["dropped"]["messages"] >= 2 * len(JUNK) + len(misplaced)
    assert result["dropped"]["connections"] >= 6


def test_another_wire_version_is_reported_on_both_sides(fleet, connect):
    coordinator = fleet.coordinator()
    client = connect(zmq.DEALER, coordinator.port())
    client.send(msgpack.packb([VERSION + 1, "hello", {"a new": "layout"}]))
    answer = decode(client.recv())
    assert isinstance(answer, Refuse) and f"wire version {VERSION + 1}" in answer.text
    coordinator.says(f"wire version {VERSION + 1}")

    with client.context.socket(zmq.ROUTER) as future:
        node = fleet.node(f"127.0.0.1:{future.bind_to_random_port('tcp://127.0.0.1')}")
        assert future.poll(60_000)
        newer = [VERSION + 1, *msgpack.unpackb(encode(Status()))[1:]]
        future.send_multipart([future.recv_multipart()[0], msgpack.packb(newer)])
        assert f"wire version {VERSION + 1}" in node.ends(2).err


def test_a_node_never_loads_code_that_a_message_names(fleet):
    coordinator = fleet.coordinator(protocol=f"{ROOT / 'examples/pairs.py'}:pairs", nodes=2)
    assert "only from its own command line" in fleet.node(coordinator).ends(2).err
