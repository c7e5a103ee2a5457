"""A mesh node as a person or a pipe sees it, and `consensus status`."""

import json
import sys
import threading
import time
from collections.abc import Iterator
from typing import Annotated, Any

import numpy as np
import typer
from msgspec import structs

from ..errors import ConsensusError, InputError
from ..errors.wording import counted
from ..formats.one_value import node_value
from ..mesh.core import View
from ..mesh.runner import Runner, Settings, run
from ..mesh.status import ask
from ..protocols.inputs import Numbers
from .input_lines import input_lines
from .shell import Json, option, say, table, warn
from .status_line import TERMINAL_SECONDS, StatusLine


def show_mesh(settings: Settings, value: str | None, *, as_json: bool) -> int:
    """Run until a signal comes, or the node is turned away."""
    if value is None:
        raise InputError(
            "A mesh node needs its reading: --value NUMBER, or --value - for a stream."
        )
    settings.seeds()  # a bad option is reported before the first line has come
    readings = _readings() if value == "-" else iter([("--value", node_value(value, "--value"))])
    origin, first = next(readings, ("", None))
    if first is None:
        raise InputError("Standard input ended without a reading. Give a number on each line.")
    line, shown = StatusLine(sys.stdout), None
    with run(settings, first, origin) as runner:
        warn(f"Listening on {runner.address} as {runner.name}.")
        if runner.metrics_address:
            warn(f"Serving metrics on http://{runner.metrics_address}/metrics")
        threading.Thread(target=_feed, args=(runner, readings, line), daemon=True).start()
        try:
            while True:
                with runner.changed:
                    runner.check()
                    notices, view = runner.take_notices(), runner.view()
                    if not notices and view == shown:
                        runner.changed.wait(1)
                        continue
                for text in notices:
                    line.notice(text)
                if as_json and view != shown:
                    say(json.dumps(_fields(view, runner.shape)))
                elif not as_json:
                    line.show(_describe(view))
                shown = view
                time.sleep(TERMINAL_SECONDS)
        finally:
            line.clear()


def _readings() -> Iterator[tuple[str, Numbers]]:
    for origin, found in input_lines():
        if isinstance(found, InputError):
            warn(f"note: {found} The line is skipped.")
        elif found:
            yield origin, found


def _feed(runner: Runner, readings: Iterator[tuple[str, Numbers]], line: StatusLine) -> None:
    for origin, reading in readings:
        try:
            runner.set(reading, origin)
        except ConsensusError as error:
            if not runner.is_running:
                return
            line.notice(f"note: {error} The line is skipped.")


def _fields(view: View, shape: tuple[int, ...]) -> dict[str, Any]:
    return view._asdict() | {"value": np.reshape(view.value, shape).tolist()}


def _describe(view: View) -> str:
    numbers = ",".join(map(repr, view.value[:8])) + ",…" * (len(view.value) > 8)
    return (
        f"{numbers} over {counted(view.nodes, 'node')}, {'settled' if view.settled else 'settling'}"
    )


def status(
    address: Annotated[str, typer.Argument(metavar="HOST:PORT", help="A node of the mesh.")],
    secret_file: Annotated[
        str | None, option("--secret-file", "FILE", "The mesh's secret.")
    ] = None,
    timeout: Annotated[float, option("--timeout", "SECONDS", "How long to wait.")] = 3.0,
    as_json: Json = False,
) -> int:
    """Show what a mesh node knows."""
    found = ask(address, secret_file, timeout)
    view = View(found.value, found.nodes, found.settled)
    if as_json:
        fields = structs.asdict(found) | _fields(view, found.shape)
        del fields["kind"], fields["shape"]
        say(json.dumps(fields | {"neighbours": [*map(structs.asdict, found.neighbours)]}))
        return 0
    traffic = f"{found.bytes_sent:,} bytes sent and {found.bytes_received:,} received"
    rows = [
        ("value", _describe(view)),
        *(("neighbour", f"{one.name} at {one.address}") for one in found.neighbours),
        ("traffic", f"{traffic} in {found.seconds:,.0f} s"),
        ("dropped", counted(found.dropped_messages, "message")),
    ]
    say(f"Node {found.name} at {found.address}", *table(rows))
    return 0
