"""Builds a blind coordinator's answer to `consensus status`, and its note on a long call."""

from collections.abc import Sequence
from itertools import islice

from ...errors.wording import byte_size
from ...topology.names import natural_order
from ...wire import messages as m
from ...wire.limits import MAX_NEIGHBOURS
from ..membership import Membership
from ..roster import Registration
from .bottleneck import bottleneck, link_traffic, time_splits
from .epochs import Epochs
from .states import Serving

_LONG_CALL_SECONDS = 3.0


def long_call(inside: Sequence[Registration]) -> str:
    """Describe a call whose bytes are slowly on their way, or return "" if there is none."""
    slow = [
        o for o in inside if o.heartbeat.is_busy and o.heartbeat.waited_seconds > _LONG_CALL_SECONDS
    ]
    if not slow:
        return ""
    seconds = max(one.heartbeat.waited_seconds for one in slow)
    arrived = byte_size(sum(one.heartbeat.arrived_bytes for one in inside))
    return f"the call has taken {seconds:,.0f} s, and those still in it have received {arrived}"


def overview(
    epochs: Epochs,
    membership: Membership,
    awaited: list[str],
    steps_per_second: float | None,
    ended: str | None,
) -> m.Overview:
    state, inside = epochs.state, epochs.attendance.inside()
    names, by_name = {one.name for one in inside}, membership.roster.members
    seated, measured = state.members if isinstance(state, Serving) else [], epochs.tuner.measured
    splits, traffic = time_splits(seated), link_traffic(seated)
    members = tuple(
        m.Listed(
            name,
            by_name[name].hello.address,
            heartbeat.shown_calls,
            heartbeat.progress.step if heartbeat.progress.loop else None,
            name in names,
            splits.get(name),
        )
        for name in natural_order(by_name)
        for heartbeat in [by_name[name].heartbeat]
    )
    tried = epochs.blockages.reach.described(seated) if seated else []
    shown = islice(sorted(tried, key=lambda link: link[2] == "direct"), MAX_NEIGHBOURS)
    sites = measured.sites(seated) if measured else []
    return m.Overview(
        calls=epochs.history.calls,
        state=state.label,
        members=members,
        awaited=tuple(awaited),
        links=tuple(
            m.ListedLink(
                a, b, kind, measured and measured.rate(a, b), traffic.get(frozenset((a, b)), 0.0)
            )
            for a, b, kind in shown
        ),
        sites=tuple(tuple(seated[at].name for at in site) for site in sites),
        probe_age=measured and membership.now - measured.probed_at,
        long_call=long_call(inside),
        steps_per_second=steps_per_second,
        bottleneck=bottleneck(seated),
        ended=ended,
        events=membership.journal.recent(),
    )
