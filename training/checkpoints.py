"""Reads and writes a team's checkpoint, a stored format of only tensors and plain containers.

The user's `state` is kept as the parts of a parcel, since `torch.load` with `weights_only` would
refuse a numpy array in it.
"""

import contextlib
import os
import time
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..errors.wording import cause
from ..node.state import Parcel, Unwrapped

VERSION = 1
# A checkpoint may also have `loop`, `groups`, `wrapped` and `frozen`.
_KEYS = ("step", "updates", "model", "optimizer", "strays", "outer", "state")
SAVE_SECONDS = 60.0


def packed(state: dict[Any, Any]) -> list[torch.Tensor]:
    return [torch.from_numpy(np.array(part, np.uint8)) for part in Parcel(state).parts()]


def plain(thing: Any) -> Any:
    """Replace numpy's numbers by Python's. A schedule may leave them in an optimizer's settings."""
    if type(thing) is dict:
        return {key: plain(one) for key, one in thing.items()}
    if type(thing) in (list, tuple):
        return type(thing)(map(plain, thing))
    return thing.item() if isinstance(thing, np.generic) else thing


def unpack_into(state: dict[Any, Any], parts: list[torch.Tensor]) -> None:
    """Load the result of `packed` into `state`. Entries that it lacks stay as they are."""
    before = dict(state)
    Unwrapped([part.cpu().numpy().copy() for part in parts]).load_into(state)
    state |= {key: entry for key, entry in before.items() if key not in state}


def check(checkpoint: object) -> None:
    version = checkpoint.get("version") if isinstance(checkpoint, Mapping) else None
    if isinstance(version, int) and version > VERSION:
        raise InputError(
            f"This checkpoint has version {version}, and this release reads up to {VERSION}. "
            "Upgrade qconsensus."
        )
    if not (isinstance(checkpoint, Mapping) and version and all(k in checkpoint for k in _KEYS)):
        raise InputError(
            "This is not what a Team's state_dict() gives. Load a model's own with "
            "model.load_state_dict."
        )


class CheckpointFile:
    """Reads and writes the file of `checkpoint=`. A reader never finds it half written."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(os.fsdecode(path)).expanduser().absolute()
        self._saved_at = time.monotonic()

    @property
    def is_due(self) -> bool:
        return time.monotonic() - self._saved_at >= SAVE_SECONDS

    def try_out(self, worker: str) -> None:
        """Raise InputError now if the file cannot be written, before there is work to lose."""
        if self.path.is_dir():
            raise InputError(f"The checkpoint {self.path} is a folder. Name a file in it.")
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            self._draft(worker).touch()
            self._draft(worker).unlink()
        except OSError as error:
            raise self._cannot_save(error) from None

    def read(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        try:
            return torch.load(self.path, map_location="cpu", weights_only=True)
        except Exception as error:  # torch raises many kinds for a file that is not its own
            raise InputError(
                f"{self.path} cannot be read as a checkpoint ({type(error).__name__}). Move it "
                "away to start afresh, or give checkpoint= another path."
            ) from error

    def write(self, checkpoint: dict[str, Any], worker: str) -> None:
        """Replace the file. A failure raises InputError, and leaves the last checkpoint intact."""
        draft, self._saved_at = self._draft(worker), time.monotonic()
        try:
            with draft.open("wb") as file:
                torch.save(checkpoint, file)
                file.flush()
                os.fsync(file.fileno())
            self._check_readable(draft)
            draft.replace(self.path)
        except (OSError, RuntimeError) as error:  # torch turns an OSError into a RuntimeError
            raise self._cannot_save(error) from None
        finally:
            with contextlib.suppress(OSError):
                draft.unlink()

    def _check_readable(self, draft: Path) -> None:
        try:
            torch.load(draft, map_location="cpu", weights_only=True, mmap=True)
        except OSError:
            return  # some file systems cannot map a file
        except Exception as error:
            raise InputError(
                f"The checkpoint {self.path} was not saved, since the model's or the optimizer's "
                "state holds an object that torch would refuse to load. Allow its class with "
                "torch.serialization.add_safe_globals."
            ) from error

    def _draft(self, worker: str) -> Path:
        """The path of a worker's temporary file. Each has its own, as they may share a folder."""
        return self.path.with_name(f".{self.path.name}.{zlib.crc32(worker.encode()):08x}.tmp")

    def _cannot_save(self, error: Exception) -> InputError:
        return InputError(
            f"The checkpoint {self.path} cannot be saved ({cause(error.__context__ or error)}). "
            "Make room there, or give checkpoint= another path."
        )
