"""Works out which links work, from what the nodes say of their dials to each other.

A link is down if neither end can dial the other. One that nobody has tried is trusted unless dials
to both its ends have failed elsewhere, as they do behind NAT. So one round of dials is enough to
find the nodes that all can reach.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ...protocols.arrays import Array
from ...topology.graph import Graph
from ...wire.messages import LinkKind, Reach
from ..roster import Registration

# Beside the links that it needs, a node tries so many that are in doubt.
_TRIALS = 32
# A link that stands and then falls silent so often in one call is as good as none.
_STALLS = 2

Pair = tuple[int, int]  # of tokens


class TrustedLinks(NamedTuple):
    """A graph's links, sorted into those to use and those to try."""

    working: Graph  # the trusted links, and enough others to hold it together
    doubted: Array  # pairs for the nodes to try, with the untrusted links of `working`
    parts: Array  # each node's part of the trusted graph


class _Stall(NamedTuple):
    call: int | None = None
    times: int = 0
    last_at: float = 0.0


class Reachability:
    """Remembers which dials have worked and which links have stalled, and picks links to trust."""

    def __init__(self) -> None:
        self._dials: dict[Pair, bool] = {}  # whether the first could dial the second
        self._stalls: dict[Pair, _Stall] = {}
        self._addresses: dict[int, str] = {}
        # The fields below hold only for the present epoch.
        self._standing: set[Pair] = set()
        self._forwarded: set[Pair] = set()
        self._failures: dict[int, tuple[int, ...]] = {}  # not yet believed, by the dialler's token
        self.has_news = False

    def begin(self, members: Sequence[Registration]) -> None:
        """Begin an epoch, and forget what was known of nodes that have gone or changed address."""
        addresses = {one.token: one.hello.address for one in members}
        kept = {token for token, at in addresses.items() if self._addresses.get(token) == at}
        self._dials = {pair: ok for pair, ok in self._dials.items() if kept.issuperset(pair)}
        self._stalls = {pair: n for pair, n in self._stalls.items() if kept.issuperset(pair)}
        self._addresses, self._failures, self.has_news = addresses, {}, False
        self._standing, self._forwarded = set(), set()

    def hear(self, members: Sequence[Registration], member: Registration, reach: Reach) -> None:
        if (me := member.token) not in self._addresses:
            return
        places = range(len(members))
        for other in (members[at].token for at in reach.reached if at in places):
            self._record((me, other), True)
            self._standing.add(_both(me, other))
        forwarded = {_both(me, members[at].token) for at in reach.forwarded if at in places}
        self.has_news |= not forwarded <= self._forwarded
        self._forwarded |= forwarded
        self._failures[me] = tuple(at for at in reach.unreached if at in places)

    def believe_failures(self, members: Sequence[Registration], steady: Sequence[bool]) -> None:
        """Record failed dials to `steady` members only: a frozen or dead node answers no dial."""
        for dialler, targets in list(self._failures.items()):
            self._failures[dialler] = tuple(at for at in targets if not steady[at])
            for target in (at for at in targets if steady[at]):
                self._record((dialler, members[target].token), False)

    @property
    def has_failures(self) -> bool:
        return any(self._failures.values())

    def stall(
        self, pairs: Sequence[tuple[Registration, Registration]], call: int, now: float
    ) -> None:
        for pair in {_both(a.token, b.token) for a, b in pairs}:
            last, times, _ = self._stalls.get(pair, _Stall())
            times = times + 1 if last == call or times >= _STALLS else 1
            self._stalls[pair] = _Stall(call, times, now)

    def forget_stalls(self, before: float) -> None:
        for pair in [pair for pair, one in self._stalls.items() if one.last_at < before]:
            del self._stalls[pair]
            self.has_news = True

    def has_stood(self, a: Registration, b: Registration) -> bool:
        """Whether the link between `a` and `b` has stood in this epoch, directly or forwarded."""
        return (pair := _both(a.token, b.token)) in self._standing or pair in self._forwarded

    def is_hopeless(self, a: Registration, b: Registration) -> bool:
        pair = _both(a.token, b.token)
        return self.has_stalled(a, b) or (self._is_down(pair) and pair not in self._forwarded)

    def has_stalled(self, a: Registration, b: Registration) -> bool:
        """Whether the link has been made again and again, and has fallen silent each time."""
        return self._is_stalled(_both(a.token, b.token))

    def is_unreachable(self, member: Registration) -> bool:
        return not any(ok for (_, target), ok in self._dials.items() if target == member.token)

    def forwards_needlessly(self) -> bool:
        return any(not self._is_stalled(pair) for pair in self._forwarded & self._standing)

    def links(self, graph: Graph, members: Sequence[Registration]) -> TrustedLinks:
        n, ends = graph.n, np.sort(graph.ends, axis=1)
        if all(self._dials.values()) and not any(map(self._is_stalled, self._stalls)):
            return TrustedLinks(graph, np.empty((0, 2), np.int64), np.zeros(n, np.int64))
        places = {one.token: at for at, one in enumerate(members)}
        is_down, is_up = (
            np.isin(
                ends @ [n, 1], [np.dot(sorted((places[a], places[b])), (n, 1)) for a, b in some]
            )
            for some in self._sorted_pairs()
        )
        is_shut = np.zeros(n, bool)
        is_shut[[places[target] for (_, target), ok in self._dials.items() if not ok]] = True
        is_trusted = ~is_down & (is_up | ~is_shut[ends].all(axis=1))
        parts = Graph.of_pairs(n, ends[is_trusted]).parts()
        sides = np.sort(parts[ends], axis=1)
        crosses = sides[:, 0] != sides[:, 1]
        bridges = ends[crosses][np.unique(sides[crosses] @ [n, 1], return_index=True)[1]]
        trials = _spread([ends[crosses & ~is_down], ends[is_down]], n)
        working = Graph.of_pairs(n, np.concatenate((ends[is_trusted], bridges)))
        return TrustedLinks(working, trials, parts)

    def uses_down_link(self, members: Sequence[Registration], pairs: Array) -> bool:
        return any(self._is_down(_both(members[a].token, members[b].token)) for a, b in pairs)

    def is_tried(self, members: Sequence[Registration], pairs: Array) -> bool:
        tokens = ((members[a].token, members[b].token) for a, b in pairs)
        return all(pair in self._dials and pair[::-1] in self._dials for pair in tokens)

    def described(self, members: Sequence[Registration]) -> Iterator[tuple[str, str, LinkKind]]:
        """The links that have been tried. The first node of a one-way link is the dialler."""
        places = {one.token: at for at, one in enumerate(members)}
        tried = {
            tuple(sorted(map(places.__getitem__, p))) for p in (*self._dials, *self._forwarded)
        }
        for a, b in ((members[i], members[j]) for i, j in sorted(tried)):
            there, back = self._dials.get((a.token, b.token)), self._dials.get((b.token, a.token))
            if (pair := _both(a.token, b.token)) in self._forwarded or self._is_down(pair):
                yield a.name, b.name, "forwarded" if pair in self._forwarded else "down"
            elif there and back:
                yield a.name, b.name, "direct"
            elif there or back:  # a busy node takes long to give a dial up, so do not wait for that
                yield (a.name, b.name, "one-way") if there else (b.name, a.name, "one-way")

    def _record(self, dial: Pair, has_worked: bool) -> None:
        self.has_news |= self._dials.get(dial) != has_worked
        self._dials[dial] = has_worked

    def _sorted_pairs(self) -> tuple[list[Pair], list[Pair]]:
        """The pairs whose link is down, and the pairs whose link has stood."""
        pairs = {_both(*pair) for pair in self._dials} | self._stalls.keys()
        return [*filter(self._is_down, pairs)], [pair for pair, ok in self._dials.items() if ok]

    def _is_stalled(self, pair: Pair) -> bool:
        return self._stalls.get(pair, _Stall()).times >= _STALLS

    def _is_down(self, pair: Pair) -> bool:
        has_failed = self._dials.get(pair) is self._dials.get((pair[1], pair[0])) is False
        return has_failed or self._is_stalled(pair)


def _both(a: int, b: int) -> Pair:
    return (a, b) if a < b else (b, a)


def _spread(groups: list[Array], n: int) -> Array:
    """Up to _TRIALS pairs for each node, from the first group first."""
    counts, chosen = Counter[int](), list[list[int]]()
    for pairs in groups:
        # Pairs of nodes that are near in the order come first, which gives each node its share.
        for a, b in pairs[np.argsort(pairs @ [-1, 1], kind="stable")[: _TRIALS * n]].tolist():
            if max(counts[a], counts[b]) < _TRIALS:
                counts.update((a, b))
                chosen.append([a, b])
    return np.array(chosen, np.int64).reshape(-1, 2)
