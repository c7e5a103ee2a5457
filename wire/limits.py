"""Limits on what the network may cost a process."""

import contextlib
import sys

from ..errors import InputError
from ..protocols.arrays import MAX_DIMENSION

MAX_FRAME_BYTES = 2**20
# An input of the greatest length, as floats and as levels.
MAX_MESSAGE_BYTES = 16 * MAX_DIMENSION + 2**20

MAX_WINDOW_ROUNDS = 1024
MAX_NEIGHBOURS = 10_000

# Standard streams, libzmq's own threads, the event watches, and files being written.
_SPARE_DESCRIPTORS = 48


def reserve_descriptors(count: int, purpose: str) -> None:
    """Raise this process's limit on open files if need be. libzmq would hang or abort at it."""
    if sys.platform == "win32":
        return
    import resource

    needed = count + _SPARE_DESCRIPTORS
    soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    ceiling = 2**20 if hard == resource.RLIM_INFINITY else hard
    # Reconnections overlap the connections that they replace, so ask for more than is needed.
    for wanted in (min(2 * needed + 1024, ceiling), min(needed, ceiling)):
        if soft != resource.RLIM_INFINITY and soft < wanted:
            with contextlib.suppress(ValueError, OSError):
                resource.setrlimit(resource.RLIMIT_NOFILE, (wanted, hard))
                soft = wanted
    if soft != resource.RLIM_INFINITY and soft < needed:
        raise InputError(
            f"{purpose} needs {needed} open files, but the limit is {soft}. "
            f"Raise it with `ulimit -n {2 * needed}`, or use `consensus simulate`."
        )
