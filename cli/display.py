"""A run as a person sees it: live progress, then a short summary."""

import math
import shutil
import signal
import sys
import time
from collections.abc import Callable

import numpy as np

from ..errors.wording import counted, listed
from ..monitor.observer import Observer, Progress
from ..monitor.recorder import Recorder
from ..monitor.result import Outcome, Result
from ..plan.options import Options
from ..plan.plan import Plan, draft_plan
from ..protocols.arrays import Array
from . import LAUNCHED_AT
from .shell import INTERRUPTED, NOT_CONVERGED, say, warn

_TERMINAL_SECONDS, _PIPE_SECONDS = 0.1, 2.0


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
    display = _Display(as_json)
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
    if recorder.failure:
        raise recorder.failure
    if result and result.reason == "interrupted":
        return INTERRUPTED
    return 0 if result is None or result.converged else NOT_CONVERGED


class _Display(Observer):
    """Progress goes to standard error: one line that changes on a terminal, else plain lines."""

    def __init__(self, as_json: bool) -> None:
        self._json, self._live = as_json, sys.stderr.isatty()
        self._shown_at, self._line, self._begun = time.monotonic(), "", False
        self._last_step, self._rate = (self._shown_at, 0), 0.0

    def notice(self, text: str) -> None:
        self.clear()
        warn(text)

    def progress(self, progress: Progress) -> None:
        now, (then, before) = time.monotonic(), self._last_step
        if not progress.round or progress.round < before:
            self._last_step, self._rate = (now, progress.round or 0), 0.0
        elif progress.round > before and now - then >= _TERMINAL_SECONDS:
            self._last_step = now, progress.round
            self._rate = (progress.round - before) / (now - then)
        begun = bool(progress.round)
        interval = _TERMINAL_SECONDS if self._live else _PIPE_SECONDS
        if now - self._shown_at < (_TERMINAL_SECONDS if begun and not self._begun else interval):
            return
        self._shown_at, self._begun = now, begun
        line = f"{progress.joined:,}/{progress.nodes:,} nodes joined"
        if progress.round is not None:
            line += f", round {progress.round:,}, spread {progress.spread:.3g}"
        if rate := self._rate:
            line += f", {rate:,.0f} rounds/s" if rate >= 10 else f", {rate:.2g} rounds/s"
        if self._live:
            sys.stderr.write(f"\r{line[: shutil.get_terminal_size().columns - 1]}\x1b[K")
            sys.stderr.flush()
        elif line != self._line:
            warn(line)
        self._line = line

    def clear(self) -> None:
        if self._live and self._line:
            sys.stderr.write("\r\x1b[K")
            sys.stderr.flush()
            self._line = ""

    def finished(self, outcome: Outcome, result: Result) -> None:
        self.clear()
        if not self._json:
            say(*_summary(outcome, result))
            return
        sys.stdout.writelines(outcome.json_pieces(result))
        sys.stdout.flush()
        for text in (result.detail, *result.notices[len(outcome.plan.notices) :]):
            if text:
                warn(text)


def _summary(outcome: Outcome, result: Result) -> list[str]:
    plan, values, rounds = outcome.plan, result.array, counted(result.rounds, "round")
    if result.converged:
        lines = [f"Converged after {rounds}."]
    else:
        lines = [f"Did not converge ({result.reason}) after {rounds}. {result.detail}"]
    grid = f"Q = {plan.q}" if plan.q else "unquantized"
    rows = [("run", f"{counted(plan.network.n, 'node')}, {plan.protocol.name}, {grid}")]
    digits = max(12, len(str(plan.q)) + 3)
    if result.names:
        low, high = _show(values.min(axis=0), 16), _show(values.max(axis=0), 16)
        rows.append(("agreed value", low) if low == high else ("values", f"{low} to {high}"))
    if outcome.average is not None:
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


def table(rows: list[tuple[str, str]]) -> list[str]:
    return [f"  {label:<14}{text}" for label, text in rows]


def _show(numbers: Array, digits: int) -> str:
    flat = np.ravel(numbers)
    shown = [repr(float(f"{x:.{digits}g}")).removesuffix(".0") for x in flat[:4].tolist()]
    if not np.ndim(numbers):
        return shown[0]
    return f"[{', '.join(shown)}{f', … {len(flat):,} numbers' if len(flat) > 4 else ''}]"


def _size(count: int) -> str:
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:.3g} {('bytes', 'kB', 'MB', 'GB', 'TB')[power]}"
