"""In an all-reduce, pieces go up trees and come down, so that all nodes get the same bits.

Piece 0 is the commit. It takes the low tree, and goes down last, from nodes that have all the rest.
The root returns only when a child, its backup, has acknowledged it. So an answer that one node has
returned is always held by a second, and outlives the first.
"""

from collections import deque
from collections.abc import Iterable
from typing import Any

from msgspec import structs

from ...wire.codec import Bytes, PeerError, encode
from ...wire.messages import Timing
from ...wire.peer_messages import (
    Ack,
    Down,
    PeerMessage,
    Replay,
    Up,
    decode_peer_message,
    encode_piece,
)
from .call import Call, Setting
from .local_view import Branch
from .reducers import Reducer
from .result_log import Kept

# This many pieces travel at once, which is enough to keep every level of two trees at work.
_WINDOW_PIECES = 16
# A piece is passed on only when it is whole. So on packed trees, where it may cross several slow
# links in a row, pieces are split until a value has about this many.
_SMOOTH_PIECES = 64


class AllReduce(Call):
    """Moves the pieces of one `average` or `reduce` along the trees. A reducer does the sums."""

    def __init__(self, reducer: Reducer, *, is_counted: bool = True) -> None:
        self._reducer, self.pieces, self._count = reducer, reducer.pieces, len(reducer.cuts)
        self._parts = 1  # how many parts each piece is split into
        self.shift = 0 if is_counted else -1

    @property
    def is_decided(self) -> bool:
        return self.has_started and len(self._known) == self._count

    def start(self, setting: Setting) -> None:
        kept, latest = setting.log.kept, setting.latest
        self.is_replayed, self.has_work = setting.number < latest.first_call, False
        self.is_timed = self._reducer.is_long and not self.is_replayed
        if self.is_replayed and self.is_decided and kept and kept.call == setting.number:
            self._at, self.is_complete = setting, True
            return
        self._at, self.has_started, self.is_complete = setting, True, False
        self.members, self.rounds = setting.view.names, latest.rounds
        self.is_hopeless = self.is_replayed and setting.number != latest.message.replayed
        self._ups: dict[int, dict[int, Up] | None] = {}  # by piece and child; None once passed up
        self._known: dict[int, memoryview] = {}  # pieces of the result
        self._ready: deque[int] = deque()  # pieces that have come from all children
        self._postponed: list[int] = []  # those for which the reducer needs another piece first
        self._opened, self._commit_message, self._pauses = 0, b"", False
        self._absent: tuple[int, ...] = (latest.me,) if setting.log.is_absent else ()
        if self.is_replayed:
            return
        self._reducer.begin(is_absent=setting.log.is_absent, is_first_call=not setting.number)
        if self._reducer.is_long:
            self._bytes, least = self._reducer.result_bytes(), latest.message.piece_bytes
            wanted = min(self._bytes // least, _SMOOTH_PIECES) if least else 1
            self._split(max(wanted // len(self.pieces.cuts.pieces), 1))
            setting.peers.dial_all_branches()
        self._open_window()
        if self._ready:
            self.work()

    def take(self, message: PeerMessage, raw: Bytes) -> None:
        if self.is_replayed:
            if type(message) is Replay and self._reducer.is_long and not self._known:
                self._split(min(message.parts, _SMOOTH_PIECES))
            if type(message) is not Replay or message.piece >= self._count:
                raise PeerError("a message that is not due")
            self.members = message.members or self.members
            self._store(message.piece, message.data)
            self.is_complete = len(self._known) == self._count
        elif type(message) is Up and message.piece < self._count:
            self._gather(message)
        elif type(message) is Down and message.piece < self._count:
            if message.piece in self._known:
                raise PeerError("a piece that has come before")
            self._absent, self._pauses = (
                message.absent or self._absent,
                self._pauses or message.pauses,
            )
            self._learn(message.piece, message.data, raw)
        elif type(message) is Ack and len(self._known) == self._count:
            self.is_complete = True
        else:
            raise PeerError("a message that is not due")

    def work(self) -> None:
        piece = self._ready.popleft()
        if self._reducer.can_combine(piece):
            self._pass_on(piece)
        else:
            self._postponed.append(piece)
        self.has_work = bool(self._ready)

    def awaited(self) -> Iterable[int]:
        view = self._at.latest
        if self.is_complete:
            return []
        if self.is_replayed:
            return [] if view.seat.source is None else [view.seat.source]
        if len(self._known) == self._count:
            return view.branches[0].children[:1]
        peers: set[int | None] = set()
        for piece in set(range(self._opened)) - self._known.keys():
            (parent, children), ups = self._branch(piece), self._ups.get(piece, {})
            peers |= {parent} if ups is None else set(children) - ups.keys()
        return [peer for peer in peers if peer is not None]

    def keep(self) -> None:
        at = self._at
        if self._absent and not self.is_replayed:
            self.members = [name for i, name in enumerate(self.members) if i not in self._absent]
            self._absent = ()
        at.log.keep(Kept(at.number, at.digest, self.members, self._parts, self._known))

    def commit(self) -> None:
        self._reducer.commit()

    def result(self) -> Any:
        return self.pieces.result()

    def timing(self, seconds: float) -> Timing:
        return Timing(
            epoch=self._at.peers.epoch,
            call=self._at.number,
            call_bytes=self._bytes,
            seconds=seconds,
            is_paused=self._pauses,
        )

    def _split(self, parts: int) -> None:
        if parts != self._parts:
            self._reducer.split_pieces(parts)
            self._parts, self._count = parts, len(self._reducer.cuts)

    def _tree(self, piece: int) -> int:
        if self._reducer.is_long and self._reducer.cuts[piece].size:
            return 1 + piece % (len(self._at.latest.branches) - 1)
        return 0

    def _branch(self, piece: int) -> Branch:
        return self._at.latest.branches[piece and self._tree(piece)]

    def _open_window(self) -> None:
        """Leaves begin a piece only when an earlier one is back, so nothing piles up above them."""
        window = max(_WINDOW_PIECES, 2 * len(self._at.latest.branches) - 2)
        while self._opened < min(self._count, len(self._known) + window):
            if not self._branch(self._opened).children:
                self._ready.append(self._opened)
            self._opened += 1
        self.has_work = bool(self._ready)

    def _gather(self, up: Up) -> None:
        children, ups = self._branch(up.piece).children, self._ups.setdefault(up.piece, {})
        if ups is None or up.sender not in children or up.sender in ups:
            raise PeerError("a message that is not due")
        self._reducer.check(up.piece, up)
        ups[up.sender] = up
        self._absent += up.absent
        if len(ups) == len(children):
            self._ready.append(up.piece)
            self.work()

    def _pass_on(self, piece: int) -> None:
        """Add this node's part to its children's, and send that up, or at the root down."""
        at, (parent, children), ups = self._at, self._branch(piece), self._ups.get(piece) or {}
        self._ups[piece], peers = None, at.peers
        shares, absent = [ups[child] for child in children], () if piece else self._absent
        head = peers.epoch, at.number, peers.me, at.digest, piece
        if parent is None:
            data = self._reducer.conclude(piece, shares, len(self.members))
            down = Down("down", *head, piece and self._tree(piece), False, absent, b"", data)
            self._learn(piece, data, encode_piece(down))
        else:
            weight, exponent, code, data = self._reducer.combine(piece, shares)
            up = Up("up", *head, weight, exponent, code, absent, b"", data)
            peers.pass_on((parent,), encode_piece(up))

    def _learn(self, piece: int, data: memoryview, raw: Bytes) -> None:
        self._store(piece, data)
        if piece:
            self._at.peers.pass_on(self._branch(piece).children, raw)
        else:
            self._commit_message = raw
        if len(self._known) == self._count:
            self._send_commit()
            return
        self._at.log.drop_result()  # every member has begun this call, so none needs the last
        self._ready += self._postponed
        self._postponed = []
        self._open_window()

    def _send_commit(self) -> None:
        at = self._at
        peers, (parent, children) = at.peers, at.latest.branches[0]
        if parent is None and self.is_timed and at.probes.wants_pause(self._bytes):
            commit, self._pauses = decode_peer_message(self._commit_message), True
            self._commit_message = encode(structs.replace(commit, pauses=True))
        if children:
            peers.pass_on(children, self._commit_message)
        if parent is not None and at.latest.is_backup:
            peers.send((parent,), Ack("ack", peers.epoch, at.number, peers.me))
        self.is_complete = parent is not None or not children

    def _store(self, piece: int, data: memoryview) -> None:
        self._reducer.store(piece, data)
        self._known[piece] = data
