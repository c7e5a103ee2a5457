"""Runs a blind coordinator in this process, and a user's program in a process for each node."""

import itertools
import math
import os
import signal
import time
from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field

from ..coordinator.blind.core import FINISHED, BlindCoordinator
from ..coordinator.blind.server import BlindServer
from ..errors import InputError
from ..errors.checks import is_whole, is_within
from ..errors.wording import counted, describe_status, nodes
from ..monitor.observer import handling
from ..monitor.verdicts import Verdict
from ..plan.blind import BlindPlan
from ..wire.address import Address
from ..wire.clock import RunningClock
from ..wire.limits import reserve_descriptors, usable_cores
from .cluster import check_local, dashboard_of
from .workers import Workers

GRACE_SECONDS = 30.0

# The launcher sees a worker die, so joining needs a limit only against the unforeseen.
_JOIN_SECONDS = 600.0
# Once the cluster has ended, workers have this long to say why, before they are told to stop.
_LAST_WORDS_SECONDS = 5.0
_AWAITED_SECONDS = _PACE_SECONDS = 10.0
_LONGEST_TURN_SECONDS = 1.0  # a longer turn of the launcher's loop means that it was suspended

# These may be exported for another cluster or for this coordinator, so workers do not inherit them.
_OWN_VARIABLES = ("CONSENSUS_ADVERTISE", "CONSENSUS_SECRET_FILE", "CONSENSUS_TIMEOUT")


@dataclass
class Launch:
    """Records how a launched job ended."""

    verdict: Verdict = FINISHED
    statuses: dict[str, int] = field(default_factory=dict[str, int])  # in the order of ending
    is_interrupted: bool = False
    lost_output: str = ""  # why some of what the workers printed could not be written

    @property
    def failures(self) -> list[str]:
        failed = {name: status for name, status in self.statuses.items() if status}
        return [f"Node {name} {describe_status(status)}." for name, status in failed.items()]


@dataclass(frozen=True)
class Terms:
    restarts: int
    grace: float
    signals: Sequence[int]  # passed on to the workers. All but SIGUSR1 and SIGUSR2 stop the job
    notice: Callable[[str], None] = lambda text: None
    is_fatal: Callable[[str], bool] = lambda name: False  # whether that node's failure stops all
    has_dashboard: bool = False


def launch(plan: BlindPlan, command: Sequence[str], terms: Terms) -> Launch:
    """Serve until all workers have ended, or are killed after their grace."""
    if not is_whole(terms.restarts, 0, math.inf):
        raise InputError(f"--restarts takes a whole number from 0 up, not {terms.restarts!r:.60}.")
    if not is_within(terms.grace, 0, math.inf):
        raise InputError(f"--grace takes a number of seconds, not {terms.grace!r:.60}.")
    check_local(n := plan.start.n)
    secret = plan.options.secret_file
    if secret and os.path.exists(secret) and not os.path.isfile(secret):
        raise InputError("Every node reads --secret-file, so it must be a file and not a pipe.")
    reserve_descriptors(3 * n, f"A launcher of {n:,} nodes")
    join_timeout, signals = max(plan.options.timeout, _JOIN_SECONDS), deque[int]()
    with (
        handling(terms.signals, signals.append),
        BlindServer(plan, Address("127.0.0.1", 0), join_timeout=join_timeout, hosted=True) as hub,
        dashboard_of(hub, terms.notice, is_wanted=terms.has_dashboard),
        Workers(command, n) as workers,
    ):
        job = _Job(hub.core, workers, _environment(plan, hub.address), terms)
        for events in itertools.chain(hub.serve(), _idling()):
            for text in events:
                job.say(text)
            while signals:
                job.pass_on(signals.popleft())
            job.check_output()
            if job.is_over():
                break
        hub.core.end(job.done.verdict)
        hub.tell_askers()
    if not job.done.is_interrupted:
        workers.output.out.drain(may_drop=False)
    workers.output.err.drain(may_drop=True)
    job.check_output()
    if text := hub.core.pace.text(overall=True):
        terms.notice(f"Ran at {text}.")
    return job.done


def _idling() -> Iterator[list[str]]:
    while True:
        time.sleep(0.02)
        yield []


