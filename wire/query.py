"""Asks a coordinator or a mesh node what it knows."""

import contextlib
import math
import os
import time

import zmq

from ..errors import InputError, RunError
from . import sockets
from .address import Address
from .codec import PeerError, VersionError, decoder, encode
from .greetings import Greetings
from .keys import Keys, read_keys
from .mesh import MeshQuery, MeshReport
from .messages import Overview, Refuse, RunState

Answer = MeshReport | Overview | RunState

_decode = decoder(
    {"report": MeshReport, "overview": Overview, "runstate": RunState, "refuse": Refuse}
)
_GREETING_SECONDS = 1.0


def ask(where: str, secret_file: str | os.PathLike[str] | None, seconds: float) -> Answer:
    """Ask the coordinator or mesh node at `where` once, and wait up to `seconds` for its answer."""
    address = Address.of_this_host(where, "status")
    if not 0 < seconds < 86_400:
        raise InputError(
            f"--timeout takes a positive number of seconds up to a day, not {seconds}."
        )
    if not address.resolve():
        raise InputError(f"The host name of {address} is unknown here.")
    with contextlib.closing(Asker(address, read_keys(secret_file))) as asker:
        return asker.ask(seconds)


class Asker:
    """Asks one coordinator or mesh node repeatedly, on one connection while that gets answers."""

    def __init__(self, address: Address, keys: Keys | None) -> None:
        self.address, self._sockets = address, sockets.Sockets(keys)
        self._line: tuple[sockets.Socket, sockets.Watch, Address] | None = None

    def ask(self, seconds: float) -> Answer:
        """Raises RunError if nobody answers, and InputError if we are turned away."""
        caller, watch, target = self._line = self._line or self._dial()
        sockets.send(caller, encode(MeshQuery("query")))
        if answer := self.listen(seconds):
            return answer
        is_refused = watch.update().ended and not watch.handshakes and _is_zeromq(target)
        self._sockets.discard(caller, watch)
        self._line = None
        if is_refused:
            raise InputError(
                f"{self.address} turned the handshake down. Give its --secret-file, and check the "
                "port."
            )
        raise RunError(
            f"No mesh node answered at {self.address} within {seconds:g} s, and no coordinator. "
            "Check the address."
        )

    def listen(self, seconds: float) -> Answer | None:
        """Wait up to `seconds` for an answer. A coordinator sends one unasked when it ends."""
        if self._line is None:
            time.sleep(seconds)
            return None
        caller, deadline = self._line[0], time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0 and caller.poll(math.ceil(left * 1000)):
            try:
                answer = _decode(sockets.receive(caller, wait=False) or b"")
            except VersionError as error:
                raise InputError(
                    f"{self.address} speaks {error}. Install the same release everywhere."
                ) from None
            except PeerError:  # a heartbeat, or a mesh node that asks who we are
                continue
            if isinstance(answer, Refuse):
                raise InputError(answer.text)
            return answer
        return None

    def close(self) -> None:
        self._sockets.close()

    def _dial(self) -> tuple[sockets.Socket, sockets.Watch, Address]:
        if not (found := self.address.resolve()):
            raise RunError(f"The host name of {self.address} is unknown here.")
        caller = self._sockets.caller(zmq.DEALER)
        caller.set(zmq.LINGER, 0)
        watch = self._sockets.watch(caller)
        self._sockets.connect(caller, found[0])
        return caller, watch, found[0]


def _is_zeromq(address: Address) -> bool:
    with contextlib.closing(Greetings()) as greetings:
        deadline = time.monotonic() + _GREETING_SECONDS
        while not greetings.is_greeted_by(address, now := time.monotonic()):
            if now > deadline:
                return False
            time.sleep(0.01)
    return True
