"""The shipped Dockerfile and compose files on a real Docker engine: `make test-deploy`."""

import json
import os
import re
import statistics
import time
import uuid

import numpy as np
import pytest
from support.containers import BASE_IMAGE, logs, shell, works
from support.processes import DEADLINE_SECONDS, ROOT, wait_until
from support.reference import outcome
from test_watching import metrics

from qconsensus.lab import simulate

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(900)]

TOOLS = {
    "Compose 1": "/usr/bin/docker-compose",
    "Compose 5": ROOT / ".venv/conda/bin/docker-compose",
}


class Project:
    def __init__(self, folder, tool):
        self.folder, self.tool, self.name = folder, tool, f"qconsensustest{uuid.uuid4().hex[:8]}"
        self.settings = {}

    def compose(self, *words):
        env = os.environ | {"BASE_IMAGE": BASE_IMAGE, "DOCKER_BUILDKIT": "0"} | self.settings
        return shell(*self.tool, "-p", self.name, *words, cwd=self.folder, env=env)

    def containers(self, service):
        labels = (f"project={self.name}", f"service={service}")
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        return shell("docker", "ps", "-aq", *filters).split()

    def start_slow_run(self, **settings):
        self.settings = {"NODES": "4", "PACE": "0.5", "TIMEOUT": "20", **settings}
        self.compose("up", "-d")
        (self.coordinator,) = self.containers("coordinator")
        wait_until(lambda: "rounds/s" in self.log(), "the first rounds")
        return self.containers("node")

    def log(self):
        return logs(self.coordinator)

    def result(self, status=0):
        ended = shell("docker", "wait", self.coordinator, timeout=DEADLINE_SECONDS)
        assert int(ended) == status, self.log()
        return self.record()

    def record(self):
        return json.loads(max(self.folder.glob("runs/*/run.json")).read_text())["result"]


def inspect(container):
    return json.loads(shell("docker", "inspect", container))[0]


@pytest.fixture(scope="module", params=TOOLS)
def built(request, buildable):
    if not works(tool := str(TOOLS[request.param]), "version"):
        pytest.skip(f"needs {request.param} at {tool}")
    project = Project(buildable, [tool])
    yield project
    project.compose("down", "--volumes", "--rmi", "local")


@pytest.fixture
def project(built):
    yield built
    built.compose("down", "--timeout", "1", "--remove-orphans")


def test_up_builds_runs_prints_records_and_exits(project):
    project.settings = {"NODES": "6", "PROTOCOL": "flow", "TOPOLOGY": "grid", "Q": "1000"}
    printed = project.compose("up")
    expected = simulate(nodes=6, protocol="flow", topology="grid", Q=1000)
    assert f"Converged after {expected.rounds} rounds" in printed
    assert outcome(project.record()) == outcome(expected)
    containers = project.containers("node") + project.containers("coordinator")
    assert len(containers) == 7
    for container in map(inspect, containers):
        assert container["State"]["ExitCode"] == 0
        assert container["Config"]["User"] == "10001:10001"
        assert not container["HostConfig"]["PortBindings"]
        assert "qconsensus-secret" not in json.dumps(container) + printed


def test_a_users_folder_with_a_graph_values_data_and_a_protocol(project):
    (folder := project.folder / "my lab").mkdir(exist_ok=True)
    (folder / "links.txt").write_text("a b\nb c\n")
    (folder / "start values.csv").write_text("name,x\na,1\nb,2\nc,6\n")
    (folder / "costs.py").write_text("def gradient(links, x): return x - links.data['target']")
    (folder / "mine.py").write_text(
        "from costs import gradient\n"
        "def step(links, x, rate): return links.mix(x) - rate * gradient(links, x)"
    )
    np.savez(folder / "data.npz", target=[[3.0], [4], [8]])
    options = "--protocol mine.py:step --values 'start values.csv' --data data.npz"
    options += " --param rate=0.1 --rounds 40 --quantizer none"
    project.settings = {"FOLDER": "./my lab", "TOPOLOGY": "links.txt", "OPTIONS": options}
    project.compose("up", "-d", "coordinator")
    (project.coordinator,) = project.containers("coordinator")
    wait_until(lambda: "set NODES=3" in project.log(), "the advice")
    project.settings["NODES"] = "3"
    assert "Finished 40 rounds" in project.compose("up")
    files = {"topology": "links.txt", "values": "start values.csv", "data": "data.npz"}
    expected = simulate(
        protocol=f"{folder}/mine.py:step",
        params={"rate": 0.1},
        rounds=40,
        quantizer="none",
        **{option: folder / name for option, name in files.items()},
    )
    assert outcome(project.record()) == outcome(expected)


