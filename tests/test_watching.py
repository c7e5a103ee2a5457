"""`consensus status`, the bottleneck that it names, and the dashboard."""

import http.client
import json
import re
from types import SimpleNamespace

import networkx
import pytest
from prometheus_client.parser import text_string_to_metric_families
from support.hosts import can_make_hosts, hosts, limit
from support.processes import wait_until

from qconsensus.coordinator.blind.bottleneck import bottleneck
from qconsensus.lab import simulate
from qconsensus.lab.status import status_of
from qconsensus.node.blind.timesheet import Timekeeper
from qconsensus.wire import messages as m
from qconsensus.wire.query import ask

EVIL = "<img src=x onerror=alert(1)>"

WORKER = """
import os, time, numpy as np
from qconsensus.node import Node
x, verb = np.zeros(int(os.environ.get("SIZE", 1))), os.environ.get("VERB", "average")
with Node() as node:
    for step in node.steps(None, {"x": x}):
        time.sleep(float(os.environ.get("SECONDS", 0.02)))
        x += 1
        getattr(node, verb)(x)
"""


def status(process):
    return status_of(ask(process.address, None, 60))


def worker(fleet, hub, name, *place, **env):
    (fleet.folder / "worker.py").exists() or (fleet.folder / "worker.py").write_text(WORKER)
    env |= {"CONSENSUS_COORDINATOR": hub.address, "CONSENSUS_NAME": name, "CONSENSUS_INSECURE": 1}
    return fleet.start(*place, "python", "worker.py", env={k: str(v) for k, v in env.items()})


def dashboard(fleet, cluster, **options):
    process = fleet.consensus("dashboard", cluster.address, **options)
    process.url = wait_until(lambda: re.search(r"http://\S+", process.out), "its URL")[0]
    return process


def get(url, path, method="GET", **headers):
    connection = http.client.HTTPConnection(url.split("/")[2], timeout=60)
    connection.request(method, path, headers=headers)
    with connection.getresponse() as answer:
        return answer.status, answer.read().decode()


def metrics(url, query=""):
    families = text_string_to_metric_families(get(url, f"/metrics{query}")[1])
    return {(s.name, *s.labels.values()): s.value for one in families for s in one.samples}


def test_a_paced_run_is_shown_and_ends_as_if_unwatched(fleet):
    options = {"topology": "ring", "nodes": 4, "schedule": "drop:0.4", "values": "1,2,3,9", "Q": 50}
    hub = fleet.coordinator(pace=0.15, **options)
    nodes = [fleet.node(hub, name) for name in "012"]
    wait_until(lambda: status(hub)["awaited"] == ("3",), "three nodes")
    assert status(hub)["round"] is None
    board, _ = dashboard(fleet, hub), fleet.node(hub, "3")
    wait_until(lambda: (status(hub)["round"] or 0) > 3, "some rounds")
    nodes[1].suspend()
    wait_until(lambda: status(hub)["awaited"] == ("1",), "the frozen node")
    found = fleet.consensus("status", hub.address, json=True, timeout=60).result()
    text = fleet.consensus("status", hub.address, timeout=60).ends().out
    alone, now = simulate(**options), found["round"]
    assert [one for (one,) in found["values"].values()] == alone.trajectory[now].ravel().tolist()
    assert found["spread"] == pytest.approx(
        alone.trajectory[now].max() - alone.trajectory[now].min()
    )
    assert found["disagreement"] < found["bound"] < 1 and found["link_count"] == len(found["links"])
    assert found["seconds_left"] > 0 and re.search(f"waiting for +node 1\n +round +{now}\n", text)
    wait_until(lambda: metrics(board.url).get(("qconsensus_round",)) == now, "the metrics")
    assert metrics(board.url, "?name[]=qconsensus_nodes") == {("qconsensus_nodes",): 4}
    nodes[1].resume()
    result = hub.result()
    assert (result["levels"], result["rounds"]) == (alone.levels, alone.rounds)
    assert result["dropped"] == {"messages": 0, "connections": 0}
    board.says("The run has converged")
    last = json.loads(get(board.url, "/data.json")[1])["status"]
    assert (last["round"], last["spread"]) == (alone.rounds, 0)
    assert metrics(board.url) == {("qconsensus_up",): 0}


