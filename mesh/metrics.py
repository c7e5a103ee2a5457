"""Serves a mesh node's status to Prometheus. The dashboard serves the same, with these helpers."""

import contextlib
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, start_http_server
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric

from ..errors import InputError
from ..wire.address import Address

_FACTS = {
    "value": "The mean of the nodes' readings.",
    "count": "How many readings there are.",
    "sum": "Their sum.",
    "std": "Their standard deviation.",
    "min": "The lowest.",
    "max": "The highest.",
    "median": "Their median.",
}
_COUNTS = {
    "sent_bytes": ("bytes_sent", "Message bytes sent."),
    "received_bytes": ("bytes_received", "Message bytes received."),
    "dropped_messages": ("dropped_messages", "Messages not understood."),
}


class _Collector:
    def __init__(self, collect: Callable[[], Iterable[Metric]]) -> None:
        self.collect = collect


def entries(fact: Any) -> Iterable[tuple[Any, Any]]:
    """A fact's numbers, each with its name or its index."""
    if isinstance(fact, dict):
        return fact.items()
    return () if fact is None else enumerate(np.ravel(np.array(fact, object)))


def gauge(name: str, text: str, samples: Any, *labels: str) -> Metric:
    """Make a gauge from one number, or with `labels` from rows of label values and a number.

    A number that is None is left out.
    """
    family = GaugeMetricFamily(f"qconsensus_{name}", text, labels=labels)
    for *keys, number in samples if labels else [(samples,)]:
        if number is not None:
            family.add_metric([*map(str, keys)], number)
    return family


def registry_of(collect: Callable[[], Iterable[Metric]]) -> CollectorRegistry:
    registry = CollectorRegistry(auto_describe=True)  # or a scrape with `?name[]=` finds nothing
    registry.register(_Collector(collect))
    return registry


def mesh_families(status: Mapping[str, Any]) -> Iterator[Metric]:
    label = "field" if isinstance(status["value"], dict) else "index"
    for name, text in _FACTS.items():
        yield gauge(name, text, entries(status[name]), label)
    for name, word in (("min_node", "lowest"), ("max_node", "highest")):
        rows = ((key, node, 1) for key, node in entries(status[name]))
        yield gauge(name, f"1 for the node with the {word}.", rows, label, "node")
    yield gauge("nodes", "Nodes in the mean.", status["nodes"])
    yield gauge("reading_age_seconds", "Age of its own reading.", status["reading_age_seconds"])
    yield gauge("settled", "1 if the mean is over the whole mesh.", status["settled"])
    yield gauge("neighbours", "This node's links.", len(status["neighbours"]))
    for name, (key, text) in _COUNTS.items():
        yield CounterMetricFamily(f"qconsensus_{name}", text, status[key])


@contextlib.contextmanager
def serve_metrics(where: str, status: Callable[[], Mapping[str, Any]]) -> Generator[Address]:
    address = Address.of_this_host(where, "--metrics")
    registry = registry_of(lambda: mesh_families(status()))
    try:
        server, _ = start_http_server(address.port, address.host, registry)
    except (OSError, UnicodeError) as error:
        raise InputError(f"Cannot serve --metrics on {address}: {error}. Choose another.") from None
    try:
        yield Address(address.host, server.server_port)
    finally:
        server.shutdown()
        server.server_close()
