"""This is the interface that all kinds of call share. Messages drive each call to its end."""

from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

from msgspec import Struct

from ...wire.codec import Bytes
from ...wire.messages import Timing
from ...wire.peer_messages import PeerMessage
from .local_view import LocalView
from .peers import Peers
from .pieces import Pieces
from .probes import Probes
from .result_log import ResultLog

_SHORT_NUMBERS = 4096


class Setting(Struct, frozen=True):
    """Says where a call takes place. A new epoch starts the call over, in a new setting."""

    number: int
    digest: int  # of the call's layout and its place in the program
    view: LocalView  # of the epoch that holds for this call
    latest: LocalView  # the newest view, to which `peers` belongs
    peers: Peers
    probes: Probes
    log: ResultLog


class Call(ABC):
    """A call is this node's part in one collective operation, such as an all-reduce or a mix.

    Others may read its fields. `start`, `take` and `work` may raise a ConsensusError, which fails
    the call on every node.
    """

    takes_round = False  # whether the call uses up a round of the schedule
    shift = 0  # −1 for a call that node.calls leaves out
    pieces: Pieces
    stream: Hashable = ""  # what tells a sequence of calls that take rounds from the others
    members: Sequence[str]
    rounds: int
    is_replayed = False  # what it awaits comes through peers that are past the call themselves
    is_hopeless = False  # others are past it, and none of them has its answer
    has_started = is_complete = False
    has_work = False  # it can go on without a further message
    is_timed = False  # it is a long all-reduce, whose time says something about the links

    @property
    def is_short(self) -> bool:
        """Whether its messages are better copied out of ZeroMQ than borrowed."""
        return self.pieces.cuts.total < _SHORT_NUMBERS

    @property
    def is_decided(self) -> bool:
        """Whether it holds the answer that all get, though it may not return that yet."""
        return False

    def timing(self, seconds: float) -> Timing:
        """The report on how long the call took. Only a complete call that `is_timed` has one."""
        raise NotImplementedError

    @abstractmethod
    def start(self, setting: Setting) -> None: ...

    @abstractmethod
    def take(self, message: PeerMessage, raw: Bytes) -> None:
        """Take a message for this call, with its bytes. Raises PeerError if it is not due."""

    @abstractmethod
    def work(self) -> None:
        """Do one piece of its work, so that messages and heartbeats can go out in between."""

    @abstractmethod
    def awaited(self) -> Iterable[int]: ...

    @abstractmethod
    def keep(self) -> None:
        """Once the call is decided or complete, leave in the result log what others may need."""

    @abstractmethod
    def commit(self) -> None:
        """Update what is carried from one call to the next. No other method may change that."""

    @abstractmethod
    def result(self) -> Any: ...

    def result_alone(self) -> Any:
        """The result for a node that is not among the members, which is its own value."""
        return self.pieces.own()
