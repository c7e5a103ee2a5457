"""Defines a claim of the paper, and the checks that the experiments share."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import RunError
from ...monitor.result import Result


@dataclass(frozen=True)
class Claim:
    name: str
    predicted: str
    measured: str
    holds: bool


# An experiment's claims, and its figures by name.
Findings = tuple[list[Claim], dict[str, Any]]


def rounds_of(result: Result) -> int:
    if not result.converged:
        raise RunError(f"An experiment ended as {result.reason}. {result.detail}")
    return result.rounds


def power_law(
    name: str, x: Sequence[float], y: Sequence[float], exponent: float, tolerance: float
) -> Claim:
    slope = float(np.polyfit(np.log(x), np.log(y), 1)[0])
    holds = abs(slope - exponent) <= tolerance
    return Claim(name, f"exponent {exponent:g} ± {tolerance:g}", f"{slope:.2f}", holds)
