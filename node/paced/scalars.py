"""Runs the commonest protocols in Python's integers, for a value that is a single number.

For one number, numpy's calls cost several times the work. The messages and the bits are those of
the array versions, and tests compare them with the simulator.
"""

from collections.abc import Callable, Iterable

import numpy as np

from ...protocols.arrays import Array
from ...protocols.flow import LIMIT, out_of_range
from ...protocols.rules import FRACTION_BITS, Rules
from ...protocols.runner import Trace
from ...protocols.wiring import Wiring
from .exchanges import Exchanges

Step = Callable[[int], int]


def _synchronous(exchanges: Exchanges, rules: Rules) -> Step:
    def step(own: int) -> int:
        now, total = exchanges.now, 0
        exchanges.send(exchanges.now.senders, [own])
        for neighbour, (level,) in exchanges.levels(now.heard).items():
            total += now.weights[neighbour] * (level - own)
        return own + total // now.denominator

    return step


def _balancing(exchanges: Exchanges, rules: Rules) -> Step:
    def step(own: int) -> int:
        heard = exchanges.now.heard
        exchanges.send(exchanges.now.senders, [own])
        levels, lowest, lead = exchanges.levels(heard), -1, 0
        below: list[int] = []
        above: list[int] = []
        for j in heard:
            if (gap := own - levels[j][0]) > 0:
                below.append(j)
                if gap > lead:
                    lowest, lead = j, gap
            elif gap:
                above.append(j)
        if lead:
            exchanges.send([lowest], [lead])
            below.remove(lowest)
            exchanges.send(below, [0])
        offers, best, total = exchanges.levels(set(above)), -1, 0
        refused: list[int] = []
        for j in above:
            if (offer := offers[j][0]) > 0:
                refused.append(j)
                if offer > total:
                    best, total = j, offer
        if total:
            exchanges.send([best], [True])
            refused.remove(best)
            exchanges.send(refused, [False])
        answers = exchanges.gather([lowest] if lead else [], 1, "b")
        return own + (total - lead if lead and answers[lowest][0] else total) // 3

    return step


def _flow(exchanges: Exchanges, rules: Rules) -> Step:
    transfers: dict[int, int] = {}
    momentum = rules.momentum

    def step(own: int) -> int:
        now, moved = exchanges.now, own
        exchanges.send(exchanges.now.senders, [own])
        levels = exchanges.levels(now.heard)
        for j, gain, half in now.gains(rules.gain):
            transfer = (levels[j][0] - own) * gain + half >> FRACTION_BITS
            if momentum:
                transfer += transfers.get(j, 0) * momentum + half >> FRACTION_BITS
                transfers[j] = transfer
            moved += transfer
        if momentum and max(map(abs, (moved, *transfers.values()))) >= LIMIT:
            raise out_of_range(exchanges.round)
        return moved

    return step


_STEPS = {"synchronous": _synchronous, "balancing": _balancing, "flow": _flow}


class ScalarRunner:
    """Runs a protocol on a single number, in place of a `Runner`."""

    def __init__(self, rules: Rules, exchanges: Exchanges, start: Array) -> None:
        self._step = _STEPS[rules.protocol](exchanges, rules)
        self.round, self._levels = 0, [start.item()]

    @staticmethod
    def serves(rules: Rules) -> bool:
        is_plain = rules.quantizer == "floor" and not rules.bits
        return is_plain and rules.dimension == 1 and rules.protocol in _STEPS

    def state(self, round_: int) -> Array | None:
        back = self.round - round_
        return (
            np.array([[self._levels[-1 - back]]], np.int64)
            if 0 <= back < len(self._levels)
            else None
        )

    def advance(self, wirings: Iterable[Wiring]) -> Trace:
        step, levels = self._step, self._levels[-1:]
        for _ in wirings:
            levels.append(step(levels[-1]))
        self.round, self._levels = self.round + len(levels) - 1, levels
        return Trace(np.array(levels[1:], np.int64), None)
