"""Names the machine or link that holds a blind cluster up, from its members' timesheets.

All members take equally long for a step. So the one that spends the least time in calls is the one
that the others wait for, and the time that even it spends there is the transfer.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from statistics import median

from msgspec import structs

from ...wire import messages as m
from ..roster import Registration
from .measured import is_on_loopback

_LEAST_SPAN_SECONDS, _FROZEN_SECONDS = 2.0, 3.0
# A cause is named if it takes at least this share of the time.
_LEAST_SHARE = 0.25
# A node's links are the slow ones if they are full so many times longer than any other node's.
_CONTRAST = 4


def time_splits(members: Sequence[Registration]) -> dict[str, m.TimeSplit]:
    """How each member's time divides up, by name, for those that were timed for long enough."""
    timed = [one for one in members if one.heartbeat.timesheet.seconds >= _LEAST_SPAN_SECONDS]
    span = max((one.heartbeat.timesheet.seconds for one in timed), default=0.0)
    latest, in_calls = max((one.spoke_at for one in timed), default=0.0), dict[str, float]()
    for member in timed:
        # A node that has fallen silent is frozen, and has since been in no call.
        sheet, silence = member.heartbeat.timesheet, latest - member.spoke_at
        awake = 1.0 if silence < _FROZEN_SECONDS else max(0.0, 1 - silence / span)
        in_calls[member.name] = min(1.0, sheet.call_seconds / sheet.seconds) * awake
    least = min(in_calls.values(), default=0.0)
    return {name: m.TimeSplit(1 - own, own - least, least) for name, own in in_calls.items()}


def bottleneck(members: Sequence[Registration]) -> m.Bottleneck | None:
    """The node or link that holds the others up, if any. `members` are in the view's order."""
    if len(splits := time_splits(members)) < 2:
        return None
    slowest = min(splits, key=lambda name: splits[name].waiting)
    waited = median(split.waiting for name, split in splits.items() if name != slowest)
    sending, seconds = splits[slowest].sending, max(o.heartbeat.timesheet.seconds for o in members)
    if sending >= max(waited, _LEAST_SHARE) and (ends := _slow_link(members)):
        names = [members[place].name for place in ends]
        return m.Bottleneck(names[0], "link", names[1] if names[1:] else None, sending, seconds)
    is_slow = waited >= _LEAST_SHARE
    return m.Bottleneck(slowest, "computing", None, waited, seconds) if is_slow else None


def link_traffic(members: Sequence[Registration]) -> dict[frozenset[str], float]:
    """The bytes a second that each link has carried, by the names of its ends."""
    traffic = defaultdict[frozenset[str], float](float)
    for place, peer, _, rate in _loads(members):
        traffic[frozenset((members[place].name, members[peer].name))] += rate
    return traffic


def _loads(members: Sequence[Registration]) -> Iterator[tuple[int, int, float, float]]:
    """Sender, receiver, the share of the time in which the link was full, and bytes a second."""
    for place, member in enumerate(members):
        seconds, _, loads = structs.astuple(member.heartbeat.timesheet)
        for peer, sent, queued in map(
            structs.astuple, loads if seconds >= _LEAST_SPAN_SECONDS else ()
        ):
            if 0 <= peer < len(members) and peer != place and sent > 0:
                yield place, peer, queued / seconds, sent / seconds


def _slow_link(members: Sequence[Registration]) -> list[int]:
    """The place of the node whose link is slow, of both ends if that is unclear, or nothing."""
    # By both ends of a link: the share of the time in which it was full, and the bytes a second.
    full, carried = (defaultdict[int, dict[int, float]](dict) for _ in range(2))
    for place, peer, share, rate in _loads(members):
        for a, b in ((place, peer), (peer, place)):
            full[a][b], carried[a][b] = full[a].get(b, 0) + share, carried[a].get(b, 0) + rate
    if not full:
        return []
    totals = {place: sum(shares.values()) for place, shares in full.items()}
    worst = max(totals, key=totals.__getitem__)
    elsewhere = max(totals[place] - full[place].get(worst, 0) for place in full if place != worst)
    if totals[worst] < max(_LEAST_SHARE, _CONTRAST * elsewhere):
        return []
    peer, share = max(full[worst].items(), key=lambda link: link[1])
    if _CONTRAST * (totals[worst] - share) > totals[worst]:  # several of its links are full
        return [worst]

    def has_faster_link(end: int) -> bool:
        """Whether a link of `end` carried a fair share of the full link's bytes far faster."""
        shares = (
            (carried[end][other] / carried[worst][peer], full[end][other]) for other in full[end]
        )
        return any(part > 1 / _CONTRAST and _CONTRAST * own < part * share for part, own in shares)

    suspects = [end for end in (worst, peer) if not has_faster_link(end)]
    if len(suspects) == 2 and is_on_loopback(members[worst]):  # where only a processor is slow
        return []
    return suspects if len(suspects) == 1 else sorted((worst, peer))