def test_kill_restart_and_disconnect_leave_the_result_alone(project):
    nodes = project.start_slow_run()
    shell("docker", "kill", nodes[0])
    shell("docker", "start", nodes[0])
    wait_until(lambda: "was restarted" in project.log(), "the restart to be noticed")
    network = f"{project.name}_default"
    shell("docker", "network", "disconnect", network, nodes[1])
    # Long enough for the node to give its connection up for dead.
    time.sleep(7)
    shell("docker", "network", "connect", network, nodes[1])
    wait_until(lambda: "reconnected" in project.log(), "the node to come back")
    shell("docker", "kill", project.coordinator)
    shell("docker", "start", project.coordinator)
    assert outcome(project.result()) == outcome(simulate(nodes=4))
    assert shell("docker", "wait", *nodes, timeout=DEADLINE_SECONDS).split() == ["0"] * 4


def test_a_container_that_stays_away_is_named(project):
    nodes = project.start_slow_run(PACE="1", TIMEOUT="5")
    shell("docker", "kill", nodes[0])
    result = project.result(status=1)
    assert result["reason"] == "lost" and len(result["lost"]) == 1
    assert shell("docker", "wait", *nodes[1:], timeout=DEADLINE_SECONDS).split() == ["1"] * 3


def test_containers_stop_on_the_first_signal(project):
    nodes = project.start_slow_run(PACE="2")
    shell("docker", "stop", nodes[0], project.coordinator)
    # Docker's SIGKILL, after its patience, would make these 137.
    assert inspect(nodes[0])["State"]["ExitCode"] in (1, 130)
    assert project.result(status=130)["reason"] == "interrupted"


def test_a_mesh_grows_is_cut_heals_and_shrinks(project):
    def scale(count):
        project.compose(
            "-f",
            "docker-compose.mesh.yml",
            "up",
            "-d",
            "--no-recreate",
            "--scale",
            f"sensor={count}",
        )
        return project.containers("sensor")

    def settle(sensors):
        readings = [
            int(wait_until(lambda s=s: re.search(r"reading (\d+)", logs(s)), s)[1]) for s in sensors
        ]
        right = {"value": float(statistics.mean(readings)), "nodes": len(sensors), "settled": True}

        def is_right(sensor):
            lines = re.findall(r"(?m)^\{.*\}$", shell("docker", "logs", sensor))
            return lines and right.items() <= json.loads(lines[-1]).items()

        for sensor in sensors:
            wait_until(lambda s=sensor: is_right(s), right)

    settle(scale(2))
    settle(sensors := scale(5))
    for sensor in sensors[:2]:
        shell("docker", "network", "disconnect", f"{project.name}_default", sensor)
    settle(sensors[2:]), settle(sensors[:1]), settle(sensors[1:2])
    for sensor in sensors[:2]:
        shell(
            "docker", "network", "connect", "--alias", "sensor", f"{project.name}_default", sensor
        )
    settle(sensors)
    settle(scale(3))
    project.compose("-f", "docker-compose.mesh.yml", "down", "--rmi", "local")


def test_the_dashboard_profile_shows_the_run_on_loopback_only(project):
    project.settings = {
        "NODES": "2",
        "PACE": "0.5",
        "DASHBOARD_PORT": "0",
        "OPTIONS": "--rounds 999",
    }
    project.compose("--profile", "dashboard", "up", "-d")
    (board,) = project.containers("dashboard")
    try:
        (published,) = inspect(board)["NetworkSettings"]["Ports"]["8780/tcp"]
        assert published["HostIp"] == "127.0.0.1"
        wait_until(lambda: "The dashboard is at" in logs(board), "the server")
        url = f"http://127.0.0.1:{published['HostPort']}/"
        wait_until(lambda: metrics(url).get(("qconsensus_round",)), "a round")
    finally:
        shell("docker", "rm", "-f", board)
