"""Notices that every node is alive and yet none can go on, as after a message was lost."""

from collections.abc import Sequence

from ..errors import InputError
from ..errors.wording import listed
from ..protocols.own_links import SAME_EXCHANGES
from .epoch import Epoch
from .roster import Registration

# A jam takes this long a wait by all nodes, plus the time to send a round's values on a slow link.
_PATIENCE_SECONDS = 2.0
_SLOW_BYTES_PER_SECOND = 1e6


class Jams:
    """Detects jams, and decides whether a new epoch is still worth trying.

    Jams in the same round for a whole timeout end the run.
    """

    def __init__(self, timeout_seconds: float, beat_seconds: float) -> None:
        self._timeout, self._beat = timeout_seconds, beat_seconds
        self.reset()

    def reset(self) -> None:
        self._round, self._since, self._last_at, self._strikes = -1, 0.0, 0.0, 0

    def found(self, epoch: Epoch, now: float) -> bool:
        # Doubling lets a link that is slow, not broken, get through in the end.
        transfer = 8 * epoch.monitor.rules.dimension / _SLOW_BYTES_PER_SECOND
        patience = (_PATIENCE_SECONDS + transfer) * 2 ** min(self._strikes, 30)
        patience = min(patience, self._timeout / 2)
        owing = epoch.waiting_for()
        if not owing or now - epoch.progress_at < patience:
            return False
        if any(now - member.heard > 2 * self._beat for member in epoch.members):
            return False  # a silent node is left to the timeout, and is no jam
        return all(
            member.status.epoch == epoch.number
            and member.status.waited_seconds >= patience
            and member.heard > epoch.progress_at + patience
            for member in owing
        )

    def hopeless(self, epoch: Epoch, now: float) -> bool:
        """Count this jam. True if the attempt that just failed began a timeout after the first."""
        round_ = min(member.status.round for member in epoch.waiting_for())
        if round_ != self._round:
            self._round, self._since, self._strikes = round_, epoch.progress_at, 0
        elif self._last_at - self._since >= self._timeout:
            return True
        self._last_at = now
        self._strikes += 1
        return False


def unequal_exchanges(epoch: Epoch) -> InputError | None:
    """The error to raise if a user's protocol has made a node wait for what was never sent."""
    members = epoch.members
    for member in epoch.waiting_for():
        round_, own = member.status.round, member.status.exchanges
        for other in (members[j] for j in member.status.missing if 0 <= j < len(members) and own):
            theirs = other.status.exchanges[len(own) - 2 :]
            is_past = len(theirs) > 2 or other not in epoch.waiting_for()
            if len(theirs) < 2 or other.heard <= epoch.progress_at:
                continue  # its heartbeat says nothing of that round, or is too old
            if theirs[0] < own[-2] and is_past:
                how = f"node {other.name} skips exchange {own[-2]}, which node {member.name} makes"
            elif theirs[0] == own[-2] and theirs[1] != own[-1]:
                how = f"nodes {member.name} and {other.name} exchange different shapes or types"
            else:
                continue
            return InputError(
                f"The protocol {epoch.monitor.plan.protocol.name} is not local. In round {round_} "
                f"(links.round), {how}. {SAME_EXCHANGES}"
            )
    return None


def describe_jam(epoch: Epoch) -> str:
    """Say who cannot reach whom, from the nodes that wait for a value that was already sent."""
    members, owing = epoch.members, epoch.waiting_for()
    place = {member.name: (member.status.round, member.status.exchange) for member in owing}
    pairs = [
        (members[sender], member)
        for member in owing
        for sender in member.status.missing
        if 0 <= sender < len(members)
        and place.get(members[sender].name, place[member.name]) >= place[member.name]
    ]
    return describe_unreachable(pairs) or f"no values reach {listed([m.name for m in owing])}"


def describe_unreachable(pairs: Sequence[tuple[Registration, Registration]]) -> str:
    """Name the first few pairs in which the first node cannot reach the second."""
    shown = (f"node {a.name} cannot reach node {b.name} at {b.hello.address}" for a, b in pairs[:4])
    return "; ".join(shown) + (f"; and {len(pairs) - 4} more" if len(pairs) > 4 else "")
