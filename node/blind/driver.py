"""The driver is the one loop that waits. It moves messages between the sockets and the core.

Whichever thread makes a call runs the loop itself, so a short call pays for no hand-over. Between
calls a keeper's thread takes a turn now and then. Each holds the lock meanwhile.
"""

import math
from collections.abc import Callable

from ..control import Control
from ..transport import Receiver
from .channels import Channels
from .core import BlindCore
from .heartbeat import LINK_NEWS_SECONDS
from .peers import Connect, Dial, LinkNews
from .shortcut import Shortcut

_MESSAGES_BETWEEN_CALLS = 1000


class Driver:
    """Feeds a blind node's core with messages and time, and sends what it puts in its outboxes."""

    def __init__(self, control: Control, core: BlindCore) -> None:
        assert control.session.welcome
        self._control, self._core, self._transport = control, core, control.transport
        self._beat = control.session.welcome.beat_seconds
        self._channels: Channels | None = None  # of the latest view, until the next replaces them
        self._receivers: tuple[Receiver, ...] = ()  # for long messages, and for short ones
        self.shortcut: Shortcut | None = None
        self._tended_at, self._news_at = self._control.now(), -math.inf
        self._transport.router()  # neighbours may dial before this node has its view

    def run_until(
        self,
        is_over: Callable[[], object],
        *,
        expects_short: bool = False,
        is_leaving: bool = False,
    ) -> None:
        """Serve the sockets until `is_over()` is true.

        Unless the node `is_leaving`, this raises whatever ends the wait, such as a timeout.
        """
        core, control, now = self._core, self._control, self._control.now
        # In a call, waiting on the peers' socket alone is much cheaper than polling two.
        is_flowing = core.calls.present is not None
        self.flush()
        while not is_over():
            if core.has_work:
                core.work(now())
            elif is_flowing and core.is_linked:
                data = self._receivers[expects_short]()
                is_flowing = data is not None and core.calls.present is not None
                if data is not None:
                    core.receive_peer(data, now())
                if is_flowing and not expects_short:
                    is_flowing = not core.is_paused  # in a pause, listen to the coordinator too
            else:
                is_flowing = control.wait(neighbours=core.is_linked, seconds=self._patience())
                self.tend()
            self.flush()
            if now() >= core.wake_at:
                self.tend()
            elif is_flowing:
                continue
            if core.is_paused and control.is_overdue():
                core.break_pause(now())
                self.flush()
            if not (is_leaving or is_over()):
                self._transport.interrupts.let_in()
                control.check(core.finished)

    def keep(self) -> None:
        """Between calls: do what is due, and take what the peers have sent, without waiting."""
        core, transport = self._core, self._transport
        self.tend()
        until = self._control.now() + self._beat / 2
        for _ in range(_MESSAGES_BETWEEN_CALLS):
            if not (core.is_linked and self._control.now() < until):
                break
            if not transport.wait(0, neighbours=True):
                break
            if (data := self._receivers[False]()) is not None:
                core.receive_peer(data, self._control.now())
                self.flush()

    def tend(self) -> None:
        """Hear the coordinator, look at the connections, and let the core's time pass."""
        core, control, now = self._core, self._control, self._control.now
        if self._channels and now() - self._tended_at > self._beat:
            self._channels.excuse()
        control.pump()
        while command := control.session.take_command():
            core.receive(command, now())
            self.flush()
            control.pump()
        control.mend()
        if self._channels and core.is_linked and now() >= self._news_at:
            self._news_at, channels = now() + min(LINK_NEWS_SECONDS, self._beat), self._channels
            counters = channels.counters()
            channels.tend(is_busy=core.is_busy(now()))
            core.hear_links(LinkNews(*counters, channels.reach(), channels.unconnected()), now())
        core.advance(now())
        self._tended_at = now()
        self.flush()

    def flush(self) -> None:
        """Carry out what the core has put in its outboxes."""
        outbox = self._core.outbox
        while outbox:
            item = outbox.popleft()
            if type(item) is Connect:
                self._connect(item)
            elif self._channels is None:
                continue
            elif type(item) is Dial:
                for peer in item.peers:
                    self._channels.dial(peer)
            else:
                self._channels.send(*item)  # pyright: ignore[reportArgumentType, reportCallIssue]
        if self._control.session.has_outbox:
            self._control.flush()

    def _patience(self) -> float:
        """How many seconds to wait for a message. Fewer in doubt, which ends without one."""
        core = self._core
        is_doubting = core.views.linked is not None and not core.is_linked
        return core.wake_at - self._control.now() if is_doubting else self._beat / 2

    def _connect(self, order: Connect) -> None:
        if self._channels:
            self._channels.close()
        self._transport.forget_neighbours()
        now = self._control.now
        channels = self._channels = Channels(
            self._transport, now, order.view.message, order.view.me
        )
        seconds = self._control.session.deaf_seconds
        self._receivers = tuple(channels.receiver(short, seconds) for short in (False, True))
        self.shortcut = Shortcut(self._core, channels.send, self._receivers[True], now)
