"""Turns a cluster's answer into the plain data that `status`, the dashboard and its metrics show.

docs/watching.md lists the keys.
"""

from typing import Any

from msgspec import structs

from ..errors import RunError
from ..errors.wording import counted
from ..mesh.status import mesh_status
from ..wire import messages as m
from ..wire.codec import PeerError
from ..wire.mesh import MeshReport
from ..wire.query import Answer

Status = dict[str, Any]

_ROUND_KEYS = "round", "spread", "disagreement", "bound", "seconds_left", "link_count", "directed"


def status_of(answer: Answer) -> Status:
    """Convert an answer of any kind to plain data. Raises RunError if it makes no sense."""
    try:
        if isinstance(answer, MeshReport):
            return mesh_status(answer)
        return _blind(answer) if isinstance(answer, m.Overview) else _paced(answer)
    except (PeerError, LookupError, ValueError, ArithmeticError) as error:
        raise RunError(
            f"The answer makes no sense ({error}). Is it from the same release?"
        ) from None


def _paced(run: m.RunState) -> Status:
    status = {"kind": "paced", "state": run.state, "protocol": run.protocol, "nodes": run.nodes}
    status |= {"joined": run.joined, "averages": run.averages, "awaited": run.awaited}
    status |= {"ended": run.ended, "events": [*map(structs.asdict, run.events)]}
    if (now := run.rounds) is None:
        empty = {"tracked": [], "values": {}, "links": [], "curve": []}
        return status | dict.fromkeys(_ROUND_KEYS) | empty
    curve = [
        [int(round_), share, now.bound and now.bound[0] ** (int(round_) // now.bound[1])]
        for round_, share in now.curve.array().tolist()
    ]
    facts = now.round, now.spread, *curve[-1][1:], now.seconds_left, now.link_count, now.directed
    values = dict(zip(now.names, now.values.array().tolist(), strict=True))
    links = [[now.names[a], now.names[b]] for a, b in now.links.array().tolist()]
    status |= dict(zip(_ROUND_KEYS, facts))
    return status | {"tracked": now.tracked, "values": values, "links": links, "curve": curve}


def _blind(found: m.Overview) -> Status:
    steps = (one.step for one in found.members if one.is_member and one.step is not None)
    slow = found.bottleneck
    return {
        "kind": "blind",
        "state": found.state,
        "calls": found.calls,
        "step": max(steps, default=None),
        "steps_per_second": found.steps_per_second,
        "awaited": found.awaited,
        "bottleneck": slow and structs.asdict(slow) | {"text": _describe_bottleneck(slow)},
        "members": [
            structs.asdict(one) | {"time": one.time and structs.asdict(one.time)}
            for one in found.members
        ],
        "links": [
            {
                "nodes": [a, b],
                "kind": kind,
                "bytes_per_second": rate,
                "traffic_bytes_per_second": traffic,
            }
            for a, b, kind, rate, traffic in map(structs.astuple, found.links)
        ],
        "sites": found.sites,
        "probe_age_seconds": found.probe_age,
        "long_call": found.long_call,
        "ended": found.ended,
        "events": [*map(structs.asdict, found.events)],
    }


def _describe_bottleneck(slow: m.Bottleneck) -> str:
    span = "minute" if slow.seconds >= 55 else counted(round(slow.seconds), "second")
    time = f"for {slow.share:.0%} of the last {span}"
    if slow.cause == "computing":
        return f"The others waited for node {slow.node} {time}."
    link = f"between nodes {slow.node} and {slow.peer}" if slow.peer else f"of node {slow.node}"
    return f"The link {link} is the slow one, and values were on their way {time}."
