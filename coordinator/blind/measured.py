"""Keeps what the probes have found, by name, so that it outlasts a change of members."""

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass

from ...errors import InputError
from ...protocols.arrays import Array
from ...topology.capacities import Capacities
from ...topology.graph import Graph
from ...topology.packing import packed_trees
from ...topology.trees import MAX_STARS
from ...wire.address import Address
from ..roster import Registration

# A newcomer tries at most so many members for its state.
_MAX_DONORS = 8
_MIN_TREES = 8
# A piece takes about so long on the slowest link. Shorter ones would cost more in Python than they
# save in waiting, and on a long path a window of them would not fill the link.
_PIECE_SECONDS, _PIECES_A_TRIP = 0.004, 6
# Pieces that are not split leave a slow link idle for a part of each call.
_ROUGH = 1.25

_Seat = tuple[str, str]  # a name, and the host on which it runs


@dataclass(frozen=True, eq=False)
class Measured:
    """Holds one survey's link capacities, and derives trees, times and donors from them."""

    seats: list[_Seat]
    capacities: Capacities
    probe_bytes: int  # enough to tell a slow link from a fast one
    round_trip: float  # seconds, on the longest link
    probed_at: float

    def knows(self, members: Sequence[Registration]) -> bool:
        return set(seats_of(members)) <= set(self.seats)

    def among(self, members: Sequence[Registration]) -> Capacities:
        return self.capacities.among(self._places(members))

    def trees(self, members: Sequence[Registration], graph: Graph) -> Array:
        return packed_trees(self.among(members), graph, min(max(graph.n, _MIN_TREES), MAX_STARS))

    def seconds(self, members: Sequence[Registration], trees: Array, *, is_split: bool) -> float:
        """The seconds for each byte of a call on `trees`, as far as the links explain them."""
        network = self.among(members)
        is_rough = not is_split and len(network.sites()) > 1
        return network.seconds(trees) * (_ROUGH if is_rough else 1)

    def piece_bytes(self, seconds: float) -> int:
        """The size of a piece, for trees that take `seconds` for each byte."""
        return 1 + int(max(_PIECE_SECONDS, self.round_trip / _PIECES_A_TRIP) / seconds)

    def rate(self, a: str, b: str) -> float | None:
        """The bytes a second between the nodes named `a` and `b`, or None if not measured."""
        names = [name for name, _ in self.seats]
        is_known = a in names and b in names
        return (is_known and float(self.capacities.rates[names.index(a), names.index(b)])) or None

    def sites(self, members: Sequence[Registration]) -> list[list[int]]:
        """Each site as a list of places in `members`, without any member that was not measured."""
        now = {old: at for at, old in enumerate(self._places(members))}
        sites = ([now[old] for old in site if old in now] for site in self.capacities.sites())
        return [site for site in sites if site]

    def donors(
        self, members: Sequence[Registration], graph: Graph, holders: list[int], recipient: int
    ) -> tuple[int, ...]:
        """Pick from each site a neighbour that has the state. Recipients get different ones."""
        near = set(graph.neighbours(recipient).tolist())
        able = (sorted(near.intersection(site, holders)) for site in self.sites(members))
        return tuple(site[recipient % len(site)] for site in able if site)[:_MAX_DONORS]

    def _places(self, members: Sequence[Registration]) -> list[int | None]:
        places = {seat: at for at, seat in enumerate(self.seats)}
        return [places.get(seat) for seat in seats_of(members)]


def seats_of(members: Sequence[Registration]) -> list[_Seat]:
    return [(one.name, one.hello.address.rpartition(":")[0]) for one in members]


def is_on_loopback(member: Registration) -> bool:
    with contextlib.suppress(InputError, ValueError):
        return Address.parse(member.hello.address, "address").is_loopback
    return False
