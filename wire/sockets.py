"""Every ZeroMQ socket is made here, with the reason for each option."""

import contextlib
import errno
import itertools
import math
import re
import socket as tcp
import struct
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
import zmq
import zmq.utils.garbage  # see _send_shared  # pyright: ignore[reportUnusedImport]
from zmq.utils import z85

from ..errors import InputError
from .address import Address
from .codec import Bytes
from .forks import Endpoints
from .keys import Keys
from .limits import MAX_FRAME_BYTES, MAX_MESSAGE_BYTES

Socket = zmq.Socket[bytes]

_MAX_ENDPOINTS = 4096
LAST_WORDS_MS = 2000
_QUEUED_MESSAGES = 1000

# Plain integers: pyzmq's enums cost a microsecond in every call.
_NOBLOCK, _MORE, POLLIN = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.POLLIN)
_EVENTS = zmq.EVENT_ACCEPTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
# Below this, copying a message is cheaper than keeping track of it.
_ZERO_COPY_BYTES = 2**16


class Sockets:
    """Makes and closes a process's sockets. With `keys`, all are encrypted and authenticated."""

    def __init__(self, keys: Keys | None, *, insecure: bool = False) -> None:
        self._keys = keys
        self.is_open = bool(keys or insecure)  # it may listen beyond loopback
        self._context: zmq.Context[Socket] = zmq.Context()
        # The default of 1023 is less than a hub's neighbours.
        self._context.set(zmq.MAX_SOCKETS, min(2**14, self._context.get(zmq.SOCKET_LIMIT)))
        # The default is to linger for ever, which hangs an exit.
        self._context.set(zmq.BLOCKY, 0)
        self._open: list[Socket] = []
        self._watches, self._endpoints = itertools.count(), Endpoints()
        if keys:
            # Without a ZAP handler, a CURVE server admits any client key.
            handler = self._context.socket(zmq.REP)
            handler.bind(_ZAP_ENDPOINT)
            threading.Thread(target=_authenticate, args=(handler, keys), daemon=True).start()

    def listen(self, kind: int, address: Address) -> tuple[Socket, "Watch", Address]:
        """Return a bound ROUTER or PULL socket, its watch, and its numeric address and port."""
        port, bound = self.open_port(address)
        socket, watch = self.inlet(kind, _QUEUED_MESSAGES)
        self.serve(socket, port, bound)
        return socket, watch, bound

    def open_port(self, address: Address) -> tuple[tcp.socket, Address]:
        """Return a listening TCP socket, and its numeric address with the real port."""
        numeric = next(iter(address.resolve()), None)
        if numeric is None:
            raise InputError(f"Cannot listen on {address}: that host name is unknown here.")
        if self.is_open and address.is_own_name():
            numeric = Address("::" if numeric.is_v6 else "0.0.0.0", address.port)
        if not (numeric.is_loopback or self.is_open):
            raise InputError(
                f"Listening on {numeric.host} would let anyone on the network join. Make a secret "
                "with `consensus keygen FILE` and give every process --secret-file FILE, "
                "or pass --insecure."
            )
        try:
            family, *_, place = tcp.getaddrinfo(numeric.host.encode(), numeric.port)[0]
            # A whole fleet connects at once, and a connection past the backlog waits a second.
            is_dual = numeric.is_v6 and tcp.has_dualstack_ipv6()
            port = tcp.create_server(place, family=family, backlog=4096, dualstack_ipv6=is_dual)
        except OSError as error:
            way_out = "Give --bind an address of this machine."
            if error.errno == errno.EADDRINUSE:
                way_out = "Stop what listens there, or choose another port with --bind."
            elif error.errno == errno.EAFNOSUPPORT:
                way_out = "This host has no IPv6. Use IPv4 addresses."
            why = (error.strerror or "").partition(" (")[0]
            raise InputError(f"Cannot listen on {address}: {why}. {way_out}") from None
        port.setblocking(False)
        self._endpoints.own.add(bound := Address(numeric.host, port.getsockname()[1]))
        return port, bound

    def inlet(self, kind: int, most_queued: int = 0) -> tuple[Socket, "Watch"]:
        """Make a ROUTER or PULL socket and its watch. `serve` then gives the socket a port."""
        socket = self._socket(kind, most_queued)
        # A sender that runs ahead, or floods, is held back by TCP instead of filling our memory.
        socket.set(zmq.RCVHWM, 16)
        # A host that vanishes closes nothing, and its connection would stay for ever.
        socket.set(zmq.TCP_KEEPALIVE, 1)
        socket.set(zmq.TCP_KEEPALIVE_IDLE, 60)
        socket.set(zmq.TCP_KEEPALIVE_INTVL, 15)
        if kind == zmq.ROUTER:
            # Tells us that a node's connection is gone, where the default drops in silence.
            socket.set(zmq.ROUTER_MANDATORY, 1)
        # Nobody asks about a neighbour's handshake, and each event costs the I/O thread a message.
        return socket, self.watch(socket, zmq.EVENT_DISCONNECTED if kind == zmq.PULL else _EVENTS)

    def serve(self, socket: Socket, port: tcp.socket, bound: Address) -> str:
        """Hand a listening port over to `socket`, and return its endpoint.

        libzmq copies a socket's options at each bind and connect, so one socket can do both.
        """
        socket.set(zmq.IPV6, bound.is_v6)
        if self._keys:
            socket.set(zmq.CURVE_SECRETKEY, self._keys.server_secret)
            socket.set(zmq.CURVE_SERVER, 1)
            socket.set(zmq.ZAP_DOMAIN, b"qconsensus")
        socket.set(zmq.USE_FD, port.detach())
        socket.bind(f"tcp://{bound}")
        return socket.get_string(zmq.LAST_ENDPOINT)

    def caller(self, kind: int) -> Socket:
        """Make a DEALER or PUSH socket, to be passed to `connect`."""
        return self._socket(kind, 0)

    def connect(self, socket: Socket, address: Address) -> bool:
        """Start to connect to a numeric address. Returns False if libzmq rejects the address."""
        socket.set(zmq.IPV6, address.is_v6)
        # After a partition heals, a fresh attempt beats the kernel's ever longer retries.
        socket.set(zmq.CONNECT_TIMEOUT, 2500)
        if self._keys:
            socket.set(zmq.CURVE_SERVERKEY, self._keys.server_public)
            socket.set(zmq.CURVE_PUBLICKEY, self._keys.client_public)
            socket.set(zmq.CURVE_SECRETKEY, self._keys.client_secret)
        try:
            socket.connect(f"tcp://{address}")
        except zmq.ZMQError:
            return False
        self._endpoints.called.add(address)
        return True

    def disconnect(self, socket: Socket, address: Address) -> None:
        with contextlib.suppress(zmq.ZMQError):  # libzmq has given it up by itself
            socket.disconnect(f"tcp://{address}")
        if len(self._endpoints.called) > _MAX_ENDPOINTS:  # another socket may be calling there too
            self._endpoints.called.discard(address)

    def inner_caller(self, inlet: Socket, route: bytes) -> Socket:
        """Make a socket on which another thread can send to `inlet`, a ROUTER or PULL socket."""
        inlet.bind(endpoint := f"inproc://inner-{next(self._watches)}")
        socket = self._socket(zmq.PUSH if inlet.type == zmq.PULL else zmq.DEALER, 1)
        socket.set(zmq.LINGER, 0)
        socket.set(zmq.ROUTING_ID, route)
        socket.connect(endpoint)
        return socket

    def watch(self, socket: Socket, kinds: int = _EVENTS) -> "Watch":
        endpoint = f"inproc://watch-{next(self._watches)}"
        socket.monitor(endpoint, kinds)
        events = self._context.socket(zmq.PAIR)
        # A full event queue would block libzmq's I/O thread.
        events.set(zmq.RCVHWM, 0)
        events.connect(endpoint)
        self._open.append(events)
        return Watch(events)

    def discard(self, socket: Socket, watch: "Watch | None" = None, linger_ms: int = 0) -> None:
        """Close a socket, dropping what it has not sent within `linger_ms`."""
        if watch:
            socket.monitor(None, 0)
            self.discard(watch.events)
        self._open.remove(socket)
        socket.close(linger=linger_ms)

    def close(self) -> None:
        """Close all sockets. Each gets its linger time to send what is left."""
        for socket in self._open:
            socket.monitor(None, 0)
        for socket in self._open:
            socket.close()
        self._open.clear()
        self._endpoints = Endpoints()
        self._context.term()

    def _socket(self, kind: int, most_queued: int) -> Socket:
        # A node may open thousands of PUSH sockets, and they need nothing of pyzmq's wrapper.
        socket = (
            _BareSocket(self._context, kind) if kind == zmq.PUSH else self._context.socket(kind)
        )
        self._open.append(socket)
        if kind in (zmq.ROUTER, zmq.DEALER):
            socket.set(zmq.LINGER, 500)  # with 0, the last goodbye would be lost
        # Without a limit sending never drops, and a window bounds what can pile up.
        socket.set(zmq.SNDHWM, most_queued)
        # Bounds what a stranger can make us allocate before the handshake turns it away.
        socket.set(zmq.MAXMSGSIZE, MAX_FRAME_BYTES + 1024)
        return socket


