"""Tests the claims on speed: the bound is tight on the ring, and balancing saves a factor of n."""

import math
from collections.abc import Callable
from fractions import Fraction
from typing import Any

from ...monitor.result import Result
from ..api import run, simulate
from ..plotting import COLOURS, INK, legend, new_figure
from .claims import Claim, Findings, power_law, rounds_of

_EPSILON = 1e-6


def _ring(engine: Callable[..., Result], n: int, eta: Fraction, b: int, **options: Any) -> int:
    """Count a ring's rounds from the eigenvector of λ₂, with the links up once in B rounds."""
    values = [math.cos(2 * math.pi * i / n) for i in range(n)]
    settings = {"weights": eta, "schedule": f"every:{b}", "epsilon": _EPSILON}
    return rounds_of(engine(topology="ring", values=values, **settings, **options))


def _closed_form(n: int, eta: Fraction, b: int) -> int:
    second = 1 - 2 * eta + 2 * eta * math.cos(2 * math.pi / n)
    return (math.ceil(math.log(_EPSILON) / (2 * math.log(second))) - 1) * b + 1


def ring_tightness() -> Findings:
    quarter = Fraction(1, 4)
    sweeps = (
        ("n", 2, {n: (n, quarter, 1) for n in (16, 32, 64, 128)}),
        ("1/η", 1, {k: (32, Fraction(1, k), 1) for k in (4, 8, 16, 32)}),
        ("B", 1, {b: (32, quarter, b) for b in (1, 2, 4, 8)}),
    )
    claims: list[Claim] = []
    figures: dict[str, Any] = {}
    misses: dict[str, list[int]] = {"unquantized": [], "quantized": []}
    for (label, exponent, cases), name in zip(sweeps, ("n", "eta", "B")):
        exact = [_closed_form(*case) for case in cases.values()]
        figures[f"ring-{name}"], axes = new_figure(label, "rounds")
        axes.loglog(list(cases), exact, color=INK, linewidth=1, label="closed form from λ₂")
        for kind, options, mark, colour in (
            ("unquantized", {"quantizer": "none"}, "o", COLOURS[0]),
            ("quantized", {"Q": 10**12}, "x", COLOURS[1]),
        ):
            rounds = [_ring(simulate, *case, **options) for case in cases.values()]
            misses[kind] += [abs(a - b) for a, b in zip(rounds, exact)]
            title = f"Ring, {kind}: rounds against {label}"
            claims.append(power_law(title, list(cases), rounds, exponent, 0.05))
            axes.loglog(list(cases), rounds, mark, color=colour, markersize=8, label=kind)
        legend(axes)
    for kind, off in misses.items():
        name = f"Ring, {kind}: the closed form, in {len(off)} runs"
        claims.append(Claim(name, "0 rounds off", f"{max(off)} off", not max(off)))
    return claims, figures


def ring_on_a_cluster() -> Findings:
    case = 12, Fraction(1, 4), 2
    exact, rounds = _closed_form(*case), _ring(run, *case, Q=10**12)
    name = "Ring of 12 real processes: the closed form"
    return [Claim(name, f"{exact} rounds", f"{rounds} rounds", rounds == exact)], {}


def dumbbell() -> Findings:
    sizes = (24, 36, 54, 81, 120)
    claims: list[Claim] = []
    figure, axes = new_figure("n", "rounds on the dumbbell")
    for colour, (label, exponent, options) in zip(
        COLOURS,
        (
            ("max-degree", 3, {"weights": "max-degree"}),
            ("balancing", 2, {"protocol": "balancing"}),
            ("metropolis", 2, {"weights": "metropolis"}),
        ),
    ):
        common: dict[str, Any] = {"values": "step", "quantizer": "none", "epsilon": 1e-3, **options}
        rounds = [rounds_of(simulate(topology="dumbbell", nodes=n, **common)) for n in sizes]
        claims.append(
            power_law(f"Dumbbell, {label}: rounds against n", sizes, rounds, exponent, 0.2)
        )
        axes.loglog(sizes, rounds, "o-", color=colour, label=f"{label}: {claims[-1].measured}")
    legend(axes)
    return claims, {"dumbbell": figure}
