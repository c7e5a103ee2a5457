"""The report's figures. With several records, each has its colour in all of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..plotting import INK, legend, new_figure
from .runs import Run, thinned

_MAX_LINES, _MAX_LINE_POINTS = 150, 300


@dataclass(frozen=True)
class Figure:
    name: str
    title: str
    caption: str
    drawing: Any


def draw_figures(runs: Sequence[Run]) -> list[Figure]:
    figures: list[Figure] = []
    for name, title, y_label, draw in (
        ("variance", "Disagreement against the bound", "sum of squares", _variance),
        ("values", "The nodes' values", "value", _values),
        ("drift", "Drift of the sum", "sum minus its start", _drift),
        ("traffic", "Bytes sent", "bytes between nodes, in all", _traffic),
    ):
        drawing, axes = new_figure("round", y_label)
        caption = draw(axes, runs)
        longest, shortest = max(r.rounds for r in runs), min(r.rounds for r in runs)
        if longest > 50_000 or longest > 30 * max(shortest, 10):
            axes.set_xscale("symlog", linthresh=1, linscale=0.3)
        axes.set_xlim(0, max(longest, 1))
        legend(axes)
        figures.append(Figure(name, title, caption, drawing))
    return figures


def _variance(axes: Any, runs: Sequence[Run]) -> str:
    alone = len(runs) == 1
    for run in runs:
        rounds = run.history["round"]
        v, v_min = (np.where(run.history[k] > 0, run.history[k], np.nan) for k in ("V", "V_min"))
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


def _values(axes: Any, runs: Sequence[Run]) -> str:
    from matplotlib.collections import LineCollection

    for run in runs:
        at = thinned(len(run.sample_rounds), _MAX_LINE_POINTS)
        rounds, samples = run.sample_rounds[at], run.samples[at]
        if len(runs) > 1:
            low, high = samples.min(axis=1), samples.max(axis=1)
            axes.fill_between(rounds, low, high, color=run.colour, alpha=0.16, linewidth=0)
            axes.plot(rounds, low, color=run.colour, linewidth=1.3, label=run.label)
            axes.plot(rounds, high, color=run.colour, linewidth=1.3)
            continue
        n = samples.shape[1]
        order = np.argsort(samples[0])[np.linspace(0, n - 1, min(n, _MAX_LINES)).astype(int)]
        lines = [np.column_stack((rounds, samples[:, node])) for node in order]
        axes.add_collection(LineCollection(lines, linewidths=1.1, array=samples[0, order]))
        axes.autoscale()
    for index, average in enumerate(dict.fromkeys(run.average for run in runs)):
        label = {} if index else {"label": "true average"}
        axes.axhline(average, color=INK, linestyle="--", linewidth=1.2, **label)
    if len(runs) > 1:
        return "Each band runs from the lowest node to the highest."
    if runs[0].samples.shape[1] > _MAX_LINES:
        return f"{_MAX_LINES} nodes, spread from the lowest input to the highest."
    return "A line for each node, coloured by its input."


def _drift(axes: Any, runs: Sequence[Run]) -> str:
    for run in runs:
        total = run.history["sum"]
        axes.plot(run.history["round"], total - total[0], color=run.colour, label=run.label)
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
