"""What a node knows, for Prometheus."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any

import numpy as np

from ..errors import InputError
from ..errors.wording import import_extra
from ..wire.address import Address
from ..wire.mesh import MeshReport
from .facts import facts_of

_FACTS = {
    "value": "The mean of the nodes' readings.",
    "count": "How many readings there are.",
    "sum": "Their sum.",
    "std": "Their standard deviation.",
    "min": "The lowest.",
    "max": "The highest.",
    "median": "Their median.",
    "min_node": "1 for the node with the lowest.",
    "max_node": "1 for the node with the highest.",
}


def _entries(fact: Any) -> Iterable[tuple[Any, Any]]:
    if isinstance(fact, dict):
        return fact.items()
    return () if fact is None else enumerate(np.ravel(np.array(fact, object)))


class _Collector:
    def __init__(self, families: Any, report: Callable[[], MeshReport]) -> None:
        self._families, self._report = families, report

    def collect(self) -> Iterator[Any]:
        gauge, counter = self._families.GaugeMetricFamily, self._families.CounterMetricFamily
        now = self._report()
        facts = facts_of(now.shown, now.q)._asdict()
        label = "field" if isinstance(facts["value"], dict) else "index"
        for name, text in _FACTS.items():
            is_node = name.endswith("_node")
            family = gauge(f"qconsensus_{name}", text, labels=[label, "node"][: 1 + is_node])
            for key, one in _entries(facts[name]):
                family.add_metric([str(key), one][: 1 + is_node], 1 if is_node else one)
            yield family
        yield gauge("qconsensus_nodes", "Nodes in the mean.", facts["nodes"])
        age = gauge("qconsensus_reading_age_seconds", "Of this node's own.")
        if now.own_seconds is not None:
            age.add_metric([], now.own_seconds)
        yield age
        yield gauge("qconsensus_settled", "1 if the mean is over the whole mesh.", now.settled)
        yield gauge("qconsensus_neighbours", "This node's links.", len(now.neighbours))
        yield counter("qconsensus_sent_bytes", "Message bytes sent.", now.bytes_sent)
        yield counter("qconsensus_received_bytes", "Message bytes received.", now.bytes_received)
        yield counter(
            "qconsensus_dropped_messages", "Messages not understood.", now.dropped_messages
        )


@contextlib.contextmanager
def serve_metrics(where: str, report: Callable[[], MeshReport]) -> Generator[Address]:
    address = Address.of_this_host(where, "--metrics")
    client = import_extra("prometheus_client", "metrics", "--metrics")
    registry = client.CollectorRegistry(auto_describe=True)  # or `?name[]=` would find none
    registry.register(
        _Collector(import_extra("prometheus_client.core", "metrics", "--metrics"), report)
    )
    try:
        server, _ = client.start_http_server(address.port, address.host, registry)
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot serve --metrics on {address}: {error}. Choose another.") from None
    try:
        yield Address(address.host, server.server_port)
    finally:
        server.shutdown()
        server.server_close()
