"""Finds the cluster of a `Node()` that has no arguments, from the variables of its launcher.

Under torchrun, MPI and srun, rank 0 starts a blind coordinator as a child process. Its port
follows from the job's identity, so the other ranks need not be told.
"""

import atexit
import contextlib
import functools
import os
import re
import subprocess
import sys
import time
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..errors.checks import check_seconds, cluster_name
from .connection import Settings
from .ranks import Launcher, launcher_of, number
from .session import DEFAULT_PATIENCE_SECONDS

# Below the range from which Linux picks ports by itself.
_PORTS = range(20_000, 32_000)
_EXIT_SECONDS = 2
# After a restart of the job, the last attempt's coordinator may hold the port for a moment.
_PORT_SECONDS = 10


def locate(given: Settings, env: Mapping[str, str] = os.environ) -> Settings:
    """Fill in what the program left out. As rank 0, start the coordinator."""
    is_placed = env.get("CONSENSUS_COORDINATOR") and "CONSENSUS_NAME" in env
    launcher = None if is_placed else launcher_of(env)
    rank = launcher and number(env, launcher.rank)
    settings = replace(
        given,
        name=env.get("CONSENSUS_NAME", rank) if given.name is None else given.name,
        advertise=given.advertise or env.get("CONSENSUS_ADVERTISE"),
        secret_file=given.secret_file or env.get("CONSENSUS_SECRET_FILE") or None,
        insecure=given.insecure
        or env.get("CONSENSUS_INSECURE", "").lower() in ("1", "true", "yes"),
    )
    if address := env.get("CONSENSUS_COORDINATOR"):
        return replace(settings, coordinator=address, first_timeout=_timeout(env))
    if launcher is None:
        raise InputError(
            "Node() found no cluster. Start this program with `consensus launch`, torchrun, mpirun "
            "or srun, or name a coordinator: Node('HOST:PORT'), or CONSENSUS_COORDINATOR."
        )
    size = number(env, launcher.size)
    job = launcher.job(env)
    port = _PORTS[zlib.crc32(job.encode()) % len(_PORTS)]
    if "CONSENSUS_PORT" in env:
        port = number(env, "CONSENSUS_PORT")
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
    # Rank 0 may still be importing, and a short timeout is meant for the coordinator.
    patience = max(_timeout(env) or 0, DEFAULT_PATIENCE_SECONDS)
    return replace(settings, coordinator=f"{host}:{port}", job=job, first_timeout=patience)


def _timeout(env: Mapping[str, str]) -> float | None:
    seconds: Any = env.get("CONSENSUS_TIMEOUT") or None
    with contextlib.suppress(TypeError, ValueError):  # `check_seconds` reports a bad value
        seconds = float(seconds)
    check_seconds(seconds, "CONSENSUS_TIMEOUT")
    return seconds


def _is_one_host(env: Mapping[str, str], launcher: Launcher) -> bool:
    if launcher.local_size in env:
        return env[launcher.local_size] == env[launcher.size]
    return env.get("MASTER_ADDR", "localhost") in ("localhost", "127.0.0.1", "::1")


def _first_host(env: Mapping[str, str], launcher: Launcher, settings: Settings) -> str:
    """The host on which rank 0 runs."""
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
    """Start the coordinator, once for each process.

    It ends when this process has ended and the other nodes have left.
    """
    deadline = time.monotonic() + _PORT_SECONDS * ("TORCHELASTIC_RUN_ID" in os.environ)
    while (problem := _try_coordinator(flags)) is not None:
        if "CONSENSUS_PORT" not in problem or time.monotonic() > deadline:
            raise InputError(f"Rank 0 could not start the coordinator. {problem}")


def _try_coordinator(flags: tuple[str, ...]) -> str | None:
    command = [sys.executable, "-P", "-m", "qconsensus.cli.coordinator", "--blind", *flags]
    # It gets its own session, so that other ranks can go on if this rank's process group is killed.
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
                return None
    child.wait()
    return line.strip().removeprefix("error: ").replace("with --bind", "with CONSENSUS_PORT")


def _let_go(child: subprocess.Popen[str]) -> None:
    assert child.stdin
    child.stdin.close()
    with contextlib.suppress(subprocess.TimeoutExpired):
        child.wait(_EXIT_SECONDS)
