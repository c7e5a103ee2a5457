"""A mesh node as a person or a pipe sees it."""

import json
import queue
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..errors import ConsensusError, InputError
from ..errors.wording import counted
from ..formats.one_value import node_value
from ..mesh.core import View
from ..mesh.runner import Runner, Settings, run
from ..mesh.scale import Scale
from ..protocols.inputs import Numbers
from .input_lines import input_lines
from .shell import say, warn
from .status_line import TERMINAL_SECONDS, StatusLine

_MAX_WAITING_NOTES = 1000

_Lines = Iterator[tuple[str, Numbers | InputError | None]]


def show_mesh(settings: Settings, value: str | None, *, as_json: bool) -> int:
    """Run until a signal comes, or the node is turned away."""
    if value is None:
        raise InputError(
            "A mesh node needs its reading: --value NUMBER, or --value - for a stream."
        )
    settings.seeds()  # a bad option is reported before the first line has come
    if is_typed := value == "-" and sys.stdin.isatty():
        warn("Type a reading and press Enter. The node joins with its first.")
    lines: _Lines = input_lines() if value == "-" else iter(())
    first = _first_reading(lines, settings.q) if value == "-" else node_value(value, "--value")
    line, shown = StatusLine(sys.stdout, plain=is_typed), None  # redrawing would wipe what is typed
    # Only this thread prints, so the changing line stays whole, and nothing is writing at exit.
    notes = queue.Queue[str](_MAX_WAITING_NOTES)
    with run(settings, first, "--value") as runner:
        warn(f"Listening on {runner.address} as {runner.name}.")
        if runner.metrics_address:
            warn(f"Serving metrics on http://{runner.metrics_address}/metrics")
        threading.Thread(target=_feed, args=(runner, lines, notes.put), daemon=True).start()
        try:
            while True:
                with runner.changed:
                    runner.check()
                    notices, view = runner.take_notices(), runner.view()
                    notices += [notes.get() for _ in range(notes.qsize())]
                    if not notices and view == shown:
                        runner.changed.wait(1)
                        continue
                for text in notices:
                    line.notice(text)
                if as_json and view != shown:
                    say(json.dumps(fields(view, runner.shape)))
                elif not as_json:
                    line.show(describe(view))
                shown = view
                time.sleep(TERMINAL_SECONDS)
        finally:
            line.clear()


def _first_reading(lines: _Lines, q: int) -> Numbers:
    for origin, found in lines:
        try:
            if isinstance(found, InputError):
                raise found
            if found:
                Scale(q, found.shape).integer(found, origin)
                return found
        except InputError as error:
            warn(_skipped(error))
    raise InputError("Standard input ended without a reading. Give a number on each line.")


def _feed(runner: Runner, lines: _Lines, note: Callable[[str], None]) -> None:
    for origin, found in lines:
        try:
            if isinstance(found, InputError):
                raise found
            if found:
                runner.set(found, origin)
        except ConsensusError as error:
            if not runner.is_running:
                return
            note(_skipped(error))
            with runner.changed:
                runner.changed.notify_all()


def _skipped(error: ConsensusError) -> str:
    return f"note: {error} The line is skipped."


def fields(view: View, shape: tuple[int, ...]) -> dict[str, Any]:
    return view._asdict() | {"value": np.reshape(view.value, shape).tolist()}


def describe(view: View) -> str:
    numbers = ",".join(map(repr, view.value[:8])) + ",…" * (len(view.value) > 8)
    return (
        f"{numbers} over {counted(view.nodes, 'node')}, {'settled' if view.settled else 'settling'}"
    )
