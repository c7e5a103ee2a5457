"""Finds out whether a port is closed, which is how a host says that the process there has ended."""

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
_UNDER_WAY = 0, errno.EINPROGRESS, errno.EWOULDBLOCK


class PortChecks:
    """Dials nodes' ports to find those that have closed.

    It never blocks. A host that does not answer says nothing either way. Nor does a port that has
    never been open: a node behind NAT has an address that leads elsewhere.
    """

    def __init__(self) -> None:
        self._open: dict[str, socket.socket] = {}
        self._tries: dict[str, tuple[float, float]] = {}  # next try's time, and the pause after it
        self._known: set[str] = set()
        self._refused: set[str] = set()  # at once, as BSD and macOS may on loopback
        self.hidden: set[str] = set()  # addresses that were tried, and have never been open

    def closed_among(self, suspects: Collection[str], everyone: set[str], now: float) -> set[str]:
        """Return the `suspects` whose ports were just found closed.

        Answers come in later calls, so keep calling for as long as an address matters.
        """
        for address in everyone - self._known:
            if self._call(address):
                self.hidden.add(address)
        self._known, self.hidden = everyone, self.hidden & everyone
        watched = (one for one in suspects if one not in self.hidden)
        self._tries = {one: self._tries.get(one, (now, _FIRST_PAUSE_SECONDS)) for one in watched}
        for address, (due, pause) in self._tries.items():
            if now >= due and address not in self._open:
                self._tries[address] = now + pause, min(2 * pause, _LAST_PAUSE_SECONDS)
                self._call(address)
        closed, self._refused = self._refused, set()
        for address in self._answered() | (self._open.keys() - everyone):
            with self._open.pop(address) as probe:
                if not (error := probe.getsockopt(socket.SOL_SOCKET, socket.SO_ERROR)):
                    self.hidden.discard(address)
                elif error == errno.ECONNREFUSED:
                    closed.add(address)
        return closed & self._tries.keys()

    def close(self) -> None:
        self.closed_among((), set(), 0)

    def _answered(self) -> set[str]:
        if not self._open:
            return set()
        with selectors.DefaultSelector() as selector:
            for address, probe in self._open.items():
                selector.register(probe, selectors.EVENT_WRITE, address)
            return {key.data for key, _ in selector.select(0)}

    def _call(self, text: str) -> bool:
        """Start to dial an address. Returns False for a name, whose lookup could take seconds."""
        with suppress(InputError, OSError):
            address = Address.parse(text, "address")
            if address.is_numeric:
                probe = socket.socket(socket.AF_INET6 if address.is_v6 else socket.AF_INET)
                probe.setblocking(False)
                if (error := probe.connect_ex((address.host, address.port))) in _UNDER_WAY:
                    self._open[text] = probe
                else:
                    probe.close()
                if error == errno.ECONNREFUSED:
                    self._refused.add(text)
                return True
        return False
