"""Holds the named links that every graph reader returns, and turns them into a numbered cycle."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import compress
from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import counted, quoted
from ...topology.graph import check_size
from ...topology.names import MAX_NAME_CHARS, clean_name, natural_order
from ...topology.sequences import Cycle
from ..text.files import File, Reading


@dataclass
class NamedLinks:
    """Holds a graph as a reader found it, with nodes still known by name and not by number."""

    senders: list[str] = field(default_factory=list[str])
    receivers: list[str] = field(default_factory=list[str])
    nodes: Iterable[str] = ()  # must include the nodes that no link names
    rounds: Sequence[int] | None = None  # the round of each link, or None for a fixed graph
    period: int = 1
    # Whether the file says that it is directed. None if it does not say, as with an edge list.
    directed: bool | None = None

    @staticmethod
    def mixed(nodes: Iterable[str], links: Iterable[tuple[str, str, bool]]) -> "NamedLinks":
        """Build from (a, b, is_arc) triples. If any is an arc, each other link becomes two."""
        found, plain = NamedLinks(nodes=nodes, directed=False), bytearray()
        for a, b, is_arc in links:
            found.add(a, b)
            plain.append(not is_arc)
        if not all(plain):
            a, b = (list(compress(ends, plain)) for ends in (found.senders, found.receivers))
            found.senders, found.receivers, found.directed = (
                found.senders + b,
                found.receivers + a,
                True,
            )
        return found

    def first(self) -> str:
        if not self.senders:
            return "it has no links"
        return f"the first link is {quoted(self.senders[0])} to {quoted(self.receivers[0])}"

    def describe(self) -> str:
        nodes = counted(len({*self.nodes, *self.senders, *self.receivers}), "node")
        links = len(self.senders if self.rounds else set(zip(self.senders, self.receivers)))
        return f"{nodes} and {counted(links, 'link')}, and {self.first()}"

    def add(self, sender: str, receiver: str) -> None:
        self.senders.append(sender)
        self.receivers.append(receiver)

    def number(self, origin: str, directed: bool, reading: Reading) -> tuple[list[str], Cycle]:
        """Return the names in natural order, and the links as a cycle over their numbers."""
        distinct = {*self.nodes, *self.senders, *self.receivers}
        check_size(len(distinct), len(self.senders))
        if not distinct:
            raise InputError(f"{origin}: it holds no nodes.")
        if "" in distinct or len(max(distinct, key=len)) > MAX_NAME_CHARS:
            name = "" if "" in distinct else max(distinct, key=len)
            raise InputError(
                f"{origin}: a name has 1 to {MAX_NAME_CHARS} characters, unlike {quoted(name)}."
            )
        if half := re.search("[\ud800-\udfff]", "".join(distinct)):
            raise InputError(f"{origin}: a name holds {half[0]!a}, half of a character. Retype it.")
        names = natural_order(distinct)
        del distinct
        index = dict(zip(names, range(len(names))))
        ends = np.empty((len(self.senders), 2), np.int32)
        ends[:, 0] = np.fromiter(map(index.__getitem__, self.senders), np.int32, len(ends))
        ends[:, 1] = np.fromiter(map(index.__getitem__, self.receivers), np.int32, len(ends))
        del index
        rounds = np.array(self.rounds or (), np.int32)

        given, loops = len(ends), int((ends[:, 0] == ends[:, 1]).sum())
        two_way = directed and self.directed is False
        if two_way:
            ends, rounds = np.concatenate((ends, ends[:, ::-1])), np.tile(rounds, 2)
        cycle = Cycle.of_links(len(names), self.period, rounds, ends, directed)
        repeats = given - loops - len(cycle.ends) // (2 if two_way else 1)
        if self.directed and not directed:
            reading.notices.append(
                f"{origin}: a directed graph, read with every link going both ways. For one-way "
                "links, give --directed, with --protocol push-sum or one of your own."
            )
        if self.rounds is None and (repeats or loops):
            folded = [(repeats, "repeated link"), (loops, "loop")]
            what = " and ".join(counted(*item) for item in folded if item[0])
            hint = "" if directed or self.directed is not None else " (a b and b a are one link)"
            reading.notices.append(f"{origin}: {what} folded{hint if repeats else ''}.")
        return names, cycle


def names_for(file: File, ids: Sequence[str], labels: Sequence[str]) -> list[str]:
    """Name nodes by their labels, as networkx does, or by ids if labels repeat or are missing."""
    labels = [*map(clean_name, labels)]
    if len(set(labels) - {""}) == len(ids):
        return labels
    if any(labels):
        file.notice("its labels repeat or are missing, so nodes are named by their ids.")
    return [*map(clean_name, ids)]


def from_networkx(graphs: Sequence[Any]) -> NamedLinks:
    """Return the links of one networkx graph, or of a sequence with a graph for each round."""
    nodes = {node: clean_name(node) for graph in graphs for node in graph}
    links = NamedLinks(nodes=nodes.values(), directed=any(g.is_directed() for g in graphs))
    rounds: list[int] = []
    for round_, graph in enumerate(graphs):
        for a, b in (graph.to_directed(as_view=True) if links.directed else graph).edges():
            links.add(nodes[a], nodes[b])
            rounds.append(round_)
    if len(graphs) > 1:
        links.rounds, links.period = rounds, len(graphs)
    return links
