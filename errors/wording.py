"""Helpers that keep messages short and harmless, however much of the user's text they quote."""

import contextlib
import importlib
import re
import signal
from collections.abc import Sequence
from typing import Any

from . import ConsensusError, InputError

# Control characters, and the marks that reorder text on the screen.
_UNSAFE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def safe(text: str) -> str:
    """Escape control characters, so that text from a file or a peer cannot steer the terminal."""
    return _UNSAFE.sub(lambda found: ascii(found[0])[1:-1], text)


def quoted(text: str, most_chars: int = 60) -> str:
    """`text` in quotes, with control characters escaped."""
    return repr(text if len(text) <= most_chars else text[:most_chars] + "…")


def listed(names: Sequence[str], most: int = 10) -> str:
    """The first few names, and how many more there are."""
    shown = ", ".join(name if len(name) <= 60 else name[:60] + "…" for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"


def nodes(names: Sequence[str]) -> str:
    return f"{'node' if len(names) == 1 else 'nodes'} {listed(names)}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def rate(per_second: float, unit: str) -> str:
    return f"{per_second:,.0f} {unit}/s" if per_second >= 10 else f"{per_second:.2g} {unit}/s"


def duration(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"


def byte_size(count: float) -> str:
    power = sum(count >= 999.5 * 1000**k for k in range(4))
    return f"{count / 1000**power:.3g} {('B', 'kB', 'MB', 'GB', 'TB')[power]}"


def bit_rate(bytes_per_second: float) -> str:
    """A rate in bits a second, to two digits, which is all that a short measurement is good for."""
    return byte_size(float(f"{8 * bytes_per_second:.2g}")).replace("B", "bit/s")


def other_cluster(node: str, theirs: str, other: str, ours: str) -> str:
    """Why two processes refuse each other."""
    a, b = (
        f"cluster {quoted(name, 200)}" if name else "no named cluster" for name in (theirs, ours)
    )
    return (
        f"{node} belongs to {a}, but {other} to {b}. Check the address, or give both the same "
        "--cluster."
    )


def cause(error: BaseException) -> str:
    """What went wrong in one node, short enough to send to the others."""
    text = str(error)[:700].encode(errors="replace").decode()
    if isinstance(error, ConsensusError):
        return text
    return f"{type(error).__name__}: {text}" if text else type(error).__name__


def describe_status(status: int) -> str:
    """How a process ended. A negative status is a signal's number."""
    if status >= 0:
        return f"exited with status {status}"
    with contextlib.suppress(ValueError):
        return f"was killed by {signal.Signals(-status).name}"
    return f"was killed by signal {-status}"


def import_extra(module: str, extra: str, purpose: str) -> Any:
    """Import an optional dependency, or say what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which is not installed. Install the `{extra}` extra: "
            f"pip install 'qconsensus[{extra}]' (in a checkout: pip install '.[{extra}]')."
        ) from error
