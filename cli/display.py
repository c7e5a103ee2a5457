"""Shows a paced or simulated run in the terminal: live progress, then a short summary."""

import math
import signal
from collections.abc import Callable

import numpy as np

from ..errors import RunError
from ..errors.wording import counted, listed
from ..monitor.observer import Observer, RunProgress
from ..monitor.recorder import Recorder
from ..monitor.result import Outcome, Result
from ..monitor.verdicts import Verdict
from ..plan.options import Options
from ..plan.plan import Plan, draft_plan
from ..protocols.arrays import Array
from . import LAUNCHED_AT
from .shell import INTERRUPTED, NOT_CONVERGED, say, table, warn, write
from .status_line import TERMINAL_SECONDS, Rate, StatusLine


def show_run(
    engine: Callable[[Plan, Recorder, Observer, float], Result | None],
    options: Options,
    *,
    as_json: bool,
    several: bool = False,
    alone: bool = False,
) -> int:
    """Plan a run, let `engine` carry it out, and return the exit status.

    `several` is for repeated averages, and `alone` for a coordinator that starts no nodes.
    """
    plan = draft_plan(options).check(nodes_may_bring_values=alone)
    display = _Display(as_json, several=several)
    with (
        Recorder(options, several=several) as recorder,
        display.catching(signal.SIGINT, signal.SIGTERM),
    ):
        for notice in plan.notices:
            display.notice(f"note: {notice}")
        try:
            result = engine(plan, recorder, display, LAUNCHED_AT)
        finally:
            display.clear()
    if failure := recorder.failure or display.failure:
        raise failure
    if result and result.reason == "interrupted":
        return INTERRUPTED
    return 0 if result is None or Verdict(result.reason).is_success else NOT_CONVERGED


class _Display(Observer):
    """Prints a run's notices and progress as they come, and then its result as text or JSON."""

    def __init__(self, as_json: bool, *, several: bool) -> None:
        self._json, self._several, self._begun = as_json, several, False
        self.failure: RunError | None = None
        self._line, self._rate = StatusLine(), Rate(TERMINAL_SECONDS)

    def notice(self, text: str) -> None:
        self._line.notice(text)

    def progress(self, progress: RunProgress) -> None:
        # The rounds of a window are reported together, so the rate counts from the first report.
        self._rate.update(progress.round or None)
        begun = bool(progress.round)
        if not self._line.is_due(urgent=begun and not self._begun):
            return
        self._begun = begun
        line = counted(progress.nodes, "node")
        if progress.joined is not None:
            line = f"{progress.joined:,}/{progress.nodes:,} nodes joined"
        if progress.round is not None:
            line += f", round {progress.round:,}, spread {progress.spread:.3g}"
        self._line.show(line + self._rate.text("rounds"), progress.awaited)

    def clear(self) -> None:
        self._line.clear()

    def finished(self, outcome: Outcome, result: Result) -> None:
        self.clear()
        try:
            if self._json:
                write(outcome.json_pieces(result), may_drop=self._several)
            else:
                say(*_summary(outcome, result), may_drop=self._several)
        except RunError as error:  # the nodes still get this answer, and are then let go
            self.failure = error
            self.interrupt()
        for text in (result.detail, *result.notices[len(outcome.plan.notices) :]):
            if text and self._json:
                warn(text)


def _summary(outcome: Outcome, result: Result) -> list[str]:
    plan, values, rounds = outcome.plan, result.array, counted(result.rounds, "round")
    if result.converged:
        lines = [f"Converged after {rounds}."]
    elif outcome.verdict.is_success:
        lines = [f"Finished {rounds}."]
    else:
        lines = [f"Did not converge ({result.reason}) after {rounds}. {result.detail}"]
    grid = f"Q = {plan.q}" if plan.q else "unquantized"
    rows = [("run", f"{counted(plan.network.n, 'node')}, {plan.protocol.name}, {grid}")]
    digits = max(12, len(str(plan.q)) + 3)
    if result.names:
        low, high = _show(values.min(axis=0), 16), _show(values.max(axis=0), 16)
        rows.append(("agreed value", low) if low == high else ("values", f"{low} to {high}"))
    if outcome.average is not None and plan.options.rounds is None:
        rows.append(("true average", _show(outcome.average, min(digits, 16))))
    theory = result.theory or {}
    if result.error is not None:
        most = theory.get("error_bound_run")
        bound = f" (at most (rounds + 1)/Q = {most:.3g})" if most else ""
        rows.append(("error", f"{result.error:.3g}{bound}"))
    if theory:
        seen = "" if plan.network.b else " (seen)"
        rows.append(("theory", f"η = {theory['eta']:.4g}, B = {theory['B']:,}{seen}"))
        rows += guarantee_rows(theory["eta"], theory["n"], theory["bound"], theory["bound_nBK"])
    if result.lost:
        rows.append(("lost", listed(result.lost)))
    if plan.protocol.is_own:
        rows.append(("messages", f"{result.messages:,}"))
    if result.bytes_sent is not None:
        rows.append(("traffic", f"{_size(result.bytes_sent)} between nodes"))
    if any(result.dropped.values()):
        messages, connections = result.dropped["messages"], result.dropped["connections"]
        rows.append(
            ("dropped", f"{counted(messages, 'message')}, {counted(connections, 'connection')}")
        )
    rows.append(("time", f"{result.seconds:.2f} s, after {result.startup_seconds:.2f} s to start"))
    if result.record:
        rows.append(("record", str(result.record)))
    notes = [f"note: {text}" for text in result.notices[len(plan.notices) :]]
    return lines + table(rows) + notes


def guarantee_rows(
    eta: float, n: int, bound: int | None, by_levels: int | None
) -> list[tuple[str, str]]:
    rows = [("contraction", f"1 − {eta / (2 * n * n):.3g} or better, every B rounds")]
    if bound is not None:
        other = "" if by_levels is None else f" (by nBK: {by_levels:,})"
        rows.append(("bound", f"{counted(bound, 'round')}{other}"))
    return rows


def _show(numbers: Array, digits: int) -> str:
    flat = np.ravel(numbers)
    shown = [repr(float(f"{x:.{digits}g}")).removesuffix(".0") for x in flat[:4].tolist()]
    if not np.ndim(numbers):
        return shown[0]
    return f"[{', '.join(shown)}{f', … {len(flat):,} numbers' if len(flat) > 4 else ''}]"


def _size(count: int) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
