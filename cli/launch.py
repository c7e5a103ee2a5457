"""Defines `consensus launch`, which runs a script on every node of a local blind cluster."""

import os
import shutil
import signal
import sys
from typing import Annotated

import typer

from ..errors import InputError, RunError
from ..errors.wording import counted, quoted
from ..lab import launcher
from ..plan.blind import blind_plan
from ..plan.options import Options
from . import OWN_VARIABLES
from .run_options import Dashboard, MaxNodes
from .shell import INTERRUPTED, Verbose, option, warn

_OWN_FLAGS = ("--nodes", "--on-loss", "--restarts", "--topology", "--grace", "--dashboard")
_SIGNALS = ("INT", "TERM", "HUP", "QUIT", "USR1", "USR2")


def launch(
    options: Options,
    script: Annotated[str, typer.Argument(metavar="SCRIPT", help="A Python file, or a program.")],
    arguments: Annotated[
        list[str] | None, typer.Argument(metavar="ARGS", help="For the script.")
    ] = None,
    restarts: Annotated[
        int, option("--restarts", "N", "Start a node that fails again, up to N times each.")
    ] = 0,
    grace: Annotated[
        float, option("--grace", "SECONDS", "How long workers may take to end after a signal.")
    ] = launcher.GRACE_SECONDS,
    max_nodes: MaxNodes = None,
    dashboard: Dashboard = False,
    verbose: Verbose = False,
) -> int:
    """Run a script once for each node. In it, Node() needs no arguments."""
    plan = blind_plan(options, max_nodes)
    command = [*_program(script), *(arguments or ())]
    typed = [word.partition("=")[0] for word in sys.argv]
    for flag in _OWN_FLAGS:
        if flag in typed and typed.index(flag) > sys.argv.index(script):
            warn(f"note: {flag} goes to the script. If it is for launch, put it before the script.")
    for notice in plan.notices:
        warn(f"note: {notice}")
    for name in OWN_VARIABLES:
        os.environ.pop(name, None)
    signals = [getattr(signal, f"SIG{name}") for name in _SIGNALS if hasattr(signal, f"SIG{name}")]
    terms = launcher.Terms(restarts, grace, signals, warn, has_dashboard=dashboard)
    done = launcher.launch(plan, command, terms)
    if done.is_interrupted:
        return INTERRUPTED
    if done.failures or done.verdict.detail:
        first, *more = done.failures or [done.verdict.detail]
        well = list(done.statuses.values()).count(0)
        raise RunError(
            first
            + f" {len(more):,} more failed after it." * bool(more)
            + f" {counted(well, 'other')} finished." * bool(well and done.failures)
        )
    if done.lost_output:
        raise RunError(f"{done.lost_output} Send it elsewhere.")
    return 0


def _program(script: str) -> list[str]:
    if not script.endswith(".py") and (found := shutil.which(script)):
        return [found]
    if not os.path.isfile(script):
        raise InputError(f"There is no script {quoted(script, 200)}. Give the path of a file.")
    return [sys.executable, "--", script]
