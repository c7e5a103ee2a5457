"""Draws the report's figures. With several records, each keeps its colour in all figures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ...protocols.arrays import Array
from ..plotting import INK, legend, new_figure
from .runs import Run, thinned

_MAX_LINES, _MAX_LINE_POINTS = 150, 300
# These limit the nodes that get a colour and a name each, and the columns of a log that are drawn.
_MAX_NAMED_NODES, _MAX_LOG_COLUMNS = 10, 4


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    caption: str
    drawing: Any
    coordinate: int | None  # if set, the figure shows only while the reader has chosen it


def draw_figures(runs: Sequence[Run]) -> list[Figure]:
    figures: list[Figure] = []
    coordinates = list(dict.fromkeys(at for run in runs for at in run.samples))
    charts: list[tuple[str, str, str, Any, int | None]] = [
        ("variance", "Disagreement against the bound", "sum of squares", _variance, None)
    ]
    for at in coordinates:
        name = "values" if at == coordinates[0] else f"values-{at}"
        y_label = "value" if coordinates == [0] else f"coordinate {at}"
        charts.append((name, "The nodes' values", y_label, partial(_values, at), at))
    widths = {name: log.shape[2] for run in runs for name, log in run.logs.items()}
    for number, (name, width) in enumerate(widths.items()):
        for at in range(min(width, _MAX_LOG_COLUMNS)):
            title = f"Log: {name}" + (f", entry {at} of {width:,}" if width > 1 else "")
            charts.append((f"log-{number}-{at}", title, "logged", partial(_log, name, at), None))
    charts.append(("drift", "Drift of the sum", "sum minus its start", _drift, None))
    charts.append(("traffic", "Bytes sent", "bytes between nodes, in all", _traffic, None))
    for name, title, y_label, draw, coordinate in charts:
        drawing, axes = new_figure("round", y_label)
        caption = draw(axes, runs)
        longest, shortest = max(r.rounds for r in runs), min(r.rounds for r in runs)
        if longest > 50_000 or longest > 30 * max(shortest, 10):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(0, max(longest, 1))
        legend(axes)
        figures.append(Figure(name, title, caption, drawing, coordinate))
    return figures


def _variance(axes: Any, runs: Sequence[Run]) -> str:
    alone = len(runs) == 1
    for run in runs:
        rounds = run.history["round"]
        v, v_min = (_on_log_axis(run.history[k]) for k in ("V", "V_min"))
        axes.plot(rounds, v, color=run.colour, label="V" if alone else run.label)
        below = {"label": "V̲"} if alone else {}
        axes.plot(rounds, v_min, color=run.colour, alpha=0.45, linewidth=1.2, **below)
        if run.bound is not None and run.bound[0] > 0:
            of = {"label": f"bound on {'V̲' if run.quantized else 'V'}"} if alone else {}
            axes.plot(rounds, run.bound, "--", color=INK if alone else run.colour, lw=1.2, **of)
        for round_ in {round_ for _, round_, _ in run.events}:
            axes.axvline(round_, color="#c62828", linewidth=1, linestyle=":")
    if any(run.history["V"].max() > 0 for run in runs):
        axes.set_yscale("log")
    caption = "V = Σ(x − mean)² is the bold line, and V̲ = Σ(x − min)² the faint one."
    if any(run.bound is not None for run in runs):
        caption += " The theorems keep a run under its dashed line."
    return caption + (" Dotted lines mark faults." if any(run.events for run in runs) else "")


def _on_log_axis(squares: Array) -> Array:
    """Hide zeros, and the huge values of a divergence, at which the axis's ticks would overflow."""
    return np.where((squares > 0) & (squares < 1e200), squares, np.nan)


def _values(coordinate: int, axes: Any, runs: Sequence[Run]) -> str:
    having = [run for run in runs if coordinate in run.samples]
    caption = _curves(axes, [(run, run.sample_rounds, run.samples[coordinate]) for run in having])
    averages = dict.fromkeys(run.averages[coordinate] for run in having if run.averages)
    for index, average in enumerate(averages):
        label = {} if index else {"label": "true average"}
        axes.axhline(average, color=INK, linestyle="--", linewidth=1.2, **label)
    return caption


