"""Finds out from the environment's variables which launcher has started this process."""

import contextlib
import os
import re
import socket
import struct
import sys
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from ..errors import InputError
from ..errors.wording import quoted

Env = Mapping[str, str]


@dataclass(frozen=True)
class Launcher:
    """A launcher such as torchrun, described by the names of the variables that it sets."""

    name: str
    rank: str
    size: str
    local_size: str
    identity: tuple[str, ...]  # the same on all ranks of a job, and different for the next job

    def is_in(self, env: Env) -> bool:
        return self.rank in env and self.size in env

    def job(self, env: Env) -> str:
        words = [self.name, *(env.get(name, "") for name in self.identity)]
        if self is _MPICH and env.get(self.local_size) == env[self.size]:
            words.append(_hydra_proxy(env))
        return " ".join(words)


# The identity leaves out TORCHELASTIC_RESTART_COUNT, which differs from one agent to another.
_TORCHRUN = Launcher(
    "torchrun", "RANK", "WORLD_SIZE", "LOCAL_WORLD_SIZE", ("MASTER_PORT", "TORCHELASTIC_RUN_ID")
)
_OPEN_MPI = Launcher(
    "mpirun",
    *("OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_LOCAL_SIZE"),
    ("PMIX_NAMESPACE", "OMPI_MCA_ess_base_jobid"),
)
_MPICH = Launcher(
    "mpiexec",
    *("PMI_RANK", "PMI_SIZE", "MPI_LOCALNRANKS"),
    ("I_MPI_HYDRA_UUID", "SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "MASTER_PORT"),
)
_SRUN = Launcher(
    "srun",
    *("SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_STEP_TASKS_PER_NODE"),
    ("SLURM_JOB_ID", "SLURM_STEP_ID"),
)


def launcher_of(env: Env) -> Launcher | None:
    """The launcher that started this process. If one runs under another, the innermost counts."""
    if _TORCHRUN.is_in(env) and "TORCHELASTIC_RUN_ID" in env:
        return _TORCHRUN
    # srun sets PMI_RANK too, when it stands in for mpiexec.
    order = (_MPICH, _SRUN) if _MPICH.local_size in env else (_SRUN, _MPICH)
    real = next((one for one in (_OPEN_MPI, *order) if one.is_in(env)), None)
    if not _TORCHRUN.is_in(env):
        return real
    return _TORCHRUN if real is None or _is_own_rank(env, real) else real


def number(env: Env, name: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", env[name]):
        raise InputError(f"The variable {name} should be a whole number, not {quoted(env[name])}.")
    return int(env[name])


def _is_own_rank(env: Env, real: Launcher) -> bool:
    """Whether RANK comes from a task that has started workers of its own.

    Images and schedulers set it too, and then it is the same in all tasks.
    """
    if not env["WORLD_SIZE"].isdecimal() or number(env, "WORLD_SIZE") <= number(env, real.size):
        return False
    marks = {f"{name}={env[name]}".encode() for name in ("RANK", "WORLD_SIZE")}
    task = f"{real.rank}={env[real.rank]}".encode()
    return any(task in found and not marks <= found for found in _first_environments())


def _first_environments() -> Iterator[set[bytes]]:
    """The environments with which this process and its ancestors began. Only Linux has them."""
    folder = Path("/proc/self")
    with contextlib.suppress(OSError):
        while True:
            yield set((folder / "environ").read_bytes().split(b"\0"))
            folder = Path("/proc", (folder / "stat").read_text().rpartition(")")[2].split()[1])


def _hydra_proxy(env: Env) -> str:
    """The id of the process that made PMI_FD, which is the same for all ranks on one host.

    It stands in for a job id, since MPICH gives none.
    """
    with contextlib.suppress(OSError, KeyError, ValueError):
        if sys.platform == "linux":
            is_blocking = os.get_blocking(descriptor := int(env["PMI_FD"]))
            with socket.socket(fileno=os.dup(descriptor)) as line:
                line.setblocking(is_blocking)  # a default timeout has just changed that
                made_by = line.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12)
                return str(struct.unpack_from("i", made_by)[0])
    return ""
