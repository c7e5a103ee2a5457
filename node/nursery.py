"""Forks a local cluster's nodes from one interpreter that has already imported everything.

They start in milliseconds and share its memory. It reads its orders as one line of JSON, writes
the number of any node that fails to the descriptor named on its command line, and kills all nodes
when its standard input closes.
"""

import contextlib
import gc
import json
import os
import select
import signal
import sys
import threading
import traceback
from typing import Any, NoReturn

from ..errors import ConsensusError
from ..errors.log import show_log
from .connection import Settings, connect


def main() -> None:
    deaths, line = int(sys.argv[1]), sys.stdin.buffer.readline()
    if not line.endswith(b"\n"):
        return
    orders = json.loads(line)
    names = orders.pop("names")
    if orders.pop("verbose"):
        show_log()
    # The collector would write to every inherited object, and so copy the pages they are on.
    gc.freeze()
    # With more processes than cores, a node that finishes its sends before another takes its core
    # saves context switches.
    if sys.platform == "linux":
        with contextlib.suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    children: dict[int, int] = {}
    try:
        for index, name in enumerate(names):
            if _lifeline_cut(0):
                return
            try:
                pid = os.fork()
            except OSError as error:
                print(f"Cannot start node {name}: {error.strerror}.", file=sys.stderr)
                os.write(deaths, b"%d\n" % index)
                continue
            if pid == 0:
                os.close(deaths)
                _be_node(name, orders)
            children[pid] = index
        while not _lifeline_cut(0.1):
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                index = children.pop(ended[0])
                if ended[1]:
                    os.write(deaths, b"%d\n" % index)
    except BrokenPipeError:
        pass
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _lifeline_cut(seconds: float | None) -> bool:
    return bool(select.select([0], [], [], seconds)[0])


def _be_node(name: str, orders: dict[str, Any]) -> NoReturn:
    def follow_launcher() -> None:
        _lifeline_cut(None)
        os._exit(1)

    status = 1
    try:
        # For when the nursery is killed along with the launcher.
        threading.Thread(target=follow_launcher, daemon=True).start()
        # Whatever ends a node with a message, the coordinator has reported already.
        with contextlib.suppress(ConsensusError), connect(Settings(name=name, **orders)) as member:
            try:
                member.average(None)
            finally:
                status = int(not member.is_over or member.session.failure is not None)
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


if __name__ == "__main__":
    main()
