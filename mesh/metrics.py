"""What a node knows, for Prometheus."""

import contextlib
from collections.abc import Callable, Generator, Iterator
from typing import Any

from ..errors import InputError
from ..errors.wording import import_extra
from ..wire.address import Address
from ..wire.mesh import Report


class _Collector:
    def __init__(self, families: Any, report: Callable[[], Report]) -> None:
        self._families, self._report = families, report

    def collect(self) -> Iterator[Any]:
        gauge, counter = self._families.GaugeMetricFamily, self._families.CounterMetricFamily
        now = self._report()
        value = gauge("qconsensus_value", "The mean of the nodes' readings.", labels=["index"])
        for index, number in enumerate(now.value):
            value.add_metric([str(index)], number)
        yield value
        yield gauge("qconsensus_nodes", "Nodes in the mean.", now.nodes)
        yield gauge("qconsensus_settled", "1 if the mean is over the whole mesh.", now.settled)
        yield gauge("qconsensus_neighbours", "This node's links.", len(now.neighbours))
        yield counter("qconsensus_sent_bytes", "Message bytes sent.", now.bytes_sent)
        yield counter("qconsensus_received_bytes", "Message bytes received.", now.bytes_received)
        yield counter(
            "qconsensus_dropped_messages", "Messages not understood.", now.dropped_messages
        )


@contextlib.contextmanager
def serve_metrics(where: str, report: Callable[[], Report]) -> Generator[Address]:
    address = Address.of_this_host(where, "--metrics")
    client = import_extra("prometheus_client", "metrics", "--metrics")
    registry = client.CollectorRegistry()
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
