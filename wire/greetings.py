"""Finds out whether ZeroMQ listens at an address, to tell a wrong secret from a closed connection.

A server that cannot read a handshake just hangs up. So does a coordinator that is killed, and a
tunnel with nothing behind it. But ZeroMQ greets every connection at once, and those do not.
"""

import contextlib
import errno
import math
import socket
from dataclasses import dataclass

from .address import Address

# A greeting begins with a signature whose first byte is 0xFF (ZeroMQ RFC 23).
_SIGNATURE_BYTES = 10
_FRESH_SECONDS, _PATIENCE_SECONDS = 1.0, 2.5
_MAX_ADDRESSES = 64
_NOT_YET = errno.EAGAIN, errno.ENOTCONN, errno.EINPROGRESS


@dataclass
class _Listener:
    probe: socket.socket | None = None
    asked_at: float = -math.inf
    greets: bool = False


class Greetings:
    """Probes addresses for ZeroMQ's greeting, and never blocks.

    Keep asking, since each answer is that of the last finished probe.
    """

    def __init__(self) -> None:
        self._listeners: dict[Address, _Listener] = {}

    def is_greeted_by(self, address: Address, now: float) -> bool:
        """Whether the last finished probe of `address`, which must be numeric, was greeted."""
        if address not in self._listeners and len(self._listeners) >= _MAX_ADDRESSES:
            self.close()
        listener = self._listeners.setdefault(address, _Listener())
        if listener.probe is None and now >= listener.asked_at + _FRESH_SECONDS:
            listener.probe, listener.asked_at, was = _dial(address), now, listener.asked_at
            listener.greets &= bool(listener.probe) and now - was < 2 * _PATIENCE_SECONDS
        if listener.probe:
            greets = _has_greeted(listener.probe)
            if greets is not None or now > listener.asked_at + _PATIENCE_SECONDS:
                listener.probe.close()
                listener.probe, listener.greets = None, bool(greets)
        return listener.greets

    def close(self) -> None:
        while self._listeners:
            if probe := self._listeners.popitem()[1].probe:
                probe.close()


def _dial(address: Address) -> socket.socket | None:
    with contextlib.suppress(OSError):
        family, *_, place = socket.getaddrinfo(address.host.encode(), address.port)[0]
        probe = socket.socket(family)
        probe.setblocking(False)
        probe.connect_ex(place)
        return probe
    return None


def _has_greeted(probe: socket.socket) -> bool | None:
    """Whether ZeroMQ's greeting has come on `probe`, or None while that is not yet known."""
    try:
        head = probe.recv(_SIGNATURE_BYTES)
    except OSError as error:
        return None if error.errno in _NOT_YET else False
    return head[:1] == b"\xff"
