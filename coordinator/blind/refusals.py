"""Finds the nodes that a blind cluster cannot take in, and words what they are told."""

from ...wire.messages import BlindPast
from ..roster import Registration, Roster
from .history import ViewHistory

TWO_HISTORIES = (
    "has gone on apart from the members that this coordinator serves, so their calls have had "
    "other answers. Start it again to join them. If they are another job, give each its --cluster"
)
SLIPPED = (
    "was cut off just as it had finished a call, which the others then did again without it. "
    "Start it again, or use node.steps, which mends that"
)
STRANDED = (
    "cannot be given the state, since the members that had it have finished or ended. Start all "
    "nodes again, with start= if you have a checkpoint"
)


def stranded(roster: Roster, history: ViewHistory) -> list[Registration]:
    """The nodes whose loops need a state that nobody has, now that no incumbent is left."""
    if history.is_finished and any(goes_on(one, history) for one in roster):
        return []
    return [
        one
        for one in roster
        if (at := one.heartbeat.progress).is_out
        or (at.loop and (isinstance(one.hello.past, BlindPast) or one.token in history.latecomers))
    ]


def goes_on(member: Registration, history: ViewHistory) -> bool:
    """Whether a finished program goes on in a new `with` block, and so still has its state."""
    has_state = not (member.is_successor or member.heartbeat.progress.is_out)
    return has_state and member.hello.process in history.finishers
