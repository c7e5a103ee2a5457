"""Runs the loops of `Team.steps`, with their steps and their checkpoints."""

from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any

from ..errors import InputError
from ..errors.log import warn_user
from ..errors.wording import nodes
from .checkpoints import CheckpointFile
from .exchange import Averager, are_alike
from .pace import OwnPace
from .worker import Worker

_NEVER = 2**62
_SAME_COUNT = (
    "Give all workers the same count, and let one with less data go through it again, or cut all "
    "to team.node.reduce(len(loader), 'min')."
)


class TeamLoops:
    """Runs a team's loops one after another, and checks that all workers go through them alike.

    Other objects may read its fields. `state_dict` is what a newcomer needs of it.
    """

    def __init__(
        self,
        exchange: Averager,
        pace: OwnPace | None,
        file: CheckpointFile | None,
        checkpoint: Callable[[], dict[str, Any]],
    ) -> None:
        self._exchange, self._pace, self._file, self._checkpoint = exchange, pace, file, checkpoint
        self.number = 0  # the number of the latest loop, from 1
        self.step = 0
        self._resumed_loop = 0  # the loop of the checkpoint that the team began with
        self._has_begun = False  # the workers have compared their counts for the latest loop
        self._left_at: int | None = None  # the step at which this worker left its last loop
        self._is_cut_short = self._was_short_alone = self._is_unsaved = False

    def state_dict(self) -> dict[str, Any]:
        return {
            "resumed": self._resumed_loop,
            "has_begun": self._has_begun,
            "pace": self._pace_state(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._resumed_loop, self._has_begun = state["resumed"], state["has_begun"]
        if self._pace:
            self._pace.load_state_dict(state["pace"])

    def go_to(self, step: int) -> None:
        self.step = step

    def begin(self, count: int | None, start: int, saved: tuple[int, int] | None) -> int:
        """Return the next loop's first step. `saved` is a just loaded checkpoint's (loop, step).

        A loop before the checkpoint's starts past its end, so that workers without the file are
        given the state in it.
        """
        self.number += 1
        if saved is None or self._file is None:
            return start
        self._resumed_loop, step = saved
        if self.number < self._resumed_loop:
            step = _NEVER if count is None else count
        if self.number == 1 and step >= (_NEVER if count is None else count):
            warn_user(
                f"The checkpoint {self._file.path} is at step {saved[1]:,} of loop {saved[0]}, so "
                "the loops up to there take no step. Any code between them runs again. To start "
                "afresh, delete the file, and give each new Team a file of its own."
            )
        return max(start, step)

    def run(
        self, steps: Iterator[int], count: int | None, workers: Sequence[Worker]
    ) -> Generator[int]:
        """Yield one loop's steps. `workers` has the team's own first, then its inner teams'."""
        node, number, last_seen = self._exchange.node, self.number, dict[str, int]()
        self._has_begun = self._is_cut_short = False
        for worker in workers:
            worker.expect_loop()
        is_early = False
        try:
            for step in steps:
                if number < self._resumed_loop:
                    break
                self.step, is_early = step, step + 1 != count
                self._begin_step(step, count, workers)
                last_seen |= dict.fromkeys(node.members, step)
                if not self._pace:
                    yield step
                elif self._pace.takes(step, count):
                    with self._pace.taking(lambda: workers[0].has_updated):
                        yield step
                else:
                    self._pace.skip()
                # This is still inside the step, where the team survives the loss of a worker
                # and a dropped worker gets the others' state.
                self._end_step(step, step + 1 == count, workers)
            is_early, self.step = False, max(self.step, count or 0)
        except Exception:
            is_early = False  # the error is ours, and the program has not left the loop
            raise
        finally:
            # `zip` may end a loop in its last step. That is not early: the rest is shared later.
            self._is_cut_short, self._is_unsaved = is_early, bool(last_seen)
            self._left_at = self.step if is_early else count if last_seen else None
            self.step += workers[0].has_updated
            for worker in workers:
                worker.leave_loop(is_early=is_early)
        if self._is_unsaved:
            self.save()
        if gone := [name for name in last_seen if name not in node.members]:
            warn_user(
                f"The loop has ended without {nodes(gone)}, whose data did not count after step "
                f"{max(map(last_seen.__getitem__, gone)):,}."
            )

    def close(self) -> None:
        """Check how the loops ended, and save. It runs when a `with` block ends without error."""
        if 0 < self.number < self._resumed_loop:
            raise InputError(
                f"The program has ended after loop {self.number}, but its checkpoint is in loop "
                f"{self._resumed_loop}. Code between the loops, such as early stopping, has run "
                "again and decided otherwise. Use one loop, and do an epoch's work in its steps."
            )
        if self._is_cut_short and self._was_short_alone:
            raise InputError(
                f"This worker has again left a loop early, at step {self._left_at:,}, so its "
                f"model is probably not the others'. {_SAME_COUNT}"
            )
        if self._is_unsaved:
            self.save()

    def save(self) -> None:
        node, self._is_unsaved = self._exchange.node, False
        if self._file and node.is_leader:
            self._file.write(self._checkpoint() | {"loop": self.number}, node.name)

    def _begin_step(self, step: int, count: int | None, workers: Sequence[Worker]) -> None:
        if is_first := not self._has_begun:
            self._compare_counts(count)
            self._has_begun = True
            if self._pace:
                self._pace.begin_period()
        for worker in workers:
            worker.begin_step(step, may_be_skipped=self._pace is not None)
        # Never save in a loop's first step: on resuming, a worker without the file would start at
        # that same step, and so not know that it lacks the state.
        is_due = self._file and self._file.is_due and not is_first
        if is_due and not any(one.has_local_work for one in workers):
            try:
                self.save()
            except InputError as error:
                warn_user(f"In step {step:,}: {error}")

    def _end_step(self, step: int, is_last: bool, workers: Sequence[Worker]) -> None:
        for worker in workers:
            worker.end_step(step, is_last=is_last)
        if self._pace:
            self._pace.end_step(step, is_last=is_last)
        for worker in workers if is_last else ():
            worker.conclude()

    def _compare_counts(self, count: int | None) -> None:
        own, left_at = -1 if count is None else count, self._left_at
        poll = self._exchange.poll(
            counts=[own, -own], left=[-_NEVER] * 2 if left_at is None else [left_at, -left_at]
        )
        if not are_alike(poll["counts"]):
            most, least = poll["counts"] * [1, -1]
            raise InputError(
                f"The workers' counts of steps differ, from {'None' if least < 0 else least} to "
                f"{most}. {_SAME_COUNT}"
            )
        most, least = poll["left"] * [1, -1]
        if most > least:
            self._was_short_alone = left_at is not None and left_at < most
            warn_user(
                f"One worker left the last loop at step {least:,} and another at step {most:,}, so "
                f"not all took part to its end. {_SAME_COUNT}"
            )

    def _pace_state(self) -> dict[str, Any] | None:
        return self._pace and self._pace.state_dict()
