"""Which connections lead to whom. It has no sockets or clock of its own.

A caller knocks with its number, and the other answers with its own. So a link stands as soon as
either end has got through, and a private address that leads to a stranger does no harm. If both
get through, one may choose the connection that both are to use.
"""

from collections.abc import Container
from typing import Annotated, Literal, get_args

from msgspec import Meta

from .codec import VERSION, Bytes, Record, decoder, encode, prefix_of
from .switchboard import Board, is_call

Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Purpose = Literal["call", "answer", "choice"]

_MAX_ROUTES = 4  # to one peer. More than two are left over from connections that have ended


class Knock(Record, frozen=True, tag=VERSION):
    kind: str
    epoch: Count  # 0 in a mesh
    sender: Count  # its place in that epoch's lineup, or in a mesh its token
    purpose: _Purpose


KNOCK = prefix_of(Knock("knock", 0, 0, "call"))
_decode = decoder({"knock": Knock})


class Lines:
    def __init__(self, board: Board, epoch: int, me: int) -> None:
        self._board, self._epoch = board, epoch
        self._knocks = {one: encode(Knock("knock", epoch, me, one)) for one in get_args(_Purpose)}
        self._calls: set[bytes] = set()
        self.peers: dict[bytes, int] = {}  # by route
        self.routes: dict[int, list[bytes]] = {}  # by peer, the latest last
        self.chosen: dict[int, bytes] = {}  # by peer. It may have ended since

    def call(self, address: str) -> bytes | None:
        if (route := self._board.dial(address)) and route not in self._calls:
            self._calls.add(route)
            self.knock(route)
        return route

    def knock(self, route: bytes) -> None:
        self._board.send(route, self._knocks["call"])

    def choose(self, peer: int) -> None:
        """TCP then acknowledges with the notes that go the other way, and saves a packet each."""
        route = self.chosen[peer] = self.routes[peer][-1]
        self._board.send(route, self._knocks["choice"])

    def take(self, route: bytes, data: Bytes) -> int | None:
        """A knock. Gives the peer that it has shown the route to lead to. Raises PeerError."""
        knock = _decode(data)
        if knock.epoch != self._epoch or self.is_over(route):
            return None
        if self.peers.get(route, knock.sender) != knock.sender:  # another has taken its address
            self.forget(route)
        if knock.purpose == "call":
            self._board.send(route, self._knocks["answer"])
        elif knock.purpose == "choice":
            self.chosen[knock.sender] = route
        self.peers[route] = knock.sender
        self.prefer(route)
        return knock.sender

    def ask_who(self, route: bytes) -> None:
        """Something else has come on an unknown route, as when its caller has reconnected."""
        if not self.is_over(route):
            self.knock(route)

    def prefer(self, route: bytes) -> None:
        routes = self.routes.setdefault(self.peers[route], [])
        if routes[-1:] != [route]:
            routes[:] = [*(one for one in routes if one != route), route]
            if len(routes) > _MAX_ROUTES:
                self.forget(routes[0])

    def is_over(self, route: bytes) -> bool:
        return is_call(route) and route not in self._calls

    def forget(self, route: bytes) -> None:
        if (peer := self.peers.pop(route, None)) is not None:
            self.routes[peer].remove(route)
            if not self.routes[peer]:
                del self.routes[peer]

    def hang_up(self, route: bytes) -> None:
        self.forget(route)
        self._calls.discard(route)
        self._board.hang_up(route)

    def keep_only(self, peers: Container[int]) -> None:
        """Forget the others' calls to this node. One that speaks again is asked who it is."""
        for route in [r for r, peer in self.peers.items() if not (peer in peers or is_call(r))]:
            self.forget(route)
        self._board.keep_only(self.peers.keys() | self._calls)

    def close(self) -> None:
        for route in list(self._calls):
            self.hang_up(route)
        self._board.keep_only(())
