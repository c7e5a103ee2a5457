"""Who keeps the others waiting by not making its call, and who has done so past --patience."""

from collections.abc import Sequence

from ..roster import Member

# A member that is silent for so many beats needs no heartbeat to confirm that it is late.
_UNANSWERED_BEATS = 2


def waited_call(inside: Sequence[Member], least_seconds: float = 0) -> int | None:
    """The first call in which, or before which, a member has waited for so long."""
    waiting = (one.status.round for one in inside if one.status.waited_seconds > least_seconds)
    return min(waiting, default=None)


def late(inside: Sequence[Member], least_seconds: float = 0) -> list[Member]:
    if (call := waited_call(inside, least_seconds)) is None:
        return []
    return [one for one in inside if not one.status.waited_seconds and one.status.round <= call]


class Patience:
    def __init__(self, seconds: float, beat_seconds: float) -> None:
        self.seconds, self._beat = seconds, beat_seconds
        self._late_since: dict[tuple[int, int], float] = {}  # by token and call
        self._asked_at = 0.0

    def wants_heartbeats(self, now: float) -> bool:
        """The usual ones may be too rare to time a short patience."""
        if is_due := self.seconds / 4 < self._beat and now >= self._asked_at + self.seconds / 4:
            self._asked_at = now
        return is_due

    def exhausted(self, inside: Sequence[Member], now: float) -> list[Member]:
        """A heartbeat may be old, so one from after the deadline has to say the same."""
        found = {(one.token, one.status.round): one for one in late(inside)}
        self._late_since = {key: self._late_since.get(key, now) for key in found}
        heard = {
            key: max(one.spoke_at, now - _UNANSWERED_BEATS * self._beat)
            for key, one in found.items()
        }
        return [
            one for key, one in found.items() if heard[key] > self._late_since[key] + self.seconds
        ]
