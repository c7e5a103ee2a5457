"""Runs a paced cluster on this machine: the coordinator in this process, and one for each node."""

import base64
import contextlib
from collections.abc import Callable
from dataclasses import astuple
from typing import Any

from ..coordinator.paced_server import PacedServer
from ..coordinator.server import Server
from ..errors import InputError
from ..errors.log import is_log_shown
from ..errors.wording import cause
from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.result import Outcome, Result
from ..node.pickling import dumps, dumps_as_it_is_now, import_path
from ..plan.plan import Plan
from ..wire.address import Address
from ..wire.arguments import pack_params
from ..wire.limits import reserve_descriptors
from .nurseries import Nursery, check_fork
from .rehearsal import Rehearsal
from .simulator import tell

MAX_LOCAL_NODES = 4096


def check_local(n: int) -> None:
    check_fork()
    if n > MAX_LOCAL_NODES:
        raise InputError(
            f"{n:,} processes are past the limit of {MAX_LOCAL_NODES:,} for one machine. "
            "Use `consensus simulate`, which gives the same result."
        )


def dashboard_of(
    server: Server, say: Callable[[str], None], *, is_wanted: bool
) -> contextlib.AbstractContextManager[None]:
    if not is_wanted:
        return contextlib.nullcontext()
    from .dashboard import beside  # imported late, or it would slow every start

    return beside(server.address, server.keys, say)


def run_cluster(
    plan: Plan,
    recorder: Recorder,
    observer: Observer,
    launched_at: float,
    nursery: Nursery | None = None,
    has_dashboard: bool = False,
) -> Result:
    """Carry out the plan. A `nursery` that is given was started ahead, and the caller closes it."""
    network, names = plan.network, plan.network.names
    check_local(network.n)
    degree = network.most_neighbours
    reserve_descriptors(3 * degree, f"A node with {degree:,} neighbours")
    parcel = rehearsal = None
    if plan.protocol.is_own:
        parcel, rehearsal = _parcel(plan, observer), Rehearsal(plan, observer)

    def review(outcome: Outcome) -> None:
        tell(rehearsal.findings(outcome) if rehearsal else [], plan, observer)

    # The launcher sees a node die, so joining only needs a limit against the unforeseen.
    join_timeout = max(plan.options.timeout, 60)
    with (
        PacedServer(
            plan, Address("127.0.0.1", 0), launched_at, join_timeout=join_timeout
        ) as server,
        dashboard_of(server, observer.notice, is_wanted=has_dashboard),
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
                "parcel": parcel,
            }
        )
        result = server.serve(
            recorder, observer, lambda: [(names[i], how) for i, how in nodes.deaths()], review
        )
    assert result
    return result


def _parcel(plan: Plan, observer: Observer) -> dict[str, Any]:
    """Pickle a user's protocol for the nursery, with the parameters that no message can carry."""
    given, params = plan.options.protocol, plan.options.keywords
    sent = pack_params(params)
    content = given if callable(given) else str(given), {k: params[k] for k in params.keys() - sent}
    try:
        pickled = dumps_as_it_is_now(content)
    except Exception as first:  # pickling runs the user's code, which may raise anything
        try:
            pickled = dumps(content)
        except Exception as error:
            raise InputError(
                f"The protocol {plan.protocol.name} cannot be handed to the nodes' processes "
                f"({cause(error)}). Keep open files, locks and connections out of its globals and "
                "parameters, or give it as FILE.py:NAME."
            ) from None
        notice = (
            f"Something in the protocol's modules cannot be copied ({cause(first)}). So the nodes "
            "import them anew, and do not see a global that was changed. Use params= for that."
        )
        tell([notice], plan, observer)
    text = base64.b64encode(pickled).decode()
    return {"pickle": text, "path": import_path(), "digest": plan.protocol.digest}
