"""Simulates a user's protocol before a local cluster runs it, and compares the two afterwards."""

import copy
import functools
from dataclasses import replace

import numpy as np

from ..errors import InputError
from ..monitor.observer import Observer, RunProgress
from ..monitor.result import Outcome
from ..plan.plan import Plan
from ..wire.arguments import pack_params
from .locality import NotLocalError
from .simulator import Simulation

_MAX_ROUNDS = 10_000


class Rehearsal:
    """Simulates up to `_MAX_ROUNDS` of a user's protocol, to compare with the cluster's result.

    The constructor does the simulating, and raises NotLocalError if the protocol is not local.
    """

    def __init__(self, plan: Plan, observer: Observer) -> None:
        # The coordinator has yet to send these parameters, and the function may change them.
        params = plan.options.keywords
        copies = {name: copy.deepcopy(params[name]) for name in pack_params(params)}
        step = functools.partial(plan.protocol.step, **copies)
        self._simulation = Simulation(replace(plan, protocol=replace(plan.protocol, step=step)))
        self._failure: InputError | None = None
        monitor = self._simulation.monitor
        try:
            while not (monitor.verdict or observer.interrupted or monitor.reached > _MAX_ROUNDS):
                observer.progress(RunProgress(0, plan.network.n, None, monitor.spread))
                self._simulation.step()
        except NotLocalError:
            raise
        except InputError as error:
            # The nodes will report it, unless the function is written for one row at a time.
            self._failure = error

    def findings(self, outcome: Outcome) -> list[str]:
        """Compare the cluster's outcome with the simulation, and return notices for its result."""
        if self._failure:
            return [f"It was not checked for locality, since `simulate` says: {self._failure}"]
        simulated, real = self._simulation.monitor, outcome.monitor
        if found := self._simulation.findings():
            return found
        is_whole = outcome.verdict.reason in ("converged", "finished") and not outcome.lost
        if not (is_whole and real and simulated.verdict and simulated.state is not None):
            return []
        if real.state is None or np.array_equal(real.state, simulated.state):
            return []
        return [
            "`simulate` ends on other values than these. The function may use something that "
            "differs between processes, such as a module that was changed, a file or the clock. "
            "Pass that in params= or data=."
        ]
