"""Runs the loop of `node.steps`, and the user's code that packs and loads states for the core.

A generator cannot catch what its loop's body raises. So a node that was dropped does not raise: it
finishes its step alone, and gets a member's state before the next.
"""

import contextlib
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from ...errors import InputError, RunError
from ...errors.wording import cause
from ..control import Control
from ..member import log
from ..started import StartedCalls
from ..state import Parcel, Unwrapped, check_loadable
from .core import BlindCore
from .loops import Loop, Loops, State, is_same
from .stepping import Duty
from .views import Linked

_UNCHANGED = (
    "nothing in it has changed since the loop began, though steps have been taken. If the loop "
    'writes x = x + …, the state still holds the first x. Write state["x"] = … or x += … instead.'
)


class Steps(Iterator[int]):
    """Iterates over a loop's steps. A `for` statement leaves the loop when it ends, even if the
    program keeps this object.
    """

    def __init__(self, steps: Iterator[int], leave: Callable[[], None]) -> None:
        self._steps, self._leave = steps, leave

    def __next__(self) -> int:
        return next(self._steps)

    def __iter__(self) -> Iterator[int]:
        try:
            for step in self._steps:  # noqa: UP028 - `yield from` would close them for good
                yield step
        finally:
            self._leave()


class Stepper:
    """Runs the program's loops, and between two steps gives its state or takes a member's."""

    def __init__(
        self,
        control: Control,
        core: BlindCore,
        wait_until: Callable[[Callable[[], object]], None],
        end_loop: Callable[[], None],
        started: StartedCalls,
    ) -> None:
        """`end_loop` returns once all members have come there too, or this node was dropped."""
        self._control, self._session, self._now = control, control.session, control.now
        self._views, self._position, self._stepping = core.views, core.position, core.stepping
        self._wait_until, self._end_loop, self._started = wait_until, end_loop, started
        self._loops = Loops()
        self._own: Parcel | None = None  # this node's state when it last asked for a member's
        self._skipped: State | None = None  # the last loop's state, if that loop took no step
        self._has_strayed = False  # the program has used answers or states that others have not

    def run(
        self,
        count: int | None,
        state: State,
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
        settle: Callable[[], None],
    ) -> Iterator[int]:
        """Return the steps of a new loop. `settle` counts a call that was interrupted."""
        check_loadable(parcel := Parcel(state))  # now, and not only when a newcomer needs it
        loop = Loop(0, count, state, parcel.mark_at(start))
        return Steps(self._steps(loop, start, turn, settle), partial(self._leave, loop))

    def note_lone_call(self) -> None:
        if not self._has_strayed:
            self._has_strayed, at = True, self._position
            where = f"the rest of step {at.step}" if at.stage == "inside" else "this call"
            self._session.notice(
                f"Node {self._session.name} is not among the members, so it gets its own values "
                f"back in {where}. It gets their state before its next step."
            )

    def check_end(self) -> None:
        if self._has_strayed and not self._session.failure:
            raise RunError(
                f"Node {self._session.name} has come to its end without the members' state, so use "
                "another node's results. It broke out of a step that it took alone, or had no "
                "loop left in which to join them."
            )

    def _leave(self, loop: Loop) -> None:
        """End the loop after the calls that were started in it, so that they are part of it."""

        def leave() -> None:
            if self._position.loop == loop.number > 0:
                self._stepping.end_loop(self._now())

        self._started.in_turn(leave)

    def _steps(
        self,
        loop: Loop,
        step: int,
        turn: Callable[[], AbstractContextManager[Any]],
        settle: Callable[[], None],
    ) -> Iterator[int]:
        position, stepping, lock = self._position, self._stepping, self._control.lock
        with turn():
            self._started.wait()
            with lock:
                settle()
                stepping.begin_loop(step)
        loop.number = position.loop
        self._loops.add(loop)
        try:
            while True:
                with turn():
                    if not self._enter_step(loop):
                        return
                step = position.step
                while True:
                    self._control.warn()
                    yield step
                    step += 1
                    self._started.wait()
                    with lock:
                        if position.loop != loop.number:
                            raise InputError(
                                "A loop of steps cannot go on after another has begun."
                            )
                        if step == loop.count or not stepping.may_go_on():
                            settle()
                            stepping.wait_at(step)
                            break
                        stepping.begin_step(step, self._now())
        finally:
            self._leave(loop)

    def _enter_step(self, loop: Loop) -> bool:
        """Do what is due at the top of a step, until one begins. False if the loop is over."""
        position, stepping, lock = self._position, self._stepping, self._control.lock
        while self._stand(loop):
            if position.stage == "inside":
                return True
            self._end_loop()
            if not position.is_out:
                return False
            with lock:
                stepping.wait_at(position.step)
        return False

    def _stand(self, loop: Loop) -> bool:
        """Wait, giving or taking a state as needed, until the step or the loop's end may begin.

        Returns False if the others are past the loop.
        """
        position, stepping = self._position, self._stepping

        def duty() -> Duty | None:
            is_skipped = self._skipped is not None and is_same(self._skipped, loop.state)
            return stepping.duty(loop.number, is_skipped=is_skipped)

        try:
            while True:
                with self._control.lock:
                    self._wait_until(duty)
                    due, linked = duty(), self._views.linked
                    if due is Duty.BEGIN:
                        if loop.count is not None and position.step >= loop.count:
                            stepping.reach_end()
                        else:
                            stepping.begin_step(position.step, self._now())
                        return True
                # These duties run the user's code, so the lock is left free for the keeper.
                if due is Duty.SKIP or linked is None:
                    return False
                if due is Duty.REQUEST:
                    self._request(loop, linked)
                elif due is Duty.DONATE:
                    self._donate(linked)
                elif not self._load(loop, linked):
                    return False
        except BaseException:
            self._step_out()
            raise

    def _request(self, loop: Loop, linked: Linked) -> None:
        self._own, held = None, b""
        with contextlib.suppress(Exception):  # without digests, the donor sends every array
            own = Parcel(loop.state)
            self._own, held = own, own.digests()
        with self._control.lock:
            self._stepping.request(linked, loop.count, held)

    def _donate(self, linked: Linked) -> None:
        with self._control.lock:
            request, step = linked.snapshots.next_request(), self._position.step
        name = self._session.name
        try:
            theirs = self._loops.match(request.loop, request.count)
            parcel = Parcel(theirs.state, theirs.number, theirs.mark)
            if theirs.number == self._position.loop and parcel.is_unchanged_at(step):
                self._session.notice(f"Node {name} gives its state to a newcomer, but {_UNCHANGED}")
            if self._started.has_unread_answer:
                self._session.notice(
                    f"Node {name} gives its state to a newcomer, but not the answer of a started "
                    "call that it has yet to read. Put that into the state before its step ends."
                )
            parcel.leave_out(request.held)
            if theirs.is_forgotten:
                self._session.notice(
                    f"Node {name} no longer has the state of loop {theirs.number}, so a newcomer "
                    "is given a later loop's for it. If the program needs each loop's result, keep "
                    "those in one dict that all loops share."
                )
        except Exception as error:  # only the newcomer is to fail
            self._session.notice(f"Node {name} cannot give its state. {cause(error)}")
            why = cause(error) if isinstance(error, InputError) else type(error).__name__
            parcel = Parcel.refusal(f"Node {name} cannot give it. {why}")
        with self._control.lock:
            self._stepping.donate(linked, request.sender, parcel)

    def _load(self, loop: Loop, linked: Linked) -> bool:
        """Load the snapshot that has come. Returns False if the others are past the loop."""
        session, position, own, self._own = self._session, self._position, self._own, None
        with self._control.lock:
            parts, step = self._stepping.take_snapshot(linked), linked.barrier or 0
        try:
            given = Unwrapped(parts, own)
            given.load_into(loop.state)
        except Exception as error:
            self._has_strayed = False  # this error already tells the program
            raise InputError(
                f"Node {session.name} cannot take the members' state. {cause(error)}"
            ) from error
        self._loops.renumber(loop, given.loop, given.mark)
        with self._control.lock:
            self._stepping.renumber(given.loop)
        if given.loop < linked.loop:
            if self._skipped is None:
                session.notice(
                    f"Node {session.name} takes no step in loop {given.loop}, since the members "
                    f"are in loop {linked.loop}. That is right if its program began where theirs "
                    "did. To resume in a later loop, let each loop have a count of its own."
                )
            self._skipped, self._has_strayed = loop.state, True
            self._step_out()
            self._control.warn()
            return False
        log.info("node %s: has the state of step %d", session.name, step)
        if given.is_unchanged_at(step):
            session.notice(f"Node {session.name} has the members' state, but {_UNCHANGED}")
        if position.stage == "start" and position.step > step:
            session.notice(
                f"Node {session.name} has start={position.step}, but the members are already "
                f"running and are at step {step}. It goes on from there, with their state."
            )
        with self._control.lock:
            if self._stepping.come_back(linked):
                self._has_strayed, self._skipped = False, None
        self._control.warn()
        return True

    def _step_out(self) -> None:
        with self._control.lock:
            self._stepping.step_out(self._now())
            self._control.flush()
