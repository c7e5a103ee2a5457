"""Forks a local cluster's nodes from one interpreter that has already imported everything.

The nodes start in milliseconds and share its memory. The nursery reads its orders as one line of
JSON, reports each failed node's number and cause on the descriptor named on its command line, and
kills all nodes when its standard input closes.
"""

import base64
import contextlib
import gc
import json
import os
import select
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

from ..errors import ConsensusError, InputError
from ..errors.log import is_log_shown, show_log
from ..errors.wording import cause, describe_status
from ..protocols.custom import find_protocol
from ..wire.keys import Keys
from ..wire.limits import keep_freed_memory, take_long_turns
from .connection import Settings, connect
from .paced.member import PacedMember


def main(deaths: int) -> None:
    with open(0, "rb", closefd=False) as lifeline:
        line = lifeline.readline()
    if not line.endswith(b"\n"):
        return
    orders = json.loads(line)
    names, spelled = orders.pop("names"), orders.pop("keys")
    keys = Keys(*map(str.encode, spelled)) if spelled else None
    if orders.pop("verbose") and not is_log_shown():
        show_log()
    # The collector would write to every inherited object, and so copy the pages they are on.
    gc.freeze()
    take_long_turns(0)
    keep_freed_memory()
    children: dict[int, int] = {}
    try:
        for index, name in enumerate(names):
            if _lifeline_cut(0):
                return
            try:
                pid = os.fork()
            except OSError as error:
                _tell(deaths, index, f"could not be started: {error.strerror}")
                continue
            if pid == 0:
                _be_node(orders | {"name": name}, keys, partial(_tell, deaths, index))
            children[pid] = index
        while not _lifeline_cut(0.1):
            while children and (ended := os.waitpid(-1, os.WNOHANG))[0]:
                index = children.pop(ended[0])
                if ended[1]:
                    how = describe_status(os.waitstatus_to_exitcode(ended[1]))
                    _tell(deaths, index, f"ended unexpectedly: it {how}")
    except BrokenPipeError:
        pass
    finally:
        for pid in children:
            os.kill(pid, signal.SIGKILL)
        for pid in children:
            os.waitpid(pid, 0)


def _lifeline_cut(seconds: float | None) -> bool:
    return bool(select.select([0], [], [], seconds)[0])


def _tell(deaths: int, index: int, how: str) -> None:
    """Report a node's failure in one write, short enough that a pipe keeps it whole."""
    os.write(deaths, json.dumps([index, how[:300]]).encode() + b"\n")


def _settings(orders: dict[str, Any]) -> Settings:
    """A node's settings. A user's protocol comes as a pickle from the launcher, on our stdin."""
    if (parcel := orders.pop("parcel")) is None:
        return Settings(**orders)
    import cloudpickle

    sys.path[:] = parcel["path"]
    try:
        protocol, params = cloudpickle.loads(base64.b64decode(parcel["pickle"]))
    except Exception as error:
        raise InputError(f"it could not load the protocol ({cause(error)})") from None
    if params:
        protocol = partial(find_protocol(protocol).step, **params)
    return Settings(protocol=protocol, digest=parcel["digest"], **orders)


def _be_node(orders: dict[str, Any], keys: Keys | None, tell: Callable[[str], None]) -> NoReturn:
    def follow_launcher() -> None:
        _lifeline_cut(None)
        os._exit(1)

    status = 1
    try:
        # The node watches the launcher too, in case the nursery is killed along with it.
        threading.Thread(target=follow_launcher, daemon=True).start()
        # Once a node has joined, the coordinator hears of whatever ends it with a message.
        with connect(_settings(orders), keys) as member, contextlib.suppress(ConsensusError):
            assert isinstance(member, PacedMember)
            try:
                member.perform(member.agree, (None,))
            finally:
                status = int(not member.is_over or member.session.failure is not None)
    except ConsensusError as error:
        tell(f"could not join: {str(error).rstrip('.')}")
    except BaseException:
        traceback.print_exc()
    finally:
        os._exit(status)


if __name__ == "__main__":
    main(int(sys.argv[1]))
