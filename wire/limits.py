"""Limits what the network may cost a process, and asks the system for what a process needs."""

import contextlib
import errno
import functools
import os
import sys

import numpy as np

from ..errors import InputError
from ..protocols.arrays import MAX_DIMENSION

if sys.platform != "win32":
    import resource

MAX_FRAME_BYTES = 2**20
# A message has room for an input of the greatest length, both as floats and as levels.
MAX_MESSAGE_BYTES = 16 * MAX_DIMENSION + 2**20

# These bound the data that a user's protocol gives to one node.
MAX_DATA_ARRAYS, MAX_DATA_BYTES = 1024, 2**27

MAX_WINDOW_ROUNDS = 1024
MAX_NEIGHBOURS = 10_000
# The weights of all nodes must add up to a float.
MAX_WEIGHT = 1e300

# These are kept for libzmq's own threads, the event watches, and files being written.
_SPARE_DESCRIPTORS = 44


def redial_seconds(timeout: float) -> float:
    """Return the silence after which a connection to the coordinator is taken for dead.

    A new one costs an epoch, so a busy machine may be quiet for two seconds if the timeout allows.
    """
    return max(timeout / 4, min(timeout / 2, 2.0))


def reserve_descriptors(count: int, purpose: str, in_use: int | None = None) -> int:
    """Raise this process's limit on open files if need be. libzmq would hang or abort at it.

    Returns how many the process was using for other things. A later call that asks for a larger
    `count` in place of this one passes that on as `in_use`.
    """
    if sys.platform == "win32":
        return 0
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if in_use is None:
        try:
            in_use = len(os.listdir("/dev/fd"))
        except OSError as error:
            in_use = soft if error.errno == errno.EMFILE else 0
    needed = in_use + count + _SPARE_DESCRIPTORS
    ceiling = 2**20 if hard == resource.RLIM_INFINITY else hard
    # Reconnections overlap the connections that they replace, so ask for more than is needed.
    for wanted in (min(2 * needed + 1024, ceiling), min(needed, ceiling)):
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if soft != resource.RLIM_INFINITY and soft < needed:
        raise InputError(
            f"{purpose} needs {needed} open files, but the limit is {soft}, and {in_use} are in "
            f"use. Raise it with `ulimit -n {2 * needed}`, or use `consensus simulate`."
        )
    return in_use


@functools.cache
def keep_freed_memory() -> None:
    """Spare long arrays a page fault for every 4 KiB. Only for processes of our own.

    glibc hands freed memory back to the kernel once it is twice the largest block ever freed, and
    counts blocks of up to 32 MiB. The block here is never touched, so it costs nothing.
    """
    np.empty(30 * 2**20, np.uint8)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def take_long_turns(pid: int) -> None:
    """Give a process Linux's batch scheduling policy, for runs with more nodes than cores.

    A node that finishes its sends before it yields saves context switches.
    """
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(pid, os.SCHED_BATCH, os.sched_param(0))
