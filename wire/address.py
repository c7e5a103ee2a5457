"""HOST:PORT as users write it, and the numeric addresses that ZeroMQ gets."""

import ipaddress
import re
import socket
from dataclasses import dataclass

from ..errors import InputError
from ..errors.wording import quoted

_FORM = re.compile(
    r"(?:tcp://)?(?:\[(?P<v6>[\w:.%-]+)\]|(?P<host>[\w.*-]*))(?::(?P<port>\d{1,5}))?"
)


@dataclass(frozen=True)
class Address:
    host: str
    port: int  # 0 lets the system pick

    @staticmethod
    def parse(text: str, option: str, *, needs_port: bool = True) -> "Address":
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
        """Of a numeric address."""
        return ipaddress.ip_address(self.host).is_loopback

    def resolve(self) -> list["Address"]:
        """Its numeric addresses, IPv4 first, so that both ends of a connection choose alike."""
        try:
            return [Address(str(ipaddress.ip_address(self.host)), self.port)]
        except ValueError:
            pass
        try:
            found = socket.getaddrinfo(self.host, None, type=socket.SOCK_STREAM)
        except (OSError, UnicodeError):
            return []
        addresses = dict.fromkeys(Address(str(entry[4][0]), self.port) for entry in found)
        return sorted(addresses, key=lambda address: address.is_v6)

    def local_host(self) -> str | None:
        """This machine's address on the way to this numeric one. No packet is sent."""
        try:
            family = socket.AF_INET6 if self.is_v6 else socket.AF_INET
            with socket.socket(family, socket.SOCK_DGRAM) as probe:
                probe.connect((self.host, self.port))
                return probe.getsockname()[0]
        except OSError:
            return None
