"""A real cluster on this machine: the coordinator here, and a process for each node."""

import contextlib
from dataclasses import astuple

from ..coordinator.paced_server import PacedServer
from ..errors import InputError
from ..errors.log import is_log_shown
from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.result import Result
from ..plan.plan import Plan
from ..protocols.custom import protocol_spec
from ..wire.address import Address
from ..wire.limits import reserve_descriptors
from .nurseries import Nursery, check_fork

MAX_LOCAL_NODES = 4096


def check_local(n: int) -> None:
    check_fork()
    if n > MAX_LOCAL_NODES:
        raise InputError(
            f"{n:,} processes are past the limit of {MAX_LOCAL_NODES:,} for one machine. "
            "Use `consensus simulate`, which gives the same result."
        )


def run_cluster(
    plan: Plan,
    recorder: Recorder,
    observer: Observer,
    launched_at: float,
    nursery: Nursery | None = None,
) -> Result:
    """`nursery` is one that was started ahead, and that the caller will close."""
    network, names = plan.network, plan.network.names
    check_local(network.n)
    degree = int(network.sequence.union().degrees.max())
    reserve_descriptors(3 * degree, f"A node with {degree:,} neighbours")
    # The launcher sees a node die, so joining only needs a limit against the unforeseen.
    join_timeout = max(plan.options.timeout, 60)
    with (
        PacedServer(
            plan, Address("127.0.0.1", 0), launched_at, join_timeout=join_timeout
        ) as server,
        contextlib.nullcontext(nursery) if nursery else Nursery(by_fork=False) as nodes,
    ):
        keys = server.keys and [key.decode() for key in astuple(server.keys)]
        nodes.order(
            {
                "coordinator": str(server.address),
                "verbose": is_log_shown(),
                "names": list(names),
                "cluster": plan.options.cluster,
                "keys": keys,  # their file may be a pipe, which can be read only once
                "timeout": 1e9,  # the lifeline tells when the coordinator has gone
                "protocol": protocol_spec(plan.options.protocol) if plan.protocol.digest else None,
            }
        )
        result = server.serve(
            recorder, observer, lambda: [(names[i], how) for i, how in nodes.deaths()]
        )
    assert result
    return result
