"""Writes and reads a run record, a folder that pandas and numpy open without this package.

docs/records.md has the format. `run.json` is moved into place last, so a folder that has it holds a
whole record.
"""

import contextlib
import json
import os
import re
import shutil
import sys
import tempfile
import zipfile
from collections.abc import Generator, Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import InputError, RunError
from ..protocols.arrays import Array

RECORD_VERSION = 1
HISTORY_COLUMNS = ("round", "V", "V_min", "minimum", "maximum", "sum", "bytes_sent")

_FILES = ("history.csv", "arrays.npz", "run.json")


def pick_frames(choices: int, count: int) -> Array:
    """`count` distinct indexes below `choices`, closer at the start, where a run changes most."""
    spaced = np.linspace(0, 1, count) ** 2 * (choices - count) + np.arange(count)
    return spaced.round().astype(int)


class RecordFolder:
    """Claims a folder, and holds the claim from before the run until its record is written."""

    def __init__(self, path: Path, overwrite: bool) -> None:
        self.path, self._lock = path, None
        self._last_number: int | None = None  # of its numbered records, once they were listed
        try:
            path.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=path).close()
        except OSError as error:
            raise InputError(
                f"Cannot write a record to {path}: {error.strerror}. Choose another --out."
            ) from None
        if sys.platform != "win32":
            import fcntl

            # The system drops this lock with the process, so a crash leaves no stale claim.
            self._lock = os.open(path, os.O_RDONLY)
            try:
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                self.close()
                raise InputError(
                    f"Another run is writing to {path}. Choose another --out."
                ) from None
            except OSError:
                pass  # a file system without locks
        if not overwrite and (taken := [name for name in _FILES if (path / name).exists()]):
            self.close()
            raise InputError(
                f"{path} already holds a run record ({taken[-1]}). "
                "Choose another --out, or pass --overwrite."
            )

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def subfolder(self, number: int, overwrite: bool) -> Path:
        """The folder for one of several averages, numbered after all records that are kept.

        With `overwrite`, the first call removes an earlier run's records. Those below `number`
        stay, since they are this run's own if its coordinator has been started again.
        """
        if self._last_number is None:
            found = (path.parent.name for path in self.path.glob("*/run.json"))
            old = {int(name) for name in found if re.fullmatch("[0-9]{6,18}", name)}
            if overwrite:
                _remove_files(self.path)
                for replaced in [one for one in old if one >= number]:
                    old.remove(replaced)
                    _remove_files(folder := self.path / f"{replaced:06}")
                    with contextlib.suppress(OSError):  # the user has put other files there
                        folder.rmdir()
            self._last_number = max(old, default=0)
        self._last_number = max(number, self._last_number + 1)
        return self.path / f"{self._last_number:06}"


def _remove_files(folder: Path) -> None:
    for name in reversed(_FILES):
        with contextlib.suppress(OSError):
            (folder / name).unlink()


def write_record(
    folder: Path, summary: Mapping[str, Any], history: Iterable[Array], arrays: Mapping[str, Any]
) -> None:
    """Write a record, whose `history` comes in blocks of rows. Raises RunError if that fails."""
    staging = None
    try:
        folder.mkdir(exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".partial-", dir=folder))
        with open(staging / "history.csv", "w", newline="\n") as file:
            file.write(",".join(HISTORY_COLUMNS) + "\n")
            for block in history:
                file.writelines("%d,%r,%r,%r,%r,%r,%d\n" % tuple(row) for row in block.tolist())  # noqa: UP031
        np.savez(staging / "arrays.npz", **arrays)
        text = json.dumps({"version": RECORD_VERSION, **summary}, indent=1, allow_nan=False)
        (staging / "run.json").write_text(text + "\n")
        for name in _FILES:
            with open(staging / name, "r+b") as file:
                os.fsync(file.fileno())
        (folder / "run.json").unlink(missing_ok=True)
        for name in _FILES:
            os.replace(staging / name, folder / name)
    except OSError as error:
        raise RunError(f"Cannot write the record to {folder}: {error.strerror}.") from None
    finally:
        if staging:
            shutil.rmtree(staging, ignore_errors=True)


@dataclass(frozen=True)
class StoredRun:
    path: Path
    summary: dict[str, Any]
    history: dict[str, Array]
    arrays: dict[str, Array]


def read_record(folder: Path, arrays: Iterable[str]) -> StoredRun:
    """The record in `folder`, with its logs and the named arrays of its arrays.npz."""
    if folder.name in _FILES:
        folder = folder.parent
    if not (folder / "run.json").is_file():
        inner = next((path.parent for path in sorted(folder.glob("*/run.json"))), None)
        way_out = f"Name one inside it, such as {inner}." if inner else "Make one with --out."
        raise InputError(f"{folder} holds no run record. {way_out}")
    with damaged(folder):
        summary = json.loads((folder / "run.json").read_bytes())
        if summary["version"] != RECORD_VERSION:
            raise InputError(
                f"{folder} has record version {summary['version']!r}, and this release reads "
                f"version {RECORD_VERSION}. Upgrade qconsensus."
            )
        if not summary["tracked"]:
            raise InputError(
                f"The run in {folder} ended before its first round, so there is nothing to show. "
                f"{summary['result']['detail']}"
            )
        table = np.loadtxt(folder / "history.csv", delimiter=",", skiprows=1, ndmin=2)
        history: dict[str, Array] = dict(zip(HISTORY_COLUMNS, table.T, strict=True))
        if logs := summary.get("logs"):
            arrays = [*arrays, "log_rounds", *(f"logs.{name}" for name in logs)]
        with np.load(folder / "arrays.npz", allow_pickle=False) as stored:
            return StoredRun(folder, summary, history, {name: stored[name] for name in arrays})


@contextlib.contextmanager
def damaged(folder: Path) -> Generator[None]:
    """Blames a record's files for what goes wrong while they are read."""
    kinds = (OSError, EOFError, ValueError, TypeError, LookupError, RecursionError, MemoryError)
    try:
        yield
    except (*kinds, AttributeError, zipfile.BadZipFile) as error:
        raise InputError(
            f"The record in {folder} is damaged ({type(error).__name__}: {error}). "
            "Restore its three files, or repeat the run."
        ) from None
