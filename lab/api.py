"""Offers `run`, `simulate` and `check` to Python programs.

Their keyword arguments are the command line's options, with `_` for `-`.
"""

import inspect
import signal
import time
from collections.abc import Callable
from typing import ParamSpec, TypeVar

from ..monitor.observer import Observer
from ..monitor.recorder import Recorder
from ..monitor.result import Result
from ..plan.options import Options
from ..plan.plan import Plan, draft_plan
from .cluster import run_cluster
from .simulator import run_simulator
from .survey import Check, survey

_P = ParamSpec("_P")
_R = TypeVar("_R")

Engine = Callable[[Plan, Recorder, Observer, float], Result]


def _takes(make: Callable[_P, Options]) -> Callable[[Callable[[Options], _R]], Callable[_P, _R]]:
    """Give a function of `Options` the signature of `Options`, for type checkers and `help`."""

    def decorate(function: Callable[[Options], _R]) -> Callable[_P, _R]:
        def call(*args: _P.args, **kwargs: _P.kwargs) -> _R:
            if args:
                raise TypeError(f"{function.__name__}() takes only keywords; see its help()")
            return function(Options.chosen(**kwargs))

        returns = inspect.signature(function).return_annotation
        signature = inspect.signature(make).replace(return_annotation=returns)
        call.__name__ = call.__qualname__ = function.__name__
        call.__doc__ = function.__doc__
        vars(call)["__signature__"] = signature
        return call

    return decorate


@_takes(Options)
def run(options: Options) -> Result:
    """Average on a coordinator and one OS process for each node, on loopback.

    Raises InputError before any process starts. A run that does not converge is still a result:
    look at `converged`.
    """
    return _quietly(run_cluster, options)


@_takes(Options)
def simulate(options: Options) -> Result:
    """Simulate all nodes in this process. The options and the result are those of `run`."""
    return _quietly(run_simulator, options)


@_takes(Options)
def check(options: Options) -> Check:
    """Describe the network, and say whether a run would accept it."""
    return survey(draft_plan(options))


def _quietly(engine: Engine, options: Options) -> Result:
    launched_at, observer = time.monotonic(), Observer()
    plan = draft_plan(options).check()
    with Recorder(options) as recorder, observer.catching(signal.SIGINT):
        result = engine(plan, recorder, observer, launched_at)
    if observer.interrupted:
        raise KeyboardInterrupt
    if recorder.failure:
        raise recorder.failure
    return result