class _Job:
    """Supervises the workers: it restarts failed ones, passes signals on, and stops the job."""

    def __init__(
        self, core: BlindCoordinator, workers: Workers, env: dict[str, str], terms: Terms
    ) -> None:
        self._core, self._workers, self._env, self._terms = core, workers, env, terms
        self._now = RunningClock(_LONGEST_TURN_SECONDS).now
        self.done, self._restarts = Launch(), Counter[str]()
        self._stop_at = self._kill_at = math.inf
        self._passed: set[int] = set()  # the signals that have told the workers to stop
        self._waiting, self._awaited_at = (0, list[str]()), math.inf
        self._pace_at, self._paced_calls = self._now() + _PACE_SECONDS, 0
        core.membership.leave_ends_untold()
        for name in core.plan.start.names:
            self._start(name)

    @property
    def _is_stopping(self) -> bool:
        return bool(self._passed)

    def say(self, text: str) -> None:
        self._workers.output.end_bar()
        self._terms.notice(text)

    def pass_on(self, number: int) -> None:
        if number in (signal.SIGUSR1, signal.SIGUSR2):
            self._workers.signal(number, stops=False)
        elif not self._is_stopping:
            self.done.is_interrupted = True
            self.say(
                f"Passing {signal.Signals(number).name} on. The workers have "
                f"{self._terms.grace:g} s to end, or until the next Ctrl-C."
            )
            self._stop(number)
        elif number == signal.SIGINT:
            self.done.is_interrupted, self._kill_at = True, 0.0
        elif number not in self._passed:  # a repeat would disturb a worker that is saving
            self._passed.add(number)
            self._workers.signal(number, stops=True)

    def check_output(self) -> None:
        """Say once that the workers' output is being lost. They go on all the same."""
        if (problem := self._workers.output.out.problem) and not self.done.lost_output:
            self.done.lost_output = f"What the workers print cannot be written: {problem}."
            self.say(f"{self.done.lost_output} They go on without it.")

    def is_over(self) -> bool:
        core, workers, now = self._core, self._workers, self._now()
        for name, status in workers.ended().items():
            self._note_end(name, status)
        if not self._is_stopping:
            self.done.verdict = core.verdict or FINISHED
            if core.closed:
                self._stop_at = min(self._stop_at, now + _LAST_WORDS_SECONDS)
            if now >= self._stop_at:
                self._stop(signal.SIGTERM)
            self._comment(now)
        if workers.running and now >= self._kill_at:
            self.say(f"Killed {nodes([*workers.running])}, which had not ended in time.")
        return not workers.running or now >= self._kill_at

    def _start(self, name: str) -> None:
        own = {"CONSENSUS_NAME": name, "CONSENSUS_RESTARTS": str(self._restarts[name])}
        self._workers.start(name, self._env | own)

    def _stop(self, number: int) -> None:
        self._passed.add(number)
        self._kill_at = self._now() + self._terms.grace
        self._workers.signal(number, stops=True)

    def _note_end(self, name: str, status: int) -> None:
        how, terms = describe_status(status) if status else "", self._terms
        if not self._is_stopping:
            if status and self._restarts[name] < terms.restarts and not self._core.verdict:
                self._restarts[name] += 1
                self.say(f"Node {name} {how}. Starting it again.")
                self._start(name)
                return
            self.done.statuses[name] = status
            if status and not self._core.plan.aborts:  # otherwise the job's error says it
                self.say(f"Node {name} {how}.")
            if status and terms.is_fatal(name):
                self._stop(signal.SIGTERM)
        elif self.done.is_interrupted and status and not {-status, status - 128} & self._passed:
            self.say(f"Node {name} {how} while the job was stopping.")
        self._core.died(name, how)

    def _comment(self, now: float) -> None:
        """Say which nodes have long kept the others waiting, and now and then the steps' pace."""
        core = self._core
        if (waiting := (core.calls, core.awaited)) != self._waiting:
            self._waiting, self._awaited_at = waiting, now + _AWAITED_SECONDS
        elif waiting[1] and now > self._awaited_at:
            self._awaited_at = math.inf
            self.say(f"The others are waiting for {nodes(waiting[1])}.")
        if now > self._pace_at and core.calls > self._paced_calls and (text := core.pace.text()):
            self._pace_at, self._paced_calls = now + _PACE_SECONDS, core.calls
            self.say(f"{counted(len(core.members), 'member')}, {text}.")


def _environment(plan: BlindPlan, address: Address) -> dict[str, str]:
    # Each worker's arithmetic would otherwise start a thread for every core. OpenBLAS and MKL
    # follow this variable unless the user has set their own.
    env = {"OMP_NUM_THREADS": str(max(1, usable_cores() // plan.start.n)), "PYTHONUNBUFFERED": "1"}
    env |= {name: value for name, value in os.environ.items() if name not in _OWN_VARIABLES}
    if secret := plan.options.secret_file:
        env["CONSENSUS_SECRET_FILE"] = os.path.realpath(secret)
    if plan.options.cluster is not None:
        env["CONSENSUS_CLUSTER"] = plan.options.cluster
    return env | {"CONSENSUS_COORDINATOR": str(address)}
