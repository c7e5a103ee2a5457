"""A blind node reports, unasked, how far it has come and how its links are."""

from collections.abc import Container

from ...wire import messages as m
from ..session import Session
from .calls import Calls
from .peers import LinkNews
from .position import Position
from .result_log import ResultLog
from .timesheet import Timekeeper
from .views import Joining, Linked, Views

# A peer that is well is heard in every second beat at least.
_UNHEARD_BEATS = 3
LINK_NEWS_SECONDS = 0.25


class Heartbeats:
    """Makes the heartbeats for the coordinator, and has keepalives sent to the peers each beat."""

    def __init__(
        self, session: Session, results: ResultLog, position: Position, views: Views, calls: Calls
    ) -> None:
        assert session.welcome
        self._session, self._results, self._position = session, results, position
        self._views, self._calls = views, calls
        self._timeout, self._beat = session.welcome.timeout_seconds, session.welcome.beat_seconds
        self._waiting_since: float | None = None  # in a call, or at the top of a step
        self._beat_at = views.state.since
        self._arrived = 0  # bytes in this wait
        self._unconnected: Container[int] = ()
        self._told: m.Reach | None = None
        self.timekeeper = Timekeeper(views.state.since)

    def begin_wait(self, now: float) -> None:
        self._waiting_since = now

    def end_wait(self) -> None:
        self._waiting_since = None

    def stuck_seconds(self, now: float) -> float:
        """How long the program has waited since the state of the node's links last changed."""
        since = self._since()
        return 0.0 if since is None else now - max(since, self._views.state.since)

    def hear(self, news: LinkNews, linked: Linked, now: float) -> None:
        stuck, self._unconnected = self.stuck_seconds(now), news.unconnected
        linked.peers.gauge(news.counters, self._beat, min(stuck, self._timeout / 4), now)
        self._arrived = news.counters.received + self._arrived * (stuck > 2 * LINK_NEWS_SECONDS)
        self.timekeeper.follow(self._views.held[-1].names, now)
        self.timekeeper.sample(news.by_peer, now)
        if news.reach != self._told:
            self._told = news.reach
            self._session.tell(news.reach)

    def beat(self, linked: Linked, now: float) -> None:
        """Send keepalives, if they are due."""
        if now >= self._beat_at:
            self._beat_at, calls = now + self._beat, self._calls
            awaited = calls.awaited(linked)
            linked.peers.beat(self._results.count, calls.digest, awaited, self._unconnected, now)

    def report(self, effort: m.Effort, now: float) -> m.Heartbeat:
        """The heartbeat as it is now. The session repeats it until the next report."""
        progress, since = self._results.progress(self._position), self._since()
        epoch, unheard, is_busy = 0, dict[int, float](), False
        if linked := self._views.linked:
            silences = linked.peers.silences(self._calls.awaited(linked), now)
            unheard = {peer: s for peer, s in silences.items() if s > _UNHEARD_BEATS * self._beat}
            epoch, is_busy = linked.peers.epoch, now < linked.peers.busy_until
        heartbeat = m.Heartbeat(
            epoch=epoch,
            calls=self._results.count,
            is_joining=type(self._views.state) is Joining,
            is_waiting=since is not None or progress.is_between_steps,
            waited_seconds=0.0 if since is None else now - since,
            missing=tuple(unheard),
            unheard_seconds=max(unheard.values(), default=0.0),
            progress=progress,
            effort=effort,
            is_busy=is_busy,
            arrived_bytes=self._arrived,
            timesheet=self.timekeeper.sheet,
        )
        needs_coordinator = linked is None or progress.is_between_steps
        stuck = self.stuck_seconds(now) if needs_coordinator else heartbeat.unheard_seconds
        self._session.report(heartbeat, 0.0 if is_busy else stuck)
        return heartbeat

    def _since(self) -> float | None:
        state = self._views.state
        return state.since if type(state) is Joining else self._waiting_since
