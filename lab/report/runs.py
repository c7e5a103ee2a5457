"""A run record, checked and cut down to what a page can show quickly."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import listed
from ...monitor.record import damaged, read_record
from ...protocols.arrays import Array
from ..plotting import COLOURS
from .network import network_data

_MAX_POINTS = 1200

_ARRAYS = (
    *("names", "values", "true_average", "sample_rounds", "sample_nodes", "samples"),
    *("link_rounds", "link_offsets", "links"),
)


@dataclass(frozen=True)
class Run:
    folder: Path
    label: str
    colour: str
    protocol: str
    converged: bool
    rounds: int
    quantized: bool
    history: dict[str, Array]  # at up to _MAX_POINTS rounds; `bytes_sent` is the running total
    bound: Array | None  # on V̲ or V, at the same rounds
    sample_rounds: Array
    samples: Array  # (rounds, nodes), of the first tracked coordinate
    average: float  # of that coordinate
    verdict: str
    facts: dict[str, str]
    notices: list[str]
    events: list[tuple[float, int, str]]  # seconds, round, text
    network: dict[str, Any] | None


def load_runs(folders: Sequence[Path]) -> list[Run]:
    if len(folders) > len(COLOURS):
        raise InputError(f"A page compares up to {len(COLOURS)} records. Name fewer.")
    labels = [folder.resolve().name for folder in folders]
    if len(set(labels)) < len(labels):
        labels = [str(folder) for folder in folders]
    return [_load(*each) for each in zip(folders, labels, COLOURS)]


def thinned(count: int, most: int) -> Array:
    """Up to `most` indexes, both ends among them, that serve a linear and a logarithmic axis."""
    if count <= most:
        return np.arange(count)
    spaced = (np.linspace(0, count - 1, most // 2), np.geomspace(1, count - 1, most // 2))
    return np.unique(np.concatenate(spaced).round().astype(int))


def _load(folder: Path, label: str, colour: str) -> Run:
    record = read_record(folder, _ARRAYS)
    with damaged(folder):
        summary, arrays = record.summary, record.arrays
        result, settings = summary["result"], summary["settings"]
        whole = record.history | {"bytes_sent": np.cumsum(record.history["bytes_sent"])}
        if len(whole["round"]) != result["rounds"] + 1:
            raise ValueError("history.csv does not have a row for each round")
        kept = thinned(len(whole["round"]), _MAX_POINTS)
        history = {name: column[kept] for name, column in whole.items()}
        quantized, theory, bound = settings["quantizer"] != "none", result["theory"], None
        if theory:
            start = history["V_min" if quantized else "V"][0]
            bound = start * float(theory["contraction"]) ** (history["round"] // theory["B"])
        average = float(arrays["true_average"].ravel()[summary["tracked"][0]])
        samples = arrays["samples"][:, :, 0]
        if samples.shape != (len(arrays["sample_rounds"]), len(arrays["sample_nodes"])):
            raise ValueError("its samples do not match their rounds and nodes")
        ended = "Converged" if result["converged"] else f"Did not converge ({result['reason']})"
        return Run(
            record.path,
            "".join(char if char.isprintable() else "?" for char in label[-40:]),
            colour,
            str(summary["protocol"]),
            bool(result["converged"]),
            int(result["rounds"]),
            quantized,
            history,
            bound,
            arrays["sample_rounds"],
            samples,
            average,
            f"{ended} after {result['rounds']:,} rounds",
            _facts(summary, arrays, average),
            [str(text) for text in (result["detail"], *result["notices"]) if text],
            [(float(e["seconds"]), int(e["round"]), str(e["text"])) for e in result["events"]],
            network_data(arrays, directed=bool(settings["directed"])),
        )


def _facts(summary: dict[str, Any], arrays: dict[str, Array], average: float) -> dict[str, str]:
    result, settings, theory = summary["result"], summary["settings"], summary["result"]["theory"]
    source = settings["topology"] or settings["trace"] or settings["positions"] or "ring"
    grid = "no quantizer" if settings["quantizer"] == "none" else f"Q = {settings['Q']:,}"
    facts = {"Network": f"{len(arrays['names']):,} nodes, {Path(source).name}"}
    if settings["schedule"] != "static":
        facts["Network"] += f", {settings['schedule']}"
    facts["Protocol"] = f"{summary['protocol']}, {grid}"
    facts["True average"] = f"{average:.10g}"
    if (dimension := arrays["true_average"].size) > 1:
        facts["True average"] += f" (coordinate {summary['tracked'][0]} of {dimension:,})"
    if result["converged"]:
        ends = arrays["values"].reshape(len(arrays["values"]), -1)[:, summary["tracked"][0]]
        low, high = f"{ends.min():.10g}", f"{ends.max():.10g}"
        facts["Agreed value"] = low if low == high else f"{low} to {high}"
    if result["error"] is not None:
        facts["Error"] = f"{result['error']:.3g}"
    if theory:
        if theory["error_bound_run"] and "Error" in facts:
            facts["Error"] += f" (bound {theory['error_bound_run']:.3g})"
        facts["Assumptions"] = f"η = {theory['eta']:.4g}, B = {theory['B']:,}"
        if theory["bound"] is not None:
            facts["Bound on rounds"] = f"{theory['bound']:,}"
            if theory["bound_nBK"] is not None:
                facts["Bound on rounds"] += f" (nBK {theory['bound_nBK']:,})"
    if result["lost"]:
        facts["Lost"] = listed([str(name) for name in result["lost"]])
    where = "simulated" if summary["simulated"] else f"{result['bytes_sent']:,} bytes sent"
    facts["Time"] = f"{result['seconds']:.2f} s, {where}"
    return facts
