"""Puts a node together from its settings, on real sockets."""

import contextlib
import math
import os
import secrets
from collections.abc import Generator
from dataclasses import dataclass

from ..errors import InputError
from ..protocols.custom import find_protocol
from ..topology.names import clean_name
from ..wire.address import Address
from ..wire.keeper import Keeper
from ..wire.keys import read_keys
from ..wire.messages import MAX_NAME_CHARS, Bye
from .member import Member
from .session import Session
from .transport import ZmqTransport


@dataclass(frozen=True)
class Settings:
    coordinator: str
    name: object = None
    bind: str | None = None
    advertise: str | None = None
    secret_file: str | os.PathLike[str] | None = None
    insecure: bool = False
    timeout: float | None = None
    protocol: str | None = None


@contextlib.contextmanager
def connect(settings: Settings) -> Generator[Member]:
    """A member that has joined.

    It says goodbye on a clean exit only: a node that is stopped or crashes may yet be restarted.
    """
    name = None if settings.name is None else clean_name(settings.name)
    if name is not None and not (0 < len(name) <= MAX_NAME_CHARS and _is_text(name)):
        raise InputError(f"A node's name is text of 1 to {MAX_NAME_CHARS} characters.")
    if settings.timeout is not None and not 0 < settings.timeout < math.inf:
        raise InputError(f"--timeout takes a positive number of seconds, not {settings.timeout}.")
    coordinator = Address.parse(settings.coordinator, "--coordinator")
    if not coordinator.port:
        raise InputError("--coordinator needs the port that the coordinator printed, not 0.")
    bind, advertise = (
        Address.parse(text, flag, needs_port=False) if text else None
        for text, flag in ((settings.bind, "--bind"), (settings.advertise, "--advertise"))
    )
    protocol = find_protocol(settings.protocol) if settings.protocol else None
    keys = read_keys(settings.secret_file)

    transport = ZmqTransport(coordinator, bind, advertise, keys, insecure=settings.insecure)
    with contextlib.closing(transport):
        digest, token = protocol.digest if protocol else "", secrets.randbits(62)
        session = Session(transport, str(coordinator), name, token, digest, settings.timeout)
        member = Member(session, protocol)
        keeper = Keeper(session.lock, session.pump, lambda: session.beat_seconds / 2)
        keeper.start()
        clean = False
        try:
            member.join()
            yield member
            clean = True
        finally:
            keeper.stop()
            if clean or member.is_over:
                session.tell(Bye())


def _is_text(name: str) -> bool:
    """False for a command-line argument whose bytes are not valid in the locale."""
    return not any("\ud800" <= char <= "\udfff" for char in name)
