"""A user's own protocol on a node: its code and its data, and the runner that they make."""

import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

from ...errors import InputError
from ...formats.data import NodeData, node_data
from ...formats.text.files import Reading
from ...protocols.arrays import Array
from ...protocols.catalog import Protocol
from ...protocols.core_links import Carrier
from ...protocols.custom import find_protocol, with_params
from ...protocols.own_links import Exchange, OwnLinks
from ...protocols.own_runner import OwnRunner, Taken, take_round
from ...protocols.runner import Trace
from ...protocols.wiring import Wiring
from ...wire.arguments import unpack_params
from ...wire.codec import PeerError
from ...wire.messages import Start


class NodeRunner(OwnRunner):
    """An `OwnRunner` that can say which exchanges it has made in the present tick."""

    def __init__(self, protocol: Protocol, links: OwnLinks, start: Array) -> None:
        super().__init__(self._take_noted, links, start)
        self._protocol = protocol
        self._made: list[list[Exchange]] = []  # for each round begun

    def advance(self, wirings: Iterable[Wiring]) -> Trace:
        self._made = []
        return super().advance(wirings)

    def exchanges_made(self) -> bytes:
        """The exchanges so far, coded for `Status.exchanges`. The heartbeat's thread calls this."""
        rounds = [list(made) for made in list(self._made)]
        return b"".join(
            bytes((len(made), zlib.crc32(repr(made).encode()) % 256)) for made in rounds
        )

    def _take_noted(self, links: OwnLinks, x: Array) -> Taken:
        self._made.append(links.exchanges)
        return take_round(self._protocol, links, x)


@dataclass(frozen=True)
class OwnProtocol:
    protocol: Protocol
    data: NodeData | None  # the node's own data, which never leaves it

    def runner(self, start: Start, carrier: Carrier, state: Array, nodes: int) -> NodeRunner:
        """A runner for one epoch. The node's own arrays replace those from the coordinator."""
        if any(rows.shape[:1] != (1,) for rows in start.data.values()):
            raise PeerError("data of the wrong shape")
        data = {name: rows.array() for name, rows in start.data.items()}
        data |= self.data.of_one_node(nodes) if self.data else {}
        protocol = with_params(self.protocol, unpack_params(start.params))
        return NodeRunner(protocol, OwnLinks(carrier, data), state)


def own_protocol(given: Any, data: Any, digest: str) -> OwnProtocol | None:
    """The user's protocol that a node's settings name. None if it is to run a built-in one."""
    protocol = find_protocol(given) if given else None
    if protocol is None or not protocol.is_own:
        if data is not None:
            raise InputError("--data is for a protocol of your own. Give --protocol FILE.py:NAME.")
        return None
    protocol = replace(protocol, digest=digest or protocol.digest)
    return OwnProtocol(protocol, None if data is None else node_data(data, Reading()))
