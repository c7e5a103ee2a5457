"""Sensors that are absent, stale, absurd or torn, in the seeded world and as real processes."""

import contextlib
import json
import os
import shutil
import signal
import socket
import statistics
import urllib.request

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support.mesh_world import TIMEOUT, MeshWorld
from support.processes import ROOT, wait_until
from support.team import raises

from qconsensus.errors import InputError
from qconsensus.mesh import Mesh
from qconsensus.mesh.facts import Facts, facts_of
from qconsensus.mesh.readings import reading_of
from qconsensus.mesh.sensor import Sensor
from qconsensus.mesh.sensor_lines import sensor_value
from qconsensus.mesh.summary import check, merged, summary_of

Q = 10**6


def world_of(*readings, **options):
    world = MeshWorld(0)
    hosts = [world.start(readings[0], name="n0", **options)]
    for k, reading in enumerate(readings[1:], 1):
        hosts.append(world.start(reading, [hosts[0].address], name=f"n{k}", **options))
    world.run(3)
    return world, hosts


def feed(node, data):
    node.stdin.write(data), node.stdin.flush()


def until_shown(node, **fields):
    wait_until(lambda: node.poll() is not None or node.shows(**fields), fields)
    assert node.poll() is None, node.err


def test_an_error_code_moves_the_mean_alone_and_is_traced():
    _, hosts = world_of(21, 122.153, None, 21)
    std = pytest.approx(statistics.pstdev([21, 21, 122.153]), rel=1e-15)
    right = Facts(164.153 / 3, 3, 3, 164.153, std, 21, 122.153, 21, "n0", "n1")
    assert all(host.facts == right for host in hosts)


def test_with_no_readings_there_is_no_value_and_it_is_settled():
    world, hosts = world_of(None, 5.0, None)
    assert hosts[2].view == ((5.0,), 1, True)
    hosts[1].set(None)
    world.run(1)
    assert all(host.facts == Facts() and host.view.settled for host in hosts)


def test_a_stale_reading_is_withdrawn_each_time_and_comes_back():
    world, hosts = world_of(1.0, 3.0, stale=5)
    for _ in range(2):
        hosts[1].set(3.0)
        for second in range(7):
            hosts[0].set(1.0)
            world.run(0.9)
            assert hosts[0].facts.value == (2 if second < 5 else 1)
    assert len(hosts[1].core.notices) == 2 and "5 s" in hosts[1].core.notices[0]
    assert not hosts[0].core.notices


def test_each_name_has_its_own_count():
    _, hosts = world_of({"t": 20, "h": 40, "on": True}, {"t": 23.0, "id": "x"}, None, {"t": 20})
    facts = hosts[2].facts
    assert (facts.value, facts.count, facts.nodes) == ({"h": 40, "t": 21}, {"h": 1, "t": 3}, 3)
    assert (facts.median, facts.max_node) == ({"h": 40, "t": 20}, {"h": "n0", "t": "n1"})


def test_names_past_the_limit():
    with raises(InputError, "64 names", "--field"):
        Mesh(dict.fromkeys(range(65), 1))
    _, hosts = world_of({f"a{k}": 1 for k in range(64)}, {"a0": 3, "z": 1})
    assert len(hosts[0].facts.value) == 64 and hosts[0].facts == hosts[1].facts
    assert "leaves out z" in hosts[1].core.notices[0]


def test_short_arrays_have_all_statistics_and_long_ones_the_mean():
    facts = world_of(np.eye(4), np.ones((4, 4)), None)[1][2].facts
    assert (facts.min, facts.max_node[0][:2]) == (np.eye(4).tolist(), ["n0", "n1"])
    assert world_of(np.zeros(17), np.ones(17), None)[1][2].facts == Facts([0.5] * 17, 2)


