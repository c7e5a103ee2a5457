"""`mix` of one float while nothing else is going on: the same notes and bits, in one short loop.

With more nodes than cores, each line of Python runs from a cold cache, and the general path takes
three times as long. Whatever else happens is left to that path, which simply starts the call over.
"""

import struct
from collections.abc import Callable
from typing import Any

from msgspec import msgpack

from ...wire.calls import Part
from ...wire.codec import DECODE_ERRORS, Bytes, encode
from ..transport import Receiver
from .ledger import Ledger
from .peers import Peers
from .pieces import cut
from .view import View

_DOUBLE = struct.Struct("<d")


def express(
    view: View,
    peers: Peers,
    ledger: Ledger,
    receive: Receiver,
    take: Callable[[Bytes], None],
) -> Callable[[float, int, int], float | None]:
    """For one epoch: a function from (value, call, round) to the result, or to None.

    `take` is given any note that is not for this call.
    """
    plain, epoch, me = cut("mix", (("", "float64", (), False),)).digest, peers.epoch, peers.me
    decode, tokens, mixed = msgpack.Decoder(Part).decode, view.lineup.tokens, ledger.memory.mixed
    inbox, place = ledger.inbox, ledger.place
    pack: Any = _DOUBLE.pack
    unpack, round_of, links = _DOUBLE.unpack, view.round, peers.links

    def mix(value: float, number: int, k: int) -> float | None:
        neighbours, _, _, weights, own_weight = round_of(k)
        digest = plain ^ place.salt
        data = encode(Part("part", epoch, number, me, digest, 0, 0, b"", pack(value)))
        peers.pass_on(neighbours, data)
        notes = inbox.setdefault(number, [])
        while len(notes) < len(neighbours):
            if (raw := receive()) is None:
                return None
            try:
                part = decode(raw)
                link = links[part.sender]
            except (KeyError, *DECODE_ERRORS):
                take(raw)
                return None
            if part.epoch == epoch:
                link.got += 1
                if part.call >= number:
                    inbox.setdefault(part.call, []).append((part, raw))
        heard: dict[int, Any] = {}
        for note, _ in notes:
            if type(note) is not Part or note.digest != digest or len(note.data) != 8:
                return None
            heard[note.sender] = note.data
        total, kept = value * own_weight, (number, [data])
        for neighbour, weight in zip(neighbours, weights):
            if neighbour not in heard:
                return None
            if weight:
                total += unpack(heard[neighbour])[0] * weight
        for neighbour in neighbours:
            mixed[tokens[neighbour]] = kept
        return total

    return mix
