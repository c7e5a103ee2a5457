"""Runs local clusters and simulations on one machine, and checks a network before a run."""

from ..coordinator import Coordinator
from ..monitor.result import Result
from .api import check, run, simulate
from .spawning import spawn
from .survey import Check

__all__ = ["Check", "Coordinator", "Result", "check", "run", "simulate", "spawn"]
