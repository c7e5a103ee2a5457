"""Decides where the members of a program of `steps` wait for each other, and who gets the state.

The top of a step is the one place where a state is whole, so only there can a node enter. All wait
at the start of a loop. To let a node in later, the coordinator names a step that none has begun.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ...wire.messages import Heartbeat

ByName = Mapping[str, Heartbeat]  # each node's last heartbeat


class Barrier(NamedTuple):
    loop: int = 0  # the latest loop whose steps may be begun
    step: int | None = None  # the step of that loop at whose top all wait
    recipients: tuple[str, ...] = ()  # the nodes that get the state, once all are at the barrier


def meeting(inside: ByName) -> tuple[int, int] | None:
    """The loop and step at which all members are waiting. At a start, some may be behind it."""
    places = [heartbeat.progress for heartbeat in inside.values()]
    loop, step = max(((one.loop, one.step) for one in places), default=(0, 0))
    there = (
        one.loop == loop and (one.stage == "start" or (one.stage, one.step) == ("top", step))
        for one in places
    )
    return (loop, step) if loop and all(there) else None


def ready(outside: ByName, loop: int) -> list[str]:
    """The lobby's nodes that wait for the state of `loop`, or of an earlier loop."""
    places = {name: heartbeat.progress for name, heartbeat in outside.items()}
    return [name for name, one in places.items() if one.is_between_steps and one.loop <= loop]


def approaching(inside: ByName, outside: ByName) -> list[str]:
    """The lobby's nodes that will come, with no member's help, to where they get the state."""
    places = [heartbeat.progress for heartbeat in inside.values()]
    loop = min((0 if one.stage == "outside" else one.loop for one in places), default=0)
    return [
        name
        for name, heartbeat in outside.items()
        if not (at := heartbeat.progress).is_between_steps
        and at.loop < loop + (at.stage == "inside")
    ]


def next_barrier(inside: ByName, outside: ByName) -> Barrier:
    if found := meeting(inside):
        loop, step = found
        behind = (name for name, heartbeat in inside.items() if heartbeat.progress.step < step)
        recipients = (*behind, *ready(outside, loop))
        return Barrier(loop, step if recipients else None, recipients)
    places = [heartbeat.progress for heartbeat in inside.values()]
    loop = max((one.loop - (one.stage == "start") for one in places), default=0)
    if ready(outside, loop) and all(one.loop == loop and one.stage != "outside" for one in places):
        return Barrier(loop, 1 + max(one.step for one in places))
    return Barrier(loop)


def deadlock(inside: ByName, barrier: Barrier, epoch: int) -> tuple[list[str], list[str]] | None:
    """The members that wait at a barrier, and those that wait for them in a call they won't make.

    Their programs have parted, as when one node alone breaks out of a loop. A heartbeat from
    before the `epoch` tells nothing, since its node may only have been waiting for the view.
    """
    held = {
        name: heartbeat.calls
        for name, heartbeat in inside.items()
        if (at := heartbeat.progress).is_between_steps
        and (at.loop > barrier.loop or (barrier.step is not None and barrier.step <= at.step))
    }
    if not held:
        return None
    least = min(held.values())
    calling = [
        name
        for name, heartbeat in inside.items()
        if heartbeat.epoch == epoch
        and heartbeat.is_waiting
        and heartbeat.calls >= least
        and not heartbeat.progress.is_between_steps
    ]
    return (list(held), calling) if calling else None
