"""What a node knows of the cluster's calls, and where its own program is among them."""

from ...wire import layout
from ...wire.calls import Note
from ...wire.codec import Bytes
from ...wire.messages import Lineage, Lineup, Progress, Stage, Standing, epoch_of
from ..member import Failure
from .call import Memory
from .few_bits import Streams

# Notes that have come before their call, by call.
Inbox = dict[int, list[tuple[Note, Bytes]]]

# A node that needs an older one learns from a pulse that the others are past it.
_MAX_FAILURES = 1024
# Odd, so that no two steps of a loop get the same salt.
_SPREAD = 0x9E3779B97F4A7C15
_DIGEST_MASK = 2**56 - 1


class Place:
    """Where the program is in its loops of `steps`. Without any it stays as it began."""

    def __init__(self) -> None:
        self.loop = self.step = 0
        self.stage: Stage = "outside"
        self.salt = 0  # for each call's digest, so that no two steps meet in one call
        self.is_out = False  # as in Progress
        self.members_loop = 0  # the latest that the members are known to have come to

    @property
    def is_alone(self) -> bool:
        """Whether its calls now give it its own values back. A loop will bring it the state."""
        return self.is_out and (self.stage in ("inside", "end") or self.members_loop > self.loop)

    def begin_loop(self, start: int) -> None:
        self.loop, self.step, self.stage = self.loop + 1, start, "start"

    def begin_step(self, step: int) -> None:
        self.step, self.stage = step, "inside"
        self.salt = ((self.loop << 40) + step + 1) * _SPREAD & _DIGEST_MASK

    def wait_at(self, step: int) -> None:
        self.step, self.stage = step, "top"

    def reach_end(self) -> None:
        self.stage = "end"

    def renumber(self, loop: int) -> None:
        self.loop = loop

    def end_loop(self) -> None:
        self.stage, self.salt = "outside", (self.loop << 40) * _SPREAD & _DIGEST_MASK

    def drop_out(self, members_loop: int) -> None:
        self.is_out, self.members_loop = True, max(self.members_loop, members_loop)

    def come_back(self, step: int) -> None:
        """With the state of that step."""
        self.is_out = False
        self.wait_at(step)

    def describe(self, call: bytes) -> bytes:
        """A call's layout, with its place."""
        if self.stage == "outside":
            return layout.placed(call, f" after loop {self.loop}" if self.loop else "")
        return layout.placed(
            call, f" in step {self.step}" + f" of loop {self.loop}" * (self.loop > 1)
        )


class Ledger:
    def __init__(self) -> None:
        self.done = -1  # finished calls, once that is known
        self.shift = 0  # as in Progress
        self.mixes = 0  # rounds of the schedule used up
        self.is_absent = False  # it has missed calls, so its next value was meant for another
        self.place, self.memory = Place(), Memory()
        self.inbox: Inbox = {}
        self.streams: Streams = {}
        # Calls that have no answer. A node may hear of one before it has made that call itself.
        self.failures: dict[int, Failure] = {}
        self._answered_up_to = 0
        self._last_average: tuple[int, Lineage] = -1, ()

    def progress(self, shift: int = 0) -> Progress:
        at, failed = self.place, max(self.done - self._answered_up_to, 0)
        return Progress(self.shift + shift, failed, at.loop, at.step, at.stage, at.is_out)

    def standing(self, halt: int, last_epoch: int, shift: int) -> Standing:
        """`shift` is that of a call which it holds the answer to, and has not yet counted."""
        kept, (call, lineage) = self.memory.average, self._last_average
        return Standing(
            epoch=halt,
            round=self.done,
            last_epoch=last_epoch,
            mixes=self.mixes,
            kept=kept.call if kept else -1,
            answered=(call, epoch_of(lineage, call)),
            progress=self.progress(shift),
        )

    def count_average(self, lineage: Lineage, shift: int) -> None:
        self._last_average, self.shift = (self.done, lineage), self.shift + shift
        self.inbox.pop(self.done, None)
        self.done = self._answered_up_to = self.done + 1
        self.is_absent = False

    def count_mix(self) -> None:
        self.inbox.pop(self.done, None)
        self.done = self._answered_up_to = self.done + 1
        self.is_absent, self.mixes = False, self.mixes + 1

    def count_failure(self, *, mixed: bool, shift: int) -> None:
        self.inbox.pop(self.done, None)
        self.done, self.shift = self.done + 1, self.shift + shift
        self.is_absent, self.mixes = False, self.mixes + mixed

    def add_failure(self, call: int, failure: Failure) -> bool:
        """False if it was known."""
        if call in self.failures:
            return False
        if len(self.failures) >= _MAX_FAILURES:
            del self.failures[next(iter(self.failures))]
        self.failures[call] = failure
        self.inbox.pop(call, None)
        return True

    def take_failures(self, first: int, stop: int) -> list[tuple[int, Failure]]:
        """Forget all. Returns those of calls from `first` to before `stop`, which still stand."""
        standing = [pair for pair in self.failures.items() if first <= pair[0] < stop]
        self.failures.clear()
        return standing

    def forgive_absence(self) -> None:
        """Its program has been told, and its next value counts."""
        self.is_absent = False

    def begin_at(self, count: int) -> None:
        if self.done < 0:
            self.done = self._answered_up_to = count

    def watch(self, calls: int) -> None:
        """The members have finished so many calls without this node."""
        self.begin_at(calls)
        self.shift = max(self.shift, calls - self.done)

    def reach(self, lineup: Lineup) -> None:
        """The next call is that lineup's first."""
        self.mixes, self.shift = lineup.mixes, lineup.shift

    def enter(self, lineup: Lineup) -> None:
        """Go on from a lineup's first call, wherever this node was."""
        self.is_absent = 0 <= self.done != lineup.round and not self.place.is_out
        self.done = self._answered_up_to = lineup.round
        self._last_average, self.memory.average = (-1, ()), None
        self.failures.clear()
        self.memory.mixed.clear()
        self.streams.clear()
