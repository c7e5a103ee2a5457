"""The recipes in deploy/, run as far as one machine can: `make test-deploy`."""

import contextlib
import os
import re
import shlex
import shutil
import socket
import uuid

import pytest
from support.containers import BASE_IMAGE, logs, shell
from support.hosts import can_make_hosts, hosts
from support.processes import DEADLINE_SECONDS, ROOT, SCRIPTS, wait_until
from test_launching import TRAIN, assert_trained

from qconsensus.wire.keys import write_secret

pytestmark = [pytest.mark.deploy, pytest.mark.timeout(900)]

DEPLOY = ROOT / "deploy"

SLURM_CONF = """
ClusterName=test
SlurmctldHost={host}(127.0.0.1)
SlurmUser=root
AuthInfo=socket={folder}/munge
StateSaveLocation={folder}
SlurmdSpoolDir={folder}
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SlurmdParameters=config_overrides
NodeName={host} NodeAddr=127.0.0.1 CPUs=8
PartitionName=all Nodes=ALL Default=YES State=UP
"""


@pytest.fixture
def host(write):
    """A network of its own, on which this machine's name is 127.0.1.1, as on Debian."""
    if not can_make_hosts():
        pytest.skip("needs root and iproute2")
    names = write(f"127.0.0.1 localhost\n127.0.1.1 {socket.gethostname()}\n", "hosts")
    with hosts(1) as (place,):
        yield *place, "sh", "-c", 'mount --bind "$0" /etc/hosts && exec "$@"', names


@pytest.fixture
def slurm(host, fleet, write):
    """Starts commands beside a Slurm of one host."""
    if not shutil.which("slurmctld"):
        pytest.skip("needs Slurm")
    folder = fleet.folder
    conf = write(SLURM_CONF.format(host=socket.gethostname(), folder=folder), "slurm.conf")

    write("CgroupPlugin=cgroup/v1\n", "cgroup.conf")  # else it looks for one, though none is used

    def start(*words):
        return fleet.start(*host, *words, env={"SLURM_CONF": str(conf)})

    files = {
        "key-file": write(os.urandom(64), "munge.key"),
        "socket": "munge",
        "pid-file": "pid",
        "seed-file": "seed",
    }
    start("munged", "-Ff", *(f"--{flag}={folder / name}" for flag, name in files.items()))
    wait_until((folder / "munge").exists, "munged")
    start("slurmctld", "-D"), start("slurmd", "-D")
    wait_until(lambda: (info := start("sinfo")).wait() == 0 and "idle" in info.out, "Slurm")
    write_secret(folder / "cluster.secret")
    yield start
    start("scancel", "--user=root").wait()
    wait_until(lambda: not start("squeue", "--noheader").ends().out, "the jobs to end")


def test_slurm(slurm, fleet):
    assert_trained(slurm("srun", "-n", 3, "python", TRAIN).ends().out, 3)
    slurm("sbatch", "--wait", "-o", "train.log", DEPLOY / "slurm/train.sbatch", TRAIN).ends()
    assert_trained(log := (fleet.folder / "train.log").read_text(), 4)
    assert "Served 200 calls" in log
    slurm(
        "sbatch", "-o", mesh_log := fleet.folder / "mesh.log", DEPLOY / "slurm/mesh.sbatch"
    ).ends()
    mesh_log.touch()
    wait_until(
        lambda: len({*re.findall(r"(\d): \S+ over 4 nodes, settled", mesh_log.read_text())}) == 4,
        "the mesh",
    )


def test_systemd_accepts_the_units():
    if not shutil.which("systemd-analyze"):
        pytest.skip("needs systemd")
    # It only warns of a key that it does not know.
    assert not shell("sh", "-c", 'systemd-analyze verify "$0"/*.service 2>&1', DEPLOY / "systemd")


