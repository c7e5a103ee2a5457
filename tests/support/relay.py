"""A TCP relay on loopback that records what passes, and can reset or swallow connections."""

import contextlib
import socket
import struct
import threading


class Relay(contextlib.AbstractContextManager):
    def __init__(self, target_port):
        """`target_port` is a function, since the target may start after the relay."""
        self._target_port, self._listener = target_port, socket.create_server(("127.0.0.1", 0))
        self.address = f"127.0.0.1:{self._listener.getsockname()[1]}"
        self.streams = []  # what each client sent
        self._open, self._dead, self._is_cut = [], set(), False
        threading.Thread(target=self._accept, daemon=True).start()

    def __exit__(self, *error):
        self._open.append(self._listener)
        self.reset()

    def reset(self):
        """End every connection at once, with whatever is in flight."""
        ending, self._open = self._open, []
        for end in ending:
            with contextlib.suppress(OSError):
                end.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
                end.shutdown(socket.SHUT_RDWR)
            end.close()

    def cut(self):
        """Swallow everything. Connections from before `heal` stay open, and dead."""
        self._is_cut = True
        self._dead.update(self._open)

    def heal(self):
        self._is_cut = False

    def _accept(self):
        with contextlib.suppress(OSError):
            while True:
                client = self._listener.accept()[0]
                try:
                    server = socket.create_connection(("127.0.0.1", self._target_port()))
                except Exception:  # the target is gone
                    client.close()
                    continue
                for end in (client, server):  # now, since `reset` may close it once it is listed
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                self._open += client, server
                if self._is_cut:
                    self._dead.update((client, server))
                self.streams.append(bytearray())
                for ends in ((client, server, self.streams[-1]), (server, client, bytearray())):
                    threading.Thread(target=self._pump, args=ends, daemon=True).start()

    def _pump(self, source, sink, seen):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                if source not in self._dead:
                    seen += data
                    sink.sendall(data)
            if source not in self._dead:
                sink.shutdown(socket.SHUT_RDWR)


def zmtp_messages(stream):
    """The message frames of an unencrypted ZMTP 3 stream: a greeting, then flagged frames."""
    at = 64
    while at + 2 <= len(stream):
        flags, size_bytes = stream[at], 8 if stream[at] & 2 else 1
        start = at + 1 + size_bytes
        at = start + int.from_bytes(stream[at + 1 : start], "big")
        if not flags & 4 and at <= len(stream):
            yield bytes(stream[start:at])
