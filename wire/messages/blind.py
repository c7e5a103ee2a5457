"""Defines the messages between a blind coordinator and its nodes. None of them holds a value."""

from typing import Annotated, Literal

from msgspec import Meta

from ...protocols.rules import Int, Ints, Real, Text
from ..codec import Record
from ..limits import MAX_NEIGHBOURS
from ..packed import Packed
from .common import Events, Lineage, Message, Texts

# Where a node is in a loop of `steps`: outside it, at its start, at the top of a step, inside a
# step, or at the loop's end.
Stage = Literal["outside", "start", "top", "inside", "end"]
LinkKind = Literal["direct", "one-way", "forwarded", "down"]

_Positive = Annotated[int, Meta(ge=1, le=2**63 - 1)]
_Seconds = Annotated[float, Meta(ge=0, le=2.0**63)]
_FEW = Meta(max_length=MAX_NEIGHBOURS)


def epoch_of(lineage: Lineage, call: int) -> int | None:
    """The epoch that holds for a call, or None if the lineage does not reach back to it."""
    return next((epoch for epoch, first in reversed(lineage) if first <= call), None)


# From a node.


class Progress(Record, frozen=True):
    """Where a node's program is, beside its count of calls."""

    shift: Int = 0  # node.calls less the internal count, which includes each loop's last check
    failed: Int = 0  # how many of its last calls had no answer
    loop: Int = 0  # loops of `steps` that it has come to
    step: Int = 0
    stage: Stage = "outside"
    is_out: bool = False  # it lacks the members' state, and counts in no call until it has that

    @property
    def is_between_steps(self) -> bool:
        return self.stage in ("start", "top")


class Effort(Record, frozen=True):
    """What a node has spent in loops of `steps`."""

    steps: Int = 0
    seconds: Real = 0.0
    bytes_sent: Int = 0


class LinkLoad(Record, frozen=True):
    """What a node has sent to one member."""

    peer: Int
    delivered_bytes: Int
    queued_seconds: _Seconds  # time in which the link could not take all that there was to send


MAX_LOADS = 16


class Timesheet(Record, frozen=True):
    """How a node has spent the last minute, or the time since the members have changed."""

    seconds: _Seconds = 0.0
    call_seconds: _Seconds = 0.0  # in calls, and at the top of a step
    loads: Annotated[tuple[LinkLoad, ...], Meta(max_length=MAX_LOADS)] = ()  # the fullest links


class Heartbeat(Message, frozen=True, kw_only=True):
    """How far a node has come, and how its links are. It has no epoch while it is halted."""

    kind: Text = "heartbeat"
    calls: Int = 0  # how many calls the node has finished
    is_joining: bool = False  # it has not been told the cluster's count, so `calls` says nothing
    is_waiting: bool = False  # in a call, between steps, or to be let in
    waited_seconds: Real = 0.0
    missing: Ints = ()  # the members that it waits for, and does not hear
    unheard_seconds: Real = 0.0  # for how long nothing at all has come from the `missing`
    progress: Progress = Progress()
    effort: Effort = Effort()
    is_busy: bool = False  # a long message is slowly coming or going
    arrived_bytes: Int = 0  # that have come during this wait
    timesheet: Timesheet = Timesheet()

    @property
    def shown_calls(self) -> int:
        """The count of calls that the program sees as `node.calls`."""
        return self.calls + self.progress.shift


class Standing(Message, frozen=True, kw_only=True):
    """The answer to a Halt."""

    kind: Text = "standing"
    halt: Int  # the number of the Halt that this answers
    calls: Int | None  # None until it has been told the cluster's count
    last_epoch: Int | None  # None before the node's first epoch
    mixes: Int  # rounds of the schedule used up
    kept: Int | None  # the call whose result it holds. It may not have returned that yet
    # The last call whose result it has returned, and the epoch of that call if it is still known.
    answered: tuple[Int, Int | None] | None
    progress: Progress


class Trouble(Message, frozen=True, kw_only=True):
    """A message between neighbours was lost. A new epoch mends that."""

    kind: Text = "trouble"


class Reach(Message, frozen=True, kw_only=True):
    """Says which members the node could and could not dial in this epoch, by their places."""

    kind: Text = "reach"
    reached: Ints
    unreached: Ints  # not reached within the view's `dial_seconds`
    forwarded: Ints  # its messages to these go through the coordinator


class Timing(Message, frozen=True, kw_only=True):
    """Reports how long a long all-reduce took, once the node has its answer."""

    kind: Text = "timing"
    call: Int
    call_bytes: _Positive  # of the answer, as it travelled
    seconds: _Seconds  # since this node began the call
    is_paused: bool  # it waits for probes before it returns that answer


class Probed(Message, frozen=True, kw_only=True):
    """The answer to a Probe."""

    kind: Text = "probed"
    round: Int
    # For each probe that came: its sender, and the seconds until it began and until it ended.
    arrivals: Annotated[tuple[tuple[Int, _Seconds, _Seconds], ...], _FEW]


