"""Numbers the calls, and keeps the results that a peer may still lack. It never looks into one."""

from collections.abc import Iterable, Sequence

from msgspec import Struct

from ...wire.codec import Bytes
from ...wire.messages import Lineage, Progress, Standing, View, epoch_of
from ...wire.peer_messages import PeerMessage
from ..failures import Failure
from .position import Position

# A node that needs an older failure learns from a keepalive that the others are past it.
_MAX_FAILURES = 1024


class Kept(Struct, frozen=True):
    """Holds an all-reduce's result, apart from the user's copy, which the user may change."""

    call: int
    digest: int
    members: Sequence[str]
    parts: int  # how many parts each piece was split into
    pieces: dict[int, memoryview]


class ResultLog:
    """Counts this node's calls, and keeps their results, failures and early messages.

    Others may read the public fields, and only these methods change them.
    """

    def __init__(self) -> None:
        self.count = 0  # of finished calls, and so the number of the next
        self.shift = 0  # node.calls minus `count`, which includes the check at each loop's end
        self.mixes = 0  # rounds of the schedule used up
        self.is_absent = False  # the node missed calls, so its next value was meant for another
        # Only one call is on the wire at a time, so no peer can lack more than the last result.
        self.kept: Kept | None = None
        # Calls that have no answer. A node may hear of one before it has made that call itself.
        self.failures: dict[int, Failure] = {}
        # By a neighbour's token: the last mix with it, and this node's parts as they were sent.
        self.mixed: dict[int, tuple[int, list[bytes]]] = {}
        self._early: dict[int, list[tuple[PeerMessage, Bytes]]] = {}  # messages, by future call
        self._answered_up_to = 0
        self._last_result: tuple[int, Lineage] | None = None

    def progress(self, at: Position, shift: int = 0) -> Progress:
        failed = max(self.count - self._answered_up_to, 0)
        return Progress(self.shift + shift, failed, at.loop, at.step, at.stage, at.is_out)

    def standing(self, halt: int, last_epoch: int | None, progress: Progress) -> Standing:
        last = self._last_result
        return Standing(
            halt=halt,
            calls=self.count,
            last_epoch=last_epoch,
            mixes=self.mixes,
            kept=self.kept.call if self.kept else None,
            answered=last and (last[0], epoch_of(last[1], last[0])),
            progress=progress,
        )

    # Counting.

    def count_all_reduce(self, lineage: Lineage, shift: int) -> None:
        self._last_result, self.shift = (self.count, lineage), self.shift + shift
        self._advance()
        self._answered_up_to = self.count

    def count_mix(self) -> None:
        self._advance()
        self._answered_up_to, self.mixes = self.count, self.mixes + 1

    def count_failure(self, *, mixed: bool, shift: int) -> None:
        self._advance()
        self.shift, self.mixes = self.shift + shift, self.mixes + mixed

    def begin_at(self, count: int) -> None:
        """Start counting at `count`, the number of calls that the cluster has finished."""
        self.count = self._answered_up_to = count

    def watch(self, calls: int) -> None:
        """Let node.calls follow the members, who have finished `calls` calls without this node."""
        self.shift = max(self.shift, calls - self.count)

    def reach(self, view: View) -> None:
        """Take on a view's `mixes` and `shift`, since the next call is that view's first."""
        self.mixes, self.shift = view.mixes, view.shift

    def enter(self, view: View, *, is_absent: bool) -> None:
        """Go on from a view's first call, wherever this node was."""
        self.begin_at(view.first_call)
        self.is_absent, self._last_result, self.kept = is_absent, None, None
        self.failures.clear()
        self.mixed.clear()

    def forgive_absence(self) -> None:
        """Let the node's next value count, now that its program knows that it missed calls."""
        self.is_absent = False

    def _advance(self) -> None:
        self._early.pop(self.count, None)
        self.count, self.is_absent = self.count + 1, False

    # What peers may lack.

    def keep(self, result: Kept) -> None:
        """Keep a result. Every member has begun its call, so none still needs an earlier mix."""
        self.kept = result
        self.mixed.clear()

    def drop_result(self) -> None:
        self.kept = None

    def keep_mix(self, tokens: Iterable[int], call: int, parts: list[bytes]) -> None:
        self.mixed.update(dict.fromkeys(tokens, (call, parts)))

    def drop_mix(self, token: int, calls: int | None = None) -> None:
        """Drop the mix kept for a neighbour if its count of `calls` is past it, or is None."""
        if token in self.mixed and (calls is None or self.mixed[token][0] < calls):
            del self.mixed[token]

    # Failures, and messages that are early.

    def add_failure(self, call: int, failure: Failure) -> bool:
        """Record that a call has failed. Returns False if that was already known."""
        if call in self.failures:
            return False
        if len(self.failures) >= _MAX_FAILURES:
            del self.failures[next(iter(self.failures))]
        self.failures[call] = failure
        self._early.pop(call, None)
        return True

    def take_failures(self, first: int, stop: int) -> list[tuple[int, Failure]]:
        """Forget all failures, and return those of calls in [first, stop), which still stand."""
        standing = [pair for pair in self.failures.items() if first <= pair[0] < stop]
        self.failures.clear()
        return standing

    def add_early(self, message: PeerMessage, raw: Bytes) -> None:
        if message.call >= self.count and message.call not in self.failures:
            self._early.setdefault(message.call, []).append((message, raw))

    def early(self, call: int) -> Sequence[tuple[PeerMessage, Bytes]]:
        """The messages that have come early for a call. The list grows as more are added."""
        return self._early.setdefault(call, [])

    def take_early(self) -> Iterable[tuple[PeerMessage, Bytes]]:
        """Remove and return the messages that have come early for the next call."""
        return self._early.pop(self.count, ())

    def forget_early(self) -> None:
        self._early.clear()
