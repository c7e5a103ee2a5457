"""Works out which connection leads to which peer, with no sockets or clock of its own.

A caller handshakes with its number, and the other answers with its own. So a link stands as soon as
either end has got through, and a private address that leads to a stranger does no harm. If both
get through, one may choose the connection that both are to use.
"""

from collections.abc import Container
from typing import Literal, get_args

from .codec import VERSION, Bytes, Count, Record, decoder, encode, prefix_of
from .router import Router, is_dialled

_Purpose = Literal["dial", "answer", "choice"]

_MAX_ROUTES = 4  # per peer. More than two are left over from connections that have ended


class Handshake(Record, frozen=True, tag=VERSION):
    kind: str
    epoch: Count  # 0 in a mesh
    sender: Count  # its place in that epoch's view, or in a mesh its token
    purpose: _Purpose


HANDSHAKE = prefix_of(Handshake("handshake", 0, 0, "dial"))
_decode = decoder({"handshake": Handshake})


class Routes:
    """Exchanges handshakes on a router's connections, and keeps each peer's routes by last use."""

    def __init__(self, router: Router, epoch: int, me: int) -> None:
        self._router, self._epoch = router, epoch
        self._handshakes = {
            one: encode(Handshake("handshake", epoch, me, one)) for one in get_args(_Purpose)
        }
        self._dials: set[bytes] = set()
        self.peers: dict[bytes, int] = {}  # by route
        self.routes: dict[int, list[bytes]] = {}  # by peer, the latest last
        self.chosen: dict[int, bytes] = {}  # by peer. It may have ended since

    def dial(self, address: str) -> bytes | None:
        if (route := self._router.dial(address)) and route not in self._dials:
            self._dials.add(route)
            self.handshake(route)
        return route

    def handshake(self, route: bytes) -> None:
        self._router.send(route, self._handshakes["dial"])

    def choose(self, peer: int) -> None:
        """Pick the latest route to `peer` for both directions, and tell the peer.

        TCP's acknowledgements then ride on messages going the other way, which saves packets.
        """
        route = self.chosen[peer] = self.routes[peer][-1]
        self._router.send(route, self._handshakes["choice"])

    def take(self, route: bytes, data: Bytes) -> int | None:
        """Take a handshake, and return its sender, or None if it is stale. Raises PeerError."""
        handshake = _decode(data)
        if handshake.epoch != self._epoch or self.is_over(route):
            return None
        if self.peers.get(route, handshake.sender) != handshake.sender:
            self.chosen.pop(self.peers[route], None)  # another has taken its address
            self.forget(route)
        if handshake.purpose == "dial":
            self._router.send(route, self._handshakes["answer"])
        elif handshake.purpose == "choice":
            self.chosen[handshake.sender] = route
        self.peers[route] = handshake.sender
        self.prefer(route)
        return handshake.sender

    def ask_who(self, route: bytes) -> None:
        """Ask who is on an unknown route that has brought a message, as after a reconnection."""
        if not self.is_over(route):
            self.handshake(route)

    def prefer(self, route: bytes) -> None:
        routes = self.routes.setdefault(self.peers[route], [])
        if routes[-1:] != [route]:
            routes[:] = [*(one for one in routes if one != route), route]
            if len(routes) > _MAX_ROUTES:
                self.forget(routes[0])

    def is_over(self, route: bytes) -> bool:
        return is_dialled(route) and route not in self._dials

    def forget(self, route: bytes) -> None:
        if (peer := self.peers.pop(route, None)) is not None:
            self.routes[peer].remove(route)
            if not self.routes[peer]:
                del self.routes[peer]

    def hang_up(self, route: bytes) -> None:
        self.forget(route)
        self._dials.discard(route)
        self._router.hang_up(route)

    def keep_only(self, peers: Container[int]) -> None:
        """Forget incoming routes of all but `peers`. One that speaks again is asked who it is."""
        for route in [r for r, peer in self.peers.items() if not (peer in peers or is_dialled(r))]:
            self.forget(route)
        self.chosen = {peer: route for peer, route in self.chosen.items() if peer in self.routes}
        self._router.keep_only(self.peers.keys() | self._dials)

    def close(self) -> None:
        for route in list(self._dials):
            self.hang_up(route)
        self._router.keep_only(())
