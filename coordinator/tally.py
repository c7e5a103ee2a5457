"""Counts a paced cluster's calls. One that fails counts too, but is not an average."""

from msgspec import structs

from ..monitor.verdicts import Verdict
from ..wire import messages as m

_MAX_TEXTS = 1024


class Tally:
    """Counts calls and averages, and remembers how calls ended for nodes that come to them late."""

    def __init__(self) -> None:
        self.calls = self.averages = 0
        self.answered = 0  # the count of calls after the last that had an answer
        self._failures: dict[int, m.Forfeit] = {}
        self._last = m.Finish(done=0, converged=True, answered=True, text="", last=False)

    def count_average(self, verdict: Verdict, round_: int) -> None:
        """Count the present call as an average that ended at `round_`."""
        self._last = m.Finish(
            round=round_,
            done=0,
            converged=verdict.reason == "converged",
            answered=verdict.has_answer,
            text=verdict.detail[:1000],
            last=False,
            took_all_rounds=verdict.reason == "finished",
        )
        self.calls = self.answered = self.calls + 1
        self.averages += 1
        self._failures.clear()

    def fail(self, forfeit: m.Forfeit) -> bool:
        """Count a call as failed. Returns False if it was over already."""
        if forfeit.call < self.calls:
            return False
        if len(self._failures) >= _MAX_TEXTS:
            del self._failures[next(iter(self._failures))]
        self._failures[forfeit.call], self.calls = forfeit, forfeit.call + 1
        return True

    def learn(self, hello: m.Hello) -> bool:
        """Take over a node's counts if they are higher, and return whether `calls` has risen.

        A node can be ahead because an earlier coordinator died while ending a call.
        """
        if not isinstance(past := hello.past, m.PacedPast):
            return False
        if past.answered > self.answered:
            self.answered, self.averages = past.answered, past.averages
        before, self.calls = self.calls, max(self.calls, past.calls)
        return self.calls > before

    @property
    def last_failure(self) -> m.Forfeit | None:
        return self._failures.get(self.calls - 1)

    def finish(self, call: int) -> m.Finish:
        """How an earlier call ended, for a node that has only now come to it."""
        if call < self.answered:
            return structs.replace(self._last, done=self.answered, averages=self.averages)
        failure = self._failures.get(call)
        return m.Finish(
            done=call + 1,
            converged=False,
            answered=False,
            text=failure.text if failure else f"Another node has given up call {call + 1:,}.",
            last=False,
            bad_input=bool(failure and failure.bad_input),
        )
