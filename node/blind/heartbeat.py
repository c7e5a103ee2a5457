"""What a blind node tells the coordinator by itself: how far it has come, and how its links are."""

from collections.abc import Callable

from ...wire import messages as m
from ..session import Session
from .calls import Calls
from .epochs import Epochs, Linked
from .ledger import Ledger

# A peer that is well is heard in every second beat at least.
_UNHEARD_BEATS = 3
_REACH_SECONDS = 0.25


class Heartbeat:
    def __init__(
        self,
        session: Session,
        ledger: Ledger,
        epochs: Epochs,
        calls: Calls,
        effort: Callable[[], m.Effort],
    ) -> None:
        self._session, self._ledger, self._epochs, self._calls = session, ledger, epochs, calls
        self._now, self._effort, welcome = session.transport.now, effort, session.join()
        self._timeout, self._beat = welcome.timeout_seconds, welcome.beat_seconds
        self.waiting_since: float | None = None  # for a call, or at the top of a step
        self.is_joining = False
        self._beat_at = self._reach_at = self._now()
        self._arrived = 0  # bytes in this wait
        self._told: m.Reach | None = None

    def stuck_seconds(self, now: float) -> float:
        """How long it has waited in its present state."""
        since = self.waiting_since
        return 0.0 if since is None else now - max(since, self._epochs.state.since)

    def tend(self, linked: Linked, now: float) -> None:
        peers, call = linked.peers, self._calls.present
        if now >= self._reach_at:
            self._reach_at, stuck = now + min(_REACH_SECONDS, self._beat), self.stuck_seconds(now)
            arrived = peers.gauge(self._beat, min(stuck, self._timeout / 4))
            self._arrived = arrived + self._arrived * (stuck > 2 * _REACH_SECONDS)
            peers.ways.tend(is_busy=now < peers.busy_until)
            if (reach := peers.ways.reach()) != self._told:
                self._told = reach
                self._session.tell(reach)
        if now >= self._beat_at:
            self._beat_at = now + self._beat
            peers.beat(self._ledger.done, call.digest if call else 0, self._calls.awaited(linked))

    def report(self) -> m.Status:
        now, state, since = self._now(), self._epochs.state, self.waiting_since
        if self.is_joining and self._ledger.done >= 0:
            since = None  # that wait is over, and would be taken for a call's
        progress, epoch, unheard, is_busy = self._ledger.progress(), 0, dict[int, float](), False
        if type(state) is Linked:
            epoch, silences = state.peers.epoch, state.peers.silences(self._calls.awaited(state))
            unheard = {peer: s for peer, s in silences.items() if s > _UNHEARD_BEATS * self._beat}
            is_busy = now < state.peers.busy_until
        waited = 0.0 if since is None else now - since
        status = m.Status(
            epoch=epoch,
            round=self._ledger.done,
            waited_seconds=max(waited, 1e-9 * (since is not None or progress.is_between_steps)),
            missing=tuple(unheard),
            unheard_seconds=max(unheard.values(), default=0.0),
            progress=progress,
            effort=self._effort(),
            is_busy=is_busy,
            arrived_bytes=self._arrived,
        )
        needs_coordinator = not epoch or progress.is_between_steps
        stuck = self.stuck_seconds(now) if needs_coordinator else status.unheard_seconds
        self._session.report(status, 0.0 if is_busy else stuck)
        return status
