"""Tests the claims on rounding: the time to equal levels, the final error, and two ways to fail."""

import itertools
import math
import statistics

import networkx

from ..api import simulate
from ..plotting import COLOURS, INK, legend, new_figure
from .claims import Claim, Findings, power_law, rounds_of


def quantized_time() -> Findings:
    qs = [10**power for power in range(7)]
    figure, axes = new_figure("Q", "rounds until all levels are equal, line of 16")
    shares: dict[str, list[float]] = {"bound": [], "bound_nBK": []}
    for topology, schedule, protocol in itertools.product(
        ("line", "star", "dumbbell"), ("static", "split:3"), ("synchronous", "balancing")
    ):
        results = [
            simulate(topology=topology, nodes=16, schedule=schedule, protocol=protocol, Q=q)
            for q in qs
        ]
        rounds = [rounds_of(result) for result in results]
        bounds = {key: [(result.theory or {})[key] for result in results] for key in shares}
        for key, bound in bounds.items():
            shares[key] += [taken / most for taken, most in zip(rounds, bound)]
        if not axes.lines:
            axes.loglog(qs, bounds["bound_nBK"], ":", color=INK, label="nBK")
            axes.loglog(qs, bounds["bound"], "--", color=INK, label="from the contraction")
            axes.loglog(qs, rounds, "o-", color=COLOURS[0], label="measured")
    legend(axes)
    claims = [
        Claim(
            f"Rounds to equal levels over {name}, {len(shares[key])} runs",
            "at most 1",
            f"at most {max(shares[key]):.3f}",
            max(shares[key]) <= 1,
        )
        for key, name in (("bound", "the n²B/η bound"), ("bound_nBK", "nBK"))
    ]
    return claims, {"quantized-time": figure}


def final_error() -> Findings:
    qs = [10**power for power in range(4, 13)]
    results = [simulate(topology="line", nodes=16, Q=q) for q in qs]
    errors = [result.error or 0.0 for result in results]
    bounds = [(rounds_of(result) + 1) / q for result, q in zip(results, qs)]
    share = max(error / bound for error, bound in zip(errors, bounds))
    rate = [math.log(q) / q for q in qs]
    # An error of 1/Q would pass the fit to (log Q)/Q too, but in levels it would not grow with Q.
    levels, logs = [e * q for e, q in zip(errors, qs)], [math.log(q) for q in qs]
    straight = statistics.correlation(logs, levels)

    figure, axes = new_figure("Q", "final error, line of 16")
    axes.loglog(qs, bounds, "--", color=INK, label="(rounds + 1)/Q")
    axes.loglog(
        qs, [r * errors[-1] / rate[-1] for r in rate], color=COLOURS[1], label="c (log Q)/Q"
    )
    axes.loglog(qs, errors, "o", color=COLOURS[0], label="measured")
    legend(axes)
    claims = [
        power_law("Final error against (log Q)/Q", rate, errors, 1, 0.05),
        Claim(
            "Final error in levels is linear in log Q",
            "correlation above 0.99",
            f"{straight:.4f}",
            straight > 0.99,
        ),
        Claim("Final error over (rounds + 1)/Q", "at most 1", f"at most {share:.3f}", share <= 1),
    ]
    return claims, {"final-error": figure}


def failures() -> Findings:
    sizes, errors = (6, 12, 24, 48), []
    for n in sizes:
        # The nodes at 0 form a clique with one more node in each round, and pull it down to 0.
        graphs = [networkx.complete_graph(size) for size in range(n // 2 + 1, n + 1)]
        errors.append(simulate(topology=graphs, values="step", Q=n // 2 - 1).error)
    nearest = simulate(topology="line", values=[0, 1, 2], Q=1, quantizer="nearest")
    ended = ", ".join(str(level) for level in (nearest.levels or {}).values())
    return [
        Claim(
            f"With Q < n/2, for n from {sizes[0]} to {sizes[-1]}",
            "error 0.5",
            ", ".join(dict.fromkeys(map(str, errors))),
            all(error == 0.5 for error in errors),
        ),
        Claim(
            "Rounding to nearest, from 0, 1, 2 on a line",
            "never agrees",
            f"{nearest.reason} at {ended}",
            nearest.reason == "stalled" and len(set(nearest.values.values())) > 1,
        ),
    ], {}
