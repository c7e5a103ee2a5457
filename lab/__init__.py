"""Work on one machine: a local cluster, the simulator, and a look at a network before a run."""

from ..monitor.result import Result
from .api import check, run, simulate
from .survey import Check

__all__ = ["Check", "Result", "check", "run", "simulate"]