@pytest.mark.parametrize("torn_is_first", [False, True])
def test_a_torn_first_line_gives_way(torn_is_first):
    world = MeshWorld(0)
    first = world.start(None)
    torn, whole = (first, world.start(None, [first.address]))[:: 1 if torn_is_first else -1]
    torn.set([4, 40])
    for _ in range(3):
        for host in (whole, torn) if world.time else (whole,):
            try:
                host.set([1013.5, 21, 40])
            except InputError as error:
                assert "a vector of length 2" in str(error)
        world.run(TIMEOUT)
    assert whole.facts.nodes == 2 and torn.facts.value == [1013.5, 21, 40]


def test_torn_first_lines_on_several_nodes_give_way():
    world, hosts = world_of(None, None)
    for host in hosts:
        host.set(0.0)
    world.run(1)
    for host in hosts:
        with contextlib.suppress(InputError):  # a single line could itself be the torn one
            host.set([21.5, 40])
        host.set([21.5, 40])
        world.run(1)
    assert all((host.facts.value, host.facts.nodes) == ([21.5, 40], 2) for host in hosts)


def test_a_torn_first_line_turns_no_newcomer_away():
    world, (torn,) = world_of(None)
    torn.set(0.0)
    world.run(1)
    newcomer = world.start([1, 2], [torn.address])
    world.run(3)
    assert torn.facts.value == newcomer.facts.value == [1, 2]


def test_an_event_is_no_withdrawal_and_a_masked_field_no_zero():
    with raises(InputError, "no number"):
        sensor_value('{"action": "single"}', (), "Line 1")
    assert reading_of(sensor_value('{"t": "unavailable"}', (), "Line 1"), Q, "")[0] is None
    assert reading_of({"t": np.ma.masked, "h": 1}, Q, "")[0].names == ("h",)


def test_fixed_shapes_that_meet_through_a_watcher_are_never_mixed():
    world, (_, a, b) = world_of(None, 1.0, [5.0, 6.0])
    assert (a.facts.value, b.facts.value) == (1, [5, 6])
    assert any(host.core.notices or host.core.failure for host in (a, b))
    late = world.start([1, 2, 3], [a.address])
    world.run(1)
    assert "same shape" in str(late.core.failure)


@given(st.integers(1, 700), st.integers(0, 2**32), st.sampled_from([2, 5, 50]), st.booleans())
def test_the_median_of_any_tree(count, seed, width, is_sorted):
    chance = np.random.default_rng(seed)
    values = chance.standard_cauchy(count).round(3 + seed % 5).tolist()
    parts = [
        summary_of(reading_of({"x": one}, Q, "")[0], "a", Q, 0)
        for one in (sorted(values) if is_sorted else values)
    ]
    while len(parts) > 1:
        at = chance.integers(len(parts) - 1) * (seed % 3 > 0)  # or else one long chain
        parts[at : at + width] = [merged(parts[at : at + width])]
    check(parts[0])
    median = facts_of(parts[0][0], Q).median["x"]
    assert len(parts[0][0].columns[0].points) <= 8 * 301
    assert count > 100 or median == statistics.median(values)
    assert max(np.mean(np.less(values, median)), np.mean(np.greater(values, median))) < 0.52


def test_a_change_of_all_readings_stays_cheap():
    world = MeshWorld(0)
    world.start_many(100), world.settle(), world.run(3)
    before = sum(host.bytes_sent for host in world.hosts.values())
    for host in world.hosts.values():
        host.set(world.random.random())
    world.settle()
    assert sum(host.bytes_sent for host in world.hosts.values()) - before < 100 * 3 * 1950
    assert world.check_statistics() <= 0


@pytest.mark.parametrize(
    ("text", "fields", "right"),
    [
        ("Unavailable", [], None),
        ('"unknown"', ["a"], None),
        ('{"A": {"T": 1.5, "P": [3, 4]}, "B": 2}', ["A.T", "A.P.1", "C"], {"A.T": 1.5, "A.P.1": 4}),
        ('{"a.b": {"c": "21.5"}, "d": null}', ["a.b.c", "d"], {"a.b.c": 21.5, "d": None}),
    ],
)
def test_a_sensors_line(text, fields, right):
    assert sensor_value(text, fields, "It") == right


