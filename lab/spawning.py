"""Provides `spawn`, which runs a function on every node of a blind cluster on this machine."""

import contextlib
import errno
import signal
import sys
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from ..errors import InputError, RunError
from ..errors.log import warn_user
from ..errors.wording import cause
from ..node import spawned
from ..plan.blind import blind_plan
from ..plan.options import Options
from .launcher import GRACE_SECONDS, Terms, launch

_Result = TypeVar("_Result")

_MORE_ROOM = "The folder for temporary files is full. Make room there, or set TMPDIR to another."


def spawn(
    function: Callable[..., _Result],
    nodes: int | None = None,
    *,
    args: Sequence[Any] = (),
    restarts: int = 0,
    max_nodes: int | None = None,
    grace: float = GRACE_SECONDS,
    **options: Any,
) -> list[_Result]:
    """Run `function(node, *args)` in a process for each node, and return the results in node order.

    There are 8 nodes, unless `nodes` or a graph says otherwise. `options` are those of
    `consensus-coordinator --blind`. A worker that fails is started again up to `restarts` times.
    After Ctrl-C or a failure, the workers have `grace` seconds to end.

    A worker's exception is raised here, with a note that has its node and its traceback. With
    `on_loss="continue"`, a worker that is killed leaves None as its result.
    """
    plan = blind_plan(Options.chosen(nodes=nodes, **options), max_nodes)
    names = plan.start.names
    with tempfile.TemporaryDirectory(prefix="qconsensus-") as name:
        folder = Path(name)
        try:
            spawned.write_orders(folder, function, tuple(args))
        except Exception as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise RunError(
                    f"The function and its args cannot be written. {_MORE_ROOM}"
                ) from None
            raise InputError(
                f"The function or its args cannot be sent to another process ({cause(error)}). "
                "Open files, sockets and locks inside the function."
            ) from error

        def is_fatal(name: str) -> bool:
            return plan.options.on_loss == "abort" or spawned.has_report(folder, name)

        for stream in (sys.stdout, sys.stderr):  # what the program has printed comes first
            with contextlib.suppress(OSError, ValueError):
                stream.flush()
        command = sys.executable, "-P", "-m", spawned.__name__, name
        done = launch(plan, command, Terms(restarts, grace, [signal.SIGINT], is_fatal=is_fatal))
        if done.is_interrupted:
            raise KeyboardInterrupt
        failed = [name for name, status in done.statuses.items() if status]
        for name in failed:
            if done.statuses[name] == spawned.NO_ROOM:
                raise RunError(f"Node {name} could not write its result. {_MORE_ROOM}")
            if spawned.has_report(folder, name):
                spawned.read_report(folder, name)  # which raises the worker's exception
        survivors = [name for name, status in done.statuses.items() if not status]
        if done.verdict.detail or not survivors or any(map(is_fatal, failed)):
            raise RunError(" ".join(done.failures) or done.verdict.detail)
        results: list[Any] = [
            spawned.read_report(folder, name) if name in survivors else None for name in names
        ]
    if done.lost_output:
        if all(result is None for result in results):  # so what they printed was the result
            raise RunError(f"{done.lost_output} Send it elsewhere, or return the results.")
        warn_user(done.lost_output)
    return results