class Leave(Message, frozen=True, kw_only=True):
    """The node makes no more calls, but stays while another node may need its last one."""

    kind: Text = "leave"
    calls: Int
    reason: Text  # empty if its program simply came to the end
    progress: Progress
    effort: Effort


# From the coordinator.


class Aside(Message, frozen=True, kw_only=True):
    """The members go on without this node for now."""

    kind: Text = "aside"
    calls: Int  # how many calls the members have finished
    loop: Int  # the latest loop that any member has come to


class Open(Message, frozen=True, kw_only=True):
    """All members have what they need: begin any step of this loop."""

    kind: Text = "open"
    loop: Int


class Ask(Message, frozen=True, kw_only=True):
    """Send a heartbeat now."""

    kind: Text = "ask"


class Halt(Message, frozen=True, kw_only=True):
    """The members are changing: finish no call until the next View."""

    kind: Text = "halt"
    number: Int


class Pause(Message, frozen=True, kw_only=True):
    """To the root: have all pause at the end of the next call of `call_bytes` or more."""

    kind: Text = "pause"
    call_bytes: Int


class Probe(Message, frozen=True, kw_only=True):
    """In a pause: fetch all `flows`, each a member and a size in bytes, at once, and time them."""

    kind: Text = "probe"
    round: Int
    flows: Annotated[tuple[tuple[Int, Int], ...], _FEW]
    seconds: Real  # after which a probe counts as lost


class Resume(Message, frozen=True, kw_only=True):
    """The pause is over. A node says so too, if it cannot wait any longer."""

    kind: Text = "resume"


class Recipe(Record, frozen=True):
    """What a node needs to work out any round's links and weights for itself."""

    # A cycle's links and where each round's begin. Both are None for the complete graph.
    ends: Packed | None
    offsets: Packed | None
    radius: Real | None  # for moving nodes, in place of a cycle
    schedule: Text
    seed: Int
    rule: Text
    table: Packed  # the numbers of a rule that has some
    gain: Real  # by which mixing with --bits is damped


class Seat(Record, frozen=True):
    """One member of a view. Members refer to each other by their places in it."""

    name: Text
    address: Text
    token: Int
    calls: Int | None  # its finished calls, or None if it has to start at the view's first call
    source: Int | None  # the member from which it gets the result of the call that is replayed
    donors: Ints  # if it lacks the state, it gets that at the barrier from the nearest of these


class View(Message, frozen=True, kw_only=True):
    """Begins an epoch and lists its members. Calls before `first_call` finish as they began."""

    kind: Text = "view"
    first_call: Int
    mixes: Int  # rounds of the schedule used up before that call
    shift: Int  # as in Progress, at that call
    members: Annotated[tuple[Seat, ...], Meta(max_length=MAX_NEIGHBOURS)]
    leader: Int  # the leader's place among the members
    promised: Int  # how many members --on-loss abort or --min-nodes lets a program expect
    missing: Texts  # the nodes that are away
    trees: Packed  # a row of parents for each tree, with −1 at the root
    replayed: Int | None  # the latest call whose result a member holds, which others may lack
    recipe: Recipe
    lineage: Lineage  # with this epoch last
    loop: Int  # the latest loop whose steps may be begun
    barrier: Int | None  # the step of that loop at whose top all wait
    doubted: Packed  # pairs that are to dial each other at once, though that may fail
    dial_seconds: Real  # after which a dial counts as failed
    forwards: bool  # the coordinator carries messages between those that have no link
    timed_seconds: Real | None  # a long call is reported if it takes this long; never if None
    piece_bytes: _Positive | None  # pieces may be split down to this size
    probe_bytes: Int  # for finding the nearest donor


class TimeSplit(Record, frozen=True):
    """Shares of a member's time, which add up to 1."""

    computing: Real
    waiting: Real
    sending: Real


class Bottleneck(Record, frozen=True):
    node: Text
    cause: Literal["computing", "link"]
    peer: Text | None  # the other end of a slow link, if either end may be the cause
    share: Real  # the fraction of the last `seconds` that the bottleneck has cost
    seconds: Real


class Listed(Record, frozen=True):
    name: Text
    address: Text
    calls: Int
    step: Int | None
    is_member: bool  # else it waits to be let in
    time: TimeSplit | None


class ListedLink(Record, frozen=True):
    first: Text  # on a one-way link, the end that has dialled
    second: Text
    kind: LinkKind
    bytes_per_second: Real | None  # in its slower direction, if it has been measured
    traffic_bytes_per_second: Real  # recent traffic, in both directions together


class Overview(Message, frozen=True, kw_only=True):
    """The answer to a Query."""

    kind: Text = "overview"
    calls: Int
    state: Text
    members: Annotated[tuple[Listed, ...], Meta(max_length=MAX_NEIGHBOURS)]
    awaited: Texts
    links: Annotated[tuple[ListedLink, ...], _FEW]
    sites: Annotated[tuple[Texts, ...], _FEW]
    probe_age: Real | None  # seconds since the rates and sites were measured
    long_call: Text
    steps_per_second: Real | None
    bottleneck: Bottleneck | None
    ended: Text | None  # how the cluster has ended
    events: Events
