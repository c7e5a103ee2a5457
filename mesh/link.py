"""A link gets a node's latest news to a neighbour, whatever is lost, late or repeated."""

import math
from dataclasses import dataclass

from msgspec import structs

from ..wire.mesh import Contact, MeshBeat, News
from ..wire.tcp_counters import TcpCounters
from .summary import size_of

# A node acts at most this often, however fast things change.
BEAT_SECONDS = 0.1
# A quiet link carries this many heartbeats in a timeout. An overdue peer is asked on every beat.
_HEARTBEATS = 5
_OVERDUE_HEARTBEATS = 1.5
# An answer may wait a beat at the other end, and long news take time on a slow link.
_RESEND_SECONDS = 2 * BEAT_SECONDS
_SLOW_BYTES_PER_SECOND = 500_000
# News up to this size fit into a packet or two.
_LONG_BYTES = 2000
_NEWS_BEFORE_AN_ANSWER = 2


@dataclass(slots=True, eq=False)
class Link:
    """Holds one end of a link, and decides when to send a heartbeat or to repeat the news."""

    peer: int  # the neighbour's token
    address: str
    mine: int  # this end's number for the link
    timeout: float
    heard_at: float
    opened_at: float = 0.0
    yours: int = 0  # the other end's number for the link, or 0 until that is known
    is_up: bool = False
    news: News | None = None
    near: tuple[Contact, ...] = ()
    _seen: int = 0
    _echoed: int = 0  # `yours`, as last sent
    _told: News | None = None
    _serial: int = 0
    _sent_serial: int = 0
    _near_serial: int = 0  # of the news in which `near` last changed
    _acknowledged: int = 0
    _owes_answer: bool = False
    _resend_at: float = math.inf
    _sent_at: float = -math.inf
    _resends: int = 0
    _seen_at_sending: int = 0
    _clear_at: float = -math.inf  # when long news will have left this host
    _stirred_at: float = -math.inf

    @property
    def _is_shared(self) -> bool:
        """Whether both ends share their readings.

        Such a link may never fall quiet, so its news wait for an answer instead.
        """
        return bool(
            self.is_up and self.news and self._told and self.news.shares and self._told.shares
        )

    def fits(self, beat: MeshBeat) -> bool:
        """False for a beat of another link between the same two nodes."""
        return beat.yours in (0, self.mine) and (beat.mine == self.yours or not self.is_up)

    def hear(self, beat: MeshBeat, now: float) -> bool:
        """Take in a beat. Returns True if the tree has to look at this link again."""
        was_up, is_new = self.is_up, False
        if beat.mine != self.yours:
            self.yours, self.news, self._seen, self._acknowledged = beat.mine, None, 0, 0
            self._resend_at = now
        if beat.news and beat.serial > self._seen:
            near = self.near if beat.news.near is None else beat.news.near
            self.news, self.near, self._seen, is_new = beat.news, near, beat.serial, True
        if beat.yours:
            self.heard_at, self.is_up, self.address = now, self.news is not None, beat.address
            self._resends *= beat.seen <= self._acknowledged
            self._acknowledged = max(self._acknowledged, beat.seen)
            if self._is_shared and beat.seen >= self._sent_serial:
                self._clear_at = -math.inf
        self._owes_answer |= beat.is_urgent or beat.news is not None
        return self.is_up and (is_new or not was_up)

    def tell(self, news: News) -> None:
        if news != self._told:
            if not (self._told and self._told.near == news.near):
                self._near_serial = self._serial + 1
            self._told, self._serial, self._resend_at = news, self._serial + 1, -math.inf

    def stir(self, flow: TcpCounters, now: float) -> None:
        """Count arriving bytes as a sign of life, and send no news while others are in flight."""
        if flow.received and self.is_up:
            self.heard_at = now
        if max(flow.received, flow.delivered) > _LONG_BYTES:
            self._stirred_at = now
        if self._is_shared:
            return
        if flow.waiting or flow.delivered > _LONG_BYTES:
            self._clear_at = now + _RESEND_SECONDS
        # Put off a resend, since the answer may be queued behind the arriving bytes. Stop doing so
        # once more news have come from the peer without that answer.
        is_early = self._seen < self._seen_at_sending + _NEWS_BEFORE_AN_ANSWER
        if flow.received > _LONG_BYTES and is_early and self._resend_at > -math.inf:
            self._resend_at = max(self._resend_at, now + self.timeout / _HEARTBEATS)

    def is_doubtful(self, now: float) -> bool:
        """Whether the link has been silent so long that a new connection is worth trying."""
        return now > max(self.heard_at + self.timeout / 2, self._stirred_at + self.timeout)

    def excuse(self, seconds: float, now: float) -> None:
        self.heard_at = min(now, self.heard_at + seconds)

    def due_at(self) -> float:
        if self._owes_answer or not self.is_up:
            return -math.inf
        heartbeat = self.timeout / _HEARTBEATS
        due = min(self._sent_at + heartbeat, self.heard_at + _OVERDUE_HEARTBEATS * heartbeat)
        return (
            min(due, max(self._resend_at, self._clear_at))
            if self._acknowledged < self._serial
            else due
        )

    def beat(self, token: int, now: float) -> MeshBeat | None:
        """Return the message that is due on this link, if any."""
        heartbeat = self.timeout / _HEARTBEATS
        # A heartbeat may go early, so that a node wakes once for all its links.
        if now < self.due_at() and now < self._sent_at + 0.7 * heartbeat:
            return None
        is_due = self._acknowledged < self._serial and now >= max(self._resend_at, self._clear_at)
        news = self._told if is_due else None
        size = size_of(news.share.summary) if news and news.share else 0
        # The other end is not up until it hears its own number, which must not wait for long news.
        if size > _LONG_BYTES and self._echoed != self.yours:
            news = None
        if news:
            if self._acknowledged >= self._near_serial:
                news = structs.replace(news, near=None)
            # Wait longer after each resend, since a proxy hides how slow the line behind it is.
            seconds = size / _SLOW_BYTES_PER_SECOND * 2 ** min(self._resends, 4)
            self._resend_at, self._resends = now + _RESEND_SECONDS + seconds, self._resends + 1
            self._seen_at_sending, self._sent_serial = self._seen, self._serial
            if self._is_shared:
                self._clear_at = now + self.timeout / 2
        is_urgent = not self.is_up or now >= self.heard_at + _OVERDUE_HEARTBEATS * heartbeat
        self._owes_answer, self._sent_at, self._echoed = False, now, self.yours
        head = "beat", "", token, self.peer, self.mine, self.yours
        return MeshBeat(*head, self._serial, self._seen, is_urgent, news)
