"""Applies `--schedule`, which says which of a source's links are up in each round."""

import numpy as np

from ..errors import InputError
from ..errors.wording import quoted
from ..protocols.chance import uniform
from .graph import Graph
from .sequences import Cycle, GraphSequence, Source, check_period

SCHEDULES = "static, every:B, split:B, drop:P or matching"


def schedule(spec: str, source: Source, seed: int) -> GraphSequence:
    kind, colon, argument = spec.partition(":")
    if spec == "static":
        return source
    if spec == "matching":
        return _Matching(source, seed)
    if kind in ("every", "split") and colon:
        rounds = int(parameter(spec, argument, 1, 1e12, whole=True))
        check_period(rounds * (source.period or 1))
        return _stretched(source, rounds, deal=kind == "split")
    if kind == "drop" and colon:
        chance = parameter(spec, argument, 0, 1)
        if chance == 1:
            raise InputError(f"With {spec} no link is ever up. Use a chance below 1.")
        return _Drop(source, seed, chance) if chance else source
    raise InputError(f"There is no schedule {quoted(spec)}. Choose {SCHEDULES}.")


def parameter(spec: str, text: str, low: float, high: float, *, whole: bool = False) -> float:
    """The number after the colon in a name such as drop:0.3."""
    try:
        number = int(text) if whole else float(text)
    except ValueError:
        number = np.nan
    if not low <= number <= high:
        span = f"of at least {low:g}" if high > 1e9 else f"from {low:g} to {high:g}"
        kind = "a whole number" if whole else "a number"
        raise InputError(f"In {quoted(spec)}, put {kind} {span} after the colon.")
    return number


def _stretched(source: Source, rounds: int, *, deal: bool) -> GraphSequence:
    """Make each graph last `rounds` rounds, with its links up in the first or dealt over all."""
    if not isinstance(source, Cycle):
        return _Stretched(source, rounds, deal)
    sizes = np.diff(source.offsets)
    when = np.repeat(np.arange(source.period) * rounds, sizes)
    if deal:
        when += (np.arange(len(when)) - np.repeat(source.offsets[:-1], sizes)) % rounds
    order = np.argsort(when, kind="stable")
    offsets = np.searchsorted(when[order], np.arange(source.period * rounds + 1))
    return Cycle(source.n, source.ends[order], offsets, source.directed)


class _Thinned(GraphSequence):
    """A random sequence that has some of its source's links in each round."""

    period = None

    def __init__(self, source: Source) -> None:
        self.n, self.directed, self._source = source.n, source.directed, source

    def union(self) -> Graph:
        return self._source.union()

    def max_degree(self) -> tuple[int, int]:
        return self._source.max_degree()


class _Stretched(_Thinned):
    def __init__(self, source: Source, rounds: int, deal: bool) -> None:
        super().__init__(source)
        self._rounds, self._deal = rounds, deal

    def graph(self, round_: int) -> Graph:
        graph, turn = self._source.graph(round_ // self._rounds), round_ % self._rounds
        if self._deal:
            return graph.keep(slice(turn, None, self._rounds))
        return graph.keep(slice(0 if turn else None))


class _Drop(_Thinned):
    def __init__(self, source: Source, seed: int, chance: float) -> None:
        super().__init__(source)
        self._seed, self._chance = seed, chance

    def graph(self, round_: int) -> Graph:
        graph = self._source.graph(round_)
        return graph.keep(uniform(self._seed, "drop", round_, graph.keys) >= self._chance)


class _Matching(_Thinned):
    """Picks a random maximal matching in each round: a link is taken if both its ends are free."""

    def __init__(self, source: Source, seed: int) -> None:
        super().__init__(source)
        self._seed = seed

    def graph(self, round_: int) -> Graph:
        graph = self._source.graph(round_)
        left = np.argsort(uniform(self._seed, "matching", round_, graph.keys), kind="stable")
        taken, busy = np.zeros(len(left), bool), np.zeros(self.n, bool)
        while len(left):
            ends, rank = graph.ends[left], np.arange(len(left))
            first = np.full(self.n, len(left))
            np.minimum.at(first, ends.ravel(), np.repeat(rank, 2))
            wins = (first[ends] == rank[:, None]).all(axis=1)
            taken[left[wins]] = busy[ends[wins]] = True
            left = left[~busy[ends].any(axis=1)]
        return graph.keep(taken)

    def max_degree(self) -> tuple[int, int]:
        node, degree = super().max_degree()
        return node, min(degree, 1)
