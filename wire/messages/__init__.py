"""Defines every message between a node and the coordinator. docs/wire.md says when each is sent.

On the wire a message is the msgpack array [VERSION, kind, epoch, *its other fields]. The decoder
holds each field to its annotation.
"""

from ..codec import decoder
from .blind import *  # noqa: F403
from .common import *  # noqa: F403
from .common import Message
from .paced import *  # noqa: F403

KINDS: dict[str, type[Message]] = {kind.__name__.lower(): kind for kind in Message.__subclasses__()}

decode = decoder(KINDS)
