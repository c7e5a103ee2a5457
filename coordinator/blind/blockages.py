"""Notices that two living members of a blind cluster cannot reach each other."""

from collections import Counter, defaultdict

from ..roster import Member
from .states import Serving

# A first blockage is believed after this long. Doubling lets a slow link get a piece through.
_PATIENCE_SECONDS = 2.0


class Blockages:
    """Each calls for a new epoch on other trees. If none helps for a timeout, one must go."""

    def __init__(self, timeout_seconds: float, beat_seconds: float) -> None:
        self._timeout, self._beat = timeout_seconds, beat_seconds
        self.salt = 0  # for the trees
        self._call, self._since, self._strikes = -1, 0.0, 0
        self._blame: Counter[str] = Counter()
        self._partners: dict[str, set[str]] = defaultdict(set)

    def find(self, serving: Serving, now: float) -> list[tuple[Member, Member]]:
        """Pairs of a member that is alive and one that hears nothing from it."""
        members, epoch = serving.members, serving.epoch
        patience = min(_PATIENCE_SECONDS * 2 ** min(self._strikes, 30), self._timeout / 2)
        return [
            (members[peer], member)
            for member in members
            if member.status.epoch == epoch and member.status.unheard_seconds > patience
            for peer in member.status.missing
            # Silence is the timeout's business. A node that has just woken is not blamed either.
            if 0 <= peer < len(members)
            and now - members[peer].heard < 2 * self._beat
            and now - members[peer].steady_since > patience
        ]

    def count(self, pairs: list[tuple[Member, Member]], now: float) -> str | None:
        """The member to give up, once the same call has been blocked for the timeout."""
        call = min(deaf.status.round for _, deaf in pairs)
        if call != self._call:
            self._call, self._since, self._strikes = call, now, 0
            self._blame.clear()
            self._partners.clear()
        self.salt += 1
        self._strikes += 1
        for mute, deaf in pairs:
            # Of two, the one that cannot be reached is likelier to have the wrong address.
            self._blame.update({mute.name: 2, deaf.name: 3})
            self._partners[mute.name].add(deaf.name)
            self._partners[deaf.name].add(mute.name)
        name = max(self._blame, key=lambda name: (len(self._partners[name]), self._blame[name]))
        # While it is always the same pair, more trees may yet show which of the two is at fault.
        is_clear = len(self._partners[name]) > 1
        if self._strikes < (3 if is_clear else 7) or now - self._since < self._timeout:
            return None
        self._call = -1
        return name


def describe(pairs: list[tuple[Member, Member]]) -> str:
    shown = (f"node {a.name} cannot reach node {b.name} at {b.hello.address}" for a, b in pairs[:4])
    return "; ".join(shown) + (f"; and {len(pairs) - 4} more" if len(pairs) > 4 else "")
