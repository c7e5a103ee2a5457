"""Small files of the kinds that people really have. Each line of expected.jsonl has the arguments,
the right values, and perhaps a pattern for a refusal that is right too.
"""

import json
import re

import pytest
from support.processes import ROOT
from typer.testing import CliRunner

from qconsensus.cli.main import app

FOLDER = ROOT / "tests/ordinary-files"
CASES = [json.loads(line) for line in (FOLDER / "expected.jsonl").read_text().splitlines()]


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["file"])
def test_a_file_is_read_right_or_refused_by_its_cause(case, monkeypatch):
    monkeypatch.chdir(FOLDER)
    monkeypatch.setattr("signal.signal", lambda *_: None)
    done = CliRunner().invoke(app, case["args"])
    found = json.loads(done.stdout or "{}")
    if found.get("nodes") or "rounds" in found:
        assert {key: found[key] for key in case["want"]} == case["want"]
        assert any(f"{case['file']}: read as " in notice for notice in found["notices"])
    else:
        assert done.exit_code == 2, done.exception
        assert re.search(case["or_refuse"], done.stderr.replace(case["file"], ""))