def test_the_server_only_reads_and_only_under_its_own_names(fleet, write):
    fleet.consensus("keygen", "key").ends()
    node = fleet.mesh_node(value="1,2", secret_file="key")
    board = dashboard(fleet, node, secret_file="key")
    assert board.url.startswith("http://127.0.0.1:")
    wait_until(lambda: metrics(board.url).get(("qconsensus_value", "1")) == 2, "the mean")
    for host, code in {"localhost:9": 200, "[::1]": 200, "evil.example": 403, "[": 403}.items():
        assert [get(board.url, path, Host=host)[0] for path in ("/", "/metrics")] == [code] * 2
    assert get(board.url, "/", "POST")[0] == 501 and get(board.url, "/../key")[0] == 404
    assert "--secret-file" in fleet.consensus("dashboard", node.address).ends(2).err
    taken = fleet.consensus("dashboard", node.address, bind=board.url.split("/")[2])
    assert "another --bind" in taken.ends(2).err


def test_a_dashboard_says_when_silence_turns_into_a_refusal(fleet):
    first = fleet.coordinator(nodes=2)
    board = dashboard(fleet, first)
    wait_until(lambda: metrics(board.url)[("qconsensus_up",)], "an answer")
    first.kill()
    board.says("It keeps asking")
    fleet.consensus("keygen", "key").ends()
    fleet.coordinator(nodes=2, bind=first.address, secret_file="key")
    wait_until(lambda: "--secret-file" in board.err.partition("It keeps asking")[2], "the refusal")


def members(call_seconds, queues=(), host="10.0.0.1"):
    """Of a minute. `queues` has, by sender and receiver, the seconds in which a link was full."""
    for at, seconds in enumerate(call_seconds):
        loads = [m.LinkLoad(b, 10**6, full) for (a, b), full in dict(queues).items() if a == at]
        heartbeat = m.Heartbeat(timesheet=m.Timesheet(60.0, seconds, tuple(loads)))
        yield SimpleNamespace(
            name=str(at),
            spoke_at=0,
            heartbeat=heartbeat,
            hello=SimpleNamespace(address=f"{host}:1"),
        )


EVEN = {(a, b): 40.0 for a in range(4) for b in range(4) if a != b}
STAR = {pair: 40.0 * (2 in pair) for pair in EVEN}


@pytest.mark.parametrize(
    ("cluster", "named"),
    [
        ([[48, 47, 49, 1]], ("3", "computing", None)),
        ([[48, 2, 48, 1, 48]], ("3", "computing", None)),
        ([[5, 4, 9, 3]], None),
        ([[50] * 4, EVEN], None),
        ([[50] * 4, STAR], ("2", "link", None)),
        ([[59, 59, 59, 16], STAR], ("3", "computing", None)),
        ([[50] * 3, {(0, 1): 0.0, (1, 2): 30.0, (2, 1): 20.0}], ("2", "link", None)),
        ([[50] * 4, {(0, 1): 0.0, (1, 2): 30.0, (2, 3): 1.0}], ("1", "link", "2")),
        ([[50] * 2, {(0, 1): 40.0}], ("0", "link", "1")),
        ([[50] * 2, {(0, 1): 40.0}, "127.0.0.1"], None),
        ([[50] * 2, {(0, 7): 40.0}], None),
    ],
)
def test_what_the_timesheets_say(cluster, named):
    found = bottleneck(list(members(*cluster)))
    assert (found and (found.node, found.cause, found.peer)) == named


def is_timed(found, seconds=0):
    inside = [one for one in found["members"] if one["time"]]
    return len(inside) == 3 and found["events"][-1]["age_seconds"] > seconds and found


def test_a_frozen_node_holds_the_others_up_and_is_not_sending():
    frozen, *others = members([50, 58, 58])
    frozen.spoke_at = -40
    found = bottleneck([frozen, *others])
    assert (found.node, found.cause) == ("0", "computing") and found.share > 2 / 3
    keeper = Timekeeper(0)
    keeper.enter_call(0), keeper.note_pause(30), keeper.sample({}, 10)
    assert (keeper.sheet.seconds, keeper.sheet.call_seconds) == (40, 10)


