"""Ends a blocking receive that a periodic signal would keep going for ever.

After each signal, pyzmq begins such a receive again with its whole timeout. A poll counts its time
rightly, but costs a second system call for every message. So another thread watches instead.
"""

import contextlib
import math

import zmq

from .sockets import Socket, Sockets

WAKE = b"wake"


class Alarm:
    """Sends WAKE to a socket whose receiver has waited for longer than `seconds`.

    The receiver must add 1 to `ticks` before each wait and after it, and ignore WAKE.
    """

    def __init__(self, opened: Sockets, inlet: Socket) -> None:
        self._bell = opened.inner_caller(inlet, WAKE)
        self.ticks, self.seconds = 0, math.inf
        self._seen = 0, 0.0  # the count, and since when

    def check(self, now: float) -> None:
        """Wake the receiver if it is overdue. Call this from one thread, and not the receiver's."""
        if (ticks := self.ticks) != self._seen[0]:
            self._seen = ticks, now
        elif ticks % 2 and now - self._seen[1] > self.seconds:
            self._seen = ticks, now
            with contextlib.suppress(zmq.Again):
                self._bell.send(WAKE, zmq.NOBLOCK)
