"""Serves the dashboard's page, its data and the metrics over HTTP. It answers only GET."""

import contextlib
import ipaddress
import socket
import socketserver
import threading
from importlib.resources import files
from typing import Any
from urllib.parse import urlsplit

from prometheus_client import MetricsHandler

from ...errors import InputError
from ...mesh.metrics import registry_of
from ...wire.address import Address
from .metrics import families
from .watcher import Watcher

_MAX_CONNECTIONS, _IDLE_SECONDS = 64, 10
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; img-src data:; "
    "frame-ancestors 'none'"
)
# Each URL path has a content type, and the folder and name of each file that is joined to make it.
_FILES = {
    "/": ("text/html", [("dashboard", "page.html")]),
    "/page.css": ("text/css", [("report", "page.css"), ("dashboard", "page.css")]),
    "/page.js": ("text/javascript", [("report", "drawing.js"), ("dashboard", "page.js")]),
}


class PageServer(socketserver.ThreadingTCPServer):
    """Serves the dashboard, with a thread for each connection, up to a limit.

    It listens from the moment it is made.
    """

    daemon_threads = allow_reuse_address = True

    def __init__(self, bind: Address, watcher: Watcher) -> None:
        if not (found := bind.resolve()):
            raise InputError(f"Cannot serve on {bind}: that host name is unknown here.")
        self.watcher, self._name, self._place = watcher, bind.host.lower(), found[0]
        self._room = threading.Semaphore(_MAX_CONNECTIONS)
        self.address_family = socket.AF_INET6 if self._place.is_v6 else socket.AF_INET
        try:
            super().__init__((self._place.host, bind.port), _Handler)
        except OSError as error:
            raise InputError(
                f"Cannot serve on {bind}: {error.strerror}. Give another --bind."
            ) from None
        host = "localhost" if bind.is_wildcard else bind.host
        self.url = f"http://{Address(host, self.server_address[1])}/"

    def knows_host(self, header: str) -> bool:
        """Whether a Host header names this server.

        A foreign site could point its own name at us and so read the page (DNS rebinding), so
        unknown names are refused. It cannot do that with an IP address.
        """
        with contextlib.suppress(ValueError):
            host = urlsplit(f"//{header}").hostname or ""
            if host in ("localhost", self._name, socket.gethostname().lower()):
                return True
            return ipaddress.ip_address(host).is_loopback or not self._place.is_loopback
        return False

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._room.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            with contextlib.suppress(OSError):  # the browser has gone
                super().finish_request(request, client_address)
        finally:
            self._room.release()


class _Handler(MetricsHandler):
    timeout = _IDLE_SECONDS

    def do_GET(self) -> None:
        server, path = self.server, self.path.partition("?")[0]
        assert isinstance(server, PageServer)
        if not server.knows_host(self.headers.get("Host", "")):
            self.send_error(403, explain="Use an IP address, localhost or the name in --bind")
        elif path == "/metrics":
            self.registry = registry_of(lambda: families(server.watcher.current()))
            super().do_GET()
        elif path == "/data.json":
            self._send("application/json", server.watcher.page_data())
        elif path in _FILES:
            kind, parts = _FILES[path]
            lab = files("qconsensus.lab")
            self._send(kind, b"".join((lab / room / name).read_bytes() for room, name in parts))
        else:
            self.send_error(404)

    def _send(self, kind: str, body: bytes) -> None:
        self.send_response(200)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.send_header("Content-Security-Policy", _POLICY)
        self.send_header("X-Content-Type-Options", "nosniff")
        self.send_header("Cache-Control", "no-store")
        self.end_headers()
        self.wfile.write(body)
