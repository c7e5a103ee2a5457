"""Neighbours tell each other their own latest readings, on links where both ends ask for that.

A reading is sent as soon as it is set, but only a few may be on their way at once. So a link that
is too slow, or a neighbour that has stalled, is later sent the latest and misses those between.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..wire.codec import PeerError
from ..wire.mesh import MAX_NUMBERS, Numbers, Shared, Stamped, Word
from .link import BEAT_SECONDS, Link
from .readings import SensorReading

# The readings in flight on one link are limited in number and in bytes, but one may always go.
_WINDOW_READINGS, _WINDOW_BYTES = 4, 3000
_ASK_SECONDS = 3 * BEAT_SECONDS
# Two hosts' clocks may drift apart by this fraction of the time that passes.
_DRIFT = 1e-4


class Reading(NamedTuple):
    """The reading that a neighbour has last set."""

    value: Any  # a float, a float64 array or a dict of floats
    age: float  # seconds since it was set


class Held(NamedTuple):
    name: str
    numbers: Numbers
    set_at: float  # on this node's clock


def numbers_of(reading: SensorReading) -> Numbers:
    return Numbers(reading.form, reading.names, np.array(reading.floats, "<f8").tobytes())


def check_numbers(numbers: Numbers) -> None:
    """Raises PeerError if the numbers do not match their form, or are not all finite."""
    count = len(numbers.names) if numbers.form == "named" else math.prod(numbers.form)
    if not 0 < count <= MAX_NUMBERS or len(numbers.data) != 8 * count:
        raise PeerError("a reading of the wrong size")
    if not np.isfinite(np.frombuffer(numbers.data, "<f8")).all():
        raise PeerError("NaN or infinity")


def value_of(numbers: Numbers) -> Any:
    flat = np.frombuffer(numbers.data, "<f8")
    if numbers.form == "named":
        return dict(zip(numbers.names, flat.tolist()))
    return flat.reshape(numbers.form).astype(float) if numbers.form else float(flat[0])


@dataclass(slots=True)
class _Feed:
    """Tracks the readings sent and received on one link, by counting the messages that have one."""

    link: Link
    sent: int = 0
    acknowledged: int = 0
    sent_version: int = 0
    their_version: int = 0  # of this node's reading, as the peer last said
    sent_at: float = -math.inf
    seen: int = 0
    told: int = 0  # `seen`, as last sent
    version: int = 0  # of the peer's reading
    # The least by which this clock was ahead of the time in a message: skew plus one way's delay.
    lead: float | None = None
    led_at: float = 0.0

    def note_time(self, word: Shared, now: float) -> float:
        """Estimate how far this node's clock is ahead of the peer's, as NTP would."""
        least = math.inf if self.lead is None else self.lead + _DRIFT * (now - self.led_at)
        self.lead, self.led_at = min(least, now - word.sent_at), now
        if word.lead is None:
            return self.lead
        # No round trip is negative. If it seems so, one clock has stood still while its host slept.
        if self.lead + word.lead < 0:
            self.lead = now - word.sent_at
        return self.lead - max(self.lead + word.lead, 0) / 2


class Sharing:
    """Sends this node's reading to the neighbours that share, and holds the latest of theirs."""

    def __init__(
        self, token: int, links: Mapping[int, Link], post: Callable[[Link, Word], None]
    ) -> None:
        self._token, self._links, self._post = token, links, post
        self._own = Stamped(0, 0.0, None)
        self._feeds: dict[int, _Feed] = {}  # by peer
        # By peer. It is replaced and never changed, so any thread may read it without a lock.
        self.held: Mapping[int, Held] = {}

    @property
    def is_settled(self) -> bool:
        """Whether every reading that was sent or received has been acknowledged."""
        return all(f.acknowledged == f.sent and f.told == f.seen for f in self._feeds.values())

    def readings(self, now: float) -> dict[str, Reading]:
        """The neighbours' readings by name. Of two with one name (a restart), the newer wins."""
        by_name = {one.name: one for one in sorted(self.held.values(), key=lambda one: one.set_at)}
        return {
            name: Reading(value_of(one.numbers), max(now - one.set_at, 0.0))
            for name, one in sorted(by_name.items())
        }

    def set(self, reading: SensorReading | None, now: float) -> None:
        if reading or self._own.numbers:
            self._own = Stamped(self._own.version + 1, now, reading and numbers_of(reading))
            for feed in self._feeds.values():
                self._send_reading(feed, now)

    def follow_links(self, now: float) -> None:
        """Open and close feeds to match the links. Call it whenever those may have changed."""
        links = {
            peer: link
            for peer, link in self._links.items()
            if link.is_up and link.news and link.news.shares
        }
        for peer in [
            peer for peer, feed in self._feeds.items() if links.get(peer) is not feed.link
        ]:
            del self._feeds[peer]
            self._hold(peer, None)
        for peer in links.keys() - self._feeds.keys():
            self._feeds[peer] = _Feed(links[peer])
            self._send_reading(self._feeds[peer], now)

    def take(self, word: Shared, now: float) -> None:
        """Raises PeerError for a reading that makes no sense."""
        feed, reading = self._feeds.get(word.token), word.reading
        if feed is None or feed.link.mine != word.yours or not feed.link.news:
            return
        if reading and reading.numbers:
            check_numbers(reading.numbers)
        ahead = feed.note_time(word, now)
        if reading and reading.version > feed.version:
            feed.version, numbers = reading.version, reading.numbers
            self._hold(
                word.token, numbers and Held(feed.link.news.name, numbers, reading.set_at + ahead)
            )
        feed.seen = max(feed.seen, word.serial)
        if feed.acknowledged <= word.seen <= feed.sent:
            feed.acknowledged, feed.their_version = word.seen, word.version
        is_half_full = 2 * (feed.seen - feed.told) >= _window(reading)
        if not self._send_reading(feed, now) and (word.is_urgent or is_half_full):
            self._send(feed, None, now)

    def tend(self, now: float) -> None:
        """On a beat: acknowledge what has come, and ask after what may have been lost."""
        for feed in self._feeds.values():
            is_overdue = feed.acknowledged < feed.sent and now >= feed.sent_at + _ASK_SECONDS
            if is_overdue or feed.told < feed.seen:
                self._send(feed, None, now, is_urgent=is_overdue)

    def _send_reading(self, feed: _Feed, now: float) -> bool:
        """Send this node's reading if the peer lacks it and the window has room. True if sent."""
        own, flying = self._own, feed.sent - feed.acknowledged
        known = feed.sent_version if flying else feed.their_version
        if is_due := own.version > known and flying < _window(own):
            feed.sent, feed.sent_version, feed.sent_at = feed.sent + 1, own.version, now
            self._send(feed, own, now)
        return is_due

    def _send(
        self, feed: _Feed, reading: Stamped | None, now: float, *, is_urgent: bool = False
    ) -> None:
        feed.told, feed.sent_at = feed.seen, now if is_urgent else feed.sent_at
        head = "shared", self._token, feed.link.yours, feed.sent, feed.seen, feed.version
        self._post(feed.link, Shared(*head, is_urgent, now, feed.lead, reading))

    def _hold(self, peer: int, held: Held | None) -> None:
        others = {one: theirs for one, theirs in self.held.items() if one != peer}
        self.held = others | {peer: held} if held else others


def _window(reading: Stamped | None) -> int:
    size = len(reading.numbers.data) if reading and reading.numbers else 1
    return min(max(_WINDOW_BYTES // size, 1), _WINDOW_READINGS)
