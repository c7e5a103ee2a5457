"""The log: silent by default, and with --verbose, joins, epochs and faults by name."""

import logging
import re

from qconsensus.lab import run


def test_verbose_shows_every_process_of_a_local_run(fleet):
    assert "epoch" not in fleet.consensus("run", nodes=2).ends().err
    shown = fleet.consensus("run", nodes=2, verbose=True).ends().err
    for name in "01":
        assert f"coordinator: node {name} joined from 127.0.0.1:" in shown
        assert re.search(rf"node {name}: epoch \d+ begins", shown)


def test_a_fault_is_logged_by_name(fleet):
    coordinator = fleet.coordinator(nodes=2, join_timeout=0.1, verbose=True)
    assert "coordinator: Nodes 0, 1 did not join" in coordinator.ends(1).err
    node = fleet.node(coordinator, "roof\x1b[2J", timeout=0.1, verbose=True).ends(1)
    assert r"node roof\x1b[2J: The coordinator at" in node.err


def test_a_program_gets_the_log_from_the_standard_library(caplog):
    with caplog.at_level(logging.INFO, "qconsensus"):
        run(nodes=1)
    assert any(
        record.name == "qconsensus.coordinator" and "node 0 joined" in record.getMessage()
        for record in caplog.records
    )