@pytest.mark.parametrize(
    ("unit", "client", "answer"),
    [
        ("mesh", "consensus status 127.0.0.1:7001", "over 1 node, settled"),
        ("coordinator", "consensus-node --coordinator 127.0.0.1:5555 --value 4", ": 4.0"),
    ],
)
def test_a_units_command_runs_and_stops_with_success(host, fleet, unit, client, answer):
    text = (DEPLOY / f"systemd/qconsensus-{unit}.service").read_text()
    text = text.replace("%H", "host-1").replace("${CREDENTIALS_DIRECTORY}", str(fleet.folder))
    text = text.replace("/opt/qconsensus/bin", str(SCRIPTS))
    settings = " ".join(re.findall(r"(?m)^Environment=(.*)", text)).split()
    write_secret(fleet.folder / "secret")
    command = shlex.split(re.search(r"(?m)^ExecStart=(.*)", text)[1])
    service = fleet.start(*host, "env", *settings, "CONSENSUS_NODES=1", *command)
    service.says("Listening")
    assert (
        answer in fleet.start(*host, *client.split(), timeout=60, secret_file="secret").ends().out
    )
    os.killpg(service.pid, 15)
    assert service.wait(DEADLINE_SECONDS) in (
        0,
        int(re.search(r"SuccessExitStatus=(\d+)", text)[1]),
    )


def manifests(name):
    """The objects of a file, which the schema of Kubernetes accepts."""
    yaml, schema = pytest.importorskip("yaml"), pytest.importorskip("kubernetes_validate")
    found = list(yaml.safe_load_all((DEPLOY / "kubernetes" / name).read_text()))
    for each in found:
        schema.validate(each, "1.30", strict=True)
    return found


@pytest.fixture
def pods(buildable, tmp_path):
    """Runs a workload's containers under Docker, with the commands and variables of its file."""
    name = f"qconsensustest{uuid.uuid4().hex[:8]}"
    for folder in ("secret", "app"):
        (tmp_path / folder).mkdir(mode=0o755)
    write_secret(tmp_path / "secret/key")
    os.chown(tmp_path / "secret/key", 10001, 10001)
    shutil.copy(TRAIN, tmp_path / "app/train.py")

    def run(workload, service):
        spec, pod = workload["spec"], workload["spec"]["template"]
        (container,), started = pod["spec"]["containers"], []
        flags = [f"--network={name}", f"--user={pod['spec']['securityContext']['runAsUser']}"]
        flags += [
            f"-v{tmp_path / m['name']}:{m['mountPath']}:ro" for m in container["volumeMounts"]
        ]
        flags += ["--init"] * pod["spec"].get("shareProcessNamespace", False)
        if pod.get("metadata", {}).get("labels") == service["spec"]["selector"]:
            flags.append(f"--network-alias={service['metadata']['name']}")
        for index in range(spec.get("replicas") or spec.get("completions", 1)):
            fields = {"metadata.name": f"{workload['metadata']['name']}-{index}"}
            fields["metadata.annotations['batch.kubernetes.io/job-completion-index']"] = index
            env = [
                f"-e{v['name']}={v.get('value') or fields[v['valueFrom']['fieldRef']['fieldPath']]}"
                for v in container["env"]
            ]
            command = *container["command"], *container.get("args", ())
            started.append(shell("docker", "run", "-d", *flags, *env, name, *command).strip())
            stack.callback(shell, "docker", "rm", "-f", started[-1])
        return started

    with contextlib.ExitStack() as stack:
        plain = os.environ | {"DOCKER_BUILDKIT": "0"}
        shell(
            "docker",
            "build",
            f"--build-arg=BASE_IMAGE={BASE_IMAGE}",
            "-t",
            name,
            buildable,
            env=plain,
        )
        stack.callback(shell, "docker", "rmi", "--no-prune", name)
        shell("docker", "network", "create", "--internal", name)
        stack.callback(shell, "docker", "network", "rm", name)
        yield run


def test_kubernetes(pods):
    service, coordinator, job = manifests("train.yaml")
    workers = pods(job, service) + pods(coordinator, service)
    assert shell("docker", "wait", *workers, timeout=DEADLINE_SECONDS).split() == ["0"] * 5
    assert_trained("".join(map(logs, workers)), 4)

    service, stateful_set = manifests("mesh.yaml")
    (container,) = stateful_set["spec"]["template"]["spec"]["containers"]
    for node in pods(stateful_set, service):
        wait_until(lambda node=node: logs(node).endswith("1.0 over 3 nodes, settled\n"), "the mesh")
    assert "neighbour" in shell(
        "docker", "exec", node, *container["readinessProbe"]["exec"]["command"]
    )
