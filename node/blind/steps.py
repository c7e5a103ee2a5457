"""The loop of `node.steps`: at the top of a step a node may wait, give its state or get one.

A generator cannot catch what its loop's body raises. So a node that was dropped does not raise: it
finishes its step alone, and gets a member's state before the next.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

from ...errors import InputError, RunError
from ...errors.wording import cause
from ..member import log
from ..session import Session
from ..state import Parcel, Unwrapped
from .epochs import Epochs, Linked
from .ledger import Place
from .loops import Loop, Loops, State, is_same
from .meter import Meter


class Steps(Iterator[int]):
    """A `for` statement leaves the loop when it ends, even if the program keeps this object."""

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
    def __init__(
        self,
        session: Session,
        place: Place,
        epochs: Epochs,
        wait_until: Callable[[Callable[[], object]], None],
        end_loop: Callable[[], None],
        meter: Meter,
        on_entry: Callable[[], None],
    ) -> None:
        """`end_loop` returns once all members have come there too, or this node was dropped."""
        self._session, self._place, self._epochs = session, place, epochs
        self._wait_until, self._end_loop = wait_until, end_loop
        self._loops, self._meter, self._on_entry = Loops(), meter, on_entry
        self._skipped: State | None = None  # as the last loop got it, if that took no step
        self._has_strayed = False  # its program has used answers or states that the others have not

    def run(
        self,
        count: int | None,
        state: State,
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
        settle: Callable[[], None],
    ) -> Iterator[int]:
        Parcel(state)  # refuses a state now, and not when a newcomer needs it
        loop = Loop(0, count, state)
        return Steps(self._steps(loop, start, turn, settle), partial(self._leave, loop))

    def _leave(self, loop: Loop) -> None:
        if self._place.loop == loop.number > 0:
            self._place.end_loop()
            self._meter.stop()

    def note_lone_call(self) -> None:
        if not self._has_strayed:
            self._has_strayed, place = True, self._place
            where = f"the rest of step {place.step}" if place.stage == "inside" else "this call"
            self._session.notice(
                f"Node {self._session.name} is not among the members, so it gets its own values "
                f"back in {where}. It gets their state before its next step."
            )
            self._session.warn()

    def check_end(self) -> None:
        if self._has_strayed and not self._session.failure:
            raise RunError(
                f"Node {self._session.name} has come to its end without the members' state, so use "
                "another node's results. It broke out of a step that it took alone, or had no "
                "loop left in which to join them."
            )

    def _steps(
        self,
        loop: Loop,
        step: int,
        turn: Callable[[], AbstractContextManager[Any]],
        settle: Callable[[], None],
    ) -> Iterator[int]:
        place, epochs, lock, count = self._place, self._epochs, self._session.lock, loop.count
        with turn(), lock:
            settle()
            place.begin_loop(step)
        loop.number = place.loop
        self._loops.add(loop)
        try:
            while True:
                with turn():
                    if not self._stand(loop):
                        return
                    step = place.step
                    if count is not None and step >= count:
                        place.reach_end()
                        self._end_loop()
                        if not place.is_out:
                            return
                        with lock:
                            place.wait_at(step)
                        continue
                while True:
                    self._meter.count_step()
                    yield step
                    step += 1
                    with lock:
                        if place.loop != loop.number:
                            raise InputError(
                                "A loop of steps cannot go on after another has begun."
                            )
                        linked = epochs.state
                        if step == count or type(linked) is not Linked or linked.gate >= 0:
                            settle()
                            place.wait_at(step)
                            break
                        place.begin_step(step)
        finally:
            self._leave(loop)

    def _stand(self, loop: Loop) -> bool:
        """Begin the step as soon as that is allowed. False if the others are past the loop."""
        place, epochs = self._place, self._epochs

        def has_news() -> bool:
            if type(linked := epochs.state) is not Linked:
                return place.is_out and place.members_loop > loop.number and self._is_skipped(loop)
            if place.is_out:
                return linked.gifts.is_taker or linked.gifts.has_arrived
            return bool(linked.gifts.wanted) or linked.admits(loop.number, place.step)

        try:
            while True:
                with self._session.lock:
                    self._wait_until(has_news)
                    if type(linked := epochs.state) is not Linked:
                        return False
                    if not place.is_out and linked.admits(loop.number, place.step):
                        place.begin_step(place.step)
                        return True
                    if linked.gifts.is_taker:
                        linked.gifts.ask(loop.count)
                        continue
                # The user's own code runs in these, and meanwhile the keeper works.
                if not place.is_out:
                    self._give(linked)
                elif not self._take(loop, linked):
                    return False
        except BaseException:
            self._step_out()
            raise

    def _give(self, linked: Linked) -> None:
        want = linked.gifts.wanted.popleft()
        try:
            theirs = self._loops.match(want.loop, want.count)
            parcel = Parcel(theirs.state, theirs.number)
            if theirs.is_forgotten:
                self._session.notice(
                    f"Node {self._session.name} no longer has the state of loop {theirs.number}, "
                    "so a newcomer is given a later loop's for it. If the program needs each "
                    "loop's result, keep those in one dict that all loops share."
                )
        except Exception as error:  # only the newcomer is to fail
            parcel = Parcel.refusal(f"Node {self._session.name} cannot give it. {cause(error)}")
        with self._session.lock:
            if self._epochs.state is linked:
                linked.gifts.give(want.sender, parcel)

    def _take(self, loop: Loop, linked: Linked) -> bool:
        """False if the others are past the loop."""
        session, place = self._session, self._place
        with session.lock:
            parts, step = linked.gifts.unwrap(), linked.gate
        try:
            given = Unwrapped(parts)
            given.load_into(loop.state)
        except Exception as error:
            self._has_strayed = False  # this error says it
            raise InputError(
                f"Node {session.name} cannot take the members' state. {cause(error)}"
            ) from error
        self._loops.renumber(loop, given.loop)
        place.renumber(given.loop)
        if given.loop < linked.loop:
            if self._skipped is None:
                session.notice(
                    f"Node {session.name} takes no step in loop {given.loop}, since the members "
                    f"are in loop {linked.loop}. That is right if its program began where theirs "
                    "did. To resume in a later loop, let each loop have a count of its own."
                )
            self._skipped, self._has_strayed = loop.state, True
            self._step_out()
            session.warn()
            return False
        log.info("node %s: has the state of step %d", session.name, step)
        if place.stage == "start" and place.step > step:
            session.notice(
                f"Node {session.name} has start={place.step}, but the members are already running "
                f"and are at step {step}. It goes on from there, with their state."
            )
        with session.lock:
            if self._epochs.state is linked:  # otherwise it has told of its lack, and gets another
                place.come_back(step)
                self._on_entry()
                self._has_strayed, self._skipped = False, None
        session.warn()
        return True

    def _is_skipped(self, loop: Loop) -> bool:
        """Whether the loop before was given these very entries, so that no copy is needed."""
        return self._skipped is not None and is_same(self._skipped, loop.state)

    def _step_out(self) -> None:
        """The others may be waiting for this node to give or take."""
        with self._session.lock:
            self._place.end_loop()
            if type(self._epochs.state) is Linked:
                self._epochs.ask_for_another()
