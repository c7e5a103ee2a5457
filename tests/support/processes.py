"""Real processes, with a deadline on every wait."""

import contextlib
import itertools
import json
import os
import re
import subprocess
import sys
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).parents[2]
SCRIPTS = Path(sys.executable).parent
DEADLINE_SECONDS = 120
MPIRUN = (
    *("mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"),
    *("--mca", "mpi_yield_when_idle", "1", "--mca", "btl", "tcp,self"),
    *("--mca", "btl_tcp_if_include", "lo", "--mca", "oob_tcp_if_include", "lo"),
)


def wait_until(condition, what, seconds=DEADLINE_SECONDS):
    deadline = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < deadline, f"waited {seconds} s for {what}"
        time.sleep(0.02)
    return found


def is_running(process):
    try:
        return process.is_running() and process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def environment(**more):
    kept = {key: value for key, value in os.environ.items() if not key.startswith("CONSENSUS_")}
    return kept | {"PATH": f"{SCRIPTS}{os.pathsep}{os.environ['PATH']}"} | more


def as_flags(options):
    for name, value in options.items():
        flag = "-Q" if name == "Q" else "--" + name.replace("_", "-")
        yield from [flag] if value is True else [] if value is None else [flag, value]


class Process(psutil.Popen):
    def __init__(self, command, folder, log, env):
        self.logs = log.with_suffix(".out"), log.with_suffix(".err")
        with open(self.logs[0], "w") as out, open(self.logs[1], "w") as err:
            streams = {"stdin": subprocess.PIPE, "stdout": out, "stderr": err}
            super().__init__(command, cwd=folder, env=env, start_new_session=True, **streams)

    @property
    def out(self):
        return self.logs[0].read_text(errors="replace")

    @property
    def err(self):
        return self.logs[1].read_text(errors="replace")

    def says(self, pattern):
        """Wait until standard error matches."""

        def matched():
            alive = is_running(self)
            found = re.search(pattern, self.err)
            assert found or alive, f"ended without {pattern!r}: {self.err}{self.out}"
            return found

        return wait_until(matched, pattern)

    def ends(self, status=0):
        assert self.wait(DEADLINE_SECONDS) == status, self.err + self.out[:2000]
        assert "Traceback" not in self.err, self.err
        return self

    def result(self, status=0):
        return json.loads(self.ends(status).out)

    def lines(self):
        """The JSON lines that it has printed so far."""
        return [json.loads(line) for line in self.out.split("\n")[:-1]]

    def shows(self, **fields):
        """Whether a mesh node's last line is settled and has these."""
        last = (self.lines() or [{}])[-1]
        return (fields | {"settled": True}).items() <= last.items()

    def port(self):
        """The port that it listens on."""

        def listening():
            return [c.laddr.port for c in self.net_connections() if c.status == psutil.CONN_LISTEN]

        return wait_until(listening, "a listening port")[0]


class Fleet(contextlib.AbstractContextManager):
    def __init__(self, folder):
        self.folder, self.started, self._count = Path(folder), [], itertools.count()
        (self.folder / "logs").mkdir(exist_ok=True)

    def __exit__(self, *error):
        for process in self.started:
            with contextlib.suppress(psutil.NoSuchProcess):
                for each in (*process.children(recursive=True), process):
                    each.kill()
            process.wait(DEADLINE_SECONDS)
            with contextlib.suppress(BrokenPipeError):
                process.stdin.close()

    def start(self, *words, env=None, **options):
        command = [str(word) for word in (*words, *as_flags(options))]
        log = self.folder / "logs" / str(next(self._count))
        self.started.append(Process(command, self.folder, log, environment(**env or {})))
        return self.started[-1]

    def consensus(self, *words, **options):
        return self.start("consensus", *words, **options)

    def coordinator(self, bind="127.0.0.1:0", **options):
        process = self.start("consensus-coordinator", bind=bind, json=True, **options)
        process.address = process.says(r"Listening on (\S+) ")[1]
        return process

    def mesh_node(self, *place, feed=b"", **options):
        process = self.start(*place, "consensus-node", mesh=True, json=True, **options)
        process.stdin.write(feed), process.stdin.flush()
        process.address = process.says(r"Listening on (\S+) ")[1]
        return process

    def node(self, coordinator, name=None, **options):
        address = getattr(coordinator, "address", coordinator)
        options = {"json": True, **options}
        return self.start("consensus-node", coordinator=address, name=name, **options)
