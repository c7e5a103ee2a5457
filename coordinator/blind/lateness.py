"""Finds who keeps the others waiting by not making its call, and for how long."""

from collections.abc import Sequence

from ..roster import Registration

# A member that is silent for so many beats is taken to wait no longer, whatever it last said.
_UNANSWERED_BEATS = 2.5
_ANSWER_SECONDS = 0.4  # a busy machine may take this long to answer when it is asked


class Lateness:
    """Tells from heartbeats which members are late for a call, and which are past --patience."""

    def __init__(self, patience_seconds: float, beat_seconds: float) -> None:
        self.seconds = patience_seconds
        # The usual heartbeats may be too rare to time a short patience, so it asks for more.
        self._asks, self._pause = patience_seconds / 4 < beat_seconds, patience_seconds / 4
        self._silence = _UNANSWERED_BEATS * min(beat_seconds, max(self._pause, _ANSWER_SECONDS))
        self._late_since: dict[tuple[int, int], float] = {}  # by token and call
        self._asked_at = 0.0

    def wants_heartbeats(self, now: float) -> bool:
        if is_due := self._asks and now >= self._asked_at + self._pause:
            self._asked_at = now
        return is_due

    def waited_call(
        self, inside: Sequence[Registration], now: float, least_seconds: float = 0
    ) -> int | None:
        """The first call in which, or before which, a member has waited for `least_seconds`."""
        waiting = (one.heartbeat for one in self._waiting(inside, now))
        counted = (one for one in waiting if not one.is_joining)
        return min(
            (one.calls for one in counted if one.waited_seconds >= least_seconds), default=None
        )

    def late(self, inside: Sequence[Registration], call: int, now: float) -> list[Registration]:
        """The members that have not come to a call for which others wait."""
        waiting = {one.token for one in self._waiting(inside, now)}
        return [one for one in inside if one.token not in waiting and one.heartbeat.calls <= call]

    def exhausted(self, inside: Sequence[Registration], now: float) -> list[Registration]:
        """The members that have been late for longer than the patience.

        A heartbeat may be old, so one from after the deadline has to say the same.
        """
        call = self.waited_call(inside, now)
        found = {} if call is None else {(o.token, call): o for o in self.late(inside, call, now)}
        # One that froze while it was waiting has been late for as long as it took to notice that.
        self._late_since = {
            key: self._late_since.get(key, now - self._silence * one.heartbeat.is_waiting)
            for key, one in found.items()
        }
        return [
            one
            for key, one in found.items()
            if max(one.spoke_at, now - self._silence) > self._late_since[key] + self.seconds
        ]

    def _waiting(self, inside: Sequence[Registration], now: float) -> list[Registration]:
        """The members that say they are waiting, and have been heard lately.

        During a slow transfer silent ones count too, since a full line delays heartbeats.
        """
        heard = {one.token for one in inside if now - one.spoke_at <= self._silence}
        is_slow = any(one.heartbeat.is_busy for one in inside if one.token in heard)
        return [
            one for one in inside if one.heartbeat.is_waiting and (is_slow or one.token in heard)
        ]
