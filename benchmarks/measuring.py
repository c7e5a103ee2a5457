"""What the benchmarks share: running a command, and printing medians with their spread."""

import contextlib
import json
import os
import statistics
import subprocess
import tempfile
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import psutil
from support.processes import as_flags, environment

MIB = 2**20
# So large that no run of a benchmark converges before its round limit.
ENDLESS = {"Q": 10**18}


@dataclass
class Run:
    output: dict[str, Any]
    launched: float  # as time.time()
    seconds: float
    peak_mib: float  # of the largest process

    @property
    def rate(self) -> float:
        return self.output["rounds"] / self.output["seconds"]


def measure(*words: object, **options: object) -> Run:
    """Run a command that prints a JSON object, of which only the leading small fields are read."""
    command = [str(word) for word in (*words, *as_flags(options))]
    with tempfile.TemporaryFile() as out, tempfile.TemporaryFile() as err:
        launched = time.time()
        process = subprocess.Popen(command, stdout=out, stderr=err, env=environment())
        usage = os.wait4(process.pid, 0)[2]
        seconds = time.time() - launched
        out.seek(0), err.seek(0)
        head = out.read(2**16).decode().partition(', "true_average"')
        if not head[0].startswith("{"):
            raise SystemExit(f"{' '.join(command)} failed:\n{err.read().decode()}")
    output = json.loads(head[0] + "}" * bool(head[1]))
    if output.get("events") or output.get("reason") in ("breach", "failed", "interrupted"):
        raise SystemExit(f"{' '.join(command)} was disturbed: {output}")
    return Run(output, launched, seconds, usage.ru_maxrss / 1024)


def consensus(command: str, **options: object) -> Run:
    return measure("consensus", command, json=True, **options)


def node_pss_mib(nodes: int, /, *words: object, **options: object) -> float:
    """The median proportional memory of a command's nodes, a second after its first progress."""
    command = [str(word) for word in (*words, *as_flags(options))]
    streams = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with psutil.Popen(command, env=environment(), **streams) as process:
        while (line := process.stderr.readline()) and b"round" not in line:
            pass
        time.sleep(1)
        family = process.children(recursive=True)
        sizes = [child.memory_full_info().pss / MIB for child in family[-nodes:]]
        for member in (*family, process):
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    return statistics.median(sizes)


def figure(number: float) -> str:
    return f"{number:,.0f}" if number >= 100 else f"{number:.3g}"


def spread(samples: Sequence[float]) -> str:
    """The median, with the lowest and the highest."""
    middle = figure(statistics.median(samples))
    return (
        f"{middle} ({figure(min(samples))}–{figure(max(samples))})" if len(samples) > 1 else middle
    )


def table(head: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Markdown, a row at a time as it is measured."""
    print("\n| " + " | ".join(head) + " |\n|" + " --- |" * len(head), flush=True)
    for row in rows:
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
