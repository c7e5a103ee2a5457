"""Keeps what the coordinator knows of a blind cluster's history, of which there is only one.

Members go on while the coordinator is away, so their silence does not mean that they have stopped.
A view therefore needs an incumbent, which is a member of the view before, unless all of those are
known to have ended.
"""

import enum
from collections import deque

from ...wire.limits import MAX_NEIGHBOURS
from ...wire.messages import MAX_LINEAGE, BlindPast, Lineage, Progress, Standing, View, epoch_of


class Past(enum.Enum):
    """How the answers of a node that was away relate to the cluster's."""

    SHARED = enum.auto()
    SLIPPED = enum.auto()  # it was cut off with an answer that the others then worked out again
    RIVAL = enum.auto()  # it comes from views that are not among this history's


class ViewHistory:
    """Remembers the latest view, which nodes hold the state, and how far the calls have come.

    Nodes are known here by their tokens, since a name may pass to another process.
    """

    def __init__(self) -> None:
        self.epoch = 0  # of the latest view
        self.lineage: Lineage = ()
        self.incumbents: set[int] = set()
        self.recipients: set[int] = set()  # that view's members that are being given the state
        self._veterans: set[int] = set()
        # Nodes that came while the members were out of touch. The members may have finished since.
        self.latecomers: deque[int] = deque(maxlen=MAX_NEIGHBOURS)
        self.has_leaver = False  # a member of the latest view has left without an error
        # The members of an earlier coordinator's view, until this one has sent its own.
        self.inherited: tuple[str, ...] = ()
        self.is_gathered = False  # the wait for the first or the inherited members is over
        # This history was begun or taken over without some nodes, which may have one of their own.
        self.is_doubtful = False
        self.calls = 0  # as in node.calls
        self.answered = 0  # that count after the last call that had an answer
        self.finishers: set[int] = set()  # the processes that have left after that call
        self.leader: int | None = None  # the leader's token
        self.is_founded_here = False  # this coordinator began the history, and did not adopt it
        self._superseded: set[int] = set()  # nodes of a history that has given way to this one
        # The count of calls when a node last left after a loop, without an error.
        self._finished_at: int | None = None

    @property
    def is_finished(self) -> bool:
        """Whether the last thing that happened was the end of a program of `steps`."""
        return self._finished_at == self.calls

    def is_current(self, token: int, standing: Standing) -> bool:
        """Whether a node is an incumbent that has missed no call.

        A veteran (a member that kept its count of calls in the latest view) may have missed that
        view, but is then still halted.
        """
        has_followed = standing.last_epoch == self.epoch or token in self._veterans
        return token in self.incumbents and has_followed and not standing.progress.is_out

    def past_of(self, token: int, standing: Standing) -> Past:
        if standing.answered is None or token in self._superseded:
            return Past.SHARED
        call, epoch = standing.answered
        is_forgotten = len(self.lineage) == MAX_LINEAGE and (epoch or 0) < self.lineage[0][0]
        if is_forgotten or epoch == epoch_of(self.lineage, call):
            return Past.SHARED
        return Past.SLIPPED if epoch in dict(self.lineage) else Past.RIVAL

    def hear(self, token: int, epoch: int | None, done: int, progress: Progress) -> None:
        """Note a node's progress. A recipient becomes an incumbent once it has the state."""
        if epoch != self.epoch or progress.is_out:
            return
        if token in self.recipients:
            self.recipients.remove(token)
            self.incumbents.add(token)
            self._superseded.discard(token)
        if token in self.incumbents:
            self.calls = max(self.calls, done + progress.shift)
            self.answered = max(self.answered, done + progress.shift - progress.failed)

    def is_newer(self, past: BlindPast) -> bool:
        """Whether `past` tells of an earlier coordinator's view that is later than any known."""
        return past.epoch > self.epoch and (bool(self.inherited) or not self.epoch)

    def is_foreign(self, past: BlindPast) -> bool:
        """Whether `past` tells of a history that has no view in common with this one."""
        return not dict(past.lineage).keys() & dict(self.lineage).keys()

    def adopt(self, token: int, past: BlindPast) -> None:
        self.epoch, self.lineage, self.inherited = past.epoch, past.lineage, past.members
        self._veterans, self.incumbents = set(past.veterans), {*past.veterans, token}
        self.recipients, self.calls, self.leader = set(), 0, past.leader
        self.is_gathered = self.is_doubtful = self.has_leaver = self.is_founded_here = False

    def supersede(self, token: int) -> None:
        """That node's history has given way to this one, and its state will be replaced."""
        self._superseded.add(token)

    def record(self, view: View) -> None:
        seats = view.members
        self.is_founded_here |= not self.epoch
        self.epoch, self.lineage, self.inherited = view.epoch, view.lineage, ()
        self._veterans = {seat.token for seat in seats if seat.calls is not None}
        self.incumbents = {seat.token for seat in seats if not seat.donors}
        self.recipients = {seat.token for seat in seats} - self.incumbents
        self.calls, self.has_leaver = view.first_call + view.shift, False
        self.leader = seats[view.leader].token
        self.latecomers.clear()

    def keep_out(self, token: int) -> None:
        if token not in self.latecomers:
            self.latecomers.append(token)

    def reopen_gathering(self) -> None:
        self.is_gathered = False

    def end_gathering(self, *, is_complete: bool) -> None:
        self.is_gathered = True
        self.is_doubtful |= not is_complete

    def finish(self, process: int, progress: Progress) -> None:
        """An incumbent has left without an error."""
        self.has_leaver = True
        if progress.loop:
            if not self.is_finished:
                self.finishers.clear()
            self.finishers.add(process)
            self._finished_at = self.calls

    def unseat(self, token: int) -> None:
        """Forget a node's seat, because it has ended or has no part in the calls any more."""
        self.recipients.discard(token)
        if token in self.incumbents:
            self.incumbents.remove(token)
            self.is_gathered &= bool(self.incumbents)
