"""`consensus-coordinator`: the coordinator alone."""

import math
from typing import Annotated

from ..coordinator.paced_server import PacedServer
from ..errors import InputError
from ..errors.wording import counted, quoted
from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.result import Result
from ..plan.options import Options
from ..plan.plan import Plan
from ..wire.address import Address
from .display import show_run
from .run_options import with_run_options
from .shell import Insecure, Json, Verbose, Version, examples, guarded, new_app, option

app = new_app()


@app.command(
    epilog=examples(
        "consensus-coordinator --nodes 3",
        "consensus-coordinator --bind 0.0.0.0:5555 --secret-file cluster.secret \\",
        "    --topology links.txt --protocol flow --repeat forever",
    )
)
@guarded
@with_run_options
def coordinator(
    options: Options,
    bind: Annotated[
        str, option("--bind", "HOST:PORT", "Where to listen; port 0 picks a free one.")
    ] = "127.0.0.1:5555",
    repeat: Annotated[str, option("--repeat", "N", "Serve N averages, or `forever`.")] = "1",
    join_timeout: Annotated[
        float | None,
        option(
            "--join-timeout",
            "SECONDS",
            "How long to wait for the next node to join. Default: --timeout, and at least 10.",
        ),
    ] = None,
    insecure: Insecure = False,
    as_json: Json = False,
    verbose: Verbose = False,
    version: Version = False,
) -> int:
    """Coordinate nodes that are started with consensus-node, before or after this.

    Every option can come from the environment: --max-rounds as CONSENSUS_MAX_ROUNDS.
    """
    address = Address.parse(bind, "--bind")
    if repeat != "forever" and not (repeat.isdecimal() and len(repeat) < 19 and int(repeat)):
        raise InputError(f"--repeat takes a positive number or forever, not {quoted(repeat)}.")
    if join_timeout is not None and not 0 < join_timeout < math.inf:
        raise InputError(f"--join-timeout takes a positive number of seconds, not {join_timeout}.")
    count = None if repeat == "forever" else int(repeat)

    def serve(plan: Plan, recorder: Recorder, observer: Observer, launched: float) -> Result | None:
        with PacedServer(
            plan, address, launched, insecure=insecure, repeat=count, join_timeout=join_timeout
        ) as server:
            observer.notice(f"Listening on {server.address} for {counted(plan.network.n, 'node')}.")
            return server.serve(recorder, observer)

    return show_run(serve, options, as_json=as_json, several=count != 1, alone=True)


def main() -> None:
    app(prog_name="consensus-coordinator")
