"""The calls that a program has started and not waited for. One thread makes them, in order."""

import threading
import weakref
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from ..errors import RunError

_THREAD_NAME = "qconsensus-calls"


def is_background_thread() -> bool:
    """Whether this thread makes started calls, and runs the callbacks of their futures."""
    return threading.current_thread().name == _THREAD_NAME


class _Future(Future[Any]):
    """A future that notes whether the program has looked at its outcome."""

    is_read = False

    def result(self, timeout: float | None = None) -> Any:
        self.exception(timeout)
        return super().result()

    def exception(self, timeout: float | None = None) -> BaseException | None:
        error, self.is_read = super().exception(timeout), True
        return error


class StartedCalls:
    """Runs the started calls in order, on a thread that sleeps while none is pending."""

    def __init__(self) -> None:
        self._jobs: deque[tuple[Callable[[], Any], _Future]] = deque()  # the first is running
        self._changed = threading.Condition()
        self._thread: threading.Thread | None = None
        self._is_closed = False
        self._held = weakref.WeakSet[_Future]()  # the futures that the program still holds
        self._failed: tuple[_Future, BaseException] | None = None  # the first unread failure

    @property
    def are_pending(self) -> bool:
        return bool(self._jobs)

    @property
    def has_unread_answer(self) -> bool:
        return any(not future.is_read for future in list(self._held))

    def unread_failure(self) -> BaseException | None:
        return self._failed[1] if self._failed and not self._failed[0].is_read else None

    def submit(self, job: Callable[[], Any]) -> Future[Any]:
        future = _Future()
        self._held.add(future)
        future.set_running_or_notify_cancel()  # a collective call cannot be taken back
        with self._changed:
            if self._is_closed:
                future.set_exception(_left())
                return future
            if self._thread is None:
                self._thread = threading.Thread(target=self._work, name=_THREAD_NAME, daemon=True)
                self._thread.start()
            self._changed.notify_all()  # first, so that a Ctrl-C cannot leave a job unannounced
            self._jobs.append((job, future))
        return future

    def wait(self, seconds: float | None = None) -> bool:
        """Wait until no call is pending. False if the time was up first."""
        if not self._jobs:
            return True
        with self._changed:
            return self._changed.wait_for(lambda: not self._jobs, seconds)

    def in_turn(self, action: Callable[[], None]) -> None:
        """Do something after the calls that are pending, without waiting for them."""
        self.submit(action) if self._jobs else action()

    def close(self) -> None:
        """Fail the calls that have not begun. The caller has cancelled the one that is running."""
        with self._changed:
            self._is_closed = True
            self._changed.notify_all()
        if self._thread and self._thread is not threading.current_thread():
            self._thread.join()

    def disown(self) -> None:
        """Fail the pending calls in a forked child, which has no thread to make them."""
        jobs, self._jobs, self._changed = self._jobs, deque(), threading.Condition()
        for _, future in jobs:
            if not future.done():
                future.set_exception(RunError("This call belongs to the process before the fork."))

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._jobs or self._is_closed)
                if not self._jobs:
                    return
            self._run(*self._jobs[0])
            with self._changed:
                self._jobs.popleft()
                self._changed.notify_all()

    def _run(self, job: Callable[[], Any], future: _Future) -> None:
        try:
            if self._is_closed:
                raise _left()
            future.set_result(job())
        except BaseException as error:
            if not future.done():  # else a callback has raised it, which must not end this thread
                if not self.unread_failure():
                    self._failed = future, error
                future.set_exception(error)


def _left() -> RunError:
    return RunError("The node's `with` block was left before this call began.")
