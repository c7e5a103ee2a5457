"""Starts the nursery, the process that forks a local cluster's nodes, and hears which have died.

The nursery's standard input is a lifeline: however this process ends, the pipe closes and the nodes
exit.
"""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import traceback
from typing import Any, NoReturn

from ..errors import InputError
from .workers import signal_group

_THREAD_SETTINGS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")
_EXIT_SECONDS = 10


def check_fork() -> None:
    if not hasattr(os, "fork"):
        raise InputError("A local cluster needs Linux, macOS or WSL. Use `consensus simulate`.")


class Nursery(contextlib.AbstractContextManager["Nursery"]):
    """Starts the nursery process, sends it its orders, and sees on exit that it has ended."""

    def __init__(self, *, by_fork: bool) -> None:
        """`by_fork` saves the imports, but suits only our own command, before it has any thread.

        Otherwise the nursery is a fresh interpreter, which never imports or forks the caller's
        script. It has its own session, so Ctrl-C reaches only the launcher, which ends the run in
        order.
        """
        check_fork()
        (orders, self._lifeline), (self._deaths, deaths) = os.pipe(), os.pipe()
        self._rest, self._process = b"", None
        if by_fork:
            self._pid = os.fork() or self._be_nursery(orders, deaths)
        else:
            # -P keeps the user's folder, with its own node.py or numpy.py, off the import path.
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", "qconsensus.node.nursery", str(deaths)],
                stdin=orders,
                stdout=subprocess.DEVNULL,
                pass_fds=[deaths],
                env=os.environ | dict.fromkeys(_THREAD_SETTINGS, "1"),
                start_new_session=True,
            )
            self._pid = self._process.pid
        os.close(orders)
        os.close(deaths)
        os.set_blocking(self._deaths, False)

    def __exit__(self, *error: object) -> None:
        os.close(self._lifeline)
        deadline = time.monotonic() + _EXIT_SECONDS
        while (status := self._status(os.WNOHANG)) is None and time.monotonic() < deadline:
            time.sleep(0.005)
        if status != 0:
            signal_group(self._pid, signal.SIGKILL)
        if status is None:
            self._status(0)
        os.close(self._deaths)

    def order(self, orders: dict[str, Any]) -> None:
        with (
            contextlib.suppress(BrokenPipeError),
            open(self._lifeline, "wb", closefd=False) as pipe,
        ):
            pipe.write(json.dumps(orders).encode() + b"\n")

    def deaths(self) -> list[tuple[int, str]]:
        """The numbers of the nodes that have failed since the last look, and how."""
        with contextlib.suppress(BlockingIOError):
            self._rest += os.read(self._deaths, 2**16)
        *lines, self._rest = self._rest.split(b"\n")
        return [(index, how) for index, how in map(json.loads, lines)]

    def _status(self, flags: int) -> int | None:
        if self._process:
            return self._process.poll() if flags else self._process.wait()
        pid, status = os.waitpid(self._pid, flags)
        return status if pid else None

    def _be_nursery(self, orders: int, deaths: int) -> NoReturn:
        try:
            from ..node import nursery

            os.setsid()
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
            os.close(self._lifeline)
            os.close(self._deaths)
            os.dup2(orders, 0)
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            nursery.main(deaths)
            os._exit(0)
        except Exception:
            traceback.print_exc()
        finally:
            os._exit(1)
