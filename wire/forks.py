"""A forked child lets go of its parent's connections, or the parent's death would close none."""

import contextlib
import os
import socket
import stat
import weakref

from .address import Address


class Endpoints:
    """Records where one ZeroMQ context listens and calls, since libzmq hides its descriptors."""

    def __init__(self) -> None:
        self.own: set[Address] = set()
        self.called: set[Address] = set()
        _all.add(self)


_all: "weakref.WeakSet[Endpoints]" = weakref.WeakSet()


def _let_go() -> None:
    own = {one.with_scope("") for each in _all for one in each.own}
    called = {one.with_scope("") for each in _all for one in each.called}
    _all.clear()
    if not (own or called):
        return
    # With a default timeout, a look at a socket would make it non-blocking, for the parent too.
    default = socket.getdefaulttimeout()
    socket.setdefaulttimeout(None)
    with contextlib.suppress(OSError), open(os.devnull, "rb") as nothing:
        for descriptor in map(int, os.listdir("/dev/fd")):
            if _is_among(descriptor, own, called):
                # Its number stays taken, since the child's copy of libzmq still knows it.
                os.dup2(nothing.fileno(), descriptor, inheritable=False)
    socket.setdefaulttimeout(default)


def _is_among(descriptor: int, own: set[Address], called: set[Address]) -> bool:
    with contextlib.suppress(OSError):
        if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            return False
        with socket.socket(fileno=os.dup(descriptor)) as copy:
            if copy.family not in (socket.AF_INET, socket.AF_INET6):
                return False
            host, port = copy.getsockname()[:2]
            hosts = host, "0.0.0.0", "::"
            if any(Address(one, port).with_scope("") in own for one in hosts):
                return copy.type == socket.SOCK_STREAM
            return Address(*copy.getpeername()[:2]).with_scope("") in called
    return False


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
