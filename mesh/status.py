"""Asks a mesh node what it knows."""

import contextlib
import math
import os

import zmq

from ..errors import InputError, RunError
from ..wire import sockets
from ..wire.address import Address
from ..wire.codec import PeerError, VersionError, encode
from ..wire.keys import read_keys
from ..wire.mesh import Query, Report, decode_word


def ask(where: str, secret_file: str | os.PathLike[str] | None, seconds: float) -> Report:
    address = Address.of_this_host(where, "status")
    if not 0 < seconds < 86_400:
        raise InputError(
            f"--timeout takes a positive number of seconds up to a day, not {seconds}."
        )
    if not (found := address.resolve()):
        raise InputError(f"The host name of {address} is unknown here.")
    with contextlib.closing(sockets.Sockets(read_keys(secret_file))) as opened:
        caller = opened.caller(zmq.DEALER, found[0])
        watch = opened.watch(caller)
        caller.connect(f"tcp://{found[0]}")
        sockets.send(caller, encode(Query("query")))
        data = caller.poll(math.ceil(seconds * 1000)) and sockets.receive(caller, wait=False)
        is_turned_away = watch.update().ended and not watch.handshakes
        opened.discard(caller, watch)
    if is_turned_away and not data:
        raise InputError(
            f"{address} turned the handshake down. Give the mesh's --secret-file; check the port."
        )
    try:
        report = decode_word(data or b"")
    except VersionError as error:
        raise InputError(f"The node speaks {error}. Install the same release everywhere.") from None
    except PeerError:
        report = None
    if not isinstance(report, Report) or len(report.value) != math.prod(report.shape):
        raise RunError(
            f"No mesh node answered at {address} within {seconds:g} s. Check the address."
        )
    return report
