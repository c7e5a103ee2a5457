"""Turns a node's report into the plain data that `consensus status` and the metrics show."""

from typing import Any

import numpy as np

from ..wire.mesh import MeshReport, Neighbour
from .facts import facts_of
from .sharing import check_numbers, value_of
from .summary import check


def mesh_status(found: MeshReport) -> dict[str, Any]:
    """Raises PeerError for a report that makes no sense."""
    for group in filter(None, (found.shown, found.own)):
        check((group,))
    for numbers in filter(None, (one.numbers for one in found.neighbours)):
        check_numbers(numbers)
    status = {"kind": "mesh", "name": found.name, "address": found.address}
    status |= facts_of(found.shown, found.q)._asdict() | {"settled": found.settled}
    status |= {"reading": facts_of(found.own, found.q).value}
    status |= {"reading_age_seconds": found.own_seconds}
    status |= {"neighbours": [*map(_neighbour, found.neighbours)]}
    counts = "bytes_sent", "bytes_received", "dropped_messages", "seconds"
    return status | {name: getattr(found, name) for name in counts}


def _neighbour(one: Neighbour) -> dict[str, Any]:
    value = one.numbers and value_of(one.numbers)
    fields = {"name": one.name, "address": one.address, "silent_seconds": one.silent_seconds}
    return fields | {"value": plain(value), "age": one.age}


def plain(value: Any) -> Any:
    """A reading as JSON can hold it."""
    return value.tolist() if isinstance(value, np.ndarray) else value
