"""Runs a user's program once for each node, so that none of its processes outlives the launcher."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from typing import Self

from ..errors import InputError
from ..errors.wording import safe
from ..monitor.observer import handling
from ..wire.limits import take_long_turns, usable_cores
from .output import Output

_LAST_OUTPUT_SECONDS = 3.0

# The watchdog reads process groups to watch, and negated ones to forget. However the launcher ends,
# the watchdog's input then closes, and it kills the groups that are left.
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
    """Starts the worker processes, signals them, and collects their exit statuses.

    Each worker has a session of its own, so Ctrl-C reaches only the launcher, which passes it on.
    """

    def __init__(self, command: Sequence[str], count: int) -> None:
        self._command, self._crowded = command, count > usable_cores()
        self.running: dict[str, subprocess.Popen[bytes]] = {}
        self.output, self._pumps = Output(), list[threading.Thread]()
        self._stopped_by: int | None = None
        self._stack = contextlib.ExitStack()
        self._heirs: set[int] = set()  # groups that have been told to stop after their leader's end
        self._watchdog = subprocess.Popen(
            [sys.executable, "-I", "-S", "-c", _WATCHDOG],
            stdin=subprocess.PIPE,
            bufsize=0,
            start_new_session=True,
        )

    def __enter__(self) -> Self:
        is_default = signal.getsignal(signal.SIGTSTP) == signal.SIG_DFL
        self._stack.enter_context(handling([signal.SIGTSTP] * is_default, self._suspend))
        return self

    def __exit__(self, *error: object) -> None:
        """Have the watchdog kill any process that is left, and wait briefly for the last output."""
        self._stack.close()
        self._watchdog.communicate()
        for process in self.running.values():
            process.wait()
        deadline = time.monotonic() + _LAST_OUTPUT_SECONDS
        for pump in self._pumps:
            pump.join(max(0, deadline - time.monotonic()))
        self.output.end_bar()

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
        for source, sink in ((process.stdout, self.output.out), (process.stderr, self.output.err)):
            arguments = source, sink, f"[{safe(name)}] "
            pump = threading.Thread(target=self.output.pump, args=arguments, daemon=True)
            self._pumps.append(pump)
            pump.start()

    def signal(self, number: int, *, stops: bool) -> None:
        """Send a signal to all workers. `stops` says that it tells them to end.

        Ctrl-C goes to each whole group, as from a terminal. Any other signal would end helpers that
        a worker still needs, such as a DataLoader's, so those get it only after the worker.
        """
        self._stopped_by = number if stops else self._stopped_by
        for process in self.running.values():
            if number == signal.SIGINT:
                signal_group(process.pid, number)
            else:
                process.send_signal(number)

    def ended(self) -> dict[str, int]:
        """Return the exit status of each worker that has ended since the last call, by name."""
        statuses = {n: p.returncode for n, p in self.running.items() if p.poll() is not None}
        for name in list(statuses):
            group = self.running[name].pid
            # A wrapper, such as a shell, may have died at once while its program is still saving.
            if self._stopped_by and statuses[name] == -self._stopped_by:
                is_told = group in self._heirs or self._stopped_by == signal.SIGINT
                self._heirs.add(group)
                if signal_group(group, 0 if is_told else self._stopped_by) and self._is_writing(
                    name
                ):
                    del statuses[name]
                    continue
            del self.running[name]
            signal_group(group, signal.SIGKILL)  # whatever it has left behind
            self._watch(-group)
        return statuses

    def _suspend(self, number: int) -> None:
        """Ctrl-Z stops the coordinator in this process, so the workers have to stop with it."""
        groups = [process.pid for process in self.running.values()]
        for group in groups:
            signal_group(group, signal.SIGSTOP)
        handler = signal.signal(number, signal.SIG_DFL)
        try:
            signal.raise_signal(number)  # which returns when the job is continued
        finally:
            signal.signal(number, handler)
            for group in groups:
                signal_group(group, signal.SIGCONT)

    def _is_writing(self, name: str) -> bool:
        """Whether a worker's pipes are open. A zombie still counts in its group, but holds none."""
        process = self.running[name]
        return not all(one and one.closed for one in (process.stdout, process.stderr))

    def _watch(self, group: int) -> None:
        assert self._watchdog.stdin
        self._watchdog.stdin.write(b"%d\n" % group)


def signal_group(group: int, number: int) -> bool:
    """Signal a process group. Return False if it is empty.

    macOS denies permission if the group has only zombies, which counts as empty.
    """
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)
        return True
    return False
