"""Turns a cluster's status into metrics for Prometheus. docs/watching.md lists their names."""

from collections.abc import Iterator

from prometheus_client.core import CounterMetricFamily, Metric

from ...mesh.metrics import gauge, mesh_families
from ..status import Status


def families(status: Status | None) -> Iterator[Metric]:
    """A cluster that does not answer has only `up`, so that no old figure passes for new."""
    yield gauge("up", "1 if the cluster answers.", status is not None)
    if status:
        yield from {"paced": _paced, "blind": _blind, "mesh": mesh_families}[status["kind"]](status)


def _paced(run: Status) -> Iterator[Metric]:
    yield gauge("nodes", "Nodes that have joined.", run["joined"])
    yield gauge("awaited_nodes", "Nodes that keep the others waiting.", len(run["awaited"]))
    yield CounterMetricFamily("qconsensus_averages", "Finished averages.", run["averages"])
    yield gauge("round", "The round of the present average.", run["round"])
    yield gauge("spread", "The highest value less the lowest.", run["spread"])
    yield gauge("disagreement_ratio", "The disagreement over round 0's.", run["disagreement"])
    yield gauge("remaining_seconds", "An estimate of the time left.", run["seconds_left"])
    yield gauge("links", "Links in this round.", run["link_count"])
    rows = (
        (name, index, value)
        for name, values in run["values"].items()
        for index, value in zip(run["tracked"], values)
    )
    yield gauge("node_value", "A node's tracked values.", rows, "node", "index")


def _blind(found: Status) -> Iterator[Metric]:
    members, slow = found["members"], found["bottleneck"]
    yield gauge("nodes", "Members.", sum(one["is_member"] for one in members))
    yield gauge("awaited_nodes", "Nodes that keep the others waiting.", len(found["awaited"]))
    yield CounterMetricFamily("qconsensus_calls", "Finished calls.", found["calls"])
    yield gauge("step", "The members' step.", found["step"])
    times = ((one["name"], *part) for one in members for part in (one["time"] or {}).items())
    yield gauge(
        "node_time_ratio",
        "The share of the last minute that a node spent on an activity.",
        times,
        "node",
        "activity",
    )
    rows = [(slow["node"], slow["cause"], slow["share"])] if slow else []
    yield gauge(
        "bottleneck_ratio",
        "The share of the time that the others waited for this node.",
        rows,
        "node",
        "cause",
    )
    for key, text in (
        ("bytes", "A link's speed, as last probed."),
        ("traffic_bytes", "The bytes that a link carries in a second."),
    ):
        rates = ((*one["nodes"], one["kind"], one[f"{key}_per_second"]) for one in found["links"])
        yield gauge(f"link_{key}_per_second", text, rates, "node", "peer", "kind")
