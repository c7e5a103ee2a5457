"""Finds the cluster of a `Node()` that has no arguments, from the variables of its launcher.

Under torchrun, mpirun and srun, rank 0 starts a blind coordinator as a child process. Its port
follows from the job's identity, so the other ranks need not be told.
"""

import atexit
import contextlib
import functools
import os
import re
import subprocess
import sys
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace

from ..errors import InputError
from ..errors.checks import cluster_name
from ..errors.wording import quoted
from .connection import Settings

# Below the range from which Linux picks ports by itself.
_PORTS = range(20_000, 32_000)
_EXIT_SECONDS = 2


@dataclass(frozen=True)
class _Launcher:
    """The names of its variables."""

    name: str
    rank: str
    size: str
    local_size: str
    identity: tuple[str, ...]  # the same on all ranks of a job, and different for the next job


# One launcher may run under another, so the innermost comes first.
_LAUNCHERS = (
    _Launcher(
        "torchrun",
        *("RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE"),
        ("MASTER_PORT", "TORCHELASTIC_RUN_ID", "TORCHELASTIC_RESTART_COUNT"),
    ),
    _Launcher(
        "mpirun",
        *("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
        ("PMIX_NAMESPACE", "OMPI_MCA_ess_base_jobid"),
    ),
    _Launcher(
        "srun",
        *("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_TASKS_PER_NODE"),
        ("SLURM_JOB_ID", "SLURM_STEP_ID"),
    ),
)


def locate(given: Settings, env: Mapping[str, str] = os.environ) -> Settings:
    """Fill in what the program left out. As rank 0, start the coordinator."""
    launcher = next((one for one in _LAUNCHERS if one.rank in env and one.size in env), None)
    rank = launcher and _number(env, launcher.rank)
    settings = replace(
        given,
        name=env.get("CONSENSUS_NAME", rank) if given.name is None else given.name,
        advertise=given.advertise or env.get("CONSENSUS_ADVERTISE"),
        secret_file=given.secret_file or env.get("CONSENSUS_SECRET_FILE") or None,
        insecure=given.insecure
        or env.get("CONSENSUS_INSECURE", "").lower() in ("1", "true", "yes"),
    )
    if address := env.get("CONSENSUS_COORDINATOR"):
        return replace(settings, coordinator=address)
    if launcher is None:
        raise InputError(
            "Node() found no cluster. Start this program with `consensus launch`, torchrun, mpirun "
            "or srun, or name a coordinator: Node('HOST:PORT'), or CONSENSUS_COORDINATOR."
        )
    size = _number(env, launcher.size)
    job = " ".join((launcher.name, *(env.get(name, "") for name in launcher.identity)))
    port = _PORTS[zlib.crc32(job.encode()) % len(_PORTS)]
    if "CONSENSUS_PORT" in env:
        port = _number(env, "CONSENSUS_PORT")
    host = bind = "127.0.0.1"
    if not _is_one_host(env, launcher):
        host, bind = _first_host(env, launcher, settings), "0.0.0.0"
        host, bind = (f"[{host}]", "[::]") if ":" in host else (host, bind)
    if rank == 0:
        flags = ["--insecure"] if settings.insecure else []
        if settings.secret_file:
            flags += ["--secret-file", os.fspath(settings.secret_file)]
        if settings.cluster is not None:
            flags += [f"--cluster={cluster_name(settings.cluster)}"]
        _start_coordinator("--bind", f"{bind}:{port}", "--nodes", str(size), "--job", job, *flags)
    return replace(settings, coordinator=f"{host}:{port}", job=job)


def _number(env: Mapping[str, str], name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", env[name]):
        raise InputError(f"The variable {name} should be a whole number, not {quoted(env[name])}.")
    return int(env[name])


def _is_one_host(env: Mapping[str, str], launcher: _Launcher) -> bool:
    if launcher.local_size in env:
        return env[launcher.local_size] == env[launcher.size]
    return env.get("MASTER_ADDR", "localhost") in ("localhost", "127.0.0.1", "::1")


def _first_host(env: Mapping[str, str], launcher: _Launcher, settings: Settings) -> str:
    """Where rank 0 runs."""
    if not (settings.secret_file or settings.insecure):
        raise InputError(
            f"This {launcher.name} job runs on several hosts, so it needs a secret. Make one with "
            "`consensus keygen FILE`, copy it to every host, and set CONSENSUS_SECRET_FILE."
        )
    if launcher.name == "srun" and (hosts := env.get("SLURM_STEP_NODELIST")):
        # gpu[07-09,12],login begins with gpu07.
        return re.sub(r"\[(\d+)[^\]]*\]", r"\1", hosts).partition(",")[0]
    if host := env.get("MASTER_ADDR"):
        return host
    raise InputError(
        f"{launcher.name} does not say on which host rank 0 runs. Set MASTER_ADDR to it, for "
        "example with `mpirun -x MASTER_ADDR=HOST`, or set CONSENSUS_COORDINATOR."
    )


@functools.cache
def _start_coordinator(*flags: str) -> None:
    """Once for each process. It ends when this process has, and the other nodes have left."""
    command = [sys.executable, "-P", "-m", "qconsensus.cli.coordinator", "--blind", *flags]
    # A session of its own, since the others may go on when this rank's process group is killed.
    child = subprocess.Popen(
        command,
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    )
    assert child.stderr
    line = ""
    with child.stderr:
        for line in child.stderr:
            if line.startswith("Listening on "):
                atexit.register(_let_go, child)
                return
    child.wait()
    problem = line.strip().removeprefix("error: ").replace("with --bind", "with CONSENSUS_PORT")
    raise InputError(f"Rank 0 could not start the coordinator. {problem}")


def _let_go(child: subprocess.Popen[str]) -> None:
    assert child.stdin
    child.stdin.close()
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_EXIT_SECONDS)
