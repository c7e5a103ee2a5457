"""Leads the members of one epoch through the pauses in which they probe their links."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

from ...topology.capacities import Capacities
from ...topology.graph import Graph
from ...topology.probing import Arrival, Flow, Rounds, measure, probe_size
from ...wire import messages as m
from ..membership import Membership
from ..roster import Registration
from .call_times import CallTime
from .measured import Measured, seats_of

# A round of probes may take this much longer than a call. A link gets 2 s before it is forwarded.
_ROUND_SECONDS = 3.0
_CALLS_AFTER_FAILURE = 100
_CUT_SHORT = "Probing the links was cut short, as by a call's timeout. It goes on in later calls."


@dataclass
class _Survey:
    call: CallTime  # the call at whose end the survey began
    rounds: Rounds[Capacities | None]
    flows: list[Flow]  # of the present round
    round_trips: dict[frozenset[int], float] = field(default_factory=dict[frozenset[int], float])


class Surveyor:
    """Asks for pauses, sends each round of probes, and turns the answers into a `Measured`."""

    def __init__(
        self, membership: Membership, members: Sequence[Registration], graph: Graph, root: int
    ) -> None:
        self._membership, self._members, self._graph, self._root = membership, members, graph, root
        self._survey: _Survey | None = None  # one survey may take several pauses
        self._round = 0
        # The present round's arrivals, by receiver and then by sender. None outside a pause.
        self._arrivals: dict[int, dict[int, Arrival]] | None = None
        self._pauses_in_vain = self._calls_to_wait = 0

    @property
    def is_unfinished(self) -> bool:
        return self._survey is not None

    def ask_for_pause(self, call: CallTime) -> None:
        """Ask the root to pause after a call like `call`. Each pause in vain doubles the wait."""
        self._calls_to_wait -= 1
        if self._calls_to_wait < 0:
            pause = m.Pause(epoch=self._membership.epoch, call_bytes=call.call_bytes // 2)
            self._membership.post(self._members[self._root].route, pause)

    def begin_pause(self, call: CallTime) -> None:
        if self._survey is None:
            rounds = measure(self._graph, call.call_bytes, call.seconds)
            self._survey = _Survey(call, rounds, next(rounds))
        self._pauses_in_vain += 1
        self._probe(self._survey)

    def hear(self, place: int, probed: m.Probed) -> tuple[Measured, CallTime] | None:
        """Take a member's probe times, and return what was found once the last round is in.

        The caller then ends the pause.
        """
        survey, heard = self._survey, self._arrivals
        if survey is None or heard is None or probed.round != self._round:
            return None
        heard[place] = {sender: Arrival(*times) for sender, *times in probed.arrivals}
        for sender, first_byte, _ in probed.arrivals:
            pair = frozenset((sender, place))
            survey.round_trips[pair] = min(first_byte, survey.round_trips.get(pair, math.inf))
        if not heard.keys() >= {flow.receiver for flow in survey.flows}:
            return None
        try:
            survey.flows = survey.rounds.send([heard[b].get(a) for a, b, _ in survey.flows])
        except StopIteration as end:
            return self._conclude(survey, end.value)
        self._pauses_in_vain = 0
        self._probe(survey)
        return None

    def break_off(self) -> None:
        """End the pause early: a call has timed out, or a node waited too long for a lost one."""
        if self._arrivals is not None and not self._membership.journal.mentions(_CUT_SHORT):
            self._membership.journal.add(_CUT_SHORT)
        self._calls_to_wait = 2**self._pauses_in_vain
        self.resume()

    def resume(self) -> None:
        self._arrivals = None
        for member in self._members:
            self._membership.post(member.route, m.Resume(epoch=self._membership.epoch))

    def _probe(self, survey: _Survey) -> None:
        """Begin a round. Members with nothing to fetch are told too, so that they stay paused."""
        self._round, self._arrivals = self._round + 1, {}
        epoch, seconds = self._membership.epoch, survey.call.seconds + _ROUND_SECONDS
        for place, member in enumerate(self._members):
            own = tuple((flow.sender, flow.size) for flow in survey.flows if flow.receiver == place)
            probe = m.Probe(epoch=epoch, round=self._round, flows=own, seconds=seconds)
            self._membership.post(member.route, probe)

    def _conclude(
        self, survey: _Survey, found: Capacities | None
    ) -> tuple[Measured, CallTime] | None:
        self._survey = self._arrivals = None
        if found is None:  # the links that answered do not connect the members
            self._calls_to_wait = _CALLS_AFTER_FAILURE
            self.resume()
            return None
        call, longest = survey.call, max(survey.round_trips.values())
        size = probe_size(found.n, call.call_bytes, call.seconds)
        return Measured(seats_of(self._members), found, size, longest, self._membership.now), call
