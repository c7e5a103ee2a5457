"""Runs a coordinator inside the user's own process."""

import atexit
import contextlib
import os
import threading
import time
from collections.abc import Callable, Generator
from concurrent.futures import Future
from functools import partial
from types import TracebackType
from typing import Any, Self

from ..errors import InputError
from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.verdicts import FINISHED
from ..plan.blind import BlindPlan, blind_plan
from ..plan.options import Options
from ..plan.plan import draft_plan
from ..wire.address import Address
from ..wire.arguments import pack_params
from .blind.server import BlindServer
from .paced_server import PacedServer


class Coordinator:
    """Serves nodes from a thread, for as long as the `with` block lasts.

        with Coordinator(nodes=3) as coordinator:
            ...  # give coordinator.address to three Nodes

    The arguments are those of `consensus-coordinator`, but it is blind unless `blind=False`, and
    picks a free port. A paced one serves averages as with `--repeat forever`.
    """

    def __init__(
        self,
        *,
        bind: str = "127.0.0.1:0",
        blind: bool = True,
        max_nodes: int | None = None,
        join_timeout: float | None = None,
        insecure: bool = False,
        forward: bool = False,
        **options: Any,
    ) -> None:
        self._bind, self._join_timeout = Address.of_this_host(bind, "--bind"), join_timeout
        self._insecure, chosen = insecure, Options.chosen(**options)
        if blind:
            self._plan = blind_plan(chosen, max_nodes, forward=bool(forward))
        elif max_nodes is None and not forward:
            self._plan = draft_plan(chosen).check(nodes_may_bring_values=True)
            if stuck := chosen.keywords.keys() - pack_params(chosen.keywords).keys():
                raise InputError(
                    f"The parameter {min(stuck)} cannot be sent to the nodes. Give a number, text, "
                    "a list or a numpy array, or bind it on each node with functools.partial."
                )
        else:
            raise InputError("max_nodes and forward are for a blind coordinator.")
        self._running: tuple[Address, contextlib.ExitStack] | None = None
        self._pid = os.getpid()

    @property
    def address(self) -> str:
        """Where it listens, as HOST:PORT."""
        if self._running is None:
            raise InputError("This coordinator is not running. Use it inside a `with` block.")
        return str(self._running[0])

    def __enter__(self) -> Self:
        if self._running:
            raise InputError("This coordinator is already inside a `with` block.")
        plan, observer = self._plan, Observer()
        shared: dict[str, Any] = {"insecure": self._insecure, "join_timeout": self._join_timeout}
        with contextlib.ExitStack() as stack:
            if isinstance(plan, BlindPlan):
                server = stack.enter_context(BlindServer(plan, self._bind, hosted=True, **shared))
                work = partial(_serve_blind, server, observer)
            else:
                recorder = stack.enter_context(Recorder(plan.options, several=True))
                server = PacedServer(plan, self._bind, time.monotonic(), repeat=None, **shared)
                work = partial(_serve_paced, stack.enter_context(server), recorder, observer)
            stack.enter_context(_in_background(work))
            stack.callback(observer.interrupt)
            self._running, self._pid = (server.address, stack.pop_all()), os.getpid()
        atexit.register(self.__exit__, None, None, None)  # for a block that is never left
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        running, self._running = self._running, None
        atexit.unregister(self.__exit__)
        if running and self._pid == os.getpid():  # a forked child has no such thread
            running[1].close()


@contextlib.contextmanager
def _in_background(work: Callable[[], None]) -> Generator[None]:
    """Run `work` on a daemon thread, as Python waits for any other before its exit handlers."""
    outcome = Future[None]()

    def run() -> None:
        try:
            outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="qconsensus-coordinator", daemon=True).start()
    try:
        yield
    finally:
        outcome.result()


def _serve_blind(server: BlindServer, observer: Observer) -> None:
    for _ in server.serve():
        if observer.interrupted:
            server.core.end(FINISHED)


def _serve_paced(server: PacedServer, recorder: Recorder, observer: Observer) -> None:
    server.serve(recorder, observer)
    if recorder.failure:
        raise recorder.failure
