"""Keeps what the calls of a stream carry from one to the next."""

from typing import NamedTuple

from ...protocols.arrays import Array
from ..failures import CallError

MAX_STREAMS = 64


class Streams:
    """Holds this node's own memory of its streams. A call changes it only when it is committed."""

    def __init__(self) -> None:
        # For `bits`, by name and structure: what rounding has lost, by piece, as rotated numbers.
        self._losses: dict[tuple[str, bytes], dict[int, Array]] = {}
        # For `mix` with -Q, by digest: the pieces of the last result, with their levels.
        self._levels: dict[int, list[tuple[Array, Array]]] = {}

    def open_losses(self, stream: tuple[str, bytes]) -> None:
        if stream not in self._losses and len(self._losses) >= MAX_STREAMS:
            raise CallError(
                f"Each stream and shape keeps what it has lost, and the limit is {MAX_STREAMS} of "
                "them. Use the same few again, or average them in one dict."
            )
        self._losses.setdefault(stream, {})

    def losses(self, stream: tuple[str, bytes]) -> dict[int, Array]:
        """What rounding has lost in this stream, by piece. The caller must leave it unchanged."""
        return self._losses.get(stream, {})

    def commit_losses(self, stream: tuple[str, bytes], losses: dict[int, Array]) -> None:
        self._losses[stream] = losses

    def forget_losses(self) -> None:
        """Forget all losses, which are out of date once the node has missed calls."""
        self._losses = {}

    def forget_stream(self, name: str) -> None:
        self._losses = {key: lost for key, lost in self._losses.items() if key[0] != name}

    def levels(self, digest: int) -> list[tuple[Array, Array]]:
        return self._levels.get(digest, [])

    def commit_levels(self, digest: int, levels: list[tuple[Array, Array]]) -> None:
        if self._levels.pop(digest, None) is None and len(self._levels) >= MAX_STREAMS:
            del self._levels[next(iter(self._levels))]
        self._levels[digest] = levels


class Copy(NamedTuple):
    """A public copy is what a node and its neighbours all take that node's value to be."""

    serial: int  # 1 for a whole value, and then counting its corrections
    pieces: list[Array]


class PublicCopies:
    """Keeps the public copies of `mix` with --bits, by the stream's digest, for one epoch only."""

    def __init__(self) -> None:
        self._own: dict[int, Copy] = {}
        self._theirs: dict[int, dict[int, Copy]] = {}  # by stream, and then by neighbour

    def own(self, stream: int) -> Copy | None:
        if stream not in self._theirs and len(self._theirs) >= MAX_STREAMS:
            raise CallError(
                f"With --bits, each stream and shape keeps copies, and the limit is "
                f"{MAX_STREAMS} of them. Use the same few again, or mix them in one dict."
            )
        return self._own.get(stream)

    def theirs(self, stream: int, neighbour: int) -> Copy | None:
        return self._theirs.get(stream, {}).get(neighbour)

    def commit(self, stream: int, own: Copy, theirs: dict[int, Copy]) -> None:
        self._own[stream], self._theirs[stream] = own, theirs

    def start_afresh(self) -> None:
        """Send whole values next, since after a failed call a neighbour may lack a correction."""
        self._own.clear()