@pytest.mark.parametrize("slow", [0.25, 0.05])
def test_a_slow_machine_is_named_and_otherwise_none(fleet, slow):
    hub = fleet.coordinator(blind=True, nodes=3)
    for name in "012":
        worker(fleet, hub, name, SECONDS=slow if name == "1" else 0.05)
    found = wait_until(lambda: is_timed(status(hub), 4), "the timesheets")
    assert sum(found["members"][0]["time"].values()) == pytest.approx(1)
    if slow == 0.05:
        assert found["bottleneck"] is None
    else:
        assert (found["bottleneck"]["node"], found["bottleneck"]["cause"]) == ("1", "computing")
        text = fleet.consensus("status", hub.address, timeout=60).ends().out
        assert re.search(r"The others waited for node 1 for [5-8]\d% of the last \d+ seconds", text)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("verb", "slow", "named"),
    [("average", [1], "1"), ("mix", [2], "2"), ("average", [0, 1, 2], None)],
)
def test_a_slow_link_is_named_unless_all_are_alike(fleet, verb, slow, named):
    if not can_make_hosts():
        pytest.skip("needs root and iproute2")
    with hosts(3) as places:
        for at in slow:
            limit(places[at], at + 1, "20mbit")
        command = "consensus-coordinator", "--blind", "--insecure", "--bind=10.77.0.1:5555"
        (hub := fleet.start(*places[0], *command, nodes=3)).address = "10.77.0.1:5555"
        for at, place in enumerate(places):
            worker(fleet, hub, at, *place, SIZE=100_000, VERB=verb)

        def answer():
            asking = fleet.start(
                *places[0], "consensus", "status", hub.address, json=True, timeout=60
            )
            return is_timed(asking.result(), 12)

        found = wait_until(answer, "the timesheets")["bottleneck"]
        assert (found and (found["node"], found["cause"], found["peer"])) == (
            named and (named, "link", None)
        )


@pytest.fixture
def show(browser):
    page, trouble = browser.new_page(), []
    page.set_default_timeout(120_000)
    for event in ("dialog", "pageerror"):
        page.on(event, lambda what: trouble.append(what))
    page.on("console", lambda line: "Content Security" in line.text and trouble.append(line.text))
    page.on("request", lambda r: r.url.startswith("http://127.0.0.1:") or trouble.append(r.url))
    yield lambda url: page.goto(url) and page
    page.close()
    assert not trouble


def shows(page, where, text):
    page.locator(where, has_text=text).first.wait_for()


@pytest.mark.slow
def test_the_blind_page_through_a_kill_a_return_and_a_lost_coordinator(fleet, show):
    hub = fleet.coordinator(blind=True, nodes=2, on_loss="continue")
    worker(fleet, hub, "a")
    doomed, page = worker(fleet, hub, EVIL, SECONDS=0.3), show(dashboard(fleet, hub).url)
    shows(page, "#bottleneck", f"waited for node {EVIL}")
    assert page.locator("#members .bar").count() == 2 and "direct" in page.inner_text("#links")
    doomed.kill()
    shows(page, "h1", "1 member"), shows(page, "#events", f"Node {EVIL} ended")
    worker(fleet, hub, EVIL)
    shows(page, "h1", "2 members"), shows(page, "#events", f"Node {EVIL} is back")
    hub.kill()
    shows(page, "#banner", "has not answered")
    assert page.inner_text("h1") == "2 members"
    fleet.coordinator(hub.address, blind=True, nodes=2, on_loss="continue")
    page.locator("#banner").wait_for(state="hidden")


@pytest.mark.slow
def test_the_page_of_a_run_keeps_its_last_picture(fleet, show, write):
    networkx.write_graphml(networkx.path_graph([EVIL, "b", "c"]), fleet.folder / "net.graphml")
    run = fleet.consensus("run", topology="net.graphml", pace=0.25, dashboard=True, json=True)
    page = show(run.says(r"http://\S+")[0])
    shows(page, "h1", "Round")
    x, y = page.evaluate("points[0]")
    page.hover("#drawing", position={"x": x, "y": y})
    assert page.inner_text("#tip").startswith(EVIL) and "bound" in page.inner_text("#legend")
    rounds = run.result()["rounds"]
    shows(page, "#banner", "The run has converged. This is its last picture.")
    assert page.inner_text("h1") == f"Round {rounds}"


@pytest.mark.slow
def test_the_page_of_a_launched_job_and_of_a_mesh(fleet, show, write):
    write(WORKER.replace("x += 1", "if node.average(os.path.exists('end')): break"), "job.py")
    job = fleet.consensus("launch", "--nodes=2", "--dashboard", "job.py")
    shows(page := show(job.says(r"http://\S+")[0]), "#facts", "steps a second")
    write("", "end"), job.ends()
    shows(page, "#banner", "All nodes have left")
    node = fleet.mesh_node(value=json.dumps({EVIL: 1, "t": 10}), name="a")
    fleet.mesh_node(value=json.dumps({EVIL: 3, "t": 30}), name=EVIL, join=node.address)
    shows(page := show(dashboard(fleet, node).url), "h1", "2 over 2 nodes")
    page.select_option("#field", "t")
    assert page.inner_text("h1") == "20 over 2 nodes" and f"30 at {EVIL}" in page.inner_text(
        "#facts"
    )
    assert EVIL in page.inner_text("#neighbours")
