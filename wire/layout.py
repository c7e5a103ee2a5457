"""A layout describes a call apart from its numbers, as text that two nodes can compare.

The first line is the verb. Each further line is one array: its key, a tab, and its type and shape.
"""

import hashlib
import re
from collections.abc import Iterable

from ..errors.wording import quoted

# Pairs of a key and a text, which adds to that array's line, or describes what is there instead.
Remarks = tuple[tuple[str, str], ...]


def spell(
    verb: str, arrays: Iterable[tuple[str, str, tuple[int, ...]]], remarks: Remarks = ()
) -> bytes:
    more = dict(remarks)
    lines = [f"{key}\t{type_} of shape {shape}{more.pop(key, '')}" for key, type_, shape in arrays]
    lines += (f"{key}\t{text}" for key, text in more.items())
    return "\n".join((verb, *lines)).encode(errors="replace")


def placed(layout: bytes, where: str) -> bytes:
    """Return the layout with words after the verb that say where in the program the call is."""
    first, newline, rest = layout.partition(b"\n")
    return first + where.encode() + newline + rest


def digest(layout: bytes) -> int:
    """Hash a layout to a number. That is never 0, which stands for no call."""
    return int.from_bytes(hashlib.blake2b(layout, digest_size=7).digest(), "little") + 1


def verb(layout: bytes) -> str:
    return layout[:600].partition(b"\n")[0].decode(errors="replace")


def difference(layouts: dict[str, bytes]) -> str:
    """Describe the first place at which two nodes' calls differ."""
    (a, first), (b, second) = sorted(layouts.items())
    verbs = verb(first), verb(second)
    if verbs[0] != verbs[1]:
        if any("bits=" in one for one in verbs):
            verbs = [re.sub("^average(?! with)", "average with bits=None", one) for one in verbs]
        return (
            f"Node {a} called {verbs[0]} where node {b} called {verbs[1]}. "
            "All nodes must make the same calls in the same order."
        )
    ours, theirs = _arrays(first), _arrays(second)
    key = next((key for key in ours | theirs if ours.get(key) != theirs.get(key)), "")
    place = f" at {key if len(key) < 300 else quoted(key)}" if key else ""
    return (
        f"The values differ{place}: node {a} has {ours.get(key, 'no array')}, but node {b} has "
        f"{theirs.get(key, 'no array')}. All nodes must pass the same structure, shapes, "
        "types, labels and text."
    )


def _arrays(layout: bytes) -> dict[str, str]:
    lines = layout.decode(errors="replace").split("\n")[1:]
    return {key: rest[:350] for key, _, rest in (line.rpartition("\t") for line in lines)}
