"""Runs a paced coordinator on real sockets, with its recorder and its observer."""

import time
from collections.abc import Callable, Iterable

from ..errors import InputError
from ..monitor.observer import Observer, RunProgress
from ..monitor.recorder import Recorder
from ..monitor.result import Outcome, Result
from ..plan.plan import Plan
from ..wire.address import Address
from ..wire.limits import MAX_NEIGHBOURS
from .paced import PacedCoordinator
from .server import Server, first_epoch

# The names of nodes whose processes have ended, and how.
Deaths = Iterable[tuple[str, str]]


class PacedServer(Server):
    """Serves a `PacedCoordinator`, saves each outcome, and tells an observer of the progress."""

    def __init__(
        self,
        plan: Plan,
        bind: Address,
        launched_at: float,
        *,
        insecure: bool = False,
        repeat: int | None = 1,
        join_timeout: float | None = None,
    ) -> None:
        degree = plan.network.most_neighbours
        if degree > MAX_NEIGHBOURS:
            raise InputError(
                f"A node with {degree:,} links is past a cluster's limit of {MAX_NEIGHBOURS:,}. "
                "Use a sparser graph, or `consensus simulate`."
            )
        self._paced = PacedCoordinator(
            plan,
            time.monotonic(),
            first_epoch(),
            repeat=repeat,
            join_timeout=join_timeout,
            launched_at=launched_at,
        )
        super().__init__(self._paced, bind, plan.options.secret_file, insecure=insecure)

    def serve(
        self,
        recorder: Recorder,
        observer: Observer,
        deaths: Callable[[], Deaths] = tuple,
        review: Callable[[Outcome], None] | None = None,
    ) -> Result | None:
        """Run until the nodes are released. Returns the last average's result.

        `review` sees each outcome before it is saved.
        """
        core, result = self._paced, None
        for look_around in self.turns():
            if look_around:
                self._look_around(observer, deaths())
            if outcome := core.outcome:
                if review:
                    review(outcome)
                result = recorder.save(outcome)
                observer.finished(outcome, result)
                core.release(self.now())
        if core.error:
            raise core.error
        return result

    def _look_around(self, observer: Observer, deaths: Deaths) -> None:
        core = self._paced
        for name, how in deaths:
            core.died(name, how)
        if observer.interrupted:
            core.interrupt()
        for text in core.membership.journal.take_unread():
            observer.notice(text)
        if core.serving:
            monitor = core.monitor
            round_, spread = (monitor.round, monitor.spread) if monitor else (None, 0.0)
            joined, nodes = len(core.roster.members), core.plan.network.n
            observer.progress(RunProgress(joined, nodes, round_, spread, core.awaited))
