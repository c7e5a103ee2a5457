"""Where the members of a program of `steps` wait for each other, and who gets the state there.

The top of a step is the one place where a state is whole, so only there can a node enter. All wait
at the start of a loop. To let a node in later, the coordinator names a step that none has begun.
"""

from collections.abc import Mapping
from typing import NamedTuple

from ...wire.messages import Status

Statuses = Mapping[str, Status]  # by name


class Gate(NamedTuple):
    loop: int = 0  # the latest whose steps may be begun
    step: int = -1  # of that loop, at whose top all wait
    takers: tuple[str, ...] = ()  # all are there, and these get the state


def meeting(inside: Statuses) -> tuple[int, int] | None:
    """The loop and step at which all members are waiting. At a start, some may be behind it."""
    places = [status.progress for status in inside.values()]
    loop, step = max(((one.loop, one.step) for one in places), default=(0, 0))
    there = (
        one.loop == loop and (one.stage == "start" or (one.stage, one.step) == ("top", step))
        for one in places
    )
    return (loop, step) if loop and all(there) else None


def ready(outside: Statuses, loop: int) -> list[str]:
    """Those that wait for the state of that loop, or of an earlier one."""
    places = {name: status.progress for name, status in outside.items()}
    return [name for name, one in places.items() if one.is_between_steps and one.loop <= loop]


def approaching(inside: Statuses, outside: Statuses) -> list[str]:
    """Those that need no member to come to where they can be given the state."""
    places = [status.progress for status in inside.values()]
    loop = min((0 if one.stage == "outside" else one.loop for one in places), default=0)
    return [
        name
        for name, status in outside.items()
        if not (at := status.progress).is_between_steps and at.loop < loop + (at.stage == "inside")
    ]


def next_gate(inside: Statuses, outside: Statuses) -> Gate:
    if found := meeting(inside):
        loop, step = found
        behind = (name for name, status in inside.items() if status.progress.step < step)
        takers = (*behind, *ready(outside, loop))
        return Gate(loop, step if takers else -1, takers)
    places = [status.progress for status in inside.values()]
    loop = max((one.loop - (one.stage == "start") for one in places), default=0)
    if ready(outside, loop) and all(one.loop == loop and one.stage != "outside" for one in places):
        return Gate(loop, 1 + max(one.step for one in places))
    return Gate(loop)


def deadlock(inside: Statuses, gate: Gate, epoch: int) -> tuple[list[str], list[str]] | None:
    """Those that wait at a gate, and those that wait for them in a call which they will not make.

    Their programs have parted, as when one node alone breaks out of a loop. A heartbeat from
    before the `epoch` tells nothing, since its node may only have been waiting for the lineup.
    """
    held = {
        name: status.round
        for name, status in inside.items()
        if (at := status.progress).is_between_steps
        and (at.loop > gate.loop or 0 <= gate.step <= at.step)
    }
    if not held:
        return None
    least = min(held.values())
    calling = [
        name
        for name, status in inside.items()
        if status.epoch == epoch
        and status.waited_seconds
        and status.round >= least
        and not status.progress.is_between_steps
    ]
    return (list(held), calling) if calling else None
