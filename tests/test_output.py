"""Output that cannot be written stops no work, and is not lost in silence."""

import contextlib
import json
import os
import shutil
import sys

import pytest
from support.processes import wait_until

from qconsensus.errors import outlet

needs_full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs /dev/full")


@pytest.fixture
def unread(tmp_path):
    """The reading end of the named pipe `unread`, which is full."""
    os.mkfifo(tmp_path / "unread")
    end = os.open(tmp_path / "unread", os.O_RDWR | os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(end, b"\n" * 4096)
    yield end
    os.close(end)


def reader(end):
    """A function that gives all text that has come so far."""
    chunks = []

    def read():
        with contextlib.suppress(BlockingIOError):
            while True:
                chunks.append(os.read(end, 2**20))
        return b"".join(chunks).decode()

    return read


def feed(node, *lines):
    node.stdin.write("".join(f"{line}\n" for line in lines).encode())
    node.stdin.flush()


def test_a_full_backlog_drops_whole_texts_and_says_so(unread, tmp_path, monkeypatch):
    monkeypatch.setattr(outlet, "MAX_BACKLOG_CHARS", 10)
    monkeypatch.setattr(outlet, "_GIVE_UP_SECONDS", 0.1)
    with open(tmp_path / "unread", "w") as stream, monkeypatch.context() as patch:
        patch.setattr(sys, "stderr", stream)
        out, read = outlet.Outlet(stream), reader(unread)
        for number in range(5):
            out.write(f"line {number}\n")
        assert out.dropped_lines == 3 and "nobody has read" in out.problem
        wait_until(lambda: "line 0\nline 1\nnote: 3 lines are missing" in read(), "the backlog")


@pytest.mark.parametrize("way", ["--blind", "--repeat=3"])
def test_a_coordinator_serves_while_nobody_reads_it(fleet, unread, way):
    command = f"consensus-coordinator {way} --nodes=2 --bind=127.0.0.1:0 --verbose"
    hub = fleet.start("sh", "-c", f"exec {command} >unread 2>&1")
    nodes = [fleet.node(f"127.0.0.1:{hub.port()}", value="-") for _ in range(2)]
    for node in nodes:
        feed(node, 1, 2, 3), node.stdin.close()
    assert all([line["value"] for line in one.ends().lines()] == [1, 2, 3] for one in nodes)
    read = reader(unread)
    wait_until(lambda: "Served 3 calls" in read() or read().count("Converged") == 3, "its results")
    hub.ends()


def test_a_mesh_node_reads_its_sensor_while_nobody_reads_the_node(fleet, unread):
    node = fleet.start("sh", "-c", "exec consensus-node --mesh --json --value - >unread 2>&1")
    watcher, read = fleet.mesh_node(join=f"127.0.0.1:{node.port()}", watch=True), reader(unread)
    for value in (1, 2):
        feed(node, *["sensor busy"] * 1100, value)
        wait_until(lambda value=value: watcher.shows(value=value), "the reading")
    wait_until(lambda: '{"value": 2.0' in read(), "the latest line")


def test_launched_workers_finish_while_nobody_reads_them(fleet, unread, write):
    body = "print('x' * 200_000, node.average(1.0)); open(f'done-{node.name}', 'w')"
    write(f"from qconsensus.node import Node\nwith Node() as node: {body}", "a.py")
    job = fleet.start("sh", "-c", "exec consensus launch --nodes=2 a.py >unread")
    wait_until(lambda: len([*fleet.folder.glob("done-*")]) == 2, "the workers")
    read = reader(unread)
    wait_until(lambda: read().count("x 1.0\n") == 2, "their results")
    job.ends()


@needs_full_disk
def test_launch_and_spawn_say_that_a_full_disk_lost_their_output(fleet, write):
    write("from qconsensus.node import Node\nwith Node() as n: print(n.average(1.0))", "a.py")
    job = fleet.start("sh", "-c", "exec consensus launch --nodes=2 a.py >/dev/full")
    write(
        "from qconsensus.lab import spawn\nfrom qconsensus.errors import RunError\n"
        "try: spawn(lambda node: print(1), 1)\n"
        "except RunError as error: assert 'space' in str(error)\n"
        "else: raise SystemExit(3)\nassert spawn(lambda node: print(1) or 5, 1) == [5]",
        "b.py",
    )
    spawning = fleet.start("sh", "-c", "exec python b.py >/dev/full")
    assert "error: What the workers print cannot be written: No space" in job.ends(1).err
    assert "UserWarning: What the workers print" in spawning.ends().err


def repeat(fleet, count, value, **options):
    hub = fleet.coordinator(nodes=1, repeat=count, out="runs", **options)
    node = fleet.node(hub, value=value)
    return hub, node


def records(fleet):
    paths = sorted(fleet.folder.glob("runs/*/run.json"))
    return {int(p.parent.name): json.loads(p.read_text())["result"]["true_average"] for p in paths}


def test_repeated_records_follow_old_ones_or_replace_them_all(fleet):
    repeat(fleet, 3, 1)[0].ends()
    shutil.rmtree(fleet.folder / "runs/000002")
    repeat(fleet, 2, 5)[0].ends()
    assert records(fleet) == {1: 1, 3: 1, 4: 5, 5: 5}
    (notes := fleet.folder / "runs/000004/notes.txt").touch()
    repeat(fleet, 2, 9, overwrite=True)[0].ends()
    assert records(fleet) == {1: 9, 2: 9} and notes.exists()


def test_a_record_that_cannot_be_kept_is_told_at_once(fleet):
    hub, node = repeat(fleet, 3, "-")
    (fleet.folder / "runs/000002").touch()
    feed(node, 1, 2)
    hub.says("Cannot write the record to runs/000002")
    feed(node, 3)
    assert "1 record could not be kept" in hub.ends(1).err and records(fleet) == {1: 1, 3: 3}
    assert [bool(line["notices"]) for line in hub.lines()] == [False, True, False]


def test_a_restarted_nodes_lines_carry_the_clusters_numbers(fleet):
    hub = fleet.coordinator(nodes=2, repeat=3)
    steady, first = fleet.node(hub, "0", value=1), fleet.node(hub, "1", value="-")
    feed(first, 3, 3)
    wait_until(lambda: len(first.lines()) == 2, "two averages")
    first.kill()
    feed(again := fleet.node(hub, "1", value="-", json=None), 5)
    assert "is average 3, not 1" in again.ends().err and again.out == "3.0\n"
    assert [line["average_number"] for line in steady.ends().lines()] == [1, 2, 3]
