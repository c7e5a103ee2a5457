"""The shortcut is a fast `mix` or `exchange` of one float, for when nothing else is going on.

It sends the same messages as the general path, and gives the same bits. With more nodes than cores,
each line of Python runs from a cold cache, and that path takes far longer than this one loop.
Anything unusual is left to that path, which goes on from here.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import Any

from msgspec import msgpack

from ...wire.codec import DECODE_ERRORS, Bytes, PeerError, encode
from ...wire.packed import DOUBLE
from ...wire.peer_messages import Part, Slice
from ..transport import Receiver
from .core import BlindCore
from .pieces import OneFloat

# Both are indexed by `is_mix`: first comes `exchange`, then `mix`.
_DIGESTS = tuple(OneFloat(verb, 0.0, 1).cuts.digest for verb in ("exchange", "mix"))
_DECODERS = msgpack.Decoder(Slice).decode, msgpack.Decoder(Part).decode


class Shortcut:
    """Makes a call with one float directly on one epoch's channels, bypassing the driver's loop."""

    def __init__(
        self,
        core: BlindCore,
        send: Callable[[Iterable[int], Bytes], None],
        receive: Receiver,
        now: Callable[[], float],
    ) -> None:
        self._core, self._send, self._receive, self._now = core, send, receive, now
        self.sent = b""  # its last message, which the general path must not send again

    def take(self, value: float, line: Hashable, *, is_mix: bool) -> Any:
        """Make and count the call, and return its result. None leaves it to the general path."""
        core, pack, unpack = self._core, DOUBLE.pack, DOUBLE.unpack
        results, linked = core.results, core.calls.steady
        number = results.count
        if linked is not core.views.state or linked is None or number in results.failures:
            return None
        view, peers, digest = (
            core.views.held[-1],
            linked.peers,
            _DIGESTS[is_mix] ^ core.position.salt,
        )
        neighbours, _, _, weights, own_weight = view.round(results.mixes)
        data: Any = pack(value)
        if is_mix:
            own = Part("part", peers.epoch, number, peers.me, digest, 0, 0, b"", data)
        else:
            own = Slice("slice", peers.epoch, number, peers.me, digest, 0, (), b"", data)
        self.sent = encode(own)
        peers.note_sent(neighbours, len(self.sent))
        self._send(neighbours, self.sent)

        arrived, decode = results.early(number), _DECODERS[is_mix]
        while len(arrived) < len(neighbours):
            if (raw := self._receive()) is None:
                return None
            try:
                message = decode(raw)
                if message.kind != own.kind:
                    raise PeerError("a message of another kind")
                peers.count(message)
            except (PeerError, *DECODE_ERRORS):
                core.receive_peer(raw, self._now())
                return None
            results.add_early(message, raw)

        heard: dict[int, float] = {}
        for one, _ in arrived:
            message: Any = one
            if message.kind != own.kind or message.digest != digest or len(message.data) != 8:
                return None
            if is_mix or message.sizes == ():
                (heard[message.sender],) = unpack(message.data)
        total, values = value * own_weight, {}
        for neighbour, weight in zip(neighbours, weights):
            if neighbour not in heard:
                return None
            values[view.names[neighbour]] = heard[neighbour]
            if weight:
                total += heard[neighbour] * weight
        if self._now() >= core.wake_at:  # the node may have been dropped, and first has to find out
            return None
        core.calls.count_steady(
            view, neighbours, self.sent, (_DIGESTS[is_mix], line), is_mix=is_mix
        )
        return total if is_mix else values
