"""What `average` and `mix` have in common: each is a call that notes drive to its end."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

from msgspec import Struct

from ...wire.calls import Note
from ...wire.codec import Bytes
from .peers import Peers
from .pieces import Cuts, Pieces
from .view import View


class Kept(Struct, frozen=True):
    """A finished average. It is not the user's copy, which the user may change."""

    call: int
    digest: int
    members: Sequence[str]
    pieces: dict[int, memoryview]


# A finished mix: its call, and its parts as they were sent.
Mixed = tuple[int, list[bytes]]


@dataclass
class Memory:
    """What others may still need of this node's finished calls, if their notes get lost."""

    average: Kept | None = None
    # By a neighbour's token. One mix is enough: its part showed that it had finished the earlier.
    mixed: dict[int, Mixed] = field(default_factory=dict[int, Mixed])


class Setting(Struct, frozen=True):
    """Where a call takes place. A new epoch starts the call over, in a new setting."""

    number: int
    mixes: int  # rounds of the schedule used up
    view: View  # of the epoch that holds for this call
    latest: View  # which `peers` belong to
    peers: Peers
    memory: Memory
    absent: bool  # the value was meant for an earlier call


class Call(ABC):
    is_mix = False
    shift = 0  # −1 for a call that node.calls leaves out
    pieces: Pieces
    cuts: Cuts
    digest: int  # of its layout and its place in the program
    members: Sequence[str]
    rounds: int
    is_relayed = False  # what it awaits comes through peers that are past the call themselves
    is_hopeless = False  # others are past it, and none of them has its answer
    has_started = is_complete = False

    @property
    def is_decided(self) -> bool:
        """Whether it holds the answer that all get, though it may not return that yet."""
        return False

    def prepare(self, salt: int) -> None:
        self.digest = self.cuts.digest ^ salt

    @abstractmethod
    def start(self, setting: Setting) -> None:
        """Like `take`, it may raise a ConsensusError, which fails the call on every node."""

    @abstractmethod
    def take(self, note: Note, raw: Bytes) -> None:
        """A note for this call, and its bytes. Raises PeerError if it is not due."""

    @abstractmethod
    def awaited(self) -> Iterable[int]: ...

    @abstractmethod
    def finish(self) -> None:
        """It is complete, and counts. Leave in the memory what others may yet need."""

    @abstractmethod
    def result(self) -> Any: ...
