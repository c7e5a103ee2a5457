"""A user's program, started once for each node. None of its processes outlives the launcher."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from typing import IO, TextIO

from ..errors import InputError
from ..errors.wording import safe
from ..wire.limits import take_long_turns

_MAX_LINE_BYTES = 2**16
_STOP_SECONDS = 3.0

# Reads process groups to watch, and negated ones to forget. Its input ends however we do.
_WATCHDOG = """
import os, sys
groups = set()
for number in map(int, sys.stdin):
    groups.add(number) if number > 0 else groups.discard(-number)
for group in groups:
    try: os.killpg(group, 9)
    except OSError: pass
"""


class Workers(contextlib.AbstractContextManager["Workers"]):
    """Each has a session of its own, so Ctrl-C reaches only the launcher, which stops them."""

    def __init__(self, command: Sequence[str], count: int) -> None:
        self._command, self._crowded = command, count > (os.cpu_count() or 1)
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self._pumps: list[threading.Thread] = []
        self._writing = threading.Lock()
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _WATCHDOG],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )

    def __exit__(self, *error: object) -> None:
        try:
            self._stop()
        finally:
            self._watchdog.communicate()
            for process in self.running.values():
                process.wait()
            deadline = time.monotonic() + _STOP_SECONDS
            for pump in self._pumps:
                pump.join(max(0, deadline - time.monotonic()))

    def start(self, name: str, env: Mapping[str, str]) -> None:
        try:
            process = self.running[name] = subprocess.Popen(
                self._command,
                env=env,
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                start_new_session=True,
            )
        except OSError as error:
            raise InputError(f"Cannot start {self._command[0]}: {error.strerror}.") from None
        self._watch(process.pid)
        if self._crowded:
            take_long_turns(process.pid)
        for source, sink in ((process.stdout, sys.stdout), (process.stderr, sys.stderr)):
            arguments = source, sink, f"[{safe(name)}] "
            self._pumps.append(threading.Thread(target=self._pump, args=arguments, daemon=True))
            self._pumps[-1].start()

    def ended(self) -> dict[str, int]:
        """The statuses of those that have ended since the last look."""
        statuses = {n: p.returncode for n, p in self.running.items() if p.poll() is not None}
        for name in statuses:
            group = self.running.pop(name).pid
            _signal(group, signal.SIGKILL)  # whatever it has left behind
            self._watch(-group)
        return statuses

    def _stop(self) -> None:
        """Ask first. The watchdog kills what is left."""
        for process in self.running.values():
            _signal(process.pid, signal.SIGTERM)
        deadline = time.monotonic() + _STOP_SECONDS
        while self.running and time.monotonic() < deadline:
            time.sleep(0.02)
            self.ended()

    def _watch(self, group: int) -> None:
        assert self._watchdog.stdin
        self._watchdog.stdin.write(b"%d\n" % group)

    def _pump(self, source: IO[bytes], sink: TextIO, mark: str) -> None:
        with source:
            while line := source.readline(_MAX_LINE_BYTES):
                text = line.decode(errors="replace").removesuffix("\n")
                # If our reader has gone, the worker must still not block on a full pipe.
                with self._writing, contextlib.suppress(OSError, ValueError):
                    sink.write(f"{mark}{text}\n")
                    sink.flush()


def _signal(group: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)
