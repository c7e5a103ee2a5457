"""Names the states of a blind coordinator, which say what it is doing about its members."""

from dataclasses import dataclass, field
from typing import ClassVar

from ...wire.messages import Standing
from ..roster import Registration
from .barriers import Barrier


@dataclass(frozen=True)
class Gathering:
    """The coordinator waits for the first members, or for those of an earlier coordinator."""

    label: ClassVar[str] = "gathering members"


@dataclass(frozen=True)
class Searching:
    """The coordinator has lost touch with all the members, which may be going on without it."""

    label: ClassVar[str] = "searching for the members"


@dataclass(frozen=True)
class Halting:
    """The coordinator has asked all members to stop and say how far they have come."""

    label: ClassVar[str] = "changing members"
    number: int
    since: float  # when calls came to a stop
    standings: dict[str, Standing] = field(default_factory=dict[str, Standing])


@dataclass(frozen=True)
class Serving:
    label: ClassVar[str] = "serving"
    epoch: int
    members: list[Registration]  # in the view's order
    barrier: Barrier


@dataclass(frozen=True)
class Blocked:
    """The members cannot go on as they are, so they wait for one that is away."""

    label: ClassVar[str] = "waiting for a node that is away"
    since: float
    problem: str = ""  # what is wrong with the graph that they are left with


@dataclass(frozen=True)
class TooFew:
    """There are fewer members than --min-nodes, or one that is needed is still on its way."""

    label: ClassVar[str] = "waiting for more members"
    since: float
    problem: str  # empty while a needed node is on its way, which may take any time


State = Gathering | Searching | Halting | Serving | Blocked | TooFew
