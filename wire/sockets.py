"""Every ZeroMQ socket is made here, with the reason for each option."""

import contextlib
import itertools
import struct
import threading
from typing import Any

import numpy as np
import zmq
from zmq.utils import z85

from ..errors import InputError
from .address import Address
from .codec import Bytes
from .keys import Keys
from .limits import MAX_FRAME_BYTES, MAX_MESSAGE_BYTES

Socket = zmq.Socket[bytes]

_BRIEF_WAIT_MS = 50
_LAST_WORDS_MS = 2000

# Plain integers: pyzmq's enums cost a microsecond in every call.
_NOBLOCK, _MORE, POLLIN = int(zmq.NOBLOCK), int(zmq.SNDMORE), int(zmq.POLLIN)
_EVENTS = zmq.EVENT_ACCEPTED | zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED
_ZAP_ENDPOINT = "inproc://zeromq.zap.01"
# Below this, copying a message is cheaper than keeping track of it.
_ZERO_COPY_BYTES = 2**16


class Sockets:
    """One process's context. With `keys`, all its sockets are encrypted and authenticated."""

    def __init__(self, keys: Keys | None, *, insecure: bool = False) -> None:
        self._keys = keys
        self.is_open = bool(keys or insecure)  # it may listen beyond loopback
        self._context: zmq.Context[Socket] = zmq.Context()
        # The default of 1023 is less than a hub's neighbours.
        self._context.set(zmq.MAX_SOCKETS, min(2**14, self._context.get(zmq.SOCKET_LIMIT)))
        # The default is to linger for ever, which hangs an exit.
        self._context.set(zmq.BLOCKY, 0)
        self._open: list[Socket] = []
        self._watches = itertools.count()
        if keys:
            # Without a ZAP handler, a CURVE server admits any client key.
            handler = self._context.socket(zmq.REP)
            handler.bind(_ZAP_ENDPOINT)
            threading.Thread(target=_authenticate, args=(handler, keys), daemon=True).start()

    def listen(self, kind: int, address: Address) -> tuple[Socket, "Watch", Address]:
        """A bound ROUTER or PULL socket, its watch, and its numeric address with the real port."""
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
        socket = self._socket(kind, numeric)
        # A whole fleet connects at once, and a connection past the backlog waits a second or more.
        socket.set(zmq.BACKLOG, 4096)
        # A sender that runs ahead, or floods, is held back by TCP instead of filling our memory.
        socket.set(zmq.RCVHWM, 16)
        # A host that vanishes closes nothing, and its connection would stay for ever.
        socket.set(zmq.TCP_KEEPALIVE, 1)
        socket.set(zmq.TCP_KEEPALIVE_IDLE, 60)
        socket.set(zmq.TCP_KEEPALIVE_INTVL, 15)
        if kind == zmq.ROUTER:
            # Tells us that a node's connection is gone, where the default drops in silence.
            socket.set(zmq.ROUTER_MANDATORY, 1)
        if self._keys:
            socket.set(zmq.CURVE_SECRETKEY, self._keys.server_secret)
            socket.set(zmq.CURVE_SERVER, 1)
            socket.set(zmq.ZAP_DOMAIN, b"qconsensus")
        # Nobody asks about a neighbour's handshake, and each event costs the I/O thread a message.
        watch = self.watch(socket, zmq.EVENT_DISCONNECTED if kind == zmq.PULL else _EVENTS)
        try:
            socket.bind(f"tcp://{numeric}")
        except zmq.ZMQError as error:
            self.discard(socket, watch)
            way_out = "Give --bind an address of this machine."
            if error.errno == zmq.EADDRINUSE:
                way_out = "Stop what listens there, or choose another port with --bind."
            raise InputError(
                f"Cannot listen on {address}: {zmq.strerror(error.errno or 0)}. {way_out}"
            ) from None
        port = int(socket.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        return socket, watch, Address(numeric.host, port)

    def caller(self, kind: int, address: Address, most_queued: int = 0) -> Socket:
        """A DEALER or PUSH socket, set up to `connect` to a numeric address."""
        socket = self._socket(kind, address)
        # Without a limit sending never drops, and the window bounds what can pile up.
        socket.set(zmq.SNDHWM, most_queued)
        # After a partition heals, a fresh attempt beats the kernel's ever longer retries.
        socket.set(zmq.CONNECT_TIMEOUT, 2500)
        if self._keys:
            socket.set(zmq.CURVE_SERVERKEY, self._keys.server_public)
            socket.set(zmq.CURVE_PUBLICKEY, self._keys.client_public)
            socket.set(zmq.CURVE_SECRETKEY, self._keys.client_secret)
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

    def linger(self, socket: Socket) -> None:
        """Have `close` wait for this socket's last messages."""
        socket.set(zmq.LINGER, _LAST_WORDS_MS)

    def close(self) -> None:
        """Each socket gets its linger time to send what is left."""
        for socket in self._open:
            socket.monitor(None, 0)
        for socket in self._open:
            socket.close()
        self._open.clear()
        self._context.term()

    def _socket(self, kind: int, address: Address) -> Socket:
        # A node may open thousands of PUSH sockets, and they need nothing of pyzmq's wrapper.
        socket = (
            _BareSocket(self._context, kind) if kind == zmq.PUSH else self._context.socket(kind)
        )
        self._open.append(socket)
        if kind in (zmq.ROUTER, zmq.DEALER):
            socket.set(zmq.LINGER, 500)  # none would lose the last goodbye
        if kind != zmq.PUSH:
            # Waiting on one socket is much cheaper than polling two, so a node does that first.
            socket.set(zmq.RCVTIMEO, _BRIEF_WAIT_MS)
        if address.is_v6:
            socket.set(zmq.IPV6, 1)
        # Bounds what a stranger can make us allocate before the handshake turns it away.
        socket.set(zmq.MAXMSGSIZE, MAX_FRAME_BYTES + 1024)
        return socket


class Watch:
    """Counts a socket's accepted connections, handshakes and ended connections."""

    def __init__(self, events: Socket) -> None:
        self.events = events
        self.accepted = self.handshakes = self.ended = 0

    def update(self) -> "Watch":
        while zmq.zmq_poll([(self.events, POLLIN)], 0):
            (event,) = struct.unpack_from("=H", self.events.recv_multipart()[0])
            if event == zmq.EVENT_DISCONNECTED:
                self.ended += 1
            elif event == zmq.EVENT_ACCEPTED:
                self.accepted += 1
            else:
                self.handshakes += 1
        return self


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
            _send_frame(socket, view[start:end], _NOBLOCK | more, False)
    except zmq.Again:
        pass  # the queue is full, or libzmq has given the connection up; it is mended like any loss


def send_to(router: Socket, route: bytes, data: bytes) -> bool:
    """False if the route's connection is gone, or so clogged that it is as good as gone."""
    try:
        _send_frame(router, route, _NOBLOCK | _MORE)
    except zmq.ZMQError as error:
        if error.errno not in (zmq.EHOSTUNREACH, zmq.EAGAIN):
            raise
        return False
    send(router, data)
    return True


def receive_from(router: Socket) -> tuple[bytes, Bytes] | None:
    """The next route and its message, if one waits. An oversized message comes out empty."""
    try:
        route = router.recv(_NOBLOCK)
    except zmq.Again:
        return None
    frame = router.recv(0, False)
    return route, _joined(router, frame.buffer) if frame.more else frame.buffer


def receive(socket: Socket, wait: bool, copy: bool = True) -> Bytes | None:
    """The next message or None, perhaps after waiting briefly. Copying suits a short message.

    Only a full frame is continued, so any other multipart message comes out as separate junk.
    """
    try:
        flags = 0 if wait else _NOBLOCK
        data = socket.recv(flags) if copy else socket.recv(flags, False).buffer
    except zmq.Again:
        return None
    return data if len(data) < MAX_FRAME_BYTES else _joined(socket, data)


def _joined(socket: Socket, first: Bytes) -> Bytes:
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
