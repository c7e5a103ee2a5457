"""Run records: what they hold, and that none is ever lost or half written."""

import json
import os
import shutil
import signal
from pathlib import Path

import numpy as np
import pandas
import pytest

from qconsensus.errors import InputError, RunError
from qconsensus.lab import run, simulate
from qconsensus.lab.report import write_report
from qconsensus.wire.keys import read_keys

STORED = Path(__file__).parent / "stored"


def test_a_record_opens_without_us(tmp_path):
    result = run(topology="line", values="0,0.29,5", Q=100, seed=3, out=tmp_path)
    summary = json.loads((tmp_path / "run.json").read_text())
    assert (summary["version"], summary["seed"], summary["settings"]["Q"]) == (1, 3, 100)
    assert summary["inputs"] == {"0": 0, "1": 0.29, "2": 5}
    assert summary["result"]["levels"] == result.levels
    assert summary["result"]["theory"] == result.theory

    history, arrays = pandas.read_csv(tmp_path / "history.csv"), np.load(tmp_path / "arrays.npz")
    x = arrays["samples"][:, :, 0]
    assert list(history["round"]) == list(arrays["sample_rounds"]) == list(range(result.rounds + 1))
    assert np.allclose(history.V, 3 * x.var(axis=1))
    assert np.allclose(history.V_min, ((x - x.min(axis=1, keepdims=True)) ** 2).sum(axis=1))
    assert np.allclose(history[["minimum", "maximum", "sum"]].T, [x.min(1), x.max(1), x.sum(1)])
    assert history.bytes_sent.sum() == result.bytes_sent


def test_flow_records_a_constant_sum(tmp_path):
    simulate(protocol="flow", values="random", dim=20, out=tmp_path)
    assert pandas.read_csv(tmp_path / "history.csv")["sum"].nunique() == 1


def test_nodes_values_are_thinned_but_the_history_is_whole(tmp_path):
    simulate(nodes=3000, max_rounds=3001, out=tmp_path)
    arrays = np.load(tmp_path / "arrays.npz")
    assert arrays["samples"].shape[0] < 300 and arrays["samples"].shape[1] == 2000
    assert arrays["sample_rounds"][-1] == 3001
    assert len(pandas.read_csv(tmp_path / "history.csv")) == 3002


def test_a_record_is_replaced_only_when_asked(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    simulate(nodes=3, out=tmp_path)
    before = (tmp_path / "run.json").read_text()
    with pytest.raises(InputError, match="--overwrite"):
        simulate(nodes=4, out=tmp_path)
    assert (tmp_path / "run.json").read_text() == before
    simulate(nodes=4, out=tmp_path, overwrite=True)
    assert len(np.load(tmp_path / "arrays.npz")["names"]) == 4
    assert sorted(os.listdir(tmp_path)) == ["arrays.npz", "history.csv", "notes.txt", "run.json"]


def test_a_full_disk_leaves_the_old_record_whole(tmp_path, monkeypatch):
    simulate(nodes=3, out=tmp_path)
    before = {path.name: path.read_bytes() for path in tmp_path.iterdir()}

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(RunError, match="No space left"):
        simulate(nodes=4, out=tmp_path, overwrite=True)
    assert {path.name: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_folder_in_use_is_refused_and_an_interrupted_simulation_is_saved(fleet):
    first = fleet.consensus("simulate", nodes=50, pace=0.05, out="record", json=True)
    first.says("round [1-9]")
    with pytest.raises(InputError, match="Another run"):
        simulate(out=fleet.folder / "record", overwrite=True)
    first.send_signal(signal.SIGINT)
    saved = first.result(130)
    assert (
        json.loads((fleet.folder / "record/run.json").read_text())["result"]["rounds"]
        == saved["rounds"]
    )


def test_what_version_1_stored_still_opens(tmp_path):
    """The files under stored/ are never rewritten."""
    folder = shutil.copytree(STORED / "record-1", tmp_path / "record")
    result = json.loads((folder / "run.json").read_text())["result"]
    assert f"after {result['rounds']} rounds" in write_report([folder], None, None).read_text()
    assert simulate(topology=STORED / "schedule-1.json", Q=100).levels == result["levels"]
    (tmp_path / "key").write_text("qconsensus-secret-1:" + "00" * 32)
    assert read_keys(tmp_path / "key").server_public == b"M!.s/fT]WazzdD>&kY*g3#Kq9KI?!BB[2D63M1!K"


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("run.json", '{"version": 2}', "Upgrade"),
        ("run.json", "[", "damaged"),
        ("history.csv", "round\n0,1,1,1,1,1,1", "damaged"),
        ("arrays.npz", "junk", "damaged"),
    ],
)
def test_a_record_that_cannot_be_read(tmp_path, file, content, message):
    simulate(nodes=4, out=tmp_path)
    (tmp_path / file).write_text(content)
    with pytest.raises(InputError, match=message):
        write_report([tmp_path], None, None)