@pytest.mark.parametrize("text", ['{"t": 2', '{"a":' * 10**5, "21.5", '{"b": 1}'], ids=range(4))
def test_a_line_without_the_field_is_refused(text):
    with raises(InputError, "It "):
        sensor_value(text, ["t"], "It")


def test_the_mesh_class():
    with Mesh(None) as watcher:
        assert (watcher.wait(60), watcher.nodes, watcher.median) == (None, 0, None)
        with Mesh([1, 8], name="a", join=watcher.address, timeout=60) as a:
            a.wait(60)
            with raises(InputError, "a single number", "the mesh holds a vector of length 2"):
                watcher.set(3)
            watcher.set([3, 4])
            assert watcher.wait(60).tolist() == [2, 6] and a.std.tolist() == [1, 2]
            assert (a.min_node[0], a.max_node[1], a.sum[1], a.count[0]) == ("a", "a", 12, 2)
            a.set(None)
            assert a.wait(60).tolist() == watcher.max.tolist() == [3, 4]
    with Mesh({"t": np.float32(2), "name": "x"}, stale=1) as lone:
        wait_until(lambda: lone.value is None, "the reading to go stale")
    with raises(InputError, "--stale"):
        Mesh(1, stale=0)


def test_lines_as_ports_deliver_them(fleet):
    watcher = fleet.mesh_node(watch=True)
    until_shown(watcher, value=None, nodes=0)
    steady = fleet.mesh_node(value="-", join=watcher.address, feed=b"1000\n\r1000\r\n")
    until_shown(watcher, value=1000)
    port = fleet.mesh_node(value="-", join=watcher.address, name="port", feed=b"13,4\r")
    port.says(r"line 1, 13,4, is read as the vector \(13, 4\)")
    port.says("withdrawn until one fits|The line is skipped")
    for data, fields in {
        b"1013\r": {"value": 1006.5, "max_node": "port"},
        b"unavailable\n": {"value": 1000, "nodes": 1},
        b"1014\r\r\n10": {"value": 1007, "std": 7},
    }.items():
        feed(port, data)
        until_shown(watcher, **fields)
    port.stdin.close()
    port.says("has no ending, so it may be torn")
    found = fleet.consensus("status", port.address, json=True, timeout=60).result()
    assert (found["reading"], found["median"]) == (1014, 1007) and found["reading_age_seconds"] > 0
    assert "own reading   1014.0," in fleet.consensus("status", port.address, timeout=60).ends().out
    assert "note" not in steady.err


def test_a_single_line_needs_no_ending_and_no_line_is_an_error(fleet):
    only, empty = (fleet.mesh_node(value="-", feed=data) for data in (b"\n21.5", b"oops\n"))
    only.stdin.close(), empty.stdin.close()
    until_shown(only, value=21.5)
    assert "ended without a reading" in empty.ends(2).err and not empty.out
    assert only.lines()[0]["value"] == 21.5


def test_names_stay_text_and_a_silent_sensor_goes_stale(fleet):
    name = 'a"}\n\x1b[2J'
    line = json.dumps({name: 2, "\ud800": 1, "state": "ON"}).encode() + b"\n"
    node = fleet.mesh_node(value="-", metrics="127.0.0.1:0", name="me", feed=2 * line)
    until_shown(node, value={name: 2, "?": 1})
    shown = fleet.consensus("status", node.address, timeout=60).ends().out
    assert "\x1b" not in shown and node.err.count("left out: state") == 1
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    page = direct.open(node.says(r"http://\S+")[0]).read().decode()
    assert 'qconsensus_median{field="a\\"}\\n\x1b[2J"} 2.0' in page
    assert 'qconsensus_max_node{field="?",node="me"} 1.0' in page
    hung = fleet.mesh_node(value="-", stale=0.5, feed=b"1\n")
    hung.says("No reading has come for 0.5 s")
    until_shown(hung, value=None, nodes=0)


