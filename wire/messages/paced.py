"""Defines the messages between a paced coordinator and its nodes."""

from typing import Annotated

from msgspec import Meta

from ...protocols.rules import Int, Ints, Real, Rules, Text
from ..arguments import Params, Tensors
from ..codec import Record
from ..limits import MAX_WEIGHT, MAX_WINDOW_ROUNDS
from ..packed import Packed
from .common import Events, Message, Names, Texts

# From a node.


class Offer(Message, frozen=True, kw_only=True):
    """The node is ready for the next average. Without `values` it asks to be given a value."""

    kind: Text = "offer"
    done: Int
    shape: Ints = ()
    values: Packed | None = None
    levels: Packed | None = None
    weight: Annotated[float, Meta(ge=0, le=MAX_WEIGHT)] = 1.0
    layout: bytes = b""  # of a value that is more than one array


class Forfeit(Message, frozen=True, kw_only=True):
    """The node has given up `call`, which therefore fails on all nodes."""

    kind: Text = "forfeit"
    call: Int
    text: Text
    bad_input: bool


class Ready(Message, frozen=True, kw_only=True):
    kind: Text = "ready"


class Report(Message, frozen=True, kw_only=True):
    """Reports the rounds of the tick that began at `round`, up to the first that diverged."""

    kind: Text = "report"
    round: Int
    # Little-endian 64-bit words, so that the coordinator reads all reports in one step.
    values: bytes  # (rounds, reported coordinates), integers or floats like the state
    digests: bytes  # one for each round; empty when every coordinate is reported
    traffic: bytes  # for each round, the bytes and then the values that it sent
    logs: Tensors = {}  # noqa: RUF012 - msgspec makes a new one for each message


class State(Message, frozen=True, kw_only=True):
    kind: Text = "state"
    round: Int
    values: Packed
    dropped_messages: Int
    dropped_connections: Int


class Status(Message, frozen=True, kw_only=True):
    """A paced node's heartbeat. While it waits for neighbours, it says where."""

    kind: Text = "status"
    round: Int = 0
    exchange: Int = 0
    missing: Ints = ()  # neighbours whose value for that exchange is due
    waited_seconds: Real = 0.0  # since a neighbour's value last came
    # Under a user's protocol, two bytes for each round of its tick so far: how many exchanges it
    # has begun, and a checksum of their shapes. They tell a faulty protocol from a faulty network.
    exchanges: Annotated[bytes, Meta(max_length=2 * MAX_WINDOW_ROUNDS)] = b""


class Fault(Message, frozen=True, kw_only=True):
    """The node cannot go on, and a new epoch would not help."""

    kind: Text = "fault"
    text: Text
    bad_input: bool


class Bye(Message, frozen=True, kw_only=True):
    kind: Text = "bye"
    calls: Int
    reason: Text = ""  # empty if its program simply came to the end


# From the coordinator.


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
    members: Names = ()  # with `reconnect`
    # For a user's protocol: this node's row of each array of the data, and the parameters.
    data: Tensors = {}  # noqa: RUF012
    params: Params = {}  # noqa: RUF012


class TickLinks(Record, frozen=True):
    # Rows of (neighbour, ways, numerator, denominator), and how many of them each round has. A
    # single size stands for all the rounds.
    rows: Packed
    sizes: Ints
    # The addresses of neighbours that are new in this epoch.
    peers: Ints
    addresses: Texts


class Tick(Message, frozen=True, kw_only=True):
    """Lets the node run `count` rounds, starting at `round`."""

    kind: Text = "tick"
    round: Int
    count: Int
    links: TickLinks | None = None  # None for the same links as before


class Fetch(Message, frozen=True, kw_only=True):
    """Send the whole state after `round` rounds."""

    kind: Text = "fetch"
    round: Int
    keep: Annotated[tuple[Int, ...], Meta(max_length=2)] = ()  # earlier rounds that may be the end


class Finish(Message, frozen=True, kw_only=True):
    """The average is over. If `answered`, the state fetched for `round` is the node's result."""

    kind: Text = "finish"
    round: Int | None = None  # None if the coordinator has been restarted since
    done: Int  # calls finished, this one included
    converged: bool
    answered: bool
    text: Text
    last: bool
    averages: Int = 0  # calls that had an answer
    bad_input: bool = False
    took_all_rounds: bool = False  # it ran all of --rounds, a success without convergence


class Rounds(Record, frozen=True):
    """How far an average has come. Nodes are given by their places among the `names`."""

    round: Int
    spread: float
    names: Names
    tracked: Ints  # the coordinates that `values` has
    values: Packed
    links: Packed  # the first links of this round, which has `link_count` in all
    link_count: Int
    directed: bool
    curve: Packed  # rows of a round, and the share of the disagreement that was left in it
    bound: tuple[Real, Int] | None  # the theory's contraction, and the rounds that it takes
    seconds_left: float | None


class RunState(Message, frozen=True, kw_only=True):
    """The answer to a Query."""

    kind: Text = "runstate"
    state: Text
    protocol: Text
    nodes: Int
    joined: Int
    averages: Int  # how many are finished
    awaited: Names
    rounds: Rounds | None  # of the present average, or else the last
    ended: Text | None  # how the run has ended
    events: Events
