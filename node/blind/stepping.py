"""Decides what a node does at the top of a step: begin it, wait, give its state or get one."""

import enum

from ...protocols.arrays import Array
from ...wire.messages import Effort
from ..member import Traffic
from ..state import Parcel
from .calls import Calls
from .position import Position
from .views import Linked, Views


class Duty(enum.Enum):
    """What the program's thread has to do next. The last three run the user's own code."""

    BEGIN = enum.auto()  # begin the step
    SKIP = enum.auto()  # skip the loop, which the members are past
    REQUEST = enum.auto()  # ask for a snapshot, and say which arrays this node already has
    LOAD = enum.auto()  # load the snapshot that has come
    DONATE = enum.auto()  # give this node's state to a node that has asked


class Stepping:
    """Moves the node through the steps of its loops, and says which duty is due at each top.

    It also counts the steps, seconds and bytes of the loops, for the coordinator to show.
    """

    def __init__(self, position: Position, views: Views, calls: Calls, traffic: Traffic) -> None:
        self._position, self._views, self._calls, self._traffic = position, views, calls, traffic
        self._spent = Effort()  # in the loops that have ended
        self._steps = 0
        self._began: tuple[float, int] | None = None  # the time and the bytes sent, for this loop
        self._calls_at_top = 0

    def effort(self, now: float) -> Effort:
        sent, spent = self._traffic.bytes_sent, self._spent
        since, before = self._began or (now, sent)
        return Effort(self._steps, spent.seconds + now - since, spent.bytes_sent + sent - before)

    def begin_loop(self, start: int) -> None:
        self._position.begin_loop(start)

    def end_loop(self, now: float) -> None:
        self._position.end_loop()
        self._spent, self._began = self.effort(now), None

    def may_go_on(self) -> bool:
        """Whether the next step can begin without a look at its top."""
        return type(linked := self._views.state) is Linked and linked.barrier is None

    def wait_at(self, step: int) -> None:
        self._position.wait_at(step)

    def reach_end(self) -> None:
        self._position.reach_end()

    def duty(self, loop: int, *, is_skipped: bool) -> Duty | None:
        """What is due now, or None while the node has to wait.

        `is_skipped` says that the last loop was skipped, and had the very same state as this one.
        """
        position, linked = self._position, self._views.state
        if type(linked) is not Linked:
            is_over = position.is_out and position.members_loop > loop
            return Duty.SKIP if is_over and is_skipped and not self._views.linked else None
        if position.is_out:
            if linked.snapshots.has_arrived:
                return Duty.LOAD
            return Duty.REQUEST if linked.snapshots.has_to_ask else None
        if linked.admits(loop, position.step):
            return Duty.BEGIN
        return Duty.DONATE if linked.snapshots.is_asked else None

    def begin_step(self, step: int, now: float) -> None:
        self._position.begin_step(step)
        # A lost leader is replaced at the end of a call, or here in a loop that makes none.
        if self._calls.ended == self._calls_at_top:
            self._views.follow_leader(self._views.held[-1])
        self._steps, self._calls_at_top = self._steps + 1, self._calls.ended
        self._began = self._began or (now, self._traffic.bytes_sent)

    # The methods below follow the user's code, during which a new epoch may have begun.

    def request(self, linked: Linked, count: int | None, held: bytes) -> None:
        if self._is_current(linked):
            linked.snapshots.request(self._position.loop, count, held)

    def donate(self, linked: Linked, recipient: int, parcel: Parcel) -> None:
        if self._is_current(linked):
            linked.snapshots.donate(recipient, parcel)

    def take_snapshot(self, linked: Linked) -> list[Array]:
        return linked.snapshots.take_parts()

    def renumber(self, loop: int) -> None:
        self._position.renumber(loop)

    def come_back(self, linked: Linked) -> bool:
        """Count as a member again, now that the state is loaded.

        Returns False if the node has since reported that it lacks the state, and so gets another.
        """
        if not self._is_current(linked) or linked.barrier is None:
            return False
        self._position.come_back(linked.barrier)
        self._calls.note_entry()
        return True

    def step_out(self, now: float) -> None:
        """Leave the top of a step, and ask for a new view, since others may wait for this node."""
        self._position.end_loop()
        if self._views.linked:
            self._views.ask_for_another(now)

    def _is_current(self, linked: Linked) -> bool:
        return (latest := self._views.linked) is not None and latest.peers is linked.peers