class Watch:
    """Counts a socket's accepted connections, handshakes and ended connections."""

    def __init__(self, events: Socket) -> None:
        self.events = events
        self.accepted = self.handshakes = self.ended = 0
        self._shaken: dict[bytes, bool] = {}  # whether an endpoint has ever had a handshake

    def update(self) -> "Watch":
        while zmq.zmq_poll([(self.events, POLLIN)], 0):
            head, endpoint = self.events.recv_multipart()
            (event,), endpoint = struct.unpack_from("=H", head), re.sub(b"%[^]]*", b"", endpoint)
            if event == zmq.EVENT_DISCONNECTED:
                self.ended += 1
                self._shaken.setdefault(endpoint, False)
            elif event == zmq.EVENT_ACCEPTED:
                self.accepted += 1
            else:
                self.handshakes += 1
                self._shaken[endpoint] = True
        return self

    def has_ended_unshaken(self, callee: Address) -> bool:
        return self._shaken.get(_endpoint(callee)) is False

    def forget(self, callee: Address) -> None:
        self._shaken.pop(_endpoint(callee), None)


def _endpoint(address: Address) -> bytes:
    return f"tcp://{address.with_scope('')}".encode()


def poll(polled: Sequence[Socket | int], seconds: float) -> list[Any]:
    """Return the readable sockets and descriptors, waiting up to `seconds` for the first."""
    pairs = [(one, POLLIN) for one in polled]
    return [one for one, _ in zmq.zmq_poll(pairs, max(0, math.ceil(seconds * 1000)))]


