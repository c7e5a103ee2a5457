"""A user's own protocol: one function over `Links`, named FILE.py:NAME.

Code is only ever loaded from a process's own command line or arguments. A message can name a
protocol by its digest, which is compared and nothing more.
"""

import hashlib
import inspect
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any, TypeVar

import numpy as np

from ..errors import ConsensusError, InputError
from ..errors.wording import quoted
from .arrays import Array, magnitude
from .catalog import BUILT_IN, MAX_LEVEL, Protocol, Step
from .links import Links

_Function = TypeVar("_Function", bound=Step)


class Interruption(BaseException):
    """Unwinds a protocol in mid-round. Like KeyboardInterrupt, `except Exception` lets it pass."""


def promise(
    *, keeps_sum: bool = False, contracts: bool = False
) -> Callable[[_Function], _Function]:
    """Have the monitor hold your protocol to a guarantee, and stop the run at a breach.

    `keeps_sum`: the sum of the levels never changes. `contracts`: the paper's theorems hold.
    """

    def mark(step: _Function) -> _Function:
        vars(step)["promises"] = {"keeps_sum": keeps_sum, "contracts": contracts}
        return step

    return mark


def protocol_spec(protocol: Any) -> str:
    """A function is named by its file, since each node has to load it for itself."""
    if not callable(protocol):
        return str(protocol)
    name = getattr(protocol, "__qualname__", "<")
    file = protocol.__code__.co_filename if inspect.isfunction(protocol) else ""
    if not file.endswith(".py") or "<" in name or protocol.__module__ == "__main__":
        raise InputError(
            "Nodes load a protocol from its file. Define it at the top level of a module of its "
            "own, and pass that function or 'FILE.py:NAME'."
        )
    return f"{file}:{name}"


def find_protocol(given: object) -> Protocol:
    spec = protocol_spec(given)
    if spec in BUILT_IN:
        return BUILT_IN[spec]
    file, _, name = spec.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(
            f"There is no protocol {quoted(spec)}. "
            f"Choose {', '.join(BUILT_IN)}, or FILE.py:NAME for your own."
        )
    try:
        source = Path(file).read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read the protocol file {file}: {error.strerror}.") from None
    digest = hashlib.sha256(source.replace(b"\r\n", b"\n")).hexdigest()
    module = sys.modules[f"_protocol_{digest}"] = ModuleType(f"_protocol_{digest}")
    module.__file__ = file
    try:
        exec(compile(source, file, "exec"), vars(module))
    except Exception as error:
        raise _blame(file, error) from error
    step = getattr(module, name, None)
    if not callable(step):
        raise InputError(f"{file} has no function {quoted(name)}. Define {name}(links, x) there.")
    return Protocol(
        f"{Path(file).name}:{name}",
        _checked(step, file),
        weighted=True,
        quantizes=True,
        digest=f"{digest}:{name}",
        **getattr(step, "promises", {}),
    )


def _checked(step: Callable[[Links, Array], object], file: str) -> Step:
    def checked_step(links: Links, x: Array) -> Array:
        try:
            # A copy, so that a protocol which works in place cannot rewrite an earlier round.
            new = np.array(step(links, x.copy()), order="C")
        except ConsensusError:
            raise
        except Exception as error:
            raise _blame(file, error) from error
        if new.shape != x.shape or new.dtype != x.dtype:
            raise InputError(
                f"The protocol in {file} must return an array like x ({x.dtype}, shape {x.shape}), "
                f"not {new.dtype}, shape {new.shape}. Round with links.divide or links.mix."
            )
        if not (magnitude(new) <= MAX_LEVEL if x.dtype == np.int64 else np.abs(new).max() < 1e150):
            raise InputError(f"The protocol in {file} diverged in round {links.round + 1}.")
        return new

    return checked_step


def _blame(file: str, error: Exception) -> InputError:
    lines = [at.lineno for at in traceback.extract_tb(error.__traceback__) if at.filename == file]
    place = f"{file}, line {lines[-1]}" if lines else file
    return InputError(f"The protocol in {place} failed: {type(error).__name__}: {error}")