@pytest.mark.slow
def test_the_mqtt_recipe(fleet):
    if not (shutil.which("mosquitto") and shutil.which("mosquitto_sub")):
        pytest.skip("needs mosquitto and mosquitto-clients")
    with socket.create_server(("127.0.0.1", 0)) as held:
        port = held.getsockname()[1]
    fleet.start("mosquitto", "-p", port).says("running")
    broker = "-h", "127.0.0.1", "-p", port
    recipe = (ROOT / "docs/sensors.md").read_text().split("```sh\nmosquitto_sub")[1].split("```")[0]
    with Mesh(None, timeout=60) as seed:
        pipelines = []
        for pipeline in f"mosquitto_sub{recipe}".strip().split("\n\n"):
            pipeline = pipeline.replace("-h broker", f"-h 127.0.0.1 -p {port}")
            pipelines.append(fleet.start("sh", "-c", pipeline.replace("a:7001", seed.address)))
        listener = fleet.start("mosquitto_sub", *broker, "-t", "mesh/#")

        def publish(topic, payload):
            fleet.start("mosquitto_pub", *broker, "-r", "-t", topic, "-m", payload).ends()

        zigbee = {"battery": 97, "humidity": 40.5, "temperature": 21.5, "update": {"state": "idle"}}
        tasmota = {"Time": "2026-01-02T03:04:05", "BME280": {"Temperature": 22.5}, "TempUnit": "C"}

        def has_both():  # the recipe takes nothing that was published before it had subscribed
            publish("zigbee2mqtt/kitchen", json.dumps(zigbee))
            publish("tele/porch/SENSOR", json.dumps(tasmota))
            return listener.shows(value={"humidity": 40.5, "temperature": 22}, nodes=2)

        wait_until(has_both, "both readings")
        publish("zigbee2mqtt/kitchen", json.dumps(zigbee | {"temperature": None}))
        until_shown(listener, value={"humidity": 40.5, "temperature": 22.5})
        next(one for one in pipelines[0].children(True) if "--mesh" in one.cmdline()).kill()
        os.killpg(pipelines[1].pid, signal.SIGKILL)
        wait_until(lambda: listener.lines().count({"settled": False}) == 2, "both means to go")


def test_failed_sensors_partial_messages_and_control_bytes(fleet):
    def shown(node, line, value):
        node.stdin.write(line + b"\n"), node.stdin.flush()
        wait_until(lambda: node.shows(value=value), value)

    node = fleet.mesh_node(value="-")
    for failed in (b"nan", b"-nan(ind), 2", b"[1, Infinity]"):
        shown(node, b"\x021,2\x03\x00", [1, 2]), shown(node, failed, None)
    node.stdin.write(b"1," * 40_000 + b"\n")
    shown(node, b"3,4", [3, 4]), node.says("limit of 32,768 numbers")
    node = fleet.mesh_node(value="-")
    shown(node, b'{"t": 1, "w": 2}\x00', {"t": 1, "w": 2})
    shown(node, b'{"w": 3}', {"t": 1, "w": 3}), shown(node, b'{"w": NaN}', {"t": 1})
    shown(node, b"unavailable", None)


def test_each_field_grows_stale_by_itself():
    sensor = Sensor("a", 10, 60, (notices := []).append)
    for now, fields in ((0, {"t": 1, "w": 2}), (50, {"w": 3})):
        sensor.set(reading_of(fields, 10, "")[0], (), "", now, lambda name: True)
    assert not sensor.expire(59) and sensor.reading.names == ("t", "w")
    assert sensor.expire(60) and sensor.reading.floats == (3,) and "reading of t " in notices[0]
    assert sensor.stale_at == 110 and sensor.expire(110) and sensor.summary == ()
