"""Turns a run that has ended into the `Result` that its user gets, and into JSON."""

import json
import math
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError
from ..plan.plan import Plan
from ..plan.sources import names_a_graph
from ..protocols.arrays import Array
from ..protocols.inputs import Inputs, levels_of, values_of
from .monitor import Monitor
from .series import Logs, Trajectory
from .verdicts import Verdict

# A floor run that ends further than this share of the input range from the average gets a warning.
_NOTABLE_ERROR = 0.01

_SMALL_KEYS = (
    *("converged", "reason", "detail", "rounds", "error", "bytes_sent", "messages", "seconds"),
    *("startup_seconds", "lost", "theory", "dropped", "events", "notices"),
)
# `Result.to_dict` has these settings always, and the others if they were given.
_USUAL_SETTINGS = ("topology", "schedule", "quantizer", "Q", "weights", "seed")


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """Tells how a run has ended, with its final values, its trajectory and its logs.

    The fields of `--json`, which docs/cli.md describes, are its attributes.
    """

    converged: bool
    reason: str
    detail: str
    rounds: int
    error: float | None
    bytes_sent: int | None
    seconds: float
    startup_seconds: float
    lost: list[str]
    theory: dict[str, Any] | None
    dropped: dict[str, int]
    events: list[dict[str, Any]]
    notices: list[str]
    names: Sequence[str]
    """The nodes that have a final value, in node order."""
    array: Array
    """The final values, with a row for each node in `names`."""
    record: Path | None
    """Where the run record went."""
    _levels: Array | None
    _average: Array | None
    messages: int = 0
    """How many values the nodes sent, one for each direction of a link."""
    _settings: dict[str, Any] = field(default_factory=dict[str, Any])
    _trajectory: Trajectory | None = None
    _logs: Logs | None = None

    @cached_property
    def trajectory(self) -> Array:
        """The values by round, node and coordinate, from round 0.

        Raises InputError if they were too many to keep. The message says how to thin them.
        """
        return self._trajectory.array() if self._trajectory else np.empty((0, 0, 0))

    @cached_property
    def logs(self) -> dict[str, Array]:
        """What the protocol gave to `links.log`: for each name, an array by round and node."""
        if self._logs and self._logs.problem:
            raise InputError(self._logs.problem)
        return self._logs.arrays() if self._logs else {}

    def to_dict(self) -> dict[str, Any]:
        """The settings, the parameters and the outcome, as one row for a pandas DataFrame."""
        keys = "converged", "reason", "rounds", "error", "messages", "bytes_sent", "seconds"
        spread = float(np.ptp(self.array, axis=0).max()) if len(self.names) else None
        outcome = {key: getattr(self, key) for key in keys} | {"spread": spread}
        row = {key: value for key, value in self._settings.items() if key != "params"}
        for name, value in self._settings.get("params", {}).items():
            row[f"param_{name}" if name in row or name in outcome else name] = value
        return row | outcome

    @cached_property
    def values(self) -> dict[str, Any]:
        return dict(zip(self.names, self.array.tolist()))

    @cached_property
    def levels(self) -> dict[str, Any] | None:
        return None if self._levels is None else dict(zip(self.names, self._levels.tolist()))

    @cached_property
    def true_average(self) -> Any:
        return None if self._average is None else self._average.tolist()

    def __repr__(self) -> str:
        return f"<Result: {self.reason} after {self.rounds} rounds, error {self.error}>"


@dataclass(frozen=True)
class Dropped:
    """Messages that were not used, and connections that were refused or ended."""

    messages: int = 0
    connections: int = 0

    def __add__(self, other: "Dropped") -> "Dropped":
        return Dropped(self.messages + other.messages, self.connections + other.connections)


