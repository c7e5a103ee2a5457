"""Defines `consensus-coordinator`, which runs a coordinator and starts no nodes."""

from typing import Annotated

import typer

from ..coordinator.blind.server import BlindServer
from ..coordinator.paced_server import PacedServer
from ..errors import InputError
from ..errors.wording import counted, quoted
from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.result import Result
from ..plan.blind import blind_plan
from ..plan.options import Options
from ..plan.plan import Plan
from ..wire.address import Address
from .blind import serve_job, show_blind
from .display import show_run
from .help import App, examples
from .run_options import JoinTimeout, MaxNodes, with_run_options
from .shell import Insecure, Json, Verbose, Version, guarded, option

app = App()


@app.command(
    epilog=examples(
        "consensus-coordinator --nodes 3",
        "consensus-coordinator --blind --nodes 8 --on-loss continue",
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
    blind: Annotated[
        bool, option("--blind", None, "See no value: only say who is in and who talks to whom.")
    ] = False,
    forward: Annotated[
        bool, option("--forward", None, "If blind: carry values for nodes that have no other path.")
    ] = False,
    max_nodes: MaxNodes = None,
    repeat: Annotated[
        str | None, option("--repeat", "N", "Serve N averages, or `forever`. Default: 1.")
    ] = None,
    join_timeout: JoinTimeout = None,
    # A job's rank 0 gives this when it starts us. It holds our standard input open while it lives.
    job: Annotated[str, typer.Option(hidden=True)] = "",
    insecure: Insecure = False,
    as_json: Json = False,
    verbose: Verbose = False,
    version: Version = False,
) -> int:
    """Coordinate nodes that are started with consensus-node, before or after this.

    Every option can come from the environment: --max-rounds as CONSENSUS_MAX_ROUNDS.
    """
    address = Address.of_this_host(bind, "--bind")
    if blind and repeat not in (None, "forever"):
        raise InputError("--blind serves calls until all nodes have left. Leave out --repeat.")
    if max_nodes is not None and not blind:
        raise InputError("--max-nodes needs --blind. A paced run has a fixed set of nodes.")
    if forward and not blind:
        raise InputError("--forward needs --blind. In a paced run, every node needs an open port.")
    repeat = "1" if repeat is None else repeat
    if repeat != "forever" and not (repeat.isdecimal() and len(repeat) < 19 and int(repeat)):
        raise InputError(f"--repeat takes a positive number or forever, not {quoted(repeat)}.")
    if blind:
        plan = blind_plan(options, max_nodes, forward=forward)
        with BlindServer(
            plan, address, insecure=insecure, join_timeout=join_timeout, hosted=bool(job), job=job
        ) as server:
            return serve_job(server) if job else show_blind(server, as_json=as_json)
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


if __name__ == "__main__":
    main()
