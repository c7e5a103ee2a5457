"""The shipped Dockerfile and compose file on a real Docker engine: `make test-docker`.

No registry is needed. The base image is a stand-in made by debootstrap, and the packages come from
a wheelhouse.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import tomllib
import uuid

import pytest
from support.checkout import copy_checkout
from support.processes import DEADLINE_SECONDS, wait_until
from support.reference import outcome

from qconsensus.lab import simulate

pytestmark = [pytest.mark.docker, pytest.mark.timeout(900)]

BASE_IMAGE, BASE_PYTHON = "qconsensus-test-base:bookworm", "3.11"


def shell(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def works(*command):
    return shutil.which(command[0]) and not subprocess.run(command, capture_output=True).returncode


def make_base_image(folder):
    if not shutil.which("debootstrap") or os.geteuid():
        pytest.skip("needs debootstrap, as root, to make the base image")
    shell("debootstrap", "--variant=minbase", "--include=python3,python3-venv", "bookworm", folder)
    shutil.rmtree(folder / "var/cache/apt/archives")
    shell("sh", "-c", f'tar -C "$1" -c . | docker import - {BASE_IMAGE}', "sh", folder)
    shutil.rmtree(folder)


class Project:
    def __init__(self, folder):
        self.folder, self.name = folder, f"qconsensustest{uuid.uuid4().hex[:8]}"
        self.tool = (
            ["docker", "compose"] if works("docker", "compose", "version") else ["docker-compose"]
        )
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
        return shell("sh", "-c", f"docker logs {self.coordinator} 2>&1")

    def result(self, status=0):
        ended = shell("docker", "wait", self.coordinator, timeout=DEADLINE_SECONDS)
        assert int(ended) == status, self.log()
        return self.record()

    def record(self):
        return json.loads(max(self.folder.glob("runs/*/run.json")).read_text())["result"]


def inspect(container):
    return json.loads(shell("docker", "inspect", container))[0]


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    if not works("docker", "info"):
        pytest.skip("needs a Docker engine")
    if not works("docker", "image", "inspect", BASE_IMAGE):
        make_base_image(tmp_path_factory.mktemp("base"))
    folder = copy_checkout(tmp_path_factory.mktemp("compose") / "clone")
    needs = tomllib.loads((folder / "pyproject.toml").read_text())
    needs = needs["project"]["dependencies"] + needs["build-system"]["requires"]
    wheels = ("--only-binary=:all:", f"--python-version={BASE_PYTHON}", "-d", folder / "wheelhouse")
    shell(sys.executable, "-m", "pip", "download", *wheels, *needs)
    project = Project(folder)
    yield project
    project.compose("down", "--volumes", "--rmi", "local")


@pytest.fixture
def project(built):
    yield built
    built.compose("down", "--timeout", "1")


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
