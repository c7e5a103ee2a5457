"""A blind cluster has one history. This is what the coordinator knows of it.

Members go on while the coordinator is away, so their silence does not mean that they have stopped.
A lineup therefore needs an heir, which is a member of the lineup before, unless all of those are
known to have ended.
"""

import enum
from collections import deque

from ...wire.limits import MAX_NEIGHBOURS
from ...wire.messages import MAX_LINEAGE, Hello, Lineage, Lineup, Progress, Standing, epoch_of


class Past(enum.Enum):
    """How the answers of a node that was away relate to the cluster's."""

    SHARED = enum.auto()
    SLIPPED = enum.auto()  # it was cut off with an answer that the others then worked out again
    RIVAL = enum.auto()  # it comes from lineups that are not among this history's


class History:
    """Nodes are known here by their tokens, since a name may pass to another process."""

    def __init__(self) -> None:
        self.epoch = 0  # of the latest lineup
        self.lineage: Lineage = ()
        self.heirs: set[int] = set()
        self.takers: set[int] = set()  # its members that are being given the state
        self._veterans: set[int] = set()
        # Nodes that came while its members were out of touch. Those may have finished since.
        self.latecomers: deque[int] = deque(maxlen=MAX_NEIGHBOURS)
        self.has_leaver = False  # one of its members has left without an error
        # The members of an earlier coordinator's lineup, until this one has sent its own.
        self.inherited: tuple[str, ...] = ()
        self.is_gathered = False  # the wait for the first members, or for those, is over
        # It was begun or taken over without some nodes, which may have a history of their own.
        self.is_doubtful = False
        self.calls = 0  # as in node.calls
        self.answered = 0  # that count after the last call that had an answer
        self.finishers: set[int] = set()  # the processes that have left after that call
        self._finished_at = -1  # that count when a node last left after a loop, without an error

    @property
    def is_finished(self) -> bool:
        """Whether the last thing that happened was the end of a program of `steps`."""
        return self._finished_at == self.calls

    def is_current(self, token: int, standing: Standing) -> bool:
        """A veteran that has missed its lineup is still halted, and so has missed no call."""
        has_followed = standing.last_epoch == self.epoch or token in self._veterans
        return token in self.heirs and has_followed and not standing.progress.is_out

    def past_of(self, standing: Standing) -> Past:
        call, epoch = standing.answered
        is_forgotten = len(self.lineage) == MAX_LINEAGE and epoch < self.lineage[0][0]
        if call < 0 or is_forgotten or epoch == epoch_of(self.lineage, call):
            return Past.SHARED
        return Past.SLIPPED if epoch in dict(self.lineage) else Past.RIVAL

    def hear(self, token: int, epoch: int, done: int, progress: Progress) -> None:
        """A node that is given the state is an heir once it has that."""
        if epoch != self.epoch or progress.is_out:
            return
        if token in self.takers:
            self.takers.remove(token)
            self.heirs.add(token)
        if token in self.heirs:
            self.calls = max(self.calls, done + progress.shift)
            self.answered = max(self.answered, done + progress.shift - progress.failed)

    def is_newer(self, hello: Hello) -> bool:
        """Whether it tells of a later lineup of an earlier coordinator."""
        return hello.epoch > self.epoch and (bool(self.inherited) or not self.epoch)

    def adopt(self, hello: Hello) -> None:
        self.epoch, self.lineage, self.inherited = hello.epoch, hello.lineage, hello.members
        self._veterans, self.heirs = set(hello.veterans), {*hello.veterans, hello.token}
        self.takers, self.calls = set(), 0
        self.is_gathered = self.is_doubtful = self.has_leaver = False

    def record(self, lineup: Lineup) -> None:
        self.epoch, self.lineage, self.inherited = lineup.epoch, lineup.lineage, ()
        self._veterans = {token for token, done in zip(lineup.tokens, lineup.done) if done >= 0}
        self.heirs = {token for token, giver in zip(lineup.tokens, lineup.givers) if giver < 0}
        self.takers, self.has_leaver = set(lineup.tokens) - self.heirs, False
        self.calls = lineup.round + lineup.shift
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
        """An heir has left without an error."""
        self.has_leaver = True
        if progress.loop:
            if not self.is_finished:
                self.finishers.clear()
            self.finishers.add(process)
            self._finished_at = self.calls

    def disinherit(self, token: int) -> None:
        """It has ended, or has no part in the calls any more."""
        self.takers.discard(token)
        if token in self.heirs:
            self.heirs.remove(token)
            self.is_gathered &= bool(self.heirs)
