"""Runs a blind coordinator, and shows its members, calls a second and faults, then a summary."""

import json
import os
import signal
import sys
import threading
import time

from ..coordinator.blind.core import FINISHED, BlindCoordinator
from ..coordinator.blind.overview import long_call
from ..coordinator.blind.server import BlindServer
from ..errors.outlet import outlet
from ..errors.wording import counted, listed
from ..monitor.observer import Observer
from .shell import INTERRUPTED, NOT_CONVERGED, say, warn
from .status_line import Rate, StatusLine


def show_blind(server: BlindServer, *, as_json: bool) -> int:
    """Serve until all have left, and return the exit status."""
    core, line, signals, began = server.core, StatusLine(), Observer(), time.monotonic()
    journal = core.membership.journal
    # Counts come with the heartbeats, so a shorter span would show their rhythm.
    rate = Rate(1.5 * core.membership.beat_seconds)
    kind = "blind, and forwarding" if core.plan.forwards else "blind"
    for notice in core.plan.notices:
        warn(f"note: {notice}")
    with signals.catching(signal.SIGINT, signal.SIGTERM):
        warn(f"Listening on {server.address} for {counted(core.plan.start.n, 'node')}, {kind}.")
        for events in server.serve():
            for text in events:
                line.notice(text)
            if signals.interrupted:
                core.step_down()
            rate.update(core.calls or None)
            if line.is_due() and not core.verdict:
                awaited = core.awaited
                line.show(_progress(core, "" if awaited else rate.text("calls")), awaited)
    line.clear()
    verdict, lost = core.verdict, core.lost
    assert verdict
    if as_json:
        summary = {"reason": verdict.reason, "detail": verdict.detail, "calls": core.calls}
        summary |= {"lost": lost, "seconds": time.monotonic() - began}
        say(json.dumps(summary | {"events": list(journal.events), "notices": core.plan.notices}))
    else:
        pace = core.pace.text(overall=True)
        served = f"Served {counted(core.calls, 'call')}" + f", at {pace}" * bool(pace)
        say(f"{served}." + f" Lost: {listed(lost)}." * bool(lost))
    if verdict is FINISHED:
        return 0
    warn(verdict.detail if verdict.reason == "interrupted" else f"error: {verdict.detail}")
    return INTERRUPTED if verdict.reason == "interrupted" else NOT_CONVERGED


def serve_job(server: BlindServer) -> int:
    """Serve in silence for a launcher's rank 0, until that rank and all nodes have gone."""
    warn(f"Listening on {server.address}")
    outlet(sys.stderr).drain(may_drop=False)
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stderr.fileno())
    lifeline = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    lifeline.start()
    for _ in server.serve():
        if not lifeline.is_alive():
            server.core.lose_host()
    return 0


def _progress(core: BlindCoordinator, rate: str) -> str:
    members = len(core.members)
    if core.is_gathering:
        return f"{members:,}/{core.plan.start.n:,} nodes joined"
    faults = counted(core.faults, "fault")
    if slow := long_call(core.members):
        rate, faults = "", f"{faults}; {slow}"
    elif not members:
        rate = ""
    elif rate and (pace := core.pace.text()):
        rate = f", {pace}"
    return f"{counted(members, 'member')}, {counted(core.calls, 'call')}{rate}, {faults}"
