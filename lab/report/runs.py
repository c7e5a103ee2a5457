"""Loads run records, checks them, and cuts them down to what a page can show quickly."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import listed
from ...monitor.record import damaged, read_record
from ...protocols.arrays import Array
from ...protocols.catalog import BUILT_IN
from ..plotting import COLOURS
from .network import network_data

_MAX_POINTS = 1200
# A page offers at most this many of a record's coordinates.
_MAX_COORDINATES = 16

_ARRAYS = (
    *("names", "values", "true_average", "sample_rounds", "sample_nodes", "samples"),
    *("link_rounds", "link_offsets", "links"),
)


@dataclass(frozen=True)
class Run:
    """Holds what the report shows of one record."""

    folder: Path
    label: str
    colour: str
    protocol: str
    is_success: bool
    is_own: bool  # its protocol is a user's
    rounds: int
    quantized: bool
    history: dict[str, Array]  # at up to _MAX_POINTS rounds; `bytes_sent` is the running total
    bound: Array | None  # on V̲ or V, at the same rounds
    sample_rounds: Array
    sample_names: list[str]
    samples: dict[int, Array]  # (rounds, nodes), for each coordinate that the page offers
    averages: dict[int, float]  # of those coordinates; empty if the average was not the aim
    log_rounds: Array
    logs: dict[str, Array]  # (rounds, nodes, numbers), for the nodes of `sample_names`
    verdict: str
    facts: dict[str, str]
    notices: list[str]
    events: list[tuple[float, int, str]]  # seconds, round, text
    network: dict[str, Any] | None


def load_runs(folders: Sequence[Path], coordinates: Sequence[int]) -> list[Run]:
    """Load a run from each folder. Without `coordinates`, it gets the first ones in its record."""
    if len(folders) > len(COLOURS):
        raise InputError(f"A page compares up to {len(COLOURS)} records. Name fewer.")
    labels = [folder.resolve().name for folder in folders]
    if len(set(labels)) < len(labels):
        labels = [str(folder) for folder in folders]
    return [_load(*each, coordinates) for each in zip(folders, labels, COLOURS)]


def thinned(count: int, most: int) -> Array:
    """Up to `most` indexes, both ends among them, that serve a linear and a logarithmic axis."""
    if count <= most:
        return np.arange(count)
    spaced = (np.linspace(0, count - 1, most // 2), np.geomspace(1, count - 1, most // 2))
    return np.unique(np.concatenate(spaced).round().astype(int))


def _load(folder: Path, label: str, colour: str, coordinates: Sequence[int]) -> Run:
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
        tracked, nodes = [int(at) for at in summary["tracked"]], arrays["sample_nodes"]
        if arrays["samples"].shape != (len(arrays["sample_rounds"]), len(nodes), len(tracked)):
            raise ValueError("its samples do not match their rounds and nodes")
        if lacking := [at for at in coordinates if at not in tracked]:
            raise InputError(
                f"The record in {folder} has no coordinate {lacking[0]}. Choose from "
                f"{listed([*map(str, tracked)], 16)}."
            )
        shown = list(dict.fromkeys(coordinates or tracked))[:_MAX_COORDINATES]
        samples = {at: arrays["samples"][:, :, tracked.index(at)] for at in shown}
        is_set = settings.get("rounds") is not None
        averages = {at: float(arrays["true_average"].ravel()[at]) for at in shown if not is_set}
        log_rounds = arrays.get("log_rounds", np.empty(0))
        logs = {
            str(name): arrays[f"logs.{name}"].reshape(len(log_rounds), len(arrays["names"]), -1)
            for name in summary.get("logs", ())
        }
        ended = {"converged": "Converged after", "finished": "Finished"}.get(result["reason"])
        unsettled = f"Did not converge ({result['reason']}) after"
        notices = [str(text) for text in (result["detail"], *result["notices"]) if text]
        if len(tracked) > len(shown) and not coordinates:
            notices.append(f"The page has {len(shown)} coordinates. Name others with --coordinate.")
        return Run(
            record.path,
            _printable(label[-40:]),
            colour,
            str(summary["protocol"]),
            bool(ended),
            summary["protocol"] not in BUILT_IN,
            int(result["rounds"]),
            quantized,
            history,
            bound,
            arrays["sample_rounds"],
            [_printable(str(name)[:40]) for name in arrays["names"][nodes]],
            samples,
            averages,
            log_rounds,
            {_printable(name): log[:, nodes] for name, log in logs.items()},
            f"{ended or unsettled} {result['rounds']:,} rounds",
            _facts(summary, arrays, averages),
            notices,
            [(float(e["seconds"]), int(e["round"]), str(e["text"])) for e in result["events"]],
            network_data(arrays, samples, directed=bool(settings["directed"])),
        )


def _printable(text: str) -> str:
    return "".join(char if char.isprintable() else "?" for char in text)


def _facts(
    summary: dict[str, Any], arrays: dict[str, Array], averages: dict[int, float]
) -> dict[str, str]:
    result, settings, theory = summary["result"], summary["settings"], summary["result"]["theory"]
    source = settings["topology"] or settings["trace"] or settings["positions"] or "ring"
    grid = "no quantizer" if settings["quantizer"] == "none" else f"Q = {settings['Q']:,}"
    facts = {"Network": f"{len(arrays['names']):,} nodes, {Path(source).name}"}
    if settings["schedule"] != "static":
        facts["Network"] += f", {settings['schedule']}"
    facts["Protocol"] = f"{summary['protocol']}, {grid}"
    if params := settings.get("params"):
        facts["Parameters"] = listed([f"{name} = {value}" for name, value in params.items()])
    if averages:
        first = next(iter(averages))
        facts["True average"] = f"{averages[first]:.10g}"
        if (dimension := arrays["true_average"].size) > 1:
            facts["True average"] += f" (coordinate {first} of {dimension:,})"
        if result["converged"]:
            ends = arrays["values"].reshape(len(arrays["values"]), -1)[:, first]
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
    if "messages" in result:
        facts["Messages"] = f"{result['messages']:,}"
    where = "simulated" if summary["simulated"] else f"{result['bytes_sent']:,} bytes sent"
    facts["Time"] = f"{result['seconds']:.2f} s, {where}"
    return facts
