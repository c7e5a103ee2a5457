"""Decides where a node listens, which address it gives to others, and where their addresses lead.

Paced, blind and mesh nodes all follow these rules.
"""

import math
import socket
import threading
from collections.abc import Sequence

from ..errors import InputError
from .address import Address
from .sockets import Socket, Sockets

_NAME_SECONDS, _MAX_NAMES = 1.0, 4096


class Door:
    """Holds a node's listening port, and resolves the addresses of other nodes.

    The port can be opened before the node knows which kind of socket will serve it.
    """

    def __init__(
        self,
        sockets: Sockets,
        bind: Address | None,
        advertise: Address | None,
        others: Sequence[Address],
    ) -> None:
        """`others` are the coordinator or the seeds, as the user gave them."""
        self._sockets, self._bind, self._advertise = sockets, bind, advertise
        self._scope = next((one.scope for one in (bind, *others) if one and one.scope), "")
        self._is_named = bool(advertise and not advertise.is_wildcard)  # else it is a port alone
        self._outside = advertise.resolve()[:1] if advertise and self._is_named else []
        # A name that is unknown, or leads to loopback here, does not tell on which interface other
        # hosts will call.
        self.is_unsure = sockets.is_open and any(
            not one.is_numeric and (one.is_own_name() or not one.resolve()) for one in others
        )
        self.bound: Address | None = None
        self._others = len(others)
        self._port: socket.socket | None = None  # until a socket serves it
        self._server: tuple[Socket, str] | None = None
        self._found: dict[str, list[Address]] = {}
        self._asked_at: dict[str, float] = {}

    def face(self, toward: Sequence[Address]) -> None:
        """Listen where nodes at these numeric addresses can call. If that has changed, move."""
        place = self._place(toward)
        is_given = self._bind or place is self._advertise  # and perhaps not in numbers
        if self.bound and (is_given or self.bound.is_wildcard or place.host == self.bound.host):
            return
        if self.bound and place.is_wildcard:  # between two addresses, a host has no route
            return
        try:
            port, self.bound = self._sockets.open_port(
                Address(place.host, (self.bound or place).port)
            )
        except InputError:  # its old port is taken there
            port, self.bound = self._sockets.open_port(place)
        self.close()
        self._port = port
        if self._server:
            server, endpoint = self._server
            server.unbind(endpoint)
            self.serve(server)

    def serve(self, server: Socket) -> None:
        assert self._port and self.bound
        port, self._port = self._port, None
        self._server = server, self._sockets.serve(server, port, self.bound)

    def address(self, local_host: str) -> str:
        """The address to give to others. `local_host` stands in for a wildcard host."""
        assert self.bound
        host, port = local_host if self.bound.is_wildcard else self.bound.host, self.bound.port
        if advertise := self._advertise:
            host, port = advertise.host if self._is_named else host, advertise.port or port
        return str(Address(host, port).with_scope(""))

    def find(self, text: str, now: float | None = None) -> list[Address]:
        """Resolve another node's address to numeric ones of one family, or to none if it is bad.

        With `now`, return those last found and look the name up on another thread, since a slow
        answer must not silence the node.
        """
        if now is None:
            return self._resolve(text)
        if now >= self._asked_at.get(text, -math.inf) + _NAME_SECONDS:
            if len(self._asked_at) > _MAX_NAMES:
                self._asked_at, self._found = {}, {}
            self._asked_at[text] = math.inf
            if (address := _parsed(text)) is None or address.is_numeric:
                self._found[text] = self._resolve(text)
            else:
                threading.Thread(target=self._look_up, args=(text, now), daemon=True).start()
        return self._found.get(text, [])

    def close(self) -> None:
        if self._port:
            self._port.close()

    def _look_up(self, text: str, now: float) -> None:
        if found := self._resolve(text):
            self._found[text] = found
        self._asked_at[text] = now

    def _resolve(self, text: str) -> list[Address]:
        found = address.resolve() if (address := _parsed(text)) else []
        same = (one for one in found if one.is_v6 == found[0].is_v6)
        return [one.with_scope(one.scope or self._scope) for one in same]

    def _place(self, toward: Sequence[Address]) -> Address:
        bind, advertise, outside = self._bind, self._advertise, self._outside
        is_v6 = any(one and one.is_v6 for one in (*toward, *outside, bind))
        # A name that is not known yet may come to lead to either kind of address.
        is_v6 = is_v6 or (len(toward) < self._others and socket.has_dualstack_ipv6())
        anywhere = "::" if is_v6 else "0.0.0.0"  # :: takes IPv4 too
        if bind:
            return Address(anywhere, bind.port) if bind.is_wildcard else bind
        local = toward[0].local_host() if toward else "127.0.0.1"
        if advertise and outside and outside[0].is_loopback:
            return advertise
        # Behind a forwarded port, only the wildcard is sure to be the right interface.
        is_forwarded = outside or (self._is_named and self._sockets.is_open)
        host = anywhere if is_forwarded or self.is_unsure or not local else local
        return Address(host, advertise.port if advertise else 0)


def _parsed(text: str) -> Address | None:
    try:
        return Address.parse(text, "address")
    except InputError:
        return None
