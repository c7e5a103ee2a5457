"""All nodes in one process: the same protocol text and the same monitor as on a cluster."""

import time

import numpy as np

from ..errors import RunError
from ..monitor.monitor import INTERRUPTED, Monitor, Verdict
from ..monitor.observer import Observer, Progress
from ..monitor.recorder import Recorder
from ..monitor.result import Outcome, Result
from ..plan.plan import Plan
from ..protocols.runner import Runner
from .array_links import ArrayLinks
from .even_runner import EvenRunner

# Windows this many times smaller than a node's stay in the processor's cache.
_CACHE_SHARE = 8


def run_simulator(plan: Plan, recorder: Recorder, observer: Observer, launched_at: float) -> Result:
    network, monitor = plan.network, Monitor(plan, plan.inputs)
    wiring, rules = network.round(0).wiring, monitor.rules
    runner = (
        EvenRunner(wiring, monitor.start())
        if EvenRunner.serves(plan, rules)
        else Runner(plan.protocol, ArrayLinks(rules), monitor.start())
    )
    began_at = due_at = time.monotonic()
    while not monitor.verdict:
        if observer.interrupted:
            monitor.give_up(INTERRUPTED)
            monitor.state = runner.state(monitor.round)
        elif (early := due_at - time.monotonic()) > 0:
            time.sleep(min(early, 0.05))
        elif monitor.wanted is not None:
            state = runner.state(monitor.wanted)
            assert state is not None
            monitor.confirm(state)
        else:
            observer.progress(Progress(None, network.n, monitor.round, monitor.spread))
            due_at = time.monotonic() + plan.options.pace
            count = plan.window(monitor.round, _CACHE_SHARE * plan.inputs.values.size)
            rounds = network.rounds(monitor.round, count)
            try:
                window = runner.advance(round_.wiring for round_ in rounds)
            except RunError as error:
                monitor.give_up(Verdict("failed", str(error)))
            else:
                monitor.observe(window, rounds, np.zeros(count, np.int64))
    assert monitor.verdict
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
