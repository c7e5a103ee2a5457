"""Turns outcomes into results, and into run records when `--out` is given."""

import contextlib
import sys
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from types import TracebackType
from typing import Any

import numpy as np

from ..errors import RunError
from ..errors.log import logger
from ..errors.wording import counted
from ..plan.options import Options
from .history import MAX_SAMPLED_NODES
from .monitor import Monitor
from .record import RecordFolder, pick_frames, write_record
from .result import Outcome, Result, small_fields

# Up to this many numbers, inputs and results also stand in run.json; arrays.npz always has them.
_MAX_JSON_NUMBERS = 100_000

# The links are kept for this many of the sampled rounds, and this many links in all.
_MAX_FRAMES, _MAX_FRAME_LINKS = 300, 1_000_000


_log = logger("coordinator")


class Recorder:
    """Makes each outcome's result, and writes its record if the options name a folder.

    It claims the folder when it is made, so that a refusal comes before the run and not after it.
    """

    def __init__(self, options: Options, *, several: bool = False) -> None:
        self._several, self._overwrite = several, options.overwrite
        out, self._lost = options.out, 0
        self._folder = RecordFolder(Path(out), options.overwrite) if out else None
        self.failure: RunError | None = None
        """Set if a record could not be written. The result is still returned, to be shown."""

    def __enter__(self) -> "Recorder":
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        if self._folder:
            self._folder.close()

    def save(self, outcome: Outcome) -> Result:
        result = outcome.result()
        if self._folder is None:
            return result
        folder = self._folder.path
        if self._several:
            folder = self._folder.subfolder(outcome.number, self._overwrite)
        monitor = outcome.monitor
        history = monitor.history.blocks() if monitor and monitor.history else ()
        try:
            write_record(folder, _summary(outcome, result), history, _arrays(outcome))
        except RunError as error:
            self._lost += 1
            if not self._several:
                self.failure = error
                return result
            _log.warning("coordinator: %s", error)
            self.failure = RunError(f"{counted(self._lost, 'record')} could not be kept. {error}")
            with contextlib.suppress(OSError):
                folder.rmdir()
            notice = f"{error} The averages go on. Make room there to have them recorded."
            return replace(result, notices=[*result.notices, notice])
        return replace(result, record=folder)


def _summary(outcome: Outcome, result: Result) -> dict[str, Any]:
    monitor, plan = outcome.monitor, outcome.plan
    summary: dict[str, Any] = {
        "qconsensus": sys.modules["qconsensus"].__version__,
        "written": datetime.now(UTC).isoformat(timespec="seconds"),
        "simulated": outcome.simulated,
        "protocol": plan.protocol.name,
        "seed": plan.options.seed,
        "settings": plan.options.describe(),
        "tracked": list(monitor.history.coordinates) if monitor and monitor.history else [],
        "logs": monitor.logs.names if monitor else [],
        "result": small_fields(result),
    }
    if monitor and monitor.inputs.values.size <= _MAX_JSON_NUMBERS:
        names, inputs = monitor.plan.network.names, monitor.inputs
        summary["inputs"] = dict(zip(names, inputs.values.reshape(-1, *inputs.shape).tolist()))
        for key in ("true_average", "levels", "values"):
            summary["result"][key] = getattr(result, key)
    return summary


def _arrays(outcome: Outcome) -> dict[str, Any]:
    monitor, (names, values, levels) = outcome.monitor, outcome.final
    arrays = {"result_names": np.array(names, str), "values": values, "levels": levels}
    arrays["names"] = np.array((monitor or outcome).plan.network.names, str)
    if monitor:
        arrays["inputs"], given = monitor.inputs.values, monitor.inputs.levels
        arrays["input_levels"] = None if given is None else given.astype(np.int64, copy=False)
        arrays |= {"true_average": outcome.average, **_samples(monitor)}
        if logs := monitor.logs.arrays():
            arrays |= {f"logs.{name}": log for name, log in logs.items()}
            arrays["log_rounds"] = monitor.logs.rounds
    return {name: array for name, array in arrays.items() if array is not None}


def _samples(monitor: Monitor) -> dict[str, Any]:
    assert monitor.history
    rounds, states = monitor.history.samples()
    network = monitor.plan.network
    frames: list[int] = []
    links = [np.empty((0, 2), np.int64)]
    is_whole = states.shape[2] == monitor.rules.dimension
    if network.n <= MAX_SAMPLED_NODES and (is_whole or not network.follows_values):
        size = max(1, len(network.sequence.union().ends))
        if network.follows_values:
            size = network.n**2 // 2 + 1
        count = min(len(rounds), _MAX_FRAMES, max(2, _MAX_FRAME_LINKS // size))
        picks = [0] if network.fixed else pick_frames(len(rounds), count).tolist()
        frames = rounds[picks].tolist()
        for round_, pick in zip(frames, picks):
            links.append(network.at(states[pick] / monitor.unit).sequence.graph(round_).ends)
    return {
        "sample_rounds": rounds,
        "sample_nodes": monitor.history.nodes,
        "samples": states / monitor.unit,
        "link_rounds": np.array(frames, np.int64),
        "link_offsets": np.cumsum([len(ends) for ends in links]),
        "links": np.concatenate(links).astype(np.int32),
    }
