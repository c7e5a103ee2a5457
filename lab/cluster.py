"""A real cluster on this machine: the coordinator here, and a process for each node."""

import contextlib
import json
import os
import signal
import subprocess
import sys
from collections.abc import Generator
from dataclasses import astuple

from ..coordinator.paced_server import PacedServer
from ..errors import InputError
from ..errors.log import is_log_shown
from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.result import Result
from ..plan.plan import Plan, protocol_spec
from ..wire.address import Address
from ..wire.keys import Keys
from ..wire.limits import reserve_descriptors

MAX_LOCAL_NODES = 4096

THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_EXIT_SECONDS = 10


def check_local(n: int) -> None:
    if not hasattr(os, "fork"):
        raise InputError("A local cluster needs Linux, macOS or WSL. Use `consensus simulate`.")
    if n > MAX_LOCAL_NODES:
        raise InputError(
            f"{n:,} processes are past the limit of {MAX_LOCAL_NODES:,} for one machine. "
            "Use `consensus simulate`, which gives the same result."
        )


def run_cluster(plan: Plan, recorder: Recorder, observer: Observer, launched_at: float) -> Result:
    network = plan.network
    check_local(network.n)
    degree = int(network.sequence.union().degrees.max())
    reserve_descriptors(3 * degree, f"A node with {degree:,} neighbours")
    # The launcher sees a node die, so joining only needs a limit against the unforeseen.
    join_timeout = max(plan.options.timeout, 60)
    with (
        PacedServer(
            plan, Address("127.0.0.1", 0), launched_at, join_timeout=join_timeout
        ) as server,
        _nursery(plan, server.address, server.keys) as deaths,
    ):
        result = server.serve(recorder, observer, deaths.poll)
    assert result
    return result


class _Deaths:
    """Reads which nodes have failed and how, which the nursery writes a line each."""

    def __init__(self, descriptor: int, plan: Plan) -> None:
        os.set_blocking(descriptor, False)
        self._descriptor, self._names, self._rest = descriptor, plan.network.names, b""

    def poll(self) -> list[tuple[str, str]]:
        try:
            data = os.read(self._descriptor, 2**16)
        except BlockingIOError:
            return []
        *lines, self._rest = (self._rest + data).split(b"\n")
        return [(self._names[int(index)], how) for index, how in map(json.loads, lines)]


@contextlib.contextmanager
def _nursery(plan: Plan, address: Address, keys: Keys | None) -> Generator[_Deaths]:
    """A fresh interpreter, so the caller's script is never imported again or forked.

    Its standard input is a lifeline: however this process ends, the pipe closes and the nodes go.
    """
    spec = protocol_spec(plan.options.protocol)
    orders = {
        "coordinator": str(address),
        "verbose": is_log_shown(),
        "names": list(plan.network.names),
        "keys": keys and [key.decode() for key in astuple(keys)],  # their file may be a pipe
        "timeout": 1e9,  # the lifeline tells when the coordinator is gone; Ctrl-Z is not that
        "protocol": spec if plan.protocol.digest else None,
    }
    reader, writer = os.pipe()
    # -P keeps the user's folder, with its own node.py or numpy.py, off the import path. A session
    # of its own keeps Ctrl-C for the launcher, which ends the run in order.
    process = subprocess.Popen(
        [sys.executable, "-P", "-m", "qconsensus.node.nursery", str(writer)],
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        pass_fds=[writer],
        env=os.environ | dict.fromkeys(THREAD_SETTINGS, "1"),
        start_new_session=True,
    )
    os.close(writer)
    assert process.stdin
    try:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.write(json.dumps(orders).encode() + b"\n")
            process.stdin.flush()
        yield _Deaths(reader, plan)
    finally:
        with contextlib.suppress(BrokenPipeError):
            process.stdin.close()
        with contextlib.suppress(subprocess.TimeoutExpired):
            process.wait(_EXIT_SECONDS)
        if process.returncode != 0:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        os.close(reader)
