"""Signals, forks and exits of whole programs, and what `launch` does to their output."""

import os
import re
import signal

import pytest
from support.processes import is_running, wait_until

HEAD = """
import os, signal, sys, time
from qconsensus.node import Node
"""

PREEMPTIBLE = """
asked = []
signal.signal(int(sys.argv[1]), lambda *_: asked.append(True))
with Node() as node:
    if os.fork() == 0:  # a helper that the signal would end
        signal.signal(int(sys.argv[1]), signal.SIG_DFL)
        time.sleep(600)
    print("started")
    while not node.average(bool(asked)):
        time.sleep(0.02)
    node.average(1.0)
    assert os.waitpid(-1, os.WNOHANG) == (0, 0)
print("saved")
"""


@pytest.fixture
def launch(fleet, write):
    def launch(body, *words, flags=(), wrapper=(), **options):
        script = write(HEAD + body, "script.py")
        job = fleet.consensus("launch", "--nodes", 2, *flags, *wrapper, script, *words, **options)
        wait_until(lambda: job.out.count("started") == 2 or job.poll() is not None, "both")
        return job

    return launch


@pytest.mark.parametrize(
    ("number", "status"), [(signal.SIGTERM, 130), (signal.SIGUSR1, 0)], ids=["TERM", "USR1"]
)
def test_a_signal_is_passed_on_as_itself_and_the_cluster_is_still_served(launch, number, status):
    job = launch(PREEMPTIBLE, int(number), flags=("--timeout", 600, "--grace", 600))
    job.send_signal(number)
    assert job.ends(status).out.count("saved") == 2 and "Killed" not in job.err


def test_a_program_under_a_shell_is_told_too(launch):
    body = """
signal.signal(signal.SIGTERM, lambda *_: (time.sleep(0.3), print("saved"), sys.exit()))
print("started"), time.sleep(600)
"""
    job = launch(body, wrapper=("sh", "-c", 'python "$0"; true'))
    job.terminate()
    assert job.ends(130).out.count("saved") == 2


def test_ctrl_c_runs_finally_and_a_second_one_cuts_it_short(launch):
    body = """
try:
    with Node() as node:
        print("started"), time.sleep(600)
finally:
    print("saved"), time.sleep(600 * int(node.name)), os._exit(0)
"""
    job = launch(body, flags=("--grace", 600))
    job.send_signal(signal.SIGINT)
    wait_until(lambda: job.out.count("saved") == 2, "both to save")
    family = job.children()
    job.send_signal(signal.SIGINT)
    assert re.search(r"Killed nodes? (0, )?1,", job.ends(130).err)
    wait_until(lambda: not any(map(is_running, family)), "the workers to end")


def test_after_the_grace_they_are_killed_by_name(launch):
    body = "signal.signal(signal.SIGTERM, signal.SIG_IGN); print('started'); time.sleep(600)"
    job = launch(body, flags=("--grace", 0.2))
    job.terminate()
    assert "Killed nodes 0, 1" in job.ends(130).err


def test_a_failure_while_saving_is_named_and_a_later_signal_passed_on(launch):
    body = """
signal.signal(signal.SIGTERM, lambda *_: print("told"))
signal.signal(signal.SIGHUP, lambda *_: sys.exit(3 * int(os.environ["CONSENSUS_NAME"])))
print("started"), time.sleep(600)
"""
    before = signal.signal(signal.SIGHUP, signal.SIG_DFL)  # nohup has it ignored
    job = launch(body, flags=("--grace", 600))
    signal.signal(signal.SIGHUP, before)
    job.terminate()
    wait_until(lambda: job.out.count("told") == 2, "both")
    job.send_signal(signal.SIGHUP)
    assert re.findall(r"Node (.) .*3 while the job was stopping", job.ends(130).err) == ["1"]


def test_a_fork_leaves_the_programs_own_sockets_blocking(fleet):
    program = """
import os, socket
from qconsensus.mesh import Mesh
own, _ = socket.socketpair()
socket.setdefaulttimeout(30)
with Mesh(1.0):
    os.waitpid(os.fork() or os._exit(socket.getdefaulttimeout() != 30), 0)[1] and exit(1)
assert os.get_blocking(own.fileno())
"""
    fleet.start("python", "-c", program).ends()


def test_a_progress_bar_shows_and_a_long_line_stays_whole(launch, fleet):
    body = """
from tqdm import tqdm
print("started"), print("€" * 100_000), print("windows", end="\\r\\n")
for step in tqdm(range(3), mininterval=0):
    while step == 2 and not os.path.exists("seen"):
        time.sleep(0.02)
"""
    job = launch(body)
    wait_until(lambda: all(re.search(rf"\[{k}\]  67%.*2/3", job.err) for k in "01"), "the bars")
    (fleet.folder / "seen").touch()
    lines = job.ends().out.splitlines()
    assert {f"[1] {'€' * 100_000}", "[0] windows"} <= set(lines) and len(lines) == 6
    assert job.err.count("100%") >= 2 and job.logs[1].read_bytes().endswith(b"\n")


