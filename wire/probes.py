"""Whether a port is closed, which is how a host says that the process there has ended."""

import errno
import selectors
import socket
from collections.abc import Collection
from contextlib import suppress

from ..errors import InputError
from .address import Address

# A port that takes the call is tried again at once, since a dying process closes one descriptor
# after another, and then ever more rarely.
_FIRST_PAUSE_SECONDS, _LAST_PAUSE_SECONDS = 0.005, 5.0


class Probes:
    """It never blocks. A host that does not answer says nothing either way."""

    def __init__(self) -> None:
        self._open: dict[str, socket.socket] = {}
        self._tries: dict[str, tuple[float, float]] = {}  # when next, and the pause after that

    def closed_among(self, addresses: Collection[str], now: float) -> set[str]:
        """Ask again and again, for as long as an address matters."""
        self._tries = {one: self._tries.get(one, (now, _FIRST_PAUSE_SECONDS)) for one in addresses}
        for address, (due, pause) in self._tries.items():
            if now >= due and address not in self._open:
                self._tries[address] = now + pause, min(2 * pause, _LAST_PAUSE_SECONDS)
                self._call(address)
        closed: set[str] = set()
        for address, probe in list(self._open.items()):
            if address not in self._tries or _has_answer(probe):
                with self._open.pop(address):
                    if probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR) == errno.ECONNREFUSED:
                        closed.add(address)
        return closed & self._tries.keys()

    def close(self) -> None:
        self.closed_among((), 0)

    def _call(self, text: str) -> None:
        with suppress(InputError, OSError):
            address = Address.parse(text, "address")
            if address.is_numeric:  # looking a name up could take seconds
                family = socket.AF_INET6 if address.is_v6 else socket.AF_INET
                probe = self._open[text] = socket.socket(family)
                probe.setblocking(False)
                probe.connect_ex((address.host, address.port))


def _has_answer(probe: socket.socket) -> bool:
    with selectors.DefaultSelector() as selector:
        selector.register(probe, selectors.EVENT_WRITE)
        return bool(selector.select(0))
