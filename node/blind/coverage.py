"""Notices a sequence of `mix` or `exchange` calls whose rounds never connect the nodes.

Each call takes the schedule's next round. So with two calls in a step and a schedule of two graphs,
each of them only ever meets one graph, and the nodes never agree.
"""

from collections.abc import Hashable, Iterable

import numpy as np

from ...topology.graph import Graph
from ...topology.sequences import GraphSequence

# A stream is checked after these numbers of calls, until its graphs have connected the nodes.
_LOOKS = (32, 128, 512)
_MAX_STREAMS = 64
# Chance is not to blame if the schedule connects the nodes in this many times fewer rounds.
_MARGIN = 4


class Coverage:
    """Records the rounds that each stream takes in one view, and checks that they connect all."""

    def __init__(self, sequence: GraphSequence) -> None:
        self._sequence = sequence
        self._rounds: dict[Hashable, list[int] | None] = {}  # by stream. None once it is judged

    def is_split_by(self, stream: Hashable, round_: int) -> bool:
        """Note a stream's round. Returns True, once, if its rounds keep the nodes apart."""
        if stream not in self._rounds and len(self._rounds) < _MAX_STREAMS:
            self._rounds[stream] = []
        if (rounds := self._rounds.get(stream)) is None:
            return False
        rounds.append(round_)
        if len(rounds) not in _LOOKS:
            return False
        is_whole = rounds[-1] - rounds[0] < len(rounds) or self._connect(rounds)
        is_split = not is_whole and self._connect(range(round_, round_ + len(rounds) // _MARGIN))
        if is_whole or is_split or len(rounds) == _LOOKS[-1]:
            self._rounds[stream] = None
        return is_split

    def _connect(self, rounds: Iterable[int]) -> bool:
        sequence = self._sequence
        distinct = {k % sequence.period for k in rounds} if sequence.period else rounds
        ends = np.concatenate([sequence.graph(k).ends for k in distinct])
        return not Graph.of_pairs(sequence.n, ends).parts().any()