def test_tracebacks_stay_whole_and_a_death_is_told_once(launch):
    body = """
def deep(k):
    return (deeper if k else abs)(k or None)
def deeper(k):
    return deep(k - 1)
with Node() as node:
    print("started"), node.average(1.0), deep(30)
"""
    job = launch(body, flags=("--on-loss", "continue"))
    assert job.wait(60) == 1
    marks = "".join(re.findall(r"(?m)^\[(\d)\]", job.err))
    assert re.fullmatch("0+1+|1+0+", marks) and len(marks) > 200
    assert len(re.findall(r"(?m)^Node 1 ", job.err)) == 1


def test_the_thread_variables(fleet, write, monkeypatch):
    for name in ("OMP", "MKL", "OPENBLAS"):
        monkeypatch.delenv(f"{name}_NUM_THREADS", raising=False)
    script = write(
        "import os; print({k: v for k, v in os.environ.items() if 'NUM_THR' in k})", "a.py"
    )
    words = "consensus", "launch", "--nodes", 1, script
    own = fleet.start(*words, env={"OMP_NUM_THREADS": "7"})
    assert own.ends().out == "[0] {'OMP_NUM_THREADS': '7'}\n"
    if hasattr(os, "sched_getaffinity"):
        pinned = fleet.start("taskset", "-c", min(os.sched_getaffinity(0)), *words)
        assert pinned.ends().out == "[0] {'OMP_NUM_THREADS': '1'}\n"


@pytest.mark.slow
@pytest.mark.parametrize("way", [{"blind": True}, {"repeat": "forever"}], ids=["blind", "paced"])
def test_a_periodic_signal_through_a_start_and_a_death(fleet, way):
    body = """
signal.signal(signal.SIGALRM, lambda *_: None)
signal.setitimer(signal.ITIMER_REAL, 0.01, 0.01)
with Node(*sys.argv[1:]) as node:
    node.average(1.0), print("started", flush=True)
    if node.name == "1":
        time.sleep(0.3), os.kill(os.getpid(), 9)
    print(node.average(5.0))
signal.setitimer(signal.ITIMER_REAL, 0)
"""
    hub = fleet.coordinator(nodes=2, on_loss="continue", timeout=4, join_timeout=60, **way)
    survivor, _ = (fleet.start("python", "-c", HEAD + body, hub.address, name) for name in "01")
    assert survivor.ends().out == "started\n5.0\n"


def test_a_forked_child_does_not_hide_its_parents_death(fleet):
    body = """
with Node(*sys.argv[1:]) as node:
    node.average(1.0)
    if node.name == "1":
        time.sleep(600) if os.fork() == 0 else os.kill(os.getpid(), 9)
    print(node.average(5.0))
"""
    hub = fleet.coordinator(blind=True, nodes=2, on_loss="continue", timeout=600)
    survivor, parent = (fleet.start("python", "-c", HEAD + body, hub.address, k) for k in "01")
    try:
        assert survivor.ends().out == "5.0\n"
    finally:
        os.killpg(parent.pid, signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("blind", [True, False])
def test_a_program_that_never_leaves_its_blocks_ends(fleet, blind):
    body = f"""
from qconsensus.coordinator import Coordinator
hub = Coordinator(nodes=1, blind={blind}, timeout=600).__enter__()
print(Node(hub.address).__enter__().average(2.0))
"""
    assert fleet.start("python", "-c", HEAD + body).ends().out == "2.0\n"


def test_the_library_leaves_malloc_alone(fleet):
    script = """
import numpy as np, qconsensus
from qconsensus.wire.limits import keep_freed_memory
qconsensus.lab.simulate(nodes=2)
with qconsensus.lab.Coordinator(nodes=1, blind=False) as hub:
    with qconsensus.node.Node(hub.address) as node:
        node.average(np.ones(200_000))
print(keep_freed_memory.cache_info().misses)
"""
    assert fleet.start("python", "-c", script).ends().out == "0\n"


def test_the_timeout_variable_and_advice_that_fits(fleet):
    env = {"CONSENSUS_COORDINATOR": "127.0.0.1:1", "CONSENSUS_TIMEOUT": "0.5"}
    node = fleet.start("python", "-c", HEAD + "Node().__enter__()", env=env)
    options = {"nodes": 2, "on_loss": "continue", "join_timeout": 0.2}
    for hub in (fleet.coordinator(**options), fleet.coordinator(blind=True, **options)):
        assert "did not join" in hub.result(1)["detail"] and "--on-loss" not in hub.out
    assert node.wait(50) == 1 and "did not answer for 0.5 s" in node.err
