"""The nodes add up all their readings along a spanning tree that they grow for themselves.

A node joins the highest term that it hears of, as the child of the neighbour that told it, and
keeps that parent for the term. So parents never form a cycle, and no node is counted twice. A node
whose tree breaks begins a higher term as its root.

On each link of the tree a node sends its own reading plus what it last heard on all the others, as
in `relay`. That share is whole when every other neighbour is in the term and every other share is
whole.

A roll call spreads along the tree, and its answer comes back. Each node numbers the calls that it
passes on, so the answer to one node's call never stands in for another's.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from ..wire.mesh import MAX_NODES, News, Share, Summary, Term
from .summary import merged, without_each

_MAX_COUNT = 2**63 - 1
_MAX_OPEN_CALLS = 64


class Subtotal(NamedTuple):
    summary: Summary
    nodes: int  # with or without a reading
    is_whole: bool
    answered: int  # the latest roll call that all these nodes have answered


@dataclass(slots=True)
class _Calls:
    """The roll calls from one branch, or from this node itself."""

    asked: int = 0
    passed_as: int = 0
    answered: int = 0
    open: list[tuple[int, int]] = field(default_factory=list[tuple[int, int]])

    def add(self, asked: int, passed_as: int) -> None:
        self.asked, self.passed_as = asked, passed_as
        self.open[_MAX_OPEN_CALLS:] = [(asked, passed_as)]  # its answer covers those it replaces

    def close(self, up_to: int) -> None:
        while self.open and self.open[0][1] <= up_to:
            self.answered = self.open.pop(0)[0]


class Tree:
    """Holds this node's place in the spanning tree, and works out what to send on each branch."""

    def __init__(self, token: int) -> None:
        self._token = token
        # The summaries that were last merged, by peer, with this node's own under None.
        # `_sides` has the merge of all but each peer's, and under None the merge of all.
        self._parts: dict[int | None, Summary] = {}
        self._sides: dict[int | None, Summary] = {}
        self.term: Term = (0, token)
        self.parent: int | None = None
        self._asked = 0
        self._calls: dict[int | None, _Calls] = {None: _Calls()}

    def call_roll(self) -> int:
        """Start a roll call. All have answered once a whole sum's `answered` reaches the result."""
        self._asked += 1
        self._calls[None].add(self._asked, self._asked)
        return self._asked

    def is_branch(self, peer: int, news: News) -> bool:
        return news.term == self.term and (news.is_child or peer == self.parent)

    def is_spare(self, peer: int, news: News) -> bool:
        """Whether both ends are in this tree by other links, so that the link to `peer` can go."""
        return news.term == self.term and not self.is_branch(peer, news)

    def lose(self, peer: int, news: News) -> None:
        """Begin a new term if the lost link cuts living nodes off. A leaf just leaves the sum."""
        is_leaf = peer != self.parent and news.share and news.share.nodes == 1
        if peer == self.parent or (self.is_branch(peer, news) and not is_leaf):
            self.term, self.parent = (min(self.term[0] + 1, _MAX_COUNT), self._token), None

    def add_up(
        self, own: Summary, heard: Mapping[int, News], is_joining: bool
    ) -> tuple[Subtotal, dict[int, Share]]:
        """Return the sum that this node sees, and the share for each of its branches."""
        for peer, news in heard.items():
            if news.term > self.term:
                self.term, self.parent = news.term, peer
        branches = {peer: news.share for peer, news in heard.items() if self.is_branch(peer, news)}
        shares = {peer: share for peer, share in branches.items() if share}
        lacking = {peer for peer, news in heard.items() if news.term != self.term}
        lacking |= {peer for peer, share in branches.items() if not (share and share.is_whole)}
        self._merge(own, {peer: share.summary for peer, share in shares.items()})
        nodes = 1 + sum(share.nodes for share in shares.values())
        calls = self._calls = {one: self._calls.get(one) or _Calls() for one in (None, *branches)}
        for peer, share in shares.items():
            if share.asked > calls[peer].asked:
                self._asked += 1
                calls[peer].add(share.asked, self._asked)

        def without(peer: int | None) -> Subtotal:
            if is_whole := not is_joining and lacking <= {peer}:
                others = (share.answered for other, share in shares.items() if other != peer)
                calls[peer].close(min(others, default=self._asked))
            count = min(nodes - (shares[peer].nodes if peer in shares else 0), MAX_NODES)
            return Subtotal(
                self._sides.get(peer, self._sides[None]), count, is_whole, calls[peer].answered
            )

        def share_for(peer: int) -> Share:
            side = without(peer)
            asked = max(one.passed_as for other, one in calls.items() if other != peer)
            return Share(side.nodes, side.summary, side.is_whole, asked, side.answered)

        return without(None), {peer: share_for(peer) for peer in branches}

    def _merge(self, own: Summary, theirs: dict[int, Summary]) -> None:
        if (parts := {None: own, **theirs}) != self._parts:
            sides = zip(theirs, without_each([*theirs.values()], own))
            self._parts, self._sides = parts, {None: merged([*parts.values()]), **dict(sides)}
