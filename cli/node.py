"""Defines `consensus-node`, which runs one node. It imports no graph or plotting library."""

import itertools
import json
import warnings
from collections.abc import Iterator
from typing import Annotated

import numpy as np
import typer

from ..errors import InputError, RunError
from ..formats.values.one_value import node_value
from ..node.connection import Settings, connect
from ..node.member import Member
from ..node.paced.member import Answer, PacedMember
from ..protocols.inputs import Numbers
from ..wire.limits import keep_freed_memory
from .help import App, examples
from .input_lines import input_lines
from .shell import (
    Insecure,
    Json,
    Verbose,
    Version,
    guarded,
    option,
    say,
    warn,
    whole_number,
)

app = App()

_MESH_ONLY = ("join", "neighbour", "q", "metrics", "watch", "stale", "field", "share")


@app.command(
    epilog=examples(
        "consensus-node --coordinator 127.0.0.1:5555 --value 21.5",
        "consensus-node --coordinator hub:5555 --name roof --secret-file cluster.secret",
        "consensus-node --mesh --bind 127.0.0.1:7001 --value 21.5",
        "read-sensor | consensus-node --mesh --join 127.0.0.1:7001 --value - --json",
    )
)
@guarded
def node(
    context: typer.Context,
    coordinator: Annotated[
        str | None, option("--coordinator", "HOST:PORT", "Where the coordinator is.")
    ] = None,
    mesh: Annotated[
        bool, option("--mesh", None, "Keep a live average with other nodes, and no coordinator.")
    ] = False,
    join: Annotated[
        list[str] | None, option("--join", "HOST:PORT", "Any member of the mesh. May be repeated.")
    ] = None,
    neighbour: Annotated[
        list[str] | None,
        option("--neighbour", "HOST:PORT", "Fix a link, in place of --join. May be repeated."),
    ] = None,
    q: Annotated[
        int | None,
        option(
            "-Q",
            "Q",
            "The mean is right to 1/Q. Default: 1000000.",
            "--levels-per-unit",
            parser=whole_number,
        ),
    ] = None,
    metrics: Annotated[
        str | None, option("--metrics", "HOST:PORT", "Serve the node's state to Prometheus.")
    ] = None,
    watch: Annotated[
        bool, option("--watch", None, "Follow a mesh without a reading of one's own.")
    ] = False,
    share: Annotated[
        bool, option("--share", None, "In a mesh: trade own readings with the neighbours.")
    ] = False,
    stale: Annotated[
        float | None, option("--stale", "SECONDS", "In a mesh: withdraw a reading that is so old.")
    ] = None,
    field: Annotated[
        list[str] | None,
        option(
            "--field", "NAME", "In a mesh: a field of JSON lines, as a, a.b or NAME=a.b. Repeat it."
        ),
    ] = None,
    name: Annotated[
        str | None, option("--name", "NAME", "Its name in the graph. Default: a free one.")
    ] = None,
    value: Annotated[
        str | None,
        option(
            "--value",
            "VALUE",
            "A number, a vector 1,2,3, or - for one average for each line of standard input. "
            "Default: from the coordinator's --values.",
        ),
    ] = None,
    bind: Annotated[
        str | None,
        option(
            "--bind",
            "HOST[:PORT]",
            "Where to listen for neighbours. Default: a free port on the way to the coordinator.",
        ),
    ] = None,
    advertise: Annotated[
        str | None, option("--advertise", "HOST[:PORT]", "The address that neighbours are given.")
    ] = None,
    secret_file: Annotated[
        str | None, option("--secret-file", "FILE", "The cluster's secret.")
    ] = None,
    cluster: Annotated[
        str | None, option("--cluster", "NAME", "Refuse the processes of any other cluster.")
    ] = None,
    timeout: Annotated[
        float | None,
        option(
            "--timeout",
            "SECONDS",
            "How long to wait for a silent coordinator. Default: 60 at first, then its own. "
            "In a mesh: for a silent neighbour. Default: 4.",
        ),
    ] = None,
    protocol: Annotated[
        str | None, option("--protocol", "FILE.py:NAME", "Your own protocol, if the run uses one.")
    ] = None,
    data: Annotated[
        str | None,
        option("--data", "FILE.npz", "This node's own arrays for that protocol. They stay here."),
    ] = None,
    insecure: Insecure = False,
    as_json: Json = False,
    verbose: Verbose = False,
    version: Version = False,
) -> int:
    """Be one node of a cluster or a mesh, and print its result.

    Every option can come from the environment: --secret-file as CONSENSUS_SECRET_FILE.
    """
    foreign = ("coordinator", "protocol", "data") if mesh else _MESH_ONLY
    for parameter in context.command.params:
        source = context.get_parameter_source(parameter.name or "")
        # A variable may be exported for another command, so only a typed flag is refused.
        if parameter.name in foreign and source and source.name == "COMMANDLINE":
            flag = parameter.opts[0]
            raise InputError(
                f"A mesh has no {flag}. Leave it out." if mesh else f"{flag} needs --mesh."
            )
    if mesh:
        from ..mesh import runner
        from .mesh import show_mesh

        places = join or (), neighbour or (), name, bind, advertise, secret_file, insecure
        q = runner.DEFAULT_Q if q is None else q
        own = runner.MeshSettings(*places, q, timeout, metrics, cluster, stale, share)
        return show_mesh(own, value, field or (), watch=watch, as_json=as_json)
    if coordinator is None:
        raise InputError("Give --coordinator HOST:PORT, or --mesh for a node without one.")
    fixed = None if value in (None, "-") else node_value(value, "--value")
    settings = Settings(
        coordinator, name, bind, advertise, secret_file, insecure, timeout, protocol, cluster, data
    )
    warnings.showwarning = _show_note
    keep_freed_memory()
    with connect(settings) as member:
        paced = member if isinstance(member, PacedMember) else None
        # A paced coordinator says how many averages there are. Under a blind one the input does.
        given = itertools.repeat(fixed) if paced else [fixed]
        number = 0
        for numbers in _lines() if value == "-" else given:
            answer = member.perform(_average, (member, numbers))
            who, result = member.session.name, answer.value.tolist()
            expected, number = number + 1, answer.number
            if as_json:
                fields = {"name": who, "value": result, "rounds": answer.rounds}
                say(json.dumps(fields | {"converged": answer.converged, "average_number": number}))
            else:
                text = ",".join(map(repr, np.ravel(answer.value).tolist()))
                if value != "-":
                    text = f"node {who}: {text} after {answer.rounds} rounds"
                    is_only = number == 1 and (not paced or paced.is_over)
                    text += "" if is_only else f", in average {number}"
                elif number != expected:
                    warn(f"note: The next line of output is average {number}, not {expected}.")
                say(text)
            if not answer.is_success:
                raise RunError(f"The run did not converge. {answer.detail}")
            if paced and paced.is_over:
                if value == "-":
                    warn("That was the coordinator's last average (--repeat). No more is read.")
                break
    return 0


def _average(member: Member, numbers: Numbers | None) -> Answer:
    if isinstance(member, PacedMember):
        return member.agree(numbers)
    if numbers is None:
        raise InputError("A blind coordinator has no values to give. Start this node with --value.")
    mean = member.average(numbers.values.reshape(numbers.shape), 1.0)
    return Answer(mean, member.finished, member.rounds, True, "")


def _show_note(message: Warning | str, *_: object, **__: object) -> None:
    warn(f"note: {message}")


def _lines() -> Iterator[Numbers]:
    blank = None
    for line in input_lines():
        if not (text := line.text()):
            blank = blank or line.origin  # harmless at the end, but elsewhere a missing reading
        else:
            yield node_value("", blank) if blank else node_value(text, line.origin)


def main() -> None:
    app(prog_name="consensus-node")
