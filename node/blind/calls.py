"""Drives the call in progress with the neighbours' notes, and no word to the coordinator.

A call is collective: it ends on every node, with the answer or with a failure that floods the low
tree. A new epoch starts it over.
"""

from msgspec import structs

from ...errors import ConsensusError
from ...wire import layout
from ...wire import messages as m
from ...wire.calls import Failed, Gift, Layout, Note, Piece, Pulse, Replay, Want, decode_note
from ...wire.codec import Bytes, PeerError
from ..member import Failure, log
from ..session import Session
from .call import Call, Setting
from .epochs import Epochs, Linked
from .ledger import Ledger

_WORDS = frozenset((Pulse, Failed, Layout, Want, Gift))  # notes that are not part of a call


class Calls:
    def __init__(self, session: Session, ledger: Ledger, epochs: Epochs) -> None:
        self._session, self._ledger, self._epochs = session, ledger, epochs
        self.present: Call | None = None

    def begin(self, call: Call) -> None:
        self.present = call
        call.prepare(self._ledger.place.salt)
        if type(linked := self._epochs.state) is Linked:
            self._start(call, linked)

    def end(self) -> None:
        self.present = None

    def hold(self) -> int:
        """At a halt: keep an answer that this node has, since another may have returned it.

        Gives that call's shift.
        """
        if (call := self.present) and call.is_decided:
            call.finish()
            return call.shift
        return 0

    def resume(self, linked: Linked) -> None:
        ledger, view = self._ledger, self._epochs.views[-1]
        oldest = min((done for done in view.lineup.done if done >= 0), default=view.first)
        for number, failure in ledger.take_failures(oldest, max(ledger.done, view.first)):
            self.spread(number, failure)
        self._epochs.replay(linked.peers)
        if self.present:
            self._start(self.present, linked)

    def take(self, data: Bytes) -> None:
        linked, call, ledger = self._epochs.state, self.present, self._ledger
        assert type(linked) is Linked
        peers = linked.peers
        try:
            note = decode_note(data)
            peers.count(note)
            if type(note) in _WORDS:
                self._take_word(note, linked)
                return
        except PeerError:
            self._session.drop(1)
            return
        if type(note) is Replay:
            peers.send(self._epochs.views[-1].sinks, structs.replace(note, sender=peers.me))
        if call and note.call == ledger.done:
            self._deliver(call, note, data)
        elif note.call >= ledger.done and note.call not in ledger.failures:
            ledger.inbox.setdefault(note.call, []).append((note, data))

    def spread(self, number: int, failure: Failure, source: int = -1) -> None:
        if not self._ledger.add_failure(number, failure):
            return
        views = self._epochs.views
        for view in views:
            view.own_copies.clear()  # a neighbour may have missed a correction
        if type(linked := self._epochs.state) is Linked:
            peers = linked.peers
            note = Failed("failed", peers.epoch, number, peers.me, failure.told, *failure[2:])
            peers.send([peer for peer in views[-1].near if peer != source], note)

    def _start(self, call: Call, linked: Linked) -> None:
        ledger, views = self._ledger, self._epochs.views
        number = ledger.done
        if number in ledger.failures or ledger.place.is_out:
            return
        if ledger.is_absent and not views[-1].veterans:  # there is nobody to listen to
            self.end()
            return
        setting = views[0], views[-1], linked.peers, ledger.memory, ledger.is_absent
        try:
            call.start(Setting(number, ledger.mixes, *setting))
        except ConsensusError as error:
            self.spread(number, Failure.of(error, self._session.name, call.is_mix))
        for note, raw in ledger.inbox.pop(number, ()):
            self._deliver(call, note, raw)

    def _deliver(self, call: Call, note: Note, raw: Bytes) -> None:
        if note.call in self._ledger.failures or call is not self.present:
            return
        if isinstance(note, Piece) and note.digest != call.digest:
            self._differ(call, note.sender, None)
            return
        try:
            call.take(note, raw)
        except PeerError:
            self._session.drop(1)
        except ConsensusError as error:
            self.spread(note.call, Failure.of(error, self._session.name, call.is_mix))

    def _differ(self, call: Call, peer: int, theirs: bytes | None) -> None:
        """A peer is not making the same call. `theirs` is its layout, if it has sent that."""
        linked, ledger = self._epochs.state, self._ledger
        assert type(linked) is Linked
        peers, ours = linked.peers, ledger.place.describe(call.cuts.layout)
        if ledger.is_absent:
            self.end()  # the others are not to blame
        elif theirs is None:
            peers.send([peer], Layout("layout", peers.epoch, ledger.done, peers.me, ours))
        else:
            names = self._epochs.views[-1].names
            text = layout.difference({names[peers.me]: ours, names[peer]: theirs})
            mixed = call.is_mix or layout.verb(theirs).startswith("mix")
            self.spread(ledger.done, Failure(text, text, True, mixed))

    def _take_word(self, note: Note, linked: Linked) -> None:
        call, done, peers = self.present, self._ledger.done, linked.peers
        names = self._epochs.views[-1].names
        if isinstance(note, Want | Gift):
            linked.gifts.take(note)
        elif isinstance(note, Failed):
            failure = Failure(note.text, note.text, note.bad_input, note.mixed)
            self.spread(note.call, failure, note.sender)
        elif isinstance(note, Layout):
            if call and note.call == done:
                self._differ(call, note.sender, note.text)
            elif note.call < done:
                text = (
                    f"Node {names[note.sender]} called {layout.verb(note.text)} where node "
                    f"{names[peers.me]} made another call. All nodes must make the same calls in "
                    "the same order."
                )
                self.spread(note.call, Failure(text, text, True, mixed=True))
        elif isinstance(note, Pulse):
            if peers.shows_loss(note):
                log.warning(
                    "node %s: lost a note from node %s", names[peers.me], names[note.sender]
                )
                self._session.tell(m.Trouble())
            elif call and not call.is_relayed and note.sender in self.awaited(linked):
                # All that it has sent has come, so if it is past this call it will send no more.
                other = note.call == done and note.digest not in (0, call.digest)
                if other or note.call > done:
                    self._differ(call, note.sender, None)

    def awaited(self, linked: Linked) -> list[int]:
        call = self.present
        return [*call.awaited()] if call and call.has_started else linked.gifts.awaited()