def send(socket: Socket, data: Bytes) -> None:
    """Send one message, in frames of a bounded size. It never blocks."""
    try:
        if len(data) < _ZERO_COPY_BYTES:
            _send_frame(socket, data, _NOBLOCK)
            return
        view = memoryview(data)
        if isinstance(view.obj, zmq.Frame):  # a received message, which libzmq shares by itself
            _send_frame(socket, view.obj, _NOBLOCK, False)
            return
        for start in range(0, len(view), MAX_FRAME_BYTES):
            end = start + MAX_FRAME_BYTES
            more = _MORE if end < len(view) else 0
            _send_shared(socket, view[start:end], _NOBLOCK | more)
    except zmq.Again:
        pass  # the queue is full, or libzmq has given the connection up; it is mended like any loss


def _send_shared(socket: Socket, view: memoryview, flags: int) -> None:
    """Send a frame without copying it, if that is still possible.

    For this pyzmq keeps a thread, which it ends in an exit handler. `zmq.utils.garbage` is imported
    early, so that this handler runs after ours and the program's.
    """
    try:
        _send_frame(socket, view, flags, False)
    except RuntimeError:  # that thread has ended all the same, or Python will start none at exit
        _send_frame(socket, view, flags)


def send_to(router: Socket, route: bytes, data: Bytes) -> bool | None:
    """Queue a message. Returns False if the connection is gone, None if its queue is full."""
    try:
        _send_frame(router, route, _NOBLOCK | _MORE)
        if len(data) < _ZERO_COPY_BYTES:
            _send_frame(router, data, _NOBLOCK)
        else:
            send(router, data)
    except zmq.ZMQError as error:
        if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
            raise
        return None if error.errno == zmq.EAGAIN else False
    return True


def receive_from(router: Socket) -> tuple[bytes, Bytes] | None:
    """The next route and its message, if one waits. An oversized message comes out empty."""
    try:
        route = router.recv(_NOBLOCK)
    except zmq.Again:
        return None
    frame = router.recv(0, False)
    return route, joined(router, frame.buffer) if frame.more else frame.buffer


def receive(socket: Socket, wait: bool, copy: bool = True) -> Bytes | None:
    """The next message or None, perhaps after its RCVTIMEO. Copying suits a short message.

    Only a full frame is continued, so any other multipart message comes out as separate junk.
    """
    try:
        flags = 0 if wait else _NOBLOCK
        data = socket.recv(flags) if copy else socket.recv(flags, False).buffer
    except zmq.Again:
        return None
    return data if len(data) < MAX_FRAME_BYTES else joined(socket, data)


def joined(socket: Socket, first: Bytes) -> Bytes:
    frames, size = [first], len(first)
    while socket.get(zmq.RCVMORE):
        frame = socket.recv(copy=False)
        if (size := size + len(frame)) <= MAX_MESSAGE_BYTES and len(frame):
            frames.append(frame.buffer)
    if size > MAX_MESSAGE_BYTES:
        return b""
    # numpy asks the kernel for huge pages, which spares a fault for every 4 KiB.
    return np.concatenate([np.frombuffer(frame, np.uint8) for frame in frames]).data


# The compiled class under pyzmq's Python wrapper, which only adds options that we do not use.
_BareSocket: Any = zmq.backend.Socket
_send_frame = _BareSocket.send


def _authenticate(handler: Socket, keys: Keys) -> None:
    """Answer ZAP requests (ZeroMQ RFC 27) until the context ends."""
    expected = [b"CURVE", z85.decode(keys.client_public)]
    with contextlib.suppress(zmq.ContextTerminated):
        while True:
            request = handler.recv_multipart()
            status = b"200" if request[5:] == expected else b"400"
            handler.send_multipart([b"1.0", request[1], status, b"", b"member", b""])
    handler.close(linger=0)
