"""examples/finetune.py while a worker is killed, one frozen, one added and the hub restarted."""

import re
from pathlib import Path

from support.processes import ROOT, Fleet, Process, wait_until

_SECONDS = 600


def finetune_through_faults(
    fleet: Fleet, text: Path, steps: int, batch: int, periods: int
) -> tuple[dict[int, float], list[str], dict[str, int]]:
    """The held-out loss by step, each worker's last weights, and the step of each event.

    A period has so many `steps`, and so many `periods` pass between two events.
    """
    options = {"blind": True, "nodes": 3, "max_nodes": 4, "on_loss": "continue", "timeout": 8}
    hub, events = fleet.coordinator(join_timeout=_SECONDS, **options), {}

    def start(name: str) -> Process:
        env = {"CONSENSUS_COORDINATOR": hub.address, "CONSENSUS_NAME": name, "OMP_NUM_THREADS": "1"}
        command = "python", "-u", ROOT / "examples/finetune.py", "distilbert/distilgpt2", text
        return fleet.start(*command, env=env, steps=10**6, every=steps, batch=batch)

    def losses(worker: Process) -> dict[int, float]:
        assert worker.poll() in (None, 0), worker.err
        found = re.findall(r"step (\d+): held-out loss ([\d.]+)", worker.out)
        return {int(step): float(loss) for step, loss in found}

    def advance(worker: Process) -> None:
        goal = max(losses(steady), default=0) + periods * steps
        wait_until(lambda: max(losses(worker), default=0) >= goal, f"step {goal}", _SECONDS)

    def note(event: str) -> None:
        events[event] = max(losses(steady))

    steady, frozen, killed = map(start, "012")
    advance(killed)
    note("one is killed"), killed.kill()
    advance(steady)
    note("one is frozen"), frozen.suspend()
    added = start("3")
    hub.says("Node 1 stayed silent")
    frozen.resume()
    wait_until(lambda: losses(added), "the newcomer", _SECONDS)
    events["one is added"] = min(losses(added))
    advance(frozen)
    note("the coordinator restarts"), hub.kill(), hub.wait()
    hub = fleet.coordinator(hub.address, **options)
    advance(added)
    (fleet.folder / "stop").touch()
    ends = [re.search(r"weights (\w+)", one.ends().out)[1] for one in (steady, frozen, added)]
    hub.ends()
    return losses(steady), ends, events
