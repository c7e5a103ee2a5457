"""Parses HOST:PORT as users write it, and resolves it to the numeric addresses ZeroMQ gets."""

import ipaddress
import re
import socket
from dataclasses import dataclass
from typing import Any

from ..errors import InputError
from ..errors.wording import quoted

_FORM = re.compile(
    r"(?:tcp://)?(?:\[(?P<v6>[\w:.%-]+)\]|(?P<host>[\w.*-]*))(?::(?P<port>\d{1,5}))?"
)
_IPV4 = re.compile(r"[0-9]+(\.[0-9]+){3}")


@dataclass(frozen=True)
class Address:
    """Holds a host and a port. The host is a name, or a numeric IPv4 or IPv6 address."""

    host: str
    port: int  # 0 lets the system pick

    @staticmethod
    def parse(text: object, option: str, *, needs_port: bool = True) -> "Address":
        if not isinstance(text, str):
            raise InputError(f"{option} takes HOST:PORT as text, not {text!r:.60}.")
        bare_v6 = not needs_port and text.count(":") > 1 and not text.startswith(("[", "tcp:"))
        found = _FORM.fullmatch(f"[{text}]" if bare_v6 else text.strip())
        if not found or len(text) > 300 or int(found["port"] or 0) > 65535:
            found = None
        if found is None or (needs_port and not found["port"]):
            form = "HOST:PORT" if needs_port else "HOST or HOST:PORT"
            raise InputError(
                f"{option} takes {form}, such as 127.0.0.1:5555 or [::1]:5555, not {quoted(text)}."
            )
        host = found["v6"] or found["host"]
        return Address("0.0.0.0" if host in ("", "*") else host, int(found["port"] or 0))

    @staticmethod
    def of_this_host(text: str, option: str, *, needs_port: bool = True) -> "Address":
        """Parse an address that this process itself will listen on or call."""
        address = Address.parse(text, option, needs_port=needs_port)
        if address.is_link_local and not address.scope:
            raise InputError(
                f"{option} has a link-local address, which needs its interface: "
                f"[{address.host}%eth0]:{address.port}."
            )
        return address

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if self.is_v6 else f"{self.host}:{self.port}"

    @property
    def is_v6(self) -> bool:
        return ":" in self.host

    @property
    def is_wildcard(self) -> bool:
        return self.host in ("0.0.0.0", "::")

    @property
    def is_loopback(self) -> bool:
        """Whether the host is a loopback address. It must be numeric."""
        return ipaddress.ip_address(self.host).is_loopback

    @property
    def is_numeric(self) -> bool:
        return self.is_v6 or bool(_IPV4.fullmatch(self.host))

    @property
    def is_link_local(self) -> bool:
        return self.host.lower().startswith("fe80:")

    @property
    def scope(self) -> str:
        """The interface of a link-local address. It means something on this host only."""
        return self.host.partition("%")[2]

    def with_scope(self, scope: str) -> "Address":
        host = self.host.partition("%")[0]
        return Address(f"{host}%{scope}" if scope and self.is_link_local else host, self.port)

    def is_own_name(self) -> bool:
        """Whether the host is a real name that leads to loopback, like a Debian host's own name."""
        is_plain = self.is_numeric or "localhost" in self.host.lower()
        return not is_plain and any(found.is_loopback for found in self.resolve()[:1])

    def resolve(self) -> list["Address"]:
        """Return numeric addresses, IPv4 first, so that both ends of a connection choose alike."""
        try:
            return [Address(str(ipaddress.ip_address(self.host)), self.port)]
        except ValueError:
            pass
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return []
        addresses = dict.fromkeys(Address(_host_of(entry[4]), self.port) for entry in found)
        return sorted(addresses, key=lambda address: address.is_v6)

    def local_host(self) -> str | None:
        """This machine's address on the way to this numeric one. No packet is sent."""
        try:
            host = self.host.encode()  # text would have every forked node import the IDNA codec
            family, kind, _, _, to = socket.getaddrinfo(host, 9, type=socket.SOCK_DGRAM)[0]
            with socket.socket(family, kind) as probe:
                probe.connect(to)
                return _host_of(probe.getsockname())
        except (OSError, UnicodeError):
            return None


def own_addresses(bind: str | None, advertise: str | None) -> tuple[Address | None, Address | None]:
    return (
        Address.of_this_host(bind, "--bind", needs_port=False) if bind else None,
        Address.parse(advertise, "--advertise", needs_port=False) if advertise else None,
    )


def _host_of(found: tuple[Any, ...]) -> str:
    """Return a socket address's host with its link-local scope, which Python gives separately."""
    return f"{found[0]}%{found[3]}" if found[3:] and found[3] else found[0]
