"""Defines every message of a mesh. docs/wire.md says when each is sent.

On the wire: [VERSION, kind, *its other fields].
"""

from typing import Annotated, Literal

from msgspec import Meta

from ..protocols.rules import Int, Real, Text
from .codec import VERSION, Count, Record, decoder

MAX_NUMBERS = 2**15
MAX_AXES = 32
MAX_UNITS = 2**140
MAX_COLUMNS = 16  # a longer reading has only its mean
MAX_NAMES, MAX_NAME_CHARS = 64, 100
MAX_GROUPS = 4
MAX_NODES = 2**27
MAX_LINKS = 256  # only fixed links, and those of nodes behind NAT, can be this many

_Number = Annotated[float, Meta(ge=-(2.0**140), le=2.0**140)]
_Nodes = Annotated[int, Meta(ge=1, le=MAX_NODES)]
_Integer = Annotated[bytes, Meta(max_length=48)]  # little-endian, with a sign
_Address = Annotated[str, Meta(max_length=300)]

# The form of a reading: an array's shape, or a set of numbers by name.
Form = Annotated[tuple[Count, ...], Meta(max_length=MAX_AXES)] | Literal["named"]

# A tree's number, and its root's token. The highest wins.
Term = tuple[Count, Count]

# Why a node wants a link: it has too few, the other may be in another mesh, or it was told to.
Purpose = Literal["more", "merge", "fixed"]


class Word(Record, frozen=True, tag=VERSION):
    kind: Text


class Contact(Record, frozen=True):
    address: _Address
    mark: Count  # as in News, since a stranger may take over an address; 0 for anyone


class Seek(Word, frozen=True):
    """A node asks for a link. Any node with room may offer one, and others pass the request on."""

    address: _Address  # of the seeker; the sockets fill in an empty one
    token: Count
    purpose: Purpose
    hops: Annotated[int, Meta(ge=-64, le=64)]  # left to walk before it may be accepted
    term: Term
    q: Int
    form: Form | None  # None if the seeker takes the mesh's form
    callee: Contact | None  # whom the seeker dialled. None once it is on its way through the mesh
    cluster: Text = ""
    refusals: Count = 0  # how often that callee has said Full


class Here(Word, frozen=True):
    """The answer to a Seek that need not be repeated."""

    callee: Contact
    token: Count


class Full(Word, frozen=True):
    """The answer to a Seek that was passed on for lack of room."""

    callee: Contact
    is_call: bool  # this was sent to the seeker's address, so an offer can come that way too


class Refusal(Word, frozen=True):
    text: Text
    seconds: Real = 0.0  # since the sender started. Of two nodes that differ, the older stays


class Column(Record, frozen=True):
    """The statistics of one entry of the readings, over the nodes that have that entry."""

    name: Text  # empty in an array
    count: Count
    total: _Integer  # in units of 10^−12/Q
    squares: _Integer
    low: _Number
    low_node: Text
    high: _Number
    high_node: Text
    points: Annotated[bytes, Meta(max_length=8 * 512)]  # some readings in order, as float64
    weights: Annotated[tuple[Count, ...], Meta(max_length=512)]  # empty if all are 1


class Group(Record, frozen=True):
    """The readings of one form. A long form has a `total`, and any other has `columns`."""

    form: Form
    firmness: Count  # see mesh/sensor.py
    readings: _Nodes
    total: bytes  # see mesh/summary.py
    columns: Annotated[tuple[Column, ...], Meta(max_length=MAX_NAMES)]


Summary = Annotated[tuple[Group, ...], Meta(max_length=MAX_GROUPS)]


class Share(Record, frozen=True):
    """The sum of all readings on the sender's side of a link of the tree."""

    nodes: _Nodes  # with or without a reading
    summary: Summary
    is_whole: bool
    asked: Count  # the sender's number for the latest roll call from its side
    answered: Count  # the receiver's number for the latest call that this side has answered


class News(Record, frozen=True):
    """All that a node has to say on one link. It replaces what it said before."""

    name: Text
    mark: Count  # lets a later call to the sender's address tell whether it found the same node
    is_fixed: bool
    # Neighbours that others may call. On the wire, None stands for the same as before.
    near: Annotated[tuple[Contact, ...], Meta(max_length=16)] | None
    term: Term
    is_child: bool  # the sender is the receiver's child in the tree
    share: Share | None
    shares: bool = False  # the sender gives its reading to neighbours that do the same
    names_you: bool = False  # the sender names the receiver among its fixed links


class MeshBeat(Word, frozen=True):
    """A heartbeat on a link, which also carries the sender's news until they are acknowledged.

    Each end numbers the link for itself, and the link is up once both know both numbers.
    """

    address: _Address
    token: Count
    to: Count
    mine: Count
    yours: Count  # 0 in an offer
    serial: Count  # of the sender's latest news
    seen: Count  # the serial of the receiver's latest news that the sender has
    is_urgent: bool  # answer on the next beat
    news: News | None


class MeshBye(Word, frozen=True):
    """Ends a link, or answers a beat on a link that the sender does not have."""

    token: Count
    yours: Count
    is_leaving: bool


class Numbers(Record, frozen=True):
    """One node's own reading."""

    form: Form
    names: Annotated[tuple[Text, ...], Meta(max_length=MAX_NAMES)]
    data: Annotated[bytes, Meta(max_length=8 * MAX_NUMBERS)]  # float64


class Stamped(Record, frozen=True):
    version: Count
    set_at: Real  # on the sender's clock
    numbers: Numbers | None  # None if it is withdrawn


class Shared(Word, frozen=True):
    """Carries a reading, or only acknowledges those received, on a link whose ends both share."""

    token: Count
    yours: Count
    serial: Count  # how many messages with a reading the sender has sent on this link
    seen: Count  # the highest `serial` that has come from the receiver
    version: Count  # of the receiver's reading that the sender holds
    is_urgent: bool  # answer at once
    sent_at: Real
    lead: Real | None  # the least by which the sender's clock was ahead of a `sent_at`
    reading: Stamped | None


class MeshQuery(Word, frozen=True):
    """Asks a node for a MeshReport. `consensus status` sends it."""


class Neighbour(Record, frozen=True):
    name: Text
    address: _Address
    silent_seconds: Real
    numbers: Numbers | None = None  # if it shares them
    age: Real | None = None


class MeshReport(Word, frozen=True):
    """The answer to a MeshQuery: the node's statistics, its links and its traffic."""

    name: Text
    address: _Address
    q: Annotated[int, Meta(ge=1, le=10**18)]
    shown: Group | None
    own: Group | None
    own_seconds: Real | None  # since the node's own reading was last renewed
    settled: bool
    neighbours: Annotated[tuple[Neighbour, ...], Meta(max_length=MAX_LINKS)]
    bytes_sent: Count
    bytes_received: Count
    dropped_messages: Count
    seconds: Real


WORDS: dict[str, type[Word]] = {
    kind.__name__.lower().removeprefix("mesh"): kind for kind in Word.__subclasses__()
}

decode_word = decoder(WORDS)
