"""Every message between a node and the coordinator. docs/wire.md says when each is sent.

On the wire a message is the msgpack array [VERSION, kind, epoch, round, *its other fields].
"""

from dataclasses import dataclass

from ..protocols.arrays import Array
from ..protocols.rules import Rules

VERSION = 1

MAX_NAME_CHARS = 200


@dataclass(frozen=True, kw_only=True, eq=False)
class Message:
    epoch: int = 0  # 0 outside any epoch
    round: int = 0


# From a node.


@dataclass(frozen=True, kw_only=True, eq=False)
class Hello(Message):
    name: str | None
    flexible: bool  # the name is only a preference: the coordinator gave it out earlier
    token: int  # random for each process, to tell a reconnection from a second claim to the name
    address: str  # where its neighbours can reach it
    protocol_digest: str
    done: int  # averages finished, or −1 if it has not yet taken part in one


@dataclass(frozen=True, kw_only=True, eq=False)
class Offer(Message):
    """The node is ready for the next average. Without `values` it asks to be given a value."""

    done: int
    shape: tuple[int, ...] = ()
    values: Array | None = None
    levels: Array | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Ready(Message):
    pass


@dataclass(frozen=True, kw_only=True, eq=False)
class Report(Message):
    """The rounds of the tick that began at `round`."""

    # Little-endian 64-bit words, so that the coordinator reads all reports in one step.
    values: bytes  # (rounds, tracked coordinates), integers or floats like the state
    digests: bytes  # one for each round; empty when every coordinate is tracked
    bytes_sent: bytes


@dataclass(frozen=True, kw_only=True, eq=False)
class State(Message):
    values: Array
    dropped_messages: int
    dropped_connections: int


@dataclass(frozen=True, kw_only=True, eq=False)
class Status(Message):
    """A node's heartbeat."""

    waited_seconds: float = 0.0  # since a neighbour's value last came; 0 while it is working
    missing: tuple[int, ...] = ()  # neighbours whose value for `round` and `exchange` is due
    exchange: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class Fault(Message):
    """The node cannot go on, and a new epoch would not help."""

    text: str
    bad_input: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Bye(Message):
    pass


# From the coordinator.


@dataclass(frozen=True, kw_only=True, eq=False)
class Welcome(Message):
    name: str
    q: int | None  # None without a quantizer
    max_level: int
    timeout_seconds: float
    beat_seconds: float  # how often each side speaks up


@dataclass(frozen=True, kw_only=True, eq=False)
class Refuse(Message):
    """The node has no part in this run."""

    text: str
    bad_input: bool


@dataclass(frozen=True, kw_only=True, eq=False)
class Rejoin(Message):
    """The coordinator does not know this connection: say Hello again."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Beat(Message):
    pass


@dataclass(frozen=True, kw_only=True, eq=False)
class Start(Message):
    """Begin an epoch from the input. `values` is the input of a node that brought none."""

    done: int
    index: int
    rules: Rules
    reconnect: bool  # after a fault, old connections to neighbours may be dead without showing it
    shape: tuple[int, ...]
    values: Array | None = None
    levels: Array | None = None


@dataclass(frozen=True, eq=False)
class TickLinks:
    # Rows of (neighbour, ways, numerator, denominator), and how many of them each round has. A
    # single size stands for all the rounds.
    rows: Array
    sizes: tuple[int, ...]
    # The addresses of neighbours that are new in this epoch.
    peers: tuple[int, ...]
    addresses: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Tick(Message):
    """Leave to run `count` rounds from `round`."""

    count: int
    links: TickLinks | None = None  # None for the same links as before


@dataclass(frozen=True, kw_only=True, eq=False)
class Fetch(Message):
    """Send the whole state after `round` rounds."""


@dataclass(frozen=True, kw_only=True, eq=False)
class Finish(Message):
    """The average is over. If `answered`, the state last fetched is the node's result."""

    done: int  # averages finished, this one included
    converged: bool
    answered: bool
    text: str
    last: bool


KINDS: dict[str, type[Message]] = {kind.__name__.lower(): kind for kind in Message.__subclasses__()}
