"""A blind coordinator and its nodes as real processes, which die, freeze and come back."""

import json

import numpy as np
import pytest
from support.processes import ROOT, wait_until
from support.relay import Relay, zmtp_messages
from support.team import in_threads, raises

from qconsensus.errors import InputError
from qconsensus.lab import Coordinator
from qconsensus.node import Node
from qconsensus.wire.keys import write_secret
from qconsensus.wire.messages import decode


class Loop:
    """Nodes that run support/looper.py."""

    def __init__(self, fleet, nodes=3, verb="average", size=1, **options):
        self.fleet, self._words = fleet, (verb, size)
        self.options = {"blind": True, "nodes": nodes, "on_loss": "continue", **options}
        self.coordinator = fleet.coordinator(join_timeout=60, **self.options)
        self.nodes, self._all = {}, []
        for name in range(nodes):
            self.start(name)
        self.goes_on_with(*range(nodes))

    def start(self, name):
        script = ROOT / "tests/support/looper.py"
        node = self.fleet.start("python", script, self.coordinator.address, name, *self._words)
        self.nodes[name] = node
        self._all.append(node)

    def goes_on_with(self, *names):
        def lines(name):
            return self.nodes[name].lines()

        for name in names:
            seen = len(lines(name)) + 1
            wait_until(
                lambda n=name, s=seen: [*map(str, names)] in [line[2] for line in lines(n)[s:]],
                f"node {name} to make a call with {names}",
            )

    def finish(self, *names):
        """Every answer was the mean over its members, and the same on all nodes."""
        (self.fleet.folder / "stop").touch()
        for name in names:
            self.nodes[name].ends()
        answers = {}
        for line in (line for node in self._all for line in node.out.splitlines()):
            call, mean, members = json.loads(line)
            assert answers.setdefault(call, line) == line
            assert mean == pytest.approx(1000 * np.mean([*map(int, members)]) + call, rel=1e-15)
        return self.coordinator.result()


@pytest.mark.parametrize(
    ("verb", "size", "topology"), [("average", 400_000, "complete"), ("mix", 1, "line")]
)
def test_deaths_a_return_and_a_newcomer(fleet, verb, size, topology):
    # The timeout is past the test's deadline, so a closed connection must be enough.
    loop = Loop(fleet, 4, verb, size, topology=topology, max_nodes=5, timeout=600)
    loop.nodes[0].kill()
    loop.goes_on_with(1, 2, 3)
    loop.nodes[2].kill()
    loop.start(0), loop.start(7)
    loop.goes_on_with(0, 1, 3, 7)
    assert loop.finish(0, 1, 3, 7)["lost"] == ["2"]


@pytest.mark.slow
def test_a_frozen_node_is_dropped_and_joins_again(fleet):
    loop = Loop(fleet, timeout=4)
    loop.nodes[0].suspend()
    loop.goes_on_with(1, 2)
    loop.coordinator.says(r"2 members, [\d,]+ calls, [\d,.]+ calls/s, \d+ fault")
    loop.nodes[0].resume()
    loop.goes_on_with(0, 1, 2)
    assert "Node 0 stayed silent" in str(loop.finish(0, 1, 2)["events"])


def test_calls_go_on_without_the_coordinator_and_a_new_one_takes_over(fleet):
    loop = Loop(fleet)
    loop.coordinator.kill()
    loop.coordinator.wait()
    loop.goes_on_with(0, 1, 2)
    loop.coordinator = fleet.coordinator(loop.coordinator.address, **loop.options)
    loop.coordinator.says("3 members")
    loop.nodes[1].kill()
    loop.goes_on_with(0, 2)
    assert loop.finish(0, 2)["lost"] == ["1"]


def test_with_abort_all_name_the_lost_node(fleet):
    loop = Loop(fleet, on_loss="abort", timeout=4)
    loop.nodes[1].kill()
    assert all("Node 1 ended without a word" in loop.nodes[i].ends(1).err for i in (0, 2))
    assert loop.coordinator.result(1)["lost"] == ["1"]


def test_a_call_sends_the_coordinator_nothing(fleet):
    coordinator = fleet.coordinator(blind=True, nodes=3)
    value = np.full(1000, 1234.5678)

    def work(name):
        with Node(relay.address, name) as node:
            for _ in range(200):
                node.average(value), node.mix(value)
        return node.bytes_sent

    with Relay(coordinator.port) as relay:
        between_nodes = sum(in_threads(work, range(3)))
        result = coordinator.result()
    heard = [decode(data) for stream in relay.streams for data in zmtp_messages(stream)]
    assert result["calls"] == 400 and between_nodes > 10**7
    kinds = {message.kind for message in heard}
    assert kinds <= {"hello", "standing", "heartbeat", "reach", "leave"}
    # Joining and heartbeats, which come by the second and not by the call.
    assert sum(map(len, relay.streams)) < 2000 + 1500 * result["seconds"]
    assert not any(value[:1].tobytes() in stream for stream in relay.streams)


def test_node_commands_with_a_secret_on_a_graph_from_a_file(fleet, write):
    write_secret(fleet.folder / "key")
    coordinator = fleet.coordinator(blind=True, topology=write("a b\n"), secret_file="key")
    once = fleet.node(coordinator, "a", value="1e-30,1e30", secret_file="key")
    lines = fleet.node(coordinator, "b", value="-", json=None, secret_file="key")
    lines.stdin.write(b"3e-30 3e30\n"), lines.stdin.close()
    assert once.result()["value"] == pytest.approx([2e-30, 2e30], rel=1e-15, abs=0)
    assert json.loads(f"[{lines.ends().out}]") == once.result()["value"]
    assert coordinator.result()["reason"] == "finished"


@pytest.mark.parametrize(
    "options", [{"out": "record"}, {"values": [1, 2]}, {"protocol": "flow"}, {"window": 1}]
)
def test_options_that_need_values_or_rounds_are_refused(options):
    with raises(InputError, f"--{next(iter(options))} is for paced runs. With --blind, the coord"):
        Coordinator(**options)


def test_status_says_who_is_waited_for(fleet):
    def status(**options):
        return fleet.consensus("status", hub.address, timeout=60, **options)

    def has_heard_all():
        found = status(json=True).result()
        return found["awaited"] and [one["kind"] for one in found["links"]] == ["direct"]

    def work(name):
        with Node(hub.address, name) as node:
            for step in node.steps(3, {}):
                if (name, step) == ("b\x1b", 2):
                    wait_until(has_heard_all, "a to wait, and both to tell of their link")
                    seen.extend((status(json=True).result(), status().ends().out))
                node.average(1.0)

    seen = []
    with Coordinator(nodes=2, timeout=4) as hub:
        in_threads(work, ("a", "b\x1b"))
    found, shown = seen
    assert [found[key] for key in ("state", "calls", "step")] == ["serving", 2, 2]
    assert [one["name"] for one in found["members"]] == ["a", *found["awaited"]]
    assert [(sorted(one["nodes"]), one["kind"]) for one in found["links"]] == [
        (["a", "b\x1b"], "direct")
    ]
    assert r"node b\x1b" in shown and "1 direct" in shown
    with Coordinator(nodes=2, blind=False) as hub:
        assert status(json=True).result()["kind"] == "paced"
