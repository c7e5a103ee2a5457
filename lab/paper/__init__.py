"""Tests the claims of Nedić, Olshevsky, Ozdaglar and Tsitsiklis again, for `consensus paper`."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import astuple, fields
from pathlib import Path

from ..plotting import save_figure, styled, writing
from .claims import Claim
from .quantization import failures, final_error, quantized_time
from .speed import dumbbell, ring_on_a_cluster, ring_tightness

_EXPERIMENTS = (ring_tightness, dumbbell, quantized_time, final_error, failures, ring_on_a_cluster)


def rerun_claims(out: Path, tell: Callable[[str], None]) -> list[Claim]:
    """Run every experiment, and write the table and figures to `out`."""
    claims: list[Claim] = []
    with styled("`consensus paper`"):
        with writing(out):
            out.mkdir(parents=True, exist_ok=True)
        for experiment in _EXPERIMENTS:
            tell(f"Running {experiment.__name__.replace('_', ' ')}")
            found, figures = experiment()
            claims += found
            for name, figure in figures.items():
                save_figure(figure, out, name)
    with writing(out), open(out / "claims.csv", "w", newline="", encoding="utf-8-sig") as file:
        csv.writer(file).writerows([[f.name for f in fields(Claim)], *map(astuple, claims)])
        (out / "claims.md").write_text("\n".join(as_table(claims)) + "\n", encoding="utf-8")
    return claims


def as_table(claims: Sequence[Claim]) -> list[str]:
    """Lay the claims out as a Markdown table that also reads well in a terminal."""
    rows = [("claim", "predicted", "measured", "holds")]
    rows += [(c.name, c.predicted, c.measured, "yes" if c.holds else "NO") for c in claims]
    widths = [max(len(row[i]) for row in rows) for i in range(4)]
    rows.insert(1, ("-" * widths[0], "-" * widths[1], "-" * widths[2], "-" * widths[3]))
    return ["| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in rows]
