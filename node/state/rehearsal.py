"""Checks as a loop begins that a newcomer could load its state, rather than after a crash."""

from typing import Any

import numpy as np

from ...errors import InputError
from ...errors.wording import cause
from .examples import Examples
from .loading import Unwrapped
from .packing import Parcel


def check_loadable(parcel: Parcel) -> None:
    """Raises InputError if a node with the same program could not load this state."""
    try:
        _Rehearsal(parcel).run()
    except Exception as error:  # a pytree's own code runs, and may raise anything
        raise InputError(
            f"No newcomer could take the members' state. {cause(error)} Put a dict, a list or a "
            "named tuple in its place."
        ) from error


class _Rehearsal(Unwrapped):
    """Builds the structure anew around the state's own arrays, and so changes and copies none."""

    def __init__(self, parcel: Parcel) -> None:
        super().__init__([np.frombuffer(next(parcel.parts()), np.uint8)])
        self._examples, self._things = Examples(lambda: parcel), dict(parcel.things())

    def run(self) -> None:
        self._fill({}, self._tree[-1], "state")

    def _own_thing(self, own: Any, key: str, *_: Any, **__: Any) -> Any:
        return self._things.get(key)

    _bytes = _bytearray = _array = _tensor = _jax = _own_thing  # pyright: ignore[reportAssignmentType]

    def _sparse(self, own: Any, key: str, parts: Any, *_: Any, **__: Any) -> Any:
        self._load(parts)  # the donor has numbered these parts, so they must be counted here too
        return self._things.get(key)

    def _give(self, own: Any, state: Any) -> None:
        """Do nothing, since loading would change the object."""
