"""Runs that were worked out in exact fractions, bit for bit."""

import json
from pathlib import Path

import pytest

from qconsensus.lab import run, simulate

CASES = [json.loads(line) for line in (Path(__file__).parent / "cases.jsonl").open()]
SMALL = [case for case in CASES if len(case["values"]) <= 32]
SAMPLED = [pytest.param(c, marks=[pytest.mark.slow] * (k % 3 > 0)) for k, c in enumerate(SMALL)]


def check(engine, case, write, **more):
    schedule = {"nodes": len(case["values"]), "rounds": case["rounds"]}
    result = engine(
        topology=write(json.dumps(schedule), "schedule.json"),
        values=",".join(case["values"]),
        weights=case.get("weights", "metropolis"),
        **{key: case[key] for key in ("Q", "protocol", "max_rounds")},
        **more,
    )
    levels = list(result.levels.values())
    got = {"rounds": result.rounds, "converged": result.converged, "levels": levels}
    assert got == case["expect"]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_simulator(case, write):
    check(simulate, case, write)


@pytest.mark.slow
@pytest.mark.parametrize("window", [1, None])
@pytest.mark.parametrize("case", SAMPLED, ids=lambda case: case["name"])
def test_cluster(case, window, write):
    check(run, case, write, window=window)
