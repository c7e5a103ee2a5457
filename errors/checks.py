"""Checks of arguments that come from a user's program, where no parser has seen them."""

import math
import numbers
import os
from typing import Any

from . import InputError


def is_within(number: Any, low: Any, high: Any) -> bool:
    return isinstance(number, numbers.Real) and low <= number <= high


def is_whole(number: Any, low: Any, high: Any) -> bool:
    return is_within(number, low, high) and number % 1 == 0


def check_seconds(seconds: object, flag: str) -> None:
    """Raise InputError unless `seconds` is positive and finite, or None for the default."""
    if seconds is not None and (seconds in (0, math.inf) or not is_within(seconds, 0, math.inf)):
        raise InputError(f"{flag} takes a positive number of seconds, not {seconds!r:.60}.")


def cluster_name(given: object) -> str:
    """The checked name of a cluster. None means CONSENSUS_CLUSTER, and "" an unnamed cluster."""
    name = os.environ.get("CONSENSUS_CLUSTER", "") if given is None else given
    if not (isinstance(name, str) and name.isprintable() and len(name) <= 200):
        raise InputError(f"--cluster takes a name of up to 200 characters, not {name!r:.60}.")
    return str.__str__(name)  # not a subclass, such as numpy's


def check_path(path: object, flag: str) -> None:
    if not isinstance(path, str | bytes | os.PathLike | None):
        raise InputError(f"{flag} takes a path, not {path!r:.60}.")
