"""Every message between a node and the coordinator. docs/wire.md says when each is sent.

On the wire a message is the msgpack array [VERSION, kind, epoch, round, *its other fields]. The
decoder holds each field to its annotation.
"""

from typing import Annotated

from msgspec import Meta

from ..protocols.rules import Int, Ints, Real, Rules, Text
from .codec import VERSION, Record, decoder
from .limits import MAX_NEIGHBOURS
from .packed import Packed

Texts = Annotated[tuple[Text, ...], Meta(max_length=MAX_NEIGHBOURS)]

MAX_NAME_CHARS = 200


class Message(Record, frozen=True, kw_only=True, tag=VERSION):
    kind: Text = ""
    epoch: Int = 0  # 0 outside any epoch
    round: Int = 0


# From a node.


class Hello(Message, frozen=True, kw_only=True):
    kind: Text = "hello"
    name: Text | None
    flexible: bool  # the name is only a preference: the coordinator gave it out earlier
    token: Int  # random for each process, to tell a reconnection from a second claim to the name
    address: Text  # where its neighbours can reach it
    protocol_digest: Text
    done: Int  # averages finished, or −1 if it has not yet taken part in one


class Offer(Message, frozen=True, kw_only=True):
    """The node is ready for the next average. Without `values` it asks to be given a value."""

    kind: Text = "offer"
    done: Int
    shape: Ints = ()
    values: Packed | None = None
    levels: Packed | None = None


class Ready(Message, frozen=True, kw_only=True):
    kind: Text = "ready"


class Report(Message, frozen=True, kw_only=True):
    """The rounds of the tick that began at `round`."""

    kind: Text = "report"
    # Little-endian 64-bit words, so that the coordinator reads all reports in one step.
    values: bytes  # (rounds, tracked coordinates), integers or floats like the state
    digests: bytes  # one for each round; empty when every coordinate is tracked
    bytes_sent: bytes


class State(Message, frozen=True, kw_only=True):
    kind: Text = "state"
    values: Packed
    dropped_messages: Int
    dropped_connections: Int


class Status(Message, frozen=True, kw_only=True):
    """A node's heartbeat."""

    kind: Text = "status"
    waited_seconds: Real = 0.0  # since a neighbour's value last came; 0 while it is working
    missing: Ints = ()  # neighbours whose value for `round` and `exchange` is due
    exchange: Int = 0


class Fault(Message, frozen=True, kw_only=True):
    """The node cannot go on, and a new epoch would not help."""

    kind: Text = "fault"
    text: Text
    bad_input: bool


class Bye(Message, frozen=True, kw_only=True):
    kind: Text = "bye"


# From the coordinator.


class Welcome(Message, frozen=True, kw_only=True):
    kind: Text = "welcome"
    name: Text
    q: Int | None  # None without a quantizer
    max_level: Int
    timeout_seconds: Real
    beat_seconds: Real  # how often each side speaks up


class Refuse(Message, frozen=True, kw_only=True):
    """The node has no part in this run."""

    kind: Text = "refuse"
    text: Text
    bad_input: bool


class Rejoin(Message, frozen=True, kw_only=True):
    """The coordinator does not know this connection: say Hello again."""

    kind: Text = "rejoin"


class Beat(Message, frozen=True, kw_only=True):
    kind: Text = "beat"


class Start(Message, frozen=True, kw_only=True):
    """Begin an epoch from the input. `values` is the input of a node that brought none."""

    kind: Text = "start"
    done: Int
    index: Int
    rules: Rules
    reconnect: bool  # after a fault, old connections to neighbours may be dead without showing it
    shape: Ints
    values: Packed | None = None
    levels: Packed | None = None


class TickLinks(Record, frozen=True):
    # Rows of (neighbour, ways, numerator, denominator), and how many of them each round has. A
    # single size stands for all the rounds.
    rows: Packed
    sizes: Ints
    # The addresses of neighbours that are new in this epoch.
    peers: Ints
    addresses: Texts


class Tick(Message, frozen=True, kw_only=True):
    """Leave to run `count` rounds from `round`."""

    kind: Text = "tick"
    count: Int
    links: TickLinks | None = None  # None for the same links as before


class Fetch(Message, frozen=True, kw_only=True):
    """Send the whole state after `round` rounds."""

    kind: Text = "fetch"


class Finish(Message, frozen=True, kw_only=True):
    """The average is over. If `answered`, the state last fetched is the node's result."""

    kind: Text = "finish"
    done: Int  # averages finished, this one included
    converged: bool
    answered: bool
    text: Text
    last: bool


KINDS: dict[str, type[Message]] = {kind.__name__.lower(): kind for kind in Message.__subclasses__()}

decode = decoder(KINDS)
