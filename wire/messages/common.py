"""Defines the messages with which a node joins any coordinator, and stays in touch with it."""

from typing import Annotated

from msgspec import Meta

from ...protocols.rules import Int, Ints, Real, Text
from ..codec import VERSION, Record
from ..limits import MAX_NEIGHBOURS

Texts = Annotated[tuple[Text, ...], Meta(max_length=MAX_NEIGHBOURS)]
Names = Annotated[tuple[Text, ...], Meta(max_length=2**17)]

# A blind cluster's latest views, oldest first: each one's epoch, and the call from which it holds.
MAX_LINEAGE = 256
Lineage = Annotated[tuple[tuple[Int, Int], ...], Meta(max_length=MAX_LINEAGE)]


class Message(Record, frozen=True, kw_only=True, tag=VERSION):
    kind: Text = ""
    epoch: Int = 0  # the epoch that the message belongs to. Epochs count from 1


class Event(Record, frozen=True):
    """A join, a loss or a fault, as `status` shows it."""

    age_seconds: Real
    text: Text


MAX_RECENT_EVENTS = 50
Events = Annotated[tuple[Event, ...], Meta(max_length=MAX_RECENT_EVENTS)]


# From a node.


class PacedPast(Record, frozen=True, tag="paced"):
    """What a restarted paced coordinator needs to go on from where a node is."""

    calls: Int
    answered: Int = 0  # what `calls` was after the last call that had an answer
    averages: Int = 0  # how many calls had an answer


class BlindPast(Record, frozen=True, tag="blind"):
    """A node's last view, from which a restarted blind coordinator can go on."""

    epoch: Int
    members: Names
    veterans: Ints  # the tokens of the members that came from the view before
    lineage: Lineage
    leader: Int  # the leader's token


class Hello(Message, frozen=True, kw_only=True):
    kind: Text = "hello"
    name: Text | None
    flexible: bool  # the name is only a preference: the coordinator gave it out earlier
    token: Int  # random for each process, to tell a reconnection from a second claim to the name
    address: Text  # where its neighbours can reach it
    protocol_digest: Text
    job: Text = ""  # so that two jobs whose ports collide never mix
    cluster: Text = ""
    process: Int = 0  # the same for all `with` blocks of one process
    past: PacedPast | BlindPast | None = None  # None until it has taken part


class Hangup(Message, frozen=True, kw_only=True):
    """Says that this connection seems dead, so its closing does not mean that the node has ended.

    A node sends it before it tries another. The coordinator sends it to a node that it cannot hear.
    """

    kind: Text = "hangup"


class Query(Message, frozen=True, kw_only=True):
    """Asks for the run's state. `consensus status` sends it, and the same bytes to a mesh node."""

    kind: Text = "query"


# From the coordinator.


class PacedTerms(Record, frozen=True, tag="paced"):
    max_level: Int
    is_first: bool  # this node is the first in node order, and so the leader


class BlindTerms(Record, frozen=True, tag="blind"):
    bits: Int | None  # for `mix`


class Welcome(Message, frozen=True, kw_only=True):
    kind: Text = "welcome"
    name: Text
    q: Int | None  # None without a quantizer
    timeout_seconds: Real
    beat_seconds: Real  # how often each side speaks up
    nodes: Int  # how many nodes the cluster starts with
    terms: PacedTerms | BlindTerms

    @property
    def is_blind(self) -> bool:
        return isinstance(self.terms, BlindTerms)


class Refuse(Message, frozen=True, kw_only=True):
    """The node has no part in this run."""

    kind: Text = "refuse"
    text: Text
    bad_input: bool
    fails_leavers: bool = False  # the job has failed, also for a node that is already leaving


class Rejoin(Message, frozen=True, kw_only=True):
    """The coordinator does not know this connection: say Hello again."""

    kind: Text = "rejoin"


class Beat(Message, frozen=True, kw_only=True):
    kind: Text = "beat"


class Count(Message, frozen=True, kw_only=True):
    """Tells a newcomer how many calls the cluster has finished."""

    kind: Text = "count"
    calls: Int


class Awaited(Message, frozen=True, kw_only=True):
    """Says that the others are waiting for the nodes in `names` to make `call`."""

    kind: Text = "awaited"
    call: Int
    names: Text


class Notice(Message, frozen=True, kw_only=True):
    """Tells the node's user why the node is kept waiting."""

    kind: Text = "notice"
    text: Text
