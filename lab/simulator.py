"""Simulates all nodes in one process, with the same protocol code and monitor as on a cluster."""

import time
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from ..errors import RunError
from ..monitor.monitor import Monitor, WindowTraffic
from ..monitor.observer import Observer, RunProgress
from ..monitor.recorder import Recorder
from ..monitor.result import Outcome, Result
from ..monitor.verdicts import INTERRUPTED, Verdict
from ..plan.plan import Plan
from ..protocols.own_runner import OwnRunner
from ..protocols.runner import Runner
from ..protocols.wiring import Wiring
from ..topology.network import Round
from .array_links import ArrayLinks
from .even_runner import EvenRunner
from .locality import ROUNDING_NOTICE, Locality, TapedLinks

# Windows this many times smaller than a node's stay in the processor's cache.
_CACHE_SHARE = 8


class Simulation:
    """Holds one simulated run. Each `step` takes a window of rounds, or confirms one state."""

    def __init__(self, plan: Plan, suspect: int | None = None) -> None:
        """A `suspect` is a node that the check of locality is to follow in every round."""
        self.monitor = Monitor(plan, plan.inputs)
        self._plan, self._locality = plan, None
        rules, start = self.monitor.rules, self.monitor.start()
        self._carrier = ArrayLinks(rules)
        if plan.protocol.is_own:
            links = TapedLinks(self._carrier, plan.data)
            self._locality = Locality(plan, links, partial(_confirm_suspicion, plan), suspect)
            self._runner = OwnRunner(self._locality.take_round, links, start)
        elif EvenRunner.serves(plan, rules):
            self._runner = EvenRunner(plan.network.round(0).wiring, start)
        else:
            self._runner = Runner(plan.protocol, self._carrier, start)

    def step(self) -> None:
        """Advance the run. Raises InputError if a user's protocol fails, or is not local."""
        monitor, runner = self.monitor, self._runner
        if monitor.wanted is not None:
            state = runner.state(monitor.wanted)
            assert state is not None
            monitor.confirm(state)
            return
        rounds = monitor.next_rounds(_CACHE_SHARE * self._plan.inputs.values.size)
        totals = [self._carrier.messages]
        try:
            window = runner.advance(self._wirings(rounds, totals))
        except RunError as error:
            monitor.give_up(Verdict("failed", str(error)))
            return
        messages = np.diff(totals)[: len(window.values)]
        if isinstance(runner, EvenRunner):
            messages += rounds[0].wiring.arcs
        monitor.observe(window, rounds, WindowTraffic(np.zeros_like(messages), messages))

    def interrupt(self) -> None:
        self.monitor.give_up(INTERRUPTED)
        self.monitor.state = self._runner.state(self.monitor.round)

    def findings(self) -> list[str]:
        """What the check of locality has noticed, as notices."""
        return [ROUNDING_NOTICE] if self._locality and self._locality.rounds_differently else []

    def _wirings(self, rounds: Sequence[Round], totals: list[int]) -> Iterator[Wiring]:
        """Yield each round's wiring, and afterwards append the messages sent so far to `totals`."""
        is_own = self._plan.protocol.is_own
        for round_ in rounds:
            yield round_.wiring.incoming if is_own else round_.wiring
            totals.append(self._carrier.messages)


def _confirm_suspicion(plan: Plan, node: int, round_: int) -> None:
    again = Simulation(plan, suspect=node)
    while not again.monitor.verdict and again.monitor.reached <= round_:
        again.step()


def tell(notices: Sequence[str], plan: Plan, observer: Observer) -> None:
    """Show notices that arose after the plan was made, and keep them for the result."""
    for text in notices:
        plan.notices.append(text)
        observer.notice(f"note: {text}")


def run_simulator(plan: Plan, recorder: Recorder, observer: Observer, launched_at: float) -> Result:
    simulation = Simulation(plan)
    monitor = simulation.monitor
    began_at = due_at = time.monotonic()
    while not monitor.verdict:
        if observer.interrupted:
            simulation.interrupt()
        elif (early := due_at - time.monotonic()) > 0:
            time.sleep(min(early, 0.05))
        else:
            if monitor.wanted is None:
                observer.progress(RunProgress(None, plan.network.n, monitor.round, monitor.spread))
                due_at = time.monotonic() + monitor.pace
            simulation.step()
    tell(simulation.findings(), plan, observer)
    outcome = Outcome(
        plan,
        monitor.verdict,
        monitor,
        seconds=time.monotonic() - began_at,
        startup_seconds=began_at - launched_at,
        simulated=True,
    )
    result = recorder.save(outcome)
    observer.finished(outcome, result)
    return result
