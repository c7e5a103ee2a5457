"""Puts a node together from its settings, on real sockets."""

import contextlib
import functools
import os
import secrets
from collections.abc import Generator
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..errors.checks import check_seconds, cluster_name
from ..protocols.catalog import Step
from ..topology.names import node_name
from ..wire.address import Address, own_addresses
from ..wire.keeper import Keeper
from ..wire.keys import Keys, read_keys
from ..wire.messages import Hello
from .control import Control
from .member import Member
from .paced.member import PacedMember
from .paced.own import OwnProtocol, own_protocol
from .session import Session
from .transport import ZmqTransport


@dataclass(frozen=True)
class Settings:
    """What a node is told before it joins: its own arguments, and what a launcher adds."""

    coordinator: str | None
    name: object = None
    bind: str | None = None
    advertise: str | None = None
    secret_file: str | os.PathLike[str] | None = None
    insecure: bool = False
    timeout: float | None = None
    protocol: str | Step | None = None
    cluster: str | None = None
    data: Any = None  # for the protocol: a .npz file, or arrays by name
    digest: str = ""  # the launcher's digest of the protocol, so that all nodes report the same
    job: str = ""  # identifies the launcher's job, if its rank 0 has started the coordinator
    first_timeout: float | None = None  # in place of `timeout`, until the coordinator has answered


@contextlib.contextmanager
def connect(settings: Settings, keys: Keys | None = None) -> Generator[Member]:
    """Join the cluster and yield the member. On exit, tell the coordinator why it is leaving."""
    name = None if settings.name is None else node_name(settings.name)
    check_seconds(settings.timeout, "--timeout")
    cluster = cluster_name(settings.cluster)
    coordinator = Address.of_this_host(settings.coordinator or "", "--coordinator")
    if not coordinator.port:
        raise InputError("--coordinator needs the port that the coordinator printed, not 0.")
    bind, advertise = own_addresses(settings.bind, settings.advertise)
    protocol = own_protocol(settings.protocol, settings.data, settings.digest)
    keys = keys or read_keys(settings.secret_file)

    transport = ZmqTransport(coordinator, bind, advertise, keys, insecure=settings.insecure)
    with contextlib.closing(transport):
        hello = Hello(
            name=name,
            flexible=name is None,
            token=secrets.randbits(62),
            address="",
            protocol_digest=protocol.protocol.digest if protocol else "",
            job=settings.job,
            cluster=cluster,
            process=_process(os.getpid()),
        )
        patience = settings.timeout, settings.first_timeout
        control = Control(transport, Session(str(coordinator), hello, transport.now(), *patience))
        member = become_member(control, protocol)
        keeper = Keeper(
            control.lock, member.keep, lambda: member.keeper_seconds, transport.check_alarm
        )
        reason = None
        try:
            member.join()
            keeper.start()
            yield member
            member.started.wait()
            control.warn()
            member.check_end()
        except BaseException as error:
            reason = None if isinstance(error, SystemExit) and not error.code else error
            raise
        finally:
            control.cancel()
            member.started.close()
            keeper.stop()
            member.leave(reason)


@functools.cache
def _process(pid: int) -> int:
    """An id that no process of another host or a later time has."""
    return secrets.randbits(62)


def become_member(control: Control, protocol: OwnProtocol | None) -> Member:
    """Join, and make a paced or a blind member, as the coordinator's welcome calls for."""
    if not control.join().is_blind:
        return PacedMember(control, protocol)
    from .blind.member import BlindMember

    return BlindMember(control)