@dataclass
class Outcome:
    """Holds a run that has ended, with all that its result and its record are made from."""

    plan: Plan
    verdict: Verdict
    monitor: Monitor | None  # None if the run never began
    number: int = 1  # of the average, when there are several
    seconds: float = 0.0
    startup_seconds: float = 0.0
    simulated: bool = False
    lost: list[str] = field(default_factory=list[str])
    dropped: Dropped = field(default_factory=Dropped)
    events: list[dict[str, Any]] = field(default_factory=list[dict[str, Any]])

    @cached_property
    def final(self) -> tuple[Sequence[str], Array, Array | None]:
        """Names, values and levels of the nodes whose last state is known."""
        monitor, q = self.monitor, self.plan.q
        if monitor is None or monitor.state is None:
            return [], np.empty(0), None if q is None else np.empty(0, np.int64)
        names, state = monitor.plan.network.names, monitor.state
        if self.lost:
            lost = set(self.lost)
            rows = [row for row, name in enumerate(names) if name not in lost]
            names, state = [names[row] for row in rows], state[rows]
        state = state.reshape(len(names), *monitor.inputs.shape)
        if q is None:
            return names, state, None
        levels = levels_of(state, monitor.rules.guard_bits, in_place=state.size > 2**16)
        return names, values_of(levels, q), levels

    @cached_property
    def average(self) -> Array | None:
        return true_average(self.monitor.inputs) if self.monitor else None

    def result(self, record: Path | None = None) -> Result:
        monitor, (names, values, levels), average = self.monitor, self.final, self.average
        error, notices = None, list(self.plan.notices)
        if names and average is not None and self.plan.options.rounds is None:
            error = float(max((values.max(0) - average).max(), (average - values.min(0)).max()))
        if monitor and error and self.verdict.reason == "converged":
            notices += _rounding_warning(monitor, values, error)
        if monitor:
            notices += _what_is_left_out(monitor)
        return Result(
            converged=self.verdict.reason == "converged",
            reason=self.verdict.reason,
            detail=self.verdict.detail,
            rounds=monitor.round if monitor else 0,
            error=error,
            bytes_sent=None if self.simulated else monitor.bytes_sent if monitor else 0,
            seconds=self.seconds,
            startup_seconds=self.startup_seconds,
            lost=self.lost,
            theory=monitor.theory() if monitor else None,
            dropped=asdict(self.dropped),
            events=self.events,
            notices=notices,
            names=names,
            array=values,
            record=record,
            _levels=levels,
            _average=average,
            messages=monitor.messages if monitor else 0,
            _settings=_settings(self.plan),
            _trajectory=monitor and monitor.trajectory,
            _logs=monitor and monitor.logs,
        )

    def json_pieces(self, result: Result) -> Iterator[str]:
        """The result as one JSON object, in pieces, so that a long vector is never all text."""
        names, values, levels = self.final
        record = result.record and str(result.record)
        yield json.dumps(small_fields(result) | {"record": record})[:-1]
        yield ', "true_average": '
        yield from _json_numbers(self.average)
        for key, rows in (("levels", levels), ("values", values)):
            yield f', "{key}": '
            if rows is None or (rows.size <= 2**10 * len(names) and rows.size < 2**22):
                yield json.dumps(None if rows is None else dict(zip(names, rows.tolist())))
                continue
            for index, name in enumerate(names):
                yield f"{', ' if index else '{'}{json.dumps(name)}: "
                yield from _json_numbers(rows[index])
            yield "}"
        yield "}\n"


def small_fields(result: Result) -> dict[str, Any]:
    """The fields whose size does not grow with the values."""
    return {key: getattr(result, key) for key in _SMALL_KEYS}


def true_average(inputs: Inputs) -> Array:
    values = inputs.values
    if values.shape[1] > 64:
        return values.mean(axis=0).reshape(inputs.shape)
    sums = np.array([math.fsum(column.tolist()) for column in values.T])
    return np.clip(sums / len(values), values.min(0), values.max(0)).reshape(inputs.shape)


def _settings(plan: Plan) -> dict[str, Any]:
    options = plan.options
    settings = {"protocol": plan.protocol.name, "nodes": plan.network.n}
    for name, value in options.describe().items():
        if name in (*_USUAL_SETTINGS, "params") or options.is_given(name):
            settings.setdefault(name, value)
    if not names_a_graph(options):
        settings["topology"] = "ring"
    return settings


def _what_is_left_out(monitor: Monitor) -> list[str]:
    notices = [monitor.logs.problem] if monitor.logs.problem else []
    if monitor.history and len(kept := monitor.history.coordinates) < monitor.rules.dimension:
        notices.append(
            f"The state is large, so the record's history follows {len(kept)} of its "
            f"{monitor.rules.dimension:,} coordinates. The inputs and the result are whole."
        )
    return notices


def _rounding_warning(monitor: Monitor, values: Array, error: float) -> list[str]:
    plan = monitor.plan
    if plan.options.quantizer != "floor" or not plan.protocol.contracts:
        return []
    extent = float(np.ptp(monitor.inputs.values, axis=0).max())
    if not extent or error <= _NOTABLE_ERROR * extent:
        return []
    cause = "Stopping early and rounding down" if np.ptp(values, axis=0).any() else "Rounding down"
    return [
        f"{cause} left the result {error / extent:.1%} of the input range from the true average. "
        "Use --protocol flow, which keeps the sum, or a larger -Q."
    ]


def _json_numbers(numbers: Array | None) -> Iterator[str]:
    if numbers is None or numbers.ndim != 1:
        yield json.dumps(None if numbers is None else numbers.tolist())
        return
    for start in range(0, len(numbers), 2**16):
        yield (", " if start else "[") + json.dumps(numbers[start : start + 2**16].tolist())[1:-1]
    yield "]"
