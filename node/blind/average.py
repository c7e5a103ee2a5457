"""One `average`: sums go up a tree, the root divides, and the same bits come down to all.

Piece 0 is the seal. It takes the low tree, and goes down last, from nodes that have all the rest.
The root returns only when a child has it too. So an answer that one node has returned is always
held by a second, and outlives the first.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ...errors import InputError
from ...protocols import sums
from ...protocols.arrays import Array
from ...values.floats import STORAGE, narrowed
from ...wire.calls import Down, Held, Note, Replay, Up, encode_piece
from ...wire.codec import Bytes, PeerError
from .call import Call, Kept, Setting
from .pieces import EMPTY, Grid, Pieces, as_bytes, numbers_in, pieces_of
from .view import Branch

# Up to here the time goes into waiting for messages, and past it into moving bytes.
_SHORT_NUMBERS = 32_768

# Pieces on their way up and down at once. Enough to keep every level of two trees at work.
_WINDOW_PIECES = 16

_NOBODY_LEFT = (
    "All weights are 0, since this node is the only member and has weight 0. If it came to listen, "
    "the others had finished or left by then. Otherwise give it a weight."
)

_NO_DATA = memoryview(b"")
_DTYPES = {code: np.dtype("<" + code) for code in ("f4", "f8", "u1")}
_CODES: dict[int, Any] = {dtype.itemsize: code for code, dtype in _DTYPES.items()}


def average(pieces: Pieces, weight: float, grid: Grid | None) -> "Average":
    cuts = pieces.cuts
    is_one_piece = len(cuts.pieces) == 1 and cuts.total <= _SHORT_NUMBERS
    return (Average if is_one_piece else LongAverage)(pieces, weight, grid)


class Average(Call):
    """Of a value that the seal carries whole."""

    _is_wide = True  # sums are in float64, whatever the value's type

    def __init__(self, pieces: Pieces, weight: float, grid: Grid | None) -> None:
        self.pieces, self._weight, self._grid = pieces, weight, grid
        self.cuts = pieces.cuts
        self._cuts = pieces.cuts.pieces

    @property
    def is_decided(self) -> bool:
        return self.has_started and len(self._known) == len(self._cuts)

    def start(self, setting: Setting) -> None:
        kept, view = setting.memory.average, setting.latest
        if self.is_decided and kept and kept.call == setting.number < view.first:
            self._at, self.is_relayed, self.is_complete = setting, True, True
            return
        self._at, self.has_started = setting, True
        self.is_complete, self.members, self.rounds = False, setting.view.names, view.rounds
        self._ups: dict[int, dict[int, sums.Sum] | None] = {}  # None once passed up
        self._known: dict[int, memoryview] = {}  # pieces of the result
        self._absent: tuple[int, ...] = (view.me,) if setting.absent else ()
        if setting.number < view.first:
            self.is_relayed, self.is_hopeless = True, setting.number != view.lineup.replayed
            return
        self.is_relayed = self.is_hopeless = False
        self._begin(view.branches[0])

    def take(self, note: Note, raw: Bytes) -> None:
        if self.is_relayed:
            if type(note) is not Replay or note.piece >= len(self._cuts):
                raise PeerError("a note that is not due")
            self.members = note.members or self.members
            self._store(note.piece, note.data)
            self.is_complete = len(self._known) == len(self._cuts)
        elif type(note) is Down and note.piece < len(self._cuts) and note.piece not in self._known:
            self._absent = note.absent or self._absent
            self._learn(note.piece, note.data, raw)
        elif type(note) is Up and note.piece < len(self._cuts):
            self._gather(note)
        elif type(note) is Held and len(self._known) == len(self._cuts):
            self.is_complete = True
        else:
            raise PeerError("a note that is not due")

    def awaited(self) -> Iterable[int]:
        view = self._at.latest
        if self.is_relayed:
            return [source] if (source := view.lineup.sources[view.me]) >= 0 else []
        if len(self._known) == len(self._cuts):
            return view.branches[0].children[:1]
        peers: set[int] = set()
        for piece in set(self._opened()) - self._known.keys():
            (parent, children), ups = self._branch(piece), self._ups.get(piece, {})
            peers |= {parent} if ups is None else set(children) - ups.keys()
        return peers - {-1}  # the root has no parent, and is stuck only if the call has failed

    def finish(self) -> None:
        at = self._at
        if self._absent and not self.is_relayed:
            self.members = [name for i, name in enumerate(self.members) if i not in self._absent]
            self._absent = ()
        at.memory.average = Kept(at.number, self.digest, self.members, self._known)
        at.memory.mixed.clear()

    def result(self) -> Any:
        return self.pieces.result()

    def _begin(self, low: Branch) -> None:
        if not low.children:
            self._pass_up(0, low.parent, [])

    def _opened(self) -> range:
        return range(1)

    def _branch(self, piece: int) -> Branch:
        return self._at.latest.branches[self._tree(piece)]

    def _tree(self, piece: int) -> int:
        return 0

    def _gather(self, note: Up) -> None:
        (parent, children), ups = self._branch(note.piece), self._ups.setdefault(note.piece, {})
        if ups is None or note.sender not in children:
            raise PeerError("a note that is not due")
        data = numbers_in(note.data, _DTYPES[note.code], self._count(note) if note.weight else 0)
        ups[note.sender] = sums.Sum(note.weight, note.exponent, data)
        self._absent += note.absent
        if len(ups) == len(children):
            self._pass_up(note.piece, parent, [ups[child] for child in children])

    def _count(self, note: Up) -> int:
        """How many numbers it must have."""
        return self._cuts[note.piece].size * (2 if self._grid else 1)

    def _pass_up(self, piece: int, parent: int, ups: list[sums.Sum]) -> None:
        at, cut, grid = self._at, self._cuts[piece], self._grid
        self._ups[piece] = None
        weight, exponent = 0.0 if at.absent else self._weight, 0
        if not weight:
            data = np.zeros(cut.size * (2 if grid else 1))
        elif grid:
            data = sums.to_limbs(self.pieces.levels(cut, grid))
        else:
            data = self.pieces.read(cut)
        if ups or weight != 1 or parent < 0:
            total = sums.add_up(data, weight, ups, wide=self._is_wide)
            if parent < 0:
                self._divide(piece, total)
                return
            weight, exponent, data = total.weight, total.exponent, total.data
        self._send_up(piece, parent, weight, exponent, data)

    def _send_up(self, piece: int, parent: int, weight: float, exponent: int, data: Array) -> None:
        peers, code = self._at.peers, _CODES[data.itemsize]
        head = "up", peers.epoch, self._at.number, peers.me, self.digest, piece
        absent, load = () if piece else self._absent, as_bytes(data) if weight else _NO_DATA
        note = Up(*head, weight, exponent, code, absent, b"", load)
        peers.pass_on((parent,), encode_piece(note))

    def _divide(self, piece: int, total: sums.Sum) -> None:
        self._check_weight(total.weight)
        with np.errstate(all="ignore"):
            mean = sums.mean_of_limbs(total, self._grid.q) if self._grid else sums.mean(total)
            self.pieces.snap(self._cuts[piece], mean, len(self.members))
            self._send_down(piece, as_bytes(narrowed(mean, self._cuts[piece].type)))

    def _check_weight(self, total: float) -> None:
        if not total:
            is_last = self._at.number and len(self.members) == 1
            raise InputError(_NOBODY_LEFT if is_last else sums.NO_WEIGHT)

    def _send_down(self, piece: int, data: memoryview) -> None:
        peers, absent = self._at.peers, () if piece else self._absent
        head = "down", peers.epoch, self._at.number, peers.me, self.digest, piece
        self._learn(piece, data, encode_piece(Down(*head, self._tree(piece), absent, b"", data)))

    def _learn(self, piece: int, data: memoryview, raw: Bytes) -> None:
        self._store(piece, data)
        self._seal(raw)

    def _seal(self, raw: Bytes) -> None:
        at = self._at
        peers, (parent, children) = at.peers, at.latest.branches[0]
        if children:
            peers.pass_on(children, raw)
        if at.latest.is_heir:
            peers.send((parent,), Held("held", peers.epoch, at.number, peers.me))
        self.is_complete = parent >= 0 or not children

    def _store(self, piece: int, data: memoryview) -> None:
        cut = self._cuts[piece]
        self.pieces.write(cut, numbers_in(data, STORAGE[cut.type], cut.size))
        self._known[piece] = data


class LoopEnd(Average):
    """A node that gets this answer knows that all members got the same answers before it."""

    shift = -1

    def __init__(self) -> None:
        super().__init__(pieces_of("nothing, since its loop had ended,", 0.0), 1.0, None)


class LongAverage(Average):
    """Of many pieces, of which a window is on its way at any time."""

    def __init__(self, pieces: Pieces, weight: float, grid: Grid | None) -> None:
        super().__init__(pieces, weight, grid)
        self._is_wide = self.cuts.total <= _SHORT_NUMBERS
        if not self._is_wide:
            self._cuts = (EMPTY, *self._cuts)

    def _begin(self, low: Branch) -> None:
        self._next, self._sealed = 0, b""
        if not self._is_wide:
            self._at.peers.call_all_branches()
        self._open_window()

    def _opened(self) -> range:
        return range(self._next)

    def _tree(self, piece: int) -> int:
        is_long = self._cuts[piece].size and not self._is_wide
        return 1 + piece % (len(self._at.latest.branches) - 1) if is_long else 0

    def _gather(self, note: Up) -> None:
        super()._gather(note)
        self._open_window()

    def _open_window(self) -> None:
        """Leaves begin a piece only when an earlier one is back, so nothing piles up above them."""
        window = max(_WINDOW_PIECES, 2 * len(self._at.latest.branches) - 2)
        while self._next < min(len(self._cuts), len(self._known) + window):
            (parent, children), self._next = self._branch(self._next), self._next + 1
            if not children:
                self._pass_up(self._next - 1, parent, [])

    def _learn(self, piece: int, data: memoryview, raw: Bytes) -> None:
        # Every member has begun this call, so none still needs the one before.
        self._at.memory.average = None
        if piece:
            self._at.peers.pass_on(self._branch(piece).children, raw)
        else:
            self._sealed = raw
        self._store(piece, data)
        if len(self._known) == len(self._cuts):
            self._seal(self._sealed)
        elif self._branch(piece).parent >= 0:
            self._open_window()
