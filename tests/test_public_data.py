"""Other people's networks and readings give the published counts and the worked-out answers."""

import pytest
from support.reference import outcome

from qconsensus.lab import check, run, simulate


@pytest.mark.parametrize(
    ("option", "file", "more", "counts"),
    [
        ("topology", "intel-lab/links.txt", {}, (52, 115, 1)),
        ("topology", "intel-lab/one-way-links.txt", {"directed": True}, (52, 427, 1)),
        ("topology", "intel-lab/connectivity.txt", {}, (55, 1342, 1)),
        ("positions", "intel-lab/mote_locs.txt", {"radius": 6}, (54, 91, 1)),
        ("topology", "zoo/Abilene.gml", {}, (11, 14, 1)),
        ("topology", "zoo/Geant2012.graphml", {}, (40, 61, 1)),
        ("topology", "zoo/Cogentco.gml", {}, (197, 243, 1)),
        ("topology", "zoo/DeutscheTelekom.graphml", {}, (39, 62, 4)),
        ("trace", "contacts/tij_hospital.dat", {}, (75, 1139, 1)),
        ("trace", "contacts/haggle-one-computer-lab.tsv", {}, (12, 66, 1)),
        ("topology", "graphs/out.ucidata-zachary", {}, (34, 78, 1)),
        ("topology", "graphs/karate.mtx", {}, (34, 78, 1)),
        ("topology", "graphs/polska.json", {}, (12, 18, 1)),
        ("topology", "graphs/Dataset3-Airlines-EDGES.csv", {}, (235, 1297, 1)),
        ("topology", "graphs/CA-GrQc.txt", {}, (5242, 14484, 355)),
    ],
)
def test_counts(data, option, file, more, counts):
    found = check(**{option: data / file}, **more)
    assert (found.nodes, found.edges, found.components) == counts


def test_a_shorter_radius_splits_the_lab(data):
    assert check(positions=data / "intel-lab/mote_locs.txt", radius=5.5).components == 2


def lab(data, links="links.txt"):
    return {"topology": data / "intel-lab" / links, "values": data / "intel-lab/temperatures.csv"}


@pytest.mark.parametrize(
    ("protocol", "q", "rounds", "level"),
    [
        ("synchronous", 10**6, 597, 17583571),
        ("synchronous", 100, 143, 1697),
        ("balancing", 10**6, 567, 17583687),
        ("balancing", 100, 151, 1720),
    ],
)
def test_intel_lab(data, protocol, q, rounds, level):
    result = simulate(protocol=protocol, Q=q, **lab(data))
    assert (result.rounds, set(result.levels.values())) == (rounds, {level})
    assert result.true_average == pytest.approx(17.583846153846, abs=1e-12)


@pytest.mark.slow
def test_intel_lab_on_52_processes(data, fleet):
    summary = fleet.consensus("run", protocol="balancing", **lab(data)).ends().out
    assert "567 rounds" in summary and "17.583687" in summary and "0.000159" in summary


@pytest.mark.slow
def test_one_way_links_with_loss_and_delay(data):
    options = {"protocol": "push-sum", "directed": True, "loss": 0.3, "delay": 5}
    options |= lab(data, "one-way-links.txt")
    result = simulate(**options)
    assert result.converged and result.error <= 1e-6
    assert outcome(run(max_rounds=30, **options)) == outcome(simulate(max_rounds=30, **options))


@pytest.mark.parametrize(
    ("protocol", "rounds", "level"), [("synchronous", 1942, 499863), ("balancing", 1067, 499962)]
)
@pytest.mark.slow
def test_hospital(data, protocol, rounds, level):
    options = {"trace": data / "contacts/tij_hospital.dat", "round_length": 3600}
    result = simulate(protocol=protocol, **options)
    assert (result.rounds, set(result.levels.values())) == (rounds, {level})
    assert check(**options).period == 97


@pytest.mark.parametrize(
    ("graph", "weights", "factor", "tolerance"),
    [
        ("cvx_small_8", "1/5", 0.7793, 5e-5),
        ("cvx_small_8", "metropolis", 0.8126, 5e-5),
        ("cvx_small_8", "fastest", 0.6810, 0.002),
        ("cvx_cutgrid_64", "1/4", 0.9927, 5e-5),
        ("cvx_cutgrid_64", "metropolis", 0.9936, 5e-5),
        ("cvx_cutgrid_64", "fastest", 0.9888, 0.002),
        ("bdx_b", "1/3", 2 / 3, 1e-9),
        ("bdx_b", "fastest", 7 / 11, 0.002),
    ],
)
@pytest.mark.slow
def test_convergence_factors(data, graph, weights, factor, tolerance):
    found = check(topology=data / "reference" / f"{graph}.edges", weights=weights)
    assert found.factor == pytest.approx(factor, abs=tolerance)
    assert found.ok == ("/" not in weights)


def test_relay_in_the_lab(data):
    result = simulate(protocol="relay", **lab(data))
    assert result.rounds <= 12 and set(result.levels.values()) == {round(result.true_average * 1e6)}
