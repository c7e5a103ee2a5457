"""Links by name, as any reader finds them, and their way into a numbered cycle."""

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from ..errors import InputError
from ..errors.wording import counted, quoted
from ..topology.graph import check_size
from ..topology.names import MAX_NAME_CHARS, natural_order
from ..topology.sequences import Cycle
from .text import Reading


@dataclass
class NamedLinks:
    senders: list[str] = field(default_factory=list[str])
    receivers: list[str] = field(default_factory=list[str])
    nodes: Iterable[str] = ()  # those that links do not name need to be here
    rounds: list[int] | None = None  # for each link; None for a fixed graph
    period: int = 1
    # What the file says of itself. An edge list does not say.
    directed: bool | None = None

    def add(self, sender: str, receiver: str) -> None:
        self.senders.append(sender)
        self.receivers.append(receiver)

    def number(self, origin: str, directed: bool, reading: Reading) -> tuple[list[str], Cycle]:
        """The names in natural order, and the links between their numbers."""
        distinct = {*self.nodes, *self.senders, *self.receivers}
        check_size(len(distinct), len(self.senders))
        if not distinct:
            raise InputError(f"{origin}: it holds no nodes.")
        if "" in distinct or len(max(distinct, key=len)) > MAX_NAME_CHARS:
            name = "" if "" in distinct else max(distinct, key=len)
            raise InputError(
                f"{origin}: a name has 1 to {MAX_NAME_CHARS} characters, unlike {quoted(name)}."
            )
        names = natural_order(distinct)
        index = dict(zip(names, range(len(names))))
        ends = np.empty((len(self.senders), 2), np.int64)
        ends[:, 0] = np.fromiter(map(index.__getitem__, self.senders), np.int64, len(ends))
        ends[:, 1] = np.fromiter(map(index.__getitem__, self.receivers), np.int64, len(ends))
        rounds = (
            np.zeros(len(ends), np.int64) if self.rounds is None else np.array(self.rounds, int)
        )

        given, loops = len(ends), int((ends[:, 0] == ends[:, 1]).sum())
        two_way = directed and self.directed is False
        if two_way:
            ends, rounds = np.concatenate((ends, ends[:, ::-1])), np.tile(rounds, 2)
        cycle = Cycle.of_links(len(names), self.period, rounds, ends, directed)
        repeats = given - loops - len(cycle.ends) // (2 if two_way else 1)
        if self.directed and not directed:
            reading.notices.append(
                f"{origin}: a directed graph, read with every link going both ways. For one-way "
                "links, give --directed --protocol push-sum."
            )
        if self.rounds is None and (repeats or loops):
            folded = [(repeats, "repeated link"), (loops, "loop")]
            what = " and ".join(counted(*item) for item in folded if item[0])
            hint = "" if directed or self.directed is not None else " (a b and b a are one link)"
            reading.notices.append(f"{origin}: {what} folded{hint if repeats else ''}.")
        return names, cycle
