"""The balancing protocol, in a node that signals itself at a chosen exchange of round 3.

SABOTAGE="SIGKILL 1" kills it after its first exchange and before its second.
"""

import itertools
import os
import signal

from qconsensus.protocols import promise
from qconsensus.protocols.paper import balancing


@promise(contracts=True)
def step(links, x):
    if links.round != 3 or "SABOTAGE" not in os.environ:
        return balancing(links, x)
    name, phase = os.environ.pop("SABOTAGE").split()
    phases = itertools.count()

    def next_phase():
        if next(phases) == int(phase):
            os.kill(os.getpid(), signal.Signals[name])

    class Watched:
        def __getattr__(self, verb):
            if verb in ("gaps", "swap", "divide"):
                next_phase()
            return getattr(links, verb)

    return balancing(Watched(), x)
