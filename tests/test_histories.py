"""One history: whole programs under faults, held against a judge that knows nothing of the code.

To replay a failure: QCONSENSUS_SEEDS=123:124 pytest tests/test_histories.py
"""

import os

import pytest
from support.blind_world import tiny_pieces
from support.histories import judge
from support.hosts import can_make_hosts
from support.real_storm import RealStorm
from support.storm import Storm

SEEDS = range(*map(int, os.environ.get("QCONSENSUS_SEEDS", "0:40").split(":")))
VIEW_LOST = 3643, 3754  # a newcomer loses its first view with its connection
ALL_DIE = 1966, 946  # at the top of a step or past the last heartbeat, and one is started again


def answered(name, call, mean, members="ab"):
    return [
        ["offer", name, call, {"a": 1, "b": 3}[name]],
        ["answer", call, call + 1, mean, members],
    ]


END = [["end", "same"]]


def test_the_judge_accepts_one_history():
    assert judge([answered(name, 0, 2) + END for name in "ab"]) == ([], 0)
    # The node that had the other answer did not go on.
    assert judge([answered("a", 0, 1, "a") + END, answered("b", 0, 2)]) == ([], 1)


@pytest.mark.parametrize(
    ("second", "fault"),
    [
        (answered("b", 0, 3, "b") + END, "call 1 has 2 answers"),
        (answered("b", 0, 3, "b") + answered("b", 1, 3, "b"), "call 1 has 2 answers"),
        (answered("b", 0, 2.5), "is not the mean"),
        ([*answered("b", 0, 2), ["count", 0]], "went from 1 to 0"),
        ([*answered("b", 0, 2), ["top", 1, 1, "other"], *END], "2 states at step 1"),
        ([*answered("b", 0, 2), ["end", "other"]], "2 states at the end"),
        ([*answered("b", 0, 2), ["alone", 0, 1, 3, "b"], *END], "end follows a call alone"),
        ([*answered("b", 0, 2), ["leads", True], *END], "2 leaders after call 1"),
        ([["alone", 0, 1, 3, "b"], ["leads", True]], "alone takes itself for the leader"),
        ([["gives", "a", 1, [5]], ["gets", 2, {"a": [1, [5]]}, "ab"]], "not what member a gave"),
        ([["gives", "a", 1, [5]], ["gets", 1, {"a": [1, [5]]}, "b"]], "not what member a gave"),
    ],
)
def test_the_judge_finds_each_fault(second, fault):
    first = [*answered("a", 0, 2), ["leads", True], ["top", 1, 1, "same"], *END]
    assert fault in " ".join(judge([first, second])[0])


@pytest.mark.filterwarnings("ignore:The coordinator has lost touch")
@pytest.mark.parametrize("seed", [*SEEDS, *ALL_DIE, *VIEW_LOST], ids="seed {}".format)
def test_a_storm_leaves_one_history(seed):
    with tiny_pieces():
        (storm := Storm(seed)).run()
    assert storm.verdicts()[0] == []
    # With no death there is always somebody to go on, unless --min-nodes asks for more.
    if storm.plan.options.min_nodes == 1 and not {"kill", "restart"} & dict(storm.faults).keys():
        assert storm.finishers()


needs_hosts = pytest.mark.skipif(not can_make_hosts(), reason="needs root, iproute2 and nftables")


@needs_hosts
@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_real_processes_leave_one_history(fleet, seed):
    with RealStorm(fleet, "steps" if seed % 4 else "plain") as storm:
        storm.rage(seed)
        assert storm.finish()[0] == []


@needs_hosts
@pytest.mark.slow
def test_a_coordinator_that_is_cut_off_waits_and_takes_the_cluster_back(fleet):
    with RealStorm(fleet, "plain") as storm:
        storm.split_with_a_newcomer()
        assert storm.finish() == ([], 0)
    assert "lost touch with all members" in storm.hub.err
    assert all(node.ends() for node in storm.processes)
