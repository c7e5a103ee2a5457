"""Counts the bytes on a connection, as ZeroMQ shows only whole messages, which may take minutes.

The counts come from Linux's kernel. On other systems nothing is known.
"""

import contextlib
import socket
import struct
import sys
from typing import Any, NamedTuple

from .descriptors import borrowed

# Reads these of Linux's struct tcp_info: tcpi_bytes_acked, tcpi_bytes_received, tcpi_notsent_bytes
# and tcpi_data_segs_in.
_COUNTS = struct.Struct("=120xQQ8xI4xI")


class TcpCounters(NamedTuple):
    received: int
    delivered: int  # bytes that the other host has acknowledged
    waiting: int  # bytes that are still unsent in this host's kernel

    def plus(self, other: "TcpCounters") -> "TcpCounters":
        return TcpCounters(*(a + b for a, b in zip(self, other)))


NO_TRAFFIC = TcpCounters(0, 0, 0)


class TcpGauge:
    """Measures the traffic on one TCP connection from one reading to the next."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._peer, self._last = descriptor, None, NO_TRAFFIC
        if found := self._look():
            self._peer, self._last = found

    def read(self) -> TcpCounters | None:
        """Return the traffic since the last reading, or None if the connection has ended."""
        if sys.platform != "linux":
            return NO_TRAFFIC
        peer, now = self._look() or (None, NO_TRAFFIC)
        if peer is None or peer != self._peer:
            return None
        last, self._last = self._last, now
        return TcpCounters(
            abs(now.received - last.received), abs(now.delivered - last.delivered), now[2]
        )

    def _look(self) -> tuple[Any, TcpCounters] | None:
        with contextlib.suppress(OSError, struct.error), borrowed(self._descriptor) as connection:
            info = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _COUNTS.size)
            delivered, received, waiting, packets = _COUNTS.unpack(info)
            # Bytes behind a lost packet are not counted until it has been sent again, which may
            # take seconds. So each packet counts as one more.
            return connection.getpeername(), TcpCounters(received + packets, delivered, waiting)
        return None
