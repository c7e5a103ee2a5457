"""A team's checkpoint: a stored format, of nothing but tensors and plain containers.

The user's `state` is kept as the parts of a parcel, since `torch.load` with `weights_only` would
refuse a numpy array in it.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..errors import InputError
from ..node.state import Parcel, Unwrapped

VERSION = 1
_KEYS = ("step", "updates", "model", "optimizer", "strays", "outer", "state")


def packed(state: dict[Any, Any]) -> list[torch.Tensor]:
    return [torch.from_numpy(np.array(part, np.uint8)) for part in Parcel(state).parts()]


def plain(thing: Any) -> Any:
    """Without numpy's numbers, which a schedule may have left among an optimizer's settings."""
    if type(thing) is dict:
        return {key: plain(one) for key, one in thing.items()}
    if type(thing) in (list, tuple):
        return type(thing)(map(plain, thing))
    return thing.item() if isinstance(thing, np.generic) else thing


def unpack_into(state: dict[Any, Any], parts: list[torch.Tensor]) -> None:
    """Entries that the checkpoint lacks stay as they are."""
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
