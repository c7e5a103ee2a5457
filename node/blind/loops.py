"""Remembers the loops of `steps` that a program has begun, to match a newcomer's with them.

A restarted program runs its loops again from the first. Each that the members have finished takes
no step, and is given what their state for it now holds.
"""

from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ..state import Mark

State = dict[Any, Any]

# A program may run many loops, each with a new dict. Past this many, the middle ones are forgotten.
_MAX_STATES = 8


@dataclass(eq=False)
class Loop:
    number: int  # among the members' loops, from 1
    count: int | None
    state: State
    mark: Mark | None  # of the state as the loop began
    is_forgotten: bool = False  # if so, `state` is a later loop's


def is_same(a: State, b: State) -> bool:
    """Whether two states hold the very same objects. Numbers, strings and None may differ."""
    things = [key for key, one in a.items() if not isinstance(one, int | float | str | None)]
    return a is b or (a.keys() == b.keys() and bool(things) and all(a[k] is b[k] for k in things))


class Loops:
    """Keeps each loop's count and state, so that this node can give a newcomer the right one."""

    def __init__(self) -> None:
        self._counts: dict[int, int | None] = {}  # by number
        self._states: dict[int, State] = {}  # by the number of the last loop that each serves
        self._forgotten = range(0)
        self._mark: Mark | None = None  # of the latest loop

    def add(self, loop: Loop) -> None:
        self._counts[loop.number], states = loop.count, self._states
        self._mark = loop.mark
        if states and is_same(states[max(states)], loop.state):
            del states[max(states)]
        states[loop.number] = loop.state
        if len(states) > _MAX_STATES:
            kept, last = sorted(states)[_MAX_STATES // 2 - 1 :][:2]
            self._forgotten = range(kept + 1, last + 1)
            del states[last]

    def renumber(self, loop: Loop, number: int, mark: Mark | None) -> None:
        """Give a loop the number and mark of the members' loop whose state it has received."""
        del self._counts[loop.number], self._states[loop.number]
        loop.number, loop.mark = number, mark
        self.add(loop)

    def match(self, number: int, count: int | None) -> Loop:
        """Find the loop whose state a newcomer needs: the first from `number` on with its `count`.

        The newcomer may have left out earlier loops that end at other steps.
        """
        for found in sorted(self._counts):
            if found >= number and self._counts[found] == count:
                state = self._states[min(n for n in self._states if n >= found)]
                mark = self._mark if found == max(self._counts) else None
                return Loop(found, count, state, mark, found in self._forgotten)
        latest = self._counts[max(self._counts)]
        raise InputError(f"Their count is {latest}, and this node's is {count}.")
