"""Notices that living members cannot reach each other, and decides what to do about it.

The first remedy is a new epoch, on other links. If none helps for a timeout, some must go.
"""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...protocols.arrays import Array
from ...topology.graph import Graph
from ..jams import describe_unreachable
from ..membership import Loss
from ..roster import Registration
from .reach import Reachability, TrustedLinks
from .states import Serving
from .tuning import Tuner

# A link gets this long to stand, or to speak again. Doubling gives a slow machine its time.
_PATIENCE_SECONDS = 2.0
_RETHINK_SECONDS = 0.25
# A link that has stalled gets another chance after so many timeouts.
_STALL_TIMEOUTS = 10

_MTU_ADVICE = (
    "Short messages get through and long ones do not, so the likely cause is the path's MTU, as in "
    "a tunnel or VPN. Lower the MTU on those hosts (ip link set dev DEVICE mtu 1280), or let TCP "
    "find it (sysctl net.ipv4.tcp_mtu_probing=1)."
)

_Pairs = list[tuple[Registration, Registration]]


class LinkPlan(NamedTuple):
    """What a view says of links."""

    working: Graph
    trees: Array
    doubted: Array
    dial_seconds: float


class _Laid(NamedTuple):
    graph: Graph
    links: TrustedLinks
    trusted_branches: Array


class Blockages:
    """Lays out each epoch's links, and watches for members that hear nothing on them."""

    def __init__(self, timeout_seconds: float, beat_seconds: float, *, forwards: bool) -> None:
        self._timeout, self._beat, self._forwards = timeout_seconds, beat_seconds, forwards
        self.reach = Reachability()
        self.stalls = 0  # how often links that stood have fallen silent
        self._laid: _Laid | None = None
        self._strikes, self._struck_at, self._thought_at = 0, 0.0, 0.0
        self._call: int | None = None  # the call that is blocked
        self._since = 0.0
        self._blocked_at = 0.0

    @property
    def _patience(self) -> float:
        return min(_PATIENCE_SECONDS * 2 ** min(self._strikes, 30), self._timeout / 2)

    def lay(
        self, graph: Graph, members: Sequence[Registration], tuner: Tuner, now: float
    ) -> LinkPlan:
        """Choose a new epoch's links and trees, and the doubtful links for the nodes to try."""
        if now - self._struck_at > self._timeout:
            self._strikes = 0
        self.reach.begin(members)
        links = self.reach.links(graph, members)
        trees = tuner.trees(links.working, members)
        branches = np.concatenate([np.column_stack((np.arange(graph.n), up)) for up in trees])
        branches = np.unique(np.sort(branches[branches[:, 1] >= 0], axis=1), axis=0)
        is_bridge = links.parts[branches[:, 0]] != links.parts[branches[:, 1]]
        self._laid = _Laid(graph, links, branches[~is_bridge])
        doubted = np.concatenate((links.doubted, branches[is_bridge]))
        return LinkPlan(links.working, trees, doubted, self._patience)

    def check(self, serving: Serving, now: float) -> Loss | str | None:
        """The members to give up, or why there should be a new epoch."""
        members, reach = serving.members, self.reach
        reach.forget_stalls(now - _STALL_TIMEOUTS * self._timeout)
        if reach.has_failures:
            reach.believe_failures(members, [self._is_steady(one, now) for one in members])
        if pairs := self._blocked(serving, now):
            call = min(deaf.heartbeat.calls for _, deaf in pairs)
            # The two ends of a blocked link may be at different calls, so only a later one is news.
            if self._call is None or call > self._call or now - self._blocked_at > self._timeout:
                self._call, self._since = call, now - pairs[0][1].heartbeat.unheard_seconds
            self._blocked_at, call = now, self._call
            hopeless = [pair for pair in pairs if reach.is_hopeless(*pair)]
            if hopeless and now - self._since >= self._timeout:
                self._call = None
                return self._loss(members, hopeless)
            if stalled := [pair for pair in pairs if reach.has_stood(*pair)]:
                reach.stall(stalled, call, now)
                self.stalls += 1
                hint = f" {_MTU_ADVICE}" * any(reach.has_stalled(*pair) for pair in stalled)
                who = describe_unreachable(stalled)
                return self._strike(now, f"Trying other links, since {who}.{hint}")
        if reach.has_news and now >= self._thought_at + _RETHINK_SECONDS:
            self._thought_at, reach.has_news = now, False
            return self._rethink(members, now)
        return None

    def _rethink(self, members: Sequence[Registration], now: float) -> str | None:
        assert self._laid
        reach, (graph, links, branches) = self.reach, self._laid
        if reach.uses_down_link(members, branches):
            return self._strike(now, "Some nodes cannot call each other. Trying other links.")
        if reach.forwards_needlessly():
            return self._strike(now, "Found a direct link in place of a forwarded one.")
        if not links.parts.any():
            return None
        latest = reach.links(graph, members)
        if len(np.unique(latest.parts)) < len(np.unique(links.parts)):
            return "Found more links that work."
        is_exhausted = not self._forwards and reach.is_tried(members, links.doubted)
        if is_exhausted and not reach.is_tried(members, latest.doubted):
            return "Trying more links."
        return None

    def _strike(self, now: float, text: str) -> str:
        self._strikes, self._struck_at = self._strikes + 1, now
        return text

    def _is_steady(self, member: Registration, now: float) -> bool:
        """Whether a member has been heard steadily, so that its links can be blamed.

        A silent node is left to the timeout, and one that has just woken is not blamed either.
        """
        return now - member.heard < 2 * self._beat and now - member.steady_since > self._patience

    def _blocked(self, serving: Serving, now: float) -> _Pairs:
        """Pairs of a member that is alive and one that hears nothing from it."""
        members, patience = serving.members, self._patience
        return [
            (members[peer], member)
            for member in members
            if member.heartbeat.epoch == serving.epoch
            and member.heartbeat.unheard_seconds > patience
            for peer in member.heartbeat.missing
            if 0 <= peer < len(members)
            and self._is_steady(members[peer], now)
            and not members[peer].heartbeat.is_busy
        ]

    def _loss(self, members: Sequence[Registration], pairs: _Pairs) -> Loss:
        assert self._laid
        parts = self.reach.links(self._laid.graph, members).parts
        lost = [members[at] for at in np.flatnonzero(parts != np.bincount(parts).argmax()).tolist()]
        if not lost:  # `mix` needs that very link
            ends = [one for pair in pairs for one in pair]
            blame = Counter(one.name for one in ends)
            lost = [max(ends, key=lambda one: (blame[one.name], self.reach.is_unreachable(one)))]
        way_out = "Open a port on one of those hosts, with --bind and --advertise"
        way_out += "." if self._forwards else ", or give the coordinator --forward."
        if any(self.reach.has_stalled(*pair) for pair in pairs):
            way_out = _MTU_ADVICE
        how = f"got cut off: {describe_unreachable(pairs)}"
        return Loss([one.name for one in lost], how, way_out)
