"""Borrows the kernel's socket under a ZeroMQ connection, on Linux. libzmq still owns it."""

import contextlib
import socket
import struct
import sys
from collections.abc import Generator

import zmq

_LEAST_ROUND_TRIP = struct.Struct("=148xI")  # of struct tcp_info: tcpi_min_rtt, in microseconds
_NEAR_MICROSECONDS = 10_000


def descriptor_of(frame: zmq.Frame) -> int:
    """Return the descriptor of the connection on which `frame` came, or −1 if it is unknown."""
    with contextlib.suppress(zmq.ZMQError):
        return int(frame.get(zmq.SRCFD))
    return -1


@contextlib.contextmanager
def borrowed(descriptor: int) -> Generator[socket.socket]:
    """Yield the socket with this descriptor and leave it open, or raise OSError if there is none.

    libzmq may have closed it, so the number may by now belong to another socket.
    """
    if sys.platform != "linux" or descriptor < 0:
        raise OSError("no socket")
    connection = socket.socket(fileno=descriptor)
    try:
        yield connection
    finally:
        connection.detach()


def suit_two_way_traffic(descriptor: int) -> None:
    """Replace the congestion control BBR on a short path to another host.

    BBR sizes its window by the least round trip. An all-reduce fills both directions of a link, so
    acknowledgements wait in a queue many times that long, and a third of the link goes unused.
    That does not happen on a long path or within one host, so there BBR stays.
    """
    tcp = socket.IPPROTO_TCP
    with contextlib.suppress(OSError, struct.error), borrowed(descriptor) as connection:
        if connection.getsockname()[0] == connection.getpeername()[0]:
            return
        info = connection.getsockopt(tcp, socket.TCP_INFO, _LEAST_ROUND_TRIP.size)
        # Some sandboxes report zeros, which say nothing of the path.
        is_near = 0 < _LEAST_ROUND_TRIP.unpack(info)[0] < _NEAR_MICROSECONDS
        if is_near and connection.getsockopt(tcp, socket.TCP_CONGESTION, 16).startswith(b"bbr"):
            try:
                connection.setsockopt(tcp, socket.TCP_CONGESTION, b"cubic")
            except OSError:  # Linux always lets any user choose reno
                connection.setsockopt(tcp, socket.TCP_CONGESTION, b"reno")
