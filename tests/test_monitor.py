"""The stop rule, stalls, and promises broken on purpose."""

import numpy as np
import pandas
import pytest

from qconsensus.errors import InputError
from qconsensus.lab import run, simulate

BROKEN = """
import numpy as np
from qconsensus.protocols import promise

def mixed(links, x):
    return x + links.weighted_sum(links.gaps(x))

@promise(contracts=True)
def leaks(links, x):
    return mixed(links, x) - (links.round == 4) * 2

@promise(contracts=True)
def gains(links, x):
    return mixed(links, x) + (links.round == 4) * 2

@promise(contracts=True)
def spreads(links, x):
    return x + links.weighted_sum(-links.gaps(x)) if links.round == 4 else mixed(links, x)

@promise(contracts=True)
def rests(links, x):
    return x if links.round == 4 else mixed(links, x)

@promise(keeps_sum=True)
def rounds_down(links, x):
    return mixed(links, x) if links.round == 4 else x

def idles(links, x):
    return x

def divides(links, x):
    return x / 2

def crashes(links, x):
    return {}["key"]

def sends_infinity(links, x):
    return links.broadcast(x * 0 + np.inf)
"""


@pytest.mark.parametrize(
    ("name", "what"),
    [
        ("leaks", "the sum fell"),
        ("gains", "the sum rose"),
        ("spreads", "V̲ rose"),
        ("rests", "did not shrink"),
        ("rounds_down", "the sum changed"),
    ],
)
def test_a_breach_stops_the_run_and_names_the_round(name, what, write):
    result = simulate(protocol=f"{write(BROKEN, 'broken.py')}:{name}", values="random")
    assert (result.converged, result.reason, result.rounds) == (False, "breach", 5)
    assert "round 5" in result.detail and what in result.detail


def test_a_breach_on_a_cluster_without_a_quantizer(write):
    result = run(protocol=f"{write(BROKEN, 'broken.py')}:spreads", quantizer="none", nodes=4)
    assert result.reason == "breach" and "round 5, V rose" in result.detail


def test_a_protocol_that_does_nothing_stalls(write):
    assert simulate(protocol=f"{write(BROKEN, 'broken.py')}:idles").reason == "stalled"


@pytest.mark.parametrize("engine", [simulate, run])
@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("divides", "must return an array like x"),
        ("crashes", "line 35 failed"),
        ("sends_infinity", "finite float64"),
    ],
)
def test_a_faulty_protocol_is_blamed(engine, name, message, write):
    with pytest.raises(InputError, match=message):
        engine(protocol=f"{write(BROKEN, 'broken.py')}:{name}", nodes=2)


def test_floats_that_cannot_come_closer_stall():
    assert (
        simulate(topology="line", values=1e15 + np.arange(9), quantizer="none").reason == "stalled"
    )


@pytest.mark.parametrize("options", [{}, {"protocol": "flow"}, {"quantizer": "none"}])
def test_coordinates_that_are_not_tracked_must_converge_too(options):
    # The wide coordinates alternate around the ring and settle at once; the narrow one is slow.
    values = np.zeros((24, 20))
    values[::2, :19], values[:12, 19] = 1, 0.5
    result = simulate(values=values, weights="1/4", **options)
    assert result.converged and np.ptp(result.array, axis=0).max() <= 1e-5
    assert result.rounds > 50


@pytest.mark.parametrize(("quantizer", "column"), [("floor", "V_min"), ("none", "V")])
def test_epsilon_stops_at_the_first_round_that_meets_it(quantizer, column, tmp_path):
    simulate(epsilon=1e-4, quantizer=quantizer, out=tmp_path)
    series = pandas.read_csv(tmp_path / "history.csv")[column]
    assert series.iloc[-1] <= 1e-4 * series[0] < series.iloc[-2]


def test_a_random_schedule_reports_the_b_it_has_seen():
    assert simulate(schedule="drop:0.6").theory["B"] > simulate(schedule="drop:0.01").theory["B"]
    assert simulate(protocol="balancing").theory["eta"] == 1 / 3
    assert simulate(protocol="flow").theory is None


def test_extremes_that_floats_and_the_wire_must_hold():
    assert simulate(values=[[1e100, 0], [1e100, 1e-250]], quantizer="none").converged
    assert run(values="1,2,6", topology="line", protocol="flow", weights="1e-11").converged
