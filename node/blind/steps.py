"""The loop of `node.steps`: at the top of a step a node may wait, give its state or get one.

A generator cannot catch what its loop's body raises. So a node that was dropped does not raise: it
finishes its step alone, and gets a member's state before the next.
"""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from ...errors import InputError, RunError
from ...errors.wording import cause
from ...wire import layout
from ..member import log
from ..session import Session
from ..state import Parcel, Unwrapped
from .epochs import Epochs, Linked
from .ledger import Place

# The states of loops that have ended are kept for newcomers: the latest for each set of keys.
_MAX_KEPT_STATES = 8


@dataclass(frozen=True, eq=False)
class _Loop:
    number: int
    count: int | None
    state: dict[Any, Any]
    keys: int  # a digest of those that the state began with


class Loops:
    def __init__(
        self,
        session: Session,
        place: Place,
        epochs: Epochs,
        wait_until: Callable[[Callable[[], object]], None],
        end_loop: Callable[[], None],
    ) -> None:
        """`end_loop` returns once all members have come there too, or this node was dropped."""
        self._session, self._place, self._epochs = session, place, epochs
        self._wait_until, self._end_loop = wait_until, end_loop
        self._states: dict[int, dict[Any, Any]] = {}
        self._skipped: dict[Any, Any] | None = None  # the entries that the last such loop got
        self._has_strayed = False  # its program has used answers that the others do not have

    def run(
        self,
        count: int | None,
        state: dict[Any, Any],
        start: int,
        turn: Callable[[], AbstractContextManager[Any]],
        settle: Callable[[], None],
    ) -> Iterator[int]:
        Parcel(state, count)  # refuses a state now, and not when a newcomer needs it
        return self._steps(count, state, start, turn, settle)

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
                f"Node {self._session.name} made calls alone after it was dropped, and ended "
                "before it had the members' state again. Use another node's results."
            )

    def _steps(
        self,
        count: int | None,
        state: dict[Any, Any],
        step: int,
        turn: Callable[[], AbstractContextManager[Any]],
        settle: Callable[[], None],
    ) -> Iterator[int]:
        place, epochs, lock = self._place, self._epochs, self._session.lock
        with turn(), lock:
            settle()
            place.begin_loop(step)
        number, keys = place.loop, layout.digest("\n".join(sorted(map(repr, state))).encode())
        loop = _Loop(number, count, state, keys)
        self._states.pop(keys, None)
        self._states[keys] = state
        if len(self._states) > _MAX_KEPT_STATES:
            del self._states[next(iter(self._states))]
        try:
            while True:
                with turn():
                    if not self._stand(loop):
                        return
                    step = place.step
                    if count is not None and step >= count:
                        self._end_loop()
                        if not place.is_out:
                            return
                        with lock:
                            place.wait_at(step)
                        continue
                while True:
                    yield step
                    step += 1
                    with lock:
                        if place.loop != number:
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
            if place.loop == number:
                place.end_loop()

    def _stand(self, loop: _Loop) -> bool:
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
                        linked.gifts.ask(loop.keys)
                        continue
                # The user's own code runs in these, and meanwhile the keeper works.
                if not place.is_out:
                    self._give(loop, linked)
                elif not self._take(loop, linked):
                    return False
        except BaseException:
            self._step_out()
            raise

    def _give(self, loop: _Loop, linked: Linked) -> None:
        want = linked.gifts.wanted.popleft()
        state = loop.state if want.loop == loop.number else self._states.get(want.keys, loop.state)
        try:
            parcel = Parcel(state, loop.count)
        except Exception as error:  # only the newcomer is to fail
            parcel = Parcel.refusal(f"Node {self._session.name} cannot send it: {cause(error)}")
        with self._session.lock:
            if self._epochs.state is linked:
                linked.gifts.give(want.sender, parcel)

    def _take(self, loop: _Loop, linked: Linked) -> bool:
        """False if the others are past the loop."""
        session, place, is_past = self._session, self._place, linked.loop > loop.number
        with session.lock:
            parts, step = linked.gifts.unwrap(), linked.gate
        try:
            given = Unwrapped(parts)
            if given.count != loop.count and not is_past:
                raise InputError(f"Their count is {given.count}, and this node's is {loop.count}.")
            given.load_into(loop.state)
        except Exception as error:
            self._has_strayed = False  # this error says it
            raise InputError(
                f"Node {session.name} cannot take the members' state. {cause(error)}"
            ) from error
        if is_past:
            self._skipped = dict(loop.state)
            self._step_out()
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
                self._has_strayed, self._skipped = False, None
        session.warn()
        return True

    def _is_skipped(self, loop: _Loop) -> bool:
        """Whether the loop before was given these very entries, so that no copy is needed."""
        had, state = self._skipped, loop.state
        return (
            had is not None and had.keys() == state.keys() and all(had[k] is state[k] for k in had)
        )

    def _step_out(self) -> None:
        """The others may be waiting for this node to give or take."""
        with self._session.lock:
            self._place.end_loop()
            if type(self._epochs.state) is Linked:
                self._epochs.ask_for_another()