def _log(name: str, column: int, axes: Any, runs: Sequence[Run]) -> str:
    curves: list[tuple[Run, Array, Array]] = []
    for run in (run for run in runs if name in run.logs and column < run.logs[name].shape[2]):
        log = run.logs[name][:, :, column]
        log = np.where(np.abs(log) < 1e200, log, np.nan)  # no axis reaches to the largest floats
        logged = ~np.isnan(log).all(axis=1)
        curves += [(run, run.log_rounds[logged], log[logged])] if logged.any() else []
    if not curves:
        return "It holds no finite number."
    # What falls or grows by many powers of ten, as an error does, needs a logarithmic axis.
    low = min(np.nanmin(log) for *_, log in curves)
    highs = np.concatenate([np.nanmax(log, axis=1) for *_, log in curves])
    if low >= 0 and 0 < highs.min() < highs.max() / 1e4:
        axes.set_yscale("log", nonpositive="mask")
    return _curves(axes, curves)


def _curves(axes: Any, curves: Sequence[tuple[Run, Array, Array]]) -> str:
    """Draw each (run, rounds, values by round and node) of `curves`, and return the caption."""
    from matplotlib.collections import LineCollection

    for run, rounds, samples in curves:
        at = thinned(len(rounds), _MAX_LINE_POINTS)
        rounds, samples, n = rounds[at], samples[at], samples.shape[1]
        if len(curves) > 1:
            low, high = np.nanmin(samples, axis=1), np.nanmax(samples, axis=1)
            axes.fill_between(rounds, low, high, color=run.colour, alpha=0.16, linewidth=0)
            axes.plot(rounds, low, color=run.colour, linewidth=1.3, label=run.label)
            axes.plot(rounds, high, color=run.colour, linewidth=1.3)
        elif n <= _MAX_NAMED_NODES:
            for name, curve in zip(run.sample_names, samples.T):
                axes.plot(rounds, curve, linewidth=1.3, label=f"node {name}")
        else:
            order = np.argsort(samples[0])[np.linspace(0, n - 1, min(n, _MAX_LINES)).astype(int)]
            lines = [np.column_stack((rounds, samples[:, node])) for node in order]
            axes.add_collection(LineCollection(lines, linewidths=1.1, array=np.arange(len(order))))
            axes.autoscale()
    if len(curves) > 1:
        return "Each band runs from the lowest node to the highest."
    if (n := curves[0][2].shape[1]) > _MAX_LINES:
        return f"{_MAX_LINES} nodes, spread from the one that starts lowest to the highest."
    return (
        "A line for each node." if n <= _MAX_NAMED_NODES else "A line for each node, by its start."
    )


def _drift(axes: Any, runs: Sequence[Run]) -> str:
    for run in runs:
        total = run.history["sum"]
        axes.plot(run.history["round"], total - total[0], color=run.colour, label=run.label)
    if any(run.is_own for run in runs):
        return "A protocol that is to find the average must keep the sum."
    if any(run.protocol == "push-sum" for run in runs):
        return "Push-sum keeps its mass exact; this sum of its estimates settles as they do."
    return "Rounding down loses less than a level for each node and round; flow loses nothing."


def _traffic(axes: Any, runs: Sequence[Run]) -> str:
    from matplotlib.ticker import EngFormatter

    real = [run for run in runs if run.history["bytes_sent"][-1]]
    for run in real:
        axes.plot(
            run.history["round"], run.history["bytes_sent"], color=run.colour, label=run.label
        )
    if not real:
        axes.set_axis_off()
        axes.text(0.5, 0.5, "Nothing was sent", ha="center", transform=axes.transAxes, alpha=0.6)
        return "A simulation has no traffic. `consensus run` measures it."
    axes.yaxis.set_major_formatter(EngFormatter(unit="B"))
    axes.set_ylim(bottom=0)
    return "The msgpack bytes of all values, without ZeroMQ's and TCP's framing."
