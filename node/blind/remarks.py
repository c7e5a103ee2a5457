"""Warns a program when a call's answer is not what it may take it for."""

from collections.abc import Hashable, Sequence

from ...errors.wording import counted, nodes
from ...topology.names import natural_order
from ..session import Session
from .local_view import LocalView
from .result_log import ResultLog
from .views import Linked

BROKEN_MIX = (
    "Some neighbours may have taken their half of that step. The sum of the nodes' values has then "
    "changed, and they will not reach the true mean. A control loop that cannot wait should use "
    "Mesh(share=True)."
)


class Remarks:
    """Warns of missed calls, missing members, and mixes that break or never connect the nodes."""

    def __init__(self, session: Session) -> None:
        assert session.welcome
        self._session = session
        self._has_company = session.welcome.nodes > 1  # false once the node is known to be alone
        self._has_mixed = False
        self._shortfall: tuple[list[str], int] | None = None  # who is missing, and since which call

    def after_call(
        self, members: Sequence[str], view: LocalView, results: ResultLog, linked: Linked
    ) -> None:
        """Warn if nodes were missing from the call that `results` is about to count."""
        if results.is_absent:
            self._session.notice(
                f"Node {self._session.name} was dropped and has missed calls, so this is the "
                f"answer to call {results.count + results.shift + 1:,}, and not to the one that it "
                "made. Write the loop with node.steps, which brings a node back with the others' "
                "state."
            )
        if len(members) < view.message.promised:
            self._tell_shortfall(members, view, results.count + results.shift + 1)
        else:
            self._shortfall = None
            if len(members) == 1 and self._has_company:
                self._tell_loneliness(is_awaited=linked.barrier is not None)
        self._has_company = len(members) > 1

    def after_round(self, stream: Hashable, view: LocalView, round_: int, *, is_mix: bool) -> None:
        self._has_mixed |= is_mix
        if view.coverage and view.coverage.is_split_by(stream, round_):
            verb = "mix" if is_mix else "exchange"
            self._session.notice(
                f"Each call takes a round of the schedule, so one {verb} of this loop only ever "
                "meets graphs that do not connect the nodes. If it carries a quantity of its own, "
                f"that will not spread to all. Pass all values of a step in one call, as "
                f"{verb}((x, y))."
            )

    def after_broken_round(self) -> None:
        """Warn that a mix has failed on some node, which this node's own error may not say."""
        if self._has_mixed:
            self._has_mixed = False  # until the next mix, so that a run of failures is told once
            self._session.notice(f"A mix has failed on some node. {BROKEN_MIX}")

    def _tell_shortfall(self, members: Sequence[str], view: LocalView, call: int) -> None:
        """Warn of missing nodes. The text stays the same, so Python shows it once an absence."""
        missing = natural_order({*view.message.missing, *view.names} - set(members))
        if self._shortfall is None or self._shortfall[0] != missing:
            self._shortfall = missing, call
        self._session.notice(
            f"Calls go on without {nodes(missing) if missing else 'some nodes'}, from call "
            f"{self._shortfall[1]:,}. Their answers are over {counted(len(members), 'member')}, "
            f"and not {view.message.promised}, since a node can only enter between two steps of a "
            "loop. node.members names those that took part."
        )

    def _tell_loneliness(self, *, is_awaited: bool) -> None:
        name = self._session.name
        self._session.notice(
            f"Node {name} finishes its step alone. Others enter after that."
            if is_awaited
            else f"Node {name} is the only member left, so its calls return its own values. To "
            "wait for others instead, give the coordinator --min-nodes."
        )
