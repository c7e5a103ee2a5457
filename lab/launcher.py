"""A blind coordinator here, and a user's program in a process for each node."""

import math
import os
import time
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from ..coordinator.blind.core import FINISHED
from ..coordinator.blind.server import BlindServer
from ..errors import InputError
from ..errors.wording import counted, describe_status, nodes
from ..monitor.monitor import Verdict
from ..monitor.observer import Observer
from ..plan.blind import BlindPlan
from ..wire.address import Address
from ..wire.limits import reserve_descriptors
from .cluster import check_local
from .nurseries import THREAD_SETTINGS
from .workers import Workers

# The launcher sees a worker die, so joining needs a limit only against the unforeseen.
_JOIN_SECONDS = 600.0
# Once the cluster has ended, workers have this long to say why and to save their work.
_GRACE_SECONDS = 5.0
_AWAITED_SECONDS = _PACE_SECONDS = 10.0

# What is exported for another cluster must not reach this one's nodes.
_OWN_VARIABLES = ("CONSENSUS_ADVERTISE", "CONSENSUS_SECRET_FILE")


@dataclass
class Launch:
    """How it went."""

    verdict: Verdict = FINISHED
    statuses: dict[str, int] = field(default_factory=dict[str, int])  # in the order of ending

    @property
    def failures(self) -> list[str]:
        failed = {name: status for name, status in self.statuses.items() if status}
        return [f"Node {name} {describe_status(status)}." for name, status in failed.items()]


def launch(
    plan: BlindPlan,
    command: Sequence[str],
    observer: Observer,
    restarts: int,
    is_fatal: Callable[[str], bool] = lambda name: False,
) -> Launch:
    """Run until all workers have ended, or one has failed for good whose name `is_fatal`."""
    if not (isinstance(restarts, int) and restarts >= 0):  # pyright: ignore[reportUnnecessaryIsInstance]
        raise InputError(f"--restarts takes a whole number from 0 up, not {restarts!r}.")
    names, done, used = plan.start.names, Launch(), Counter[str]()
    check_local(len(names))
    if (
        (secret := plan.options.secret_file)
        and os.path.exists(secret)
        and not os.path.isfile(secret)
    ):
        raise InputError("Every node reads --secret-file, so it must be a file and not a pipe.")
    reserve_descriptors(3 * len(names), f"A launcher of {len(names):,} nodes")
    join_timeout = max(plan.options.timeout, _JOIN_SECONDS)
    with (
        BlindServer(
            plan, Address("127.0.0.1", 0), join_timeout=join_timeout, hosted=True
        ) as server,
        Workers(command, len(names)) as workers,
    ):
        core, env, waits = server.core, _environment(plan, server.address), _Waits(observer)

        def start(name: str) -> None:
            workers.start(
                name, env | {"CONSENSUS_NAME": name, "CONSENSUS_RESTARTS": str(used[name])}
            )

        def must_stop() -> bool:
            for name, status in workers.ended().items():
                if status and used[name] < restarts and not core.verdict:
                    used[name] += 1
                    observer.notice(f"Node {name} {describe_status(status)}. Starting it again.")
                    start(name)
                    continue
                done.statuses[name] = status
                if status and is_fatal(name):
                    return True
                core.died(name, describe_status(status) if status else "")
            return observer.interrupted or not workers.running

        for name in names:
            start(name)
        pace_at, paced = time.monotonic() + _PACE_SECONDS, 0
        for events in server.serve():
            for text in events:
                observer.notice(text)
            waits.update(core.calls, core.awaited)
            if time.monotonic() > pace_at and core.calls > paced and (text := core.pace.text()):
                pace_at, paced = time.monotonic() + _PACE_SECONDS, core.calls
                observer.pace(f"{counted(len(core.members), 'member')}, {text}.")
            if must_stop():
                break
        else:
            deadline = time.monotonic() + _GRACE_SECONDS
            while not must_stop() and time.monotonic() < deadline:
                time.sleep(0.02)
        done.verdict = core.verdict or FINISHED
    if text := core.pace.text(overall=True):
        observer.pace(f"Ran at {text}.")
    return done


class _Waits:
    """Says once whom the others are waiting for, when that has gone on for a while."""

    def __init__(self, observer: Observer) -> None:
        self._observer, self._seen, self._due_at = observer, (0, list[str]()), 0.0

    def update(self, calls: int, awaited: list[str]) -> None:
        now = time.monotonic()
        if (calls, awaited) != self._seen:
            self._seen, self._due_at = (calls, awaited), now + _AWAITED_SECONDS
        elif awaited and now > self._due_at:
            self._due_at = math.inf
            self._observer.notice(f"The others are waiting for {nodes(awaited)}.")


def _environment(plan: BlindPlan, address: Address) -> dict[str, str]:
    # Each worker's arithmetic would otherwise start a thread for every core.
    threads = str(max(1, (os.cpu_count() or 1) // plan.start.n))
    env = dict.fromkeys(THREAD_SETTINGS, threads) | {"PYTHONUNBUFFERED": "1"}
    env |= {name: value for name, value in os.environ.items() if name not in _OWN_VARIABLES}
    if secret := plan.options.secret_file:
        env["CONSENSUS_SECRET_FILE"] = os.path.realpath(secret)
    if plan.options.cluster is not None:
        env["CONSENSUS_CLUSTER"] = plan.options.cluster
    return env | {"CONSENSUS_COORDINATOR": str(address)}
