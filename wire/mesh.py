"""Every message of a mesh. docs/wire.md says when each is sent.

On the wire: [VERSION, kind, *its other fields].
"""

from typing import Annotated, Literal

from msgspec import Meta

from ..protocols.rules import Int, Real, Text
from .codec import VERSION, Record, decoder

MAX_NUMBERS = 2**15
MAX_AXES = 32
MAX_NODES = 2**27
MAX_LINKS = 256  # only fixed links can be this many

_Count = Annotated[int, Meta(ge=0, le=2**63 - 1)]
_Mean = Annotated[float, Meta(ge=-(2.0**140), le=2.0**140)]
_Address = Annotated[str, Meta(max_length=300)]
Shape = Annotated[tuple[_Count, ...], Meta(max_length=MAX_AXES)]

# A tree's number, and its root's token. The highest wins.
Term = tuple[_Count, _Count]

# Why a node wants a link: it has too few, the other may be in another mesh, or it was told to.
Purpose = Literal["more", "merge", "fixed"]


class Word(Record, frozen=True, tag=VERSION):
    kind: Text


class Contact(Record, frozen=True):
    address: _Address
    mark: _Count  # as in News, since a stranger may take over an address; 0 for anyone


class Seek(Word, frozen=True):
    """A node asks for a link. Any node with room may offer one, and others pass the request on."""

    address: _Address  # of the seeker; the sockets fill in an empty one
    token: _Count
    purpose: Purpose
    hops: Annotated[int, Meta(ge=-64, le=64)]  # before it may be accepted
    term: Term
    q: Int
    shape: Shape
    callee: Contact | None  # whom the seeker dialled. None once it is on its way through the mesh
    cluster: Text = ""
    refusals: _Count = 0  # how often that callee has said Full


class Here(Word, frozen=True):
    """The answer to a Seek that need not be repeated."""

    callee: Contact
    token: _Count


class Full(Word, frozen=True):
    """The answer to a Seek that was passed on for lack of room."""

    callee: Contact
    is_call: bool  # it has come by the seeker's address, so an offer can come that way too


class Refusal(Word, frozen=True):
    text: Text
    seconds: Real = 0.0  # since the sender started. Of two nodes that differ, the older stays


class Share(Record, frozen=True):
    """Everything on the sender's side of a link of the tree."""

    nodes: Annotated[int, Meta(ge=1, le=MAX_NODES)]
    total: bytes  # see mesh/scale.py
    is_whole: bool
    asked: _Count  # the sender's number for the latest roll call from its side
    answered: _Count  # the receiver's number for the latest that this whole side has answered


class News(Record, frozen=True):
    """All that a node has to say on one link. It replaces what it said before."""

    name: Text
    mark: _Count  # by which a later call to its address tells that it has found the same node
    is_fixed: bool
    near: Annotated[tuple[Contact, ...], Meta(max_length=16)]  # neighbours that others may call
    term: Term
    is_child: bool  # of the receiver
    share: Share | None


class Beat(Word, frozen=True):
    """On a link. Each end numbers the link for itself, and it is up once both know both numbers."""

    address: _Address
    token: _Count
    to: _Count
    mine: _Count
    yours: _Count  # 0 in an offer
    serial: _Count  # of the sender's latest news
    seen: _Count  # of the receiver's
    is_urgent: bool  # answer on the next beat
    news: News | None


class Bye(Word, frozen=True):
    """The sender has no such link, or no longer."""

    token: _Count
    yours: _Count
    is_leaving: bool


class Query(Word, frozen=True):
    """From `consensus status`."""


class Neighbour(Record, frozen=True):
    name: Text
    address: _Address
    silent_seconds: Real


class Report(Word, frozen=True):
    """What a node knows."""

    name: Text
    address: _Address
    shape: Shape
    value: Annotated[tuple[_Mean, ...], Meta(max_length=MAX_NUMBERS)]
    nodes: _Count
    settled: bool
    neighbours: Annotated[tuple[Neighbour, ...], Meta(max_length=MAX_LINKS)]
    bytes_sent: _Count
    bytes_received: _Count
    dropped_messages: _Count
    seconds: Real


WORDS: dict[str, type[Word]] = {kind.__name__.lower(): kind for kind in Word.__subclasses__()}

decode_word = decoder(WORDS)
