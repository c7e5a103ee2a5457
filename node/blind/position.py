"""Tracks where a program is in its loops of `steps`. Without a loop, the position never changes."""

from ...wire import layout
from ...wire.messages import Stage

# Odd, so that no two steps of a loop get the same salt.
_SPREAD = 0x9E3779B97F4A7C15
_DIGEST_MASK = 2**56 - 1


class Position:
    """Holds the program's loop, step and stage, and whether the node lacks the members' state."""

    def __init__(self) -> None:
        self.loop = self.step = 0
        self.stage: Stage = "outside"
        self.salt = 0  # mixed into each call's digest, so that calls of two steps never match
        self.is_out = False  # whether it lacks the members' state, and so counts in no call
        self.members_loop = 0  # the latest loop that the members are known to have come to

    @property
    def is_alone(self) -> bool:
        """Whether the node's calls return its own values, until a loop brings it the state."""
        return self.is_out and (self.stage in ("inside", "end") or self.members_loop > self.loop)

    def begin_loop(self, start: int) -> None:
        self.loop, self.step, self.stage = self.loop + 1, start, "start"

    def begin_step(self, step: int) -> None:
        self.step, self.stage = step, "inside"
        self.salt = ((self.loop << 40) + step + 1) * _SPREAD & _DIGEST_MASK

    def wait_at(self, step: int) -> None:
        self.step, self.stage = step, "top"

    def reach_end(self) -> None:
        """Enter the loop's end with a new salt, since a node that joins here has begun no step."""
        self.begin_step(self.step)
        self.stage = "end"

    def renumber(self, loop: int) -> None:
        self.loop = loop

    def end_loop(self) -> None:
        self.stage, self.salt = "outside", (self.loop << 40) * _SPREAD & _DIGEST_MASK

    def drop_out(self, members_loop: int) -> None:
        self.is_out, self.members_loop = True, max(self.members_loop, members_loop)

    def come_back(self, step: int) -> None:
        """Wait at the top of `step`, whose state the node has just been given."""
        self.is_out = False
        self.wait_at(step)

    def describe(self, call: bytes) -> bytes:
        """Add to a call's layout the place in the program where the call is made."""
        if self.stage == "outside":
            return layout.placed(call, f" after loop {self.loop}" if self.loop else "")
        of_loop = f" of loop {self.loop}" if self.loop > 1 else ""
        return layout.placed(call, f" in step {self.step}{of_loop}")
