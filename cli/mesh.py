"""Runs `consensus-node --mesh`: it feeds readings to the node, and prints the node's estimate."""

import json
import queue
import sys
import threading
import time
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import ConsensusError, InputError
from ..errors.outlet import outlet
from ..errors.wording import counted
from ..mesh.core import Estimate
from ..mesh.readings import reading_of
from ..mesh.runner import MeshDriver, MeshSettings, run
from ..mesh.sensor_lines import NoSuchFields, comma_note, sensor_value
from ..mesh.sharing import Reading
from ..mesh.status import plain
from .input_lines import Line, input_lines
from .shell import check_output, say, warn
from .status_line import TERMINAL_SECONDS, StatusLine

_MAX_WAITING_NOTES = 1000


def show_mesh(
    settings: MeshSettings, value: str | None, fields: Sequence[str], *, watch: bool, as_json: bool
) -> int:
    """Run until a signal comes, or the node is turned away."""
    if watch == (value is not None):
        raise InputError(
            "A mesh node needs either its reading, as --value NUMBER or --value - for a stream, "
            "or --watch for none."
        )
    if (settings.stale is not None and value != "-") or (fields and watch):
        raise InputError("--stale and --field are for the lines of --value -. Give that too.")
    settings.seeds()
    if is_typed := value == "-" and sys.stdin.isatty():
        warn("Type a reading and press Enter.")
    fixed = None if value in (None, "-") else sensor_value(value.strip(), fields, "--value")
    first, left_out = reading_of(fixed, int(settings.q), "--value")
    line, shown = StatusLine(sys.stdout, plain=is_typed), None  # redrawing would wipe what is typed
    with run(settings, first) as runner:
        warn(f"Listening on {runner.address} as {runner.name}.")
        if runner.metrics_address:
            warn(f"Serving metrics on http://{runner.metrics_address}/metrics")
        runner.note_left_out(left_out)
        feed = _Feed(runner, fields)
        if value == "-":
            threading.Thread(target=feed.run, daemon=True).start()
        try:
            while True:
                with runner.changed:
                    runner.check()
                    is_empty, notices = feed.is_empty, runner.take_notices()
                    notices += [feed.notes.get() for _ in range(feed.notes.qsize())]
                    # A program that reads the output expects this node's own line to be in it.
                    view = runner.view() if value != "-" or feed.has_begun else None
                    near = (
                        as_neighbours(runner.neighbours()) if settings.share and as_json else None
                    )
                    values = {name: one["value"] for name, one in (near or {}).items()}
                    if not (notices or is_empty) and (view, values) == shown:
                        runner.changed.wait(1)
                        continue
                for text in notices:
                    line.notice(text)
                if is_empty:
                    raise InputError(
                        "Standard input ended without a reading. Give a number on each line."
                    )
                check_output()
                if outlet(sys.stdout).is_behind:  # a stalled reader gets the latest when it resumes
                    time.sleep(TERMINAL_SECONDS)
                    continue
                if view and not as_json:
                    line.show(describe(as_fields(view)))
                elif view and (view, values) != shown:
                    say(
                        json.dumps(as_fields(view) | ({} if near is None else {"neighbours": near}))
                    )
                shown = view, values
                time.sleep(TERMINAL_SECONDS)
        finally:
            line.clear()


class _Feed:
    """Feeds the lines of standard input to the node as readings, on a thread of its own.

    It queues its notes for the main thread to print, so that the status line stays whole.
    """

    def __init__(self, runner: MeshDriver, fields: Sequence[str]) -> None:
        self._runner, self._fields = runner, fields
        self.notes = queue.Queue[str](_MAX_WAITING_NOTES)
        self.has_begun = False  # a line has been taken
        self.is_empty = False  # the input has ended without any line being taken
        self._has_missed_fields = self._has_noted_comma = False

    def run(self) -> None:
        count = 0
        for line in input_lines():
            if isinstance(line.data, bytes) and not line.text():
                continue
            count += 1
            try:
                self._take(line, is_only=count == 1)
            except ConsensusError as error:
                if not self._runner.is_running:
                    return
                is_other = isinstance(error, NoSuchFields)
                if not (is_other and self._has_missed_fields):
                    self._note(
                        f"{error} {'Such lines are' if is_other else 'The line is'} skipped."
                    )
                self._has_missed_fields |= is_other
        with self._runner.changed:
            self.is_empty = not self.has_begun
            self._runner.changed.notify_all()

    def _take(self, line: Line, *, is_only: bool) -> None:
        text, origin = line.text(), line.origin
        if not (line.is_ended or is_only):
            raise InputError(f"{origin} has no ending, so it may be torn.")
        if not (self.has_begun or self._has_noted_comma) and (note := comma_note(text, origin)):
            self._has_noted_comma = True
            self._note(note)
        self._runner.set(sensor_value(text, self._fields, origin), origin, is_update=True)
        self.has_begun = True

    def _note(self, text: str) -> None:
        self.notes.put(f"note: {text}")
        with self._runner.changed:
            self._runner.changed.notify_all()


def as_fields(view: Estimate) -> dict[str, Any]:
    facts = view.facts
    return {"value": facts.value, "nodes": facts.nodes, "settled": view.settled} | facts._asdict()


def as_neighbours(readings: dict[str, Reading]) -> dict[str, dict[str, Any]]:
    return {name: {"value": plain(one.value), "age": one.age} for name, one in readings.items()}


def spell(entries: Any) -> str:
    """Format a number, a vector (up to its first 8 entries) or named fields as text."""
    if isinstance(entries, dict):
        return ", ".join(f"{name} {one}" for name, one in entries.items())
    flat = np.ravel(np.array(entries, object))
    return ",".join(map(str, flat[:8])) + ",…" * (len(flat) > 8)


def describe(fields: dict[str, Any]) -> str:
    state = "settled" if fields["settled"] else "settling"
    if not fields["nodes"]:
        return f"no readings, {state}"
    return f"{spell(fields['value'])} over {counted(fields['nodes'], 'node')}, {state}"
