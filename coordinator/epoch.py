"""One attempt at an average: start, tick, confirm. It knows nothing of faults or sockets.

It asks all the nodes one thing at a time, and goes on when all have answered.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..monitor.monitor import Monitor
from ..monitor.result import Dropped
from ..plan.plan import Plan
from ..protocols.runner import Trace
from ..topology.network import Round
from ..wire.codec import PeerError
from ..wire.messages import Fetch, Message, Ready, Report, Start, State
from ..wire.packed import from_words, pack
from .membership import Membership
from .offers import Offer, gather, is_weighted
from .roster import Member
from .ticks import Ticker


class Epoch:
    def __init__(self, plan: Plan, membership: Membership, offers: Mapping[str, Offer]) -> None:
        """Every node has made its offer. Raises InputError if they do not go together."""
        self.monitor = Monitor(plan, gather(plan, offers))
        members = self.members = [membership.roster.members[name] for name in plan.network.names]
        number = self.number = membership.new_epoch()
        self.progress_at = membership.now
        self.began_at: float | None = None
        self.due_at: float | None = None  # when a paced run takes its next step
        self.dropped = Dropped()
        self._plan, self._post = plan, membership.post
        plain = not is_weighted(offers)
        self._brought = [plain and offers[member.name].inputs is not None for member in members]
        self._index = {member.name: index for index, member in enumerate(members)}
        self._ticker = Ticker(number, [m.hello.address for m in members], plan.network.fixed)
        self._expected: tuple[type[Message], int] | None = None
        self._answers: dict[int, Any] = {}
        self._rounds: list[Round] = []
        self._ticked_at = -np.inf

    def start(self, done: int, *, reconnect: bool) -> None:
        inputs, starts = self.monitor.inputs, []
        names = tuple(self._index) if reconnect else ()
        for index, brought in enumerate(self._brought):
            own = inputs.rows(slice(index, index + 1))
            starts.append(
                Start(
                    epoch=self.number,
                    done=done,
                    index=index,
                    rules=self.monitor.rules,
                    reconnect=reconnect,
                    shape=inputs.shape,
                    values=None if brought else pack(own.values),
                    levels=None if brought else pack(own.levels),
                    members=names,
                )
            )
        self._ask(starts, Ready, 0)

    def waiting_for(self) -> list[Member]:
        asked = self._expected is not None
        return [m for index, m in enumerate(self.members) if asked and index not in self._answers]

    def receive(self, member: Member, message: Message, now: float) -> None:
        """Raises PeerError for anything but the answer that is due from this member."""
        index = self._index[member.name]
        if (type(message), message.round) != self._expected or index in self._answers:
            raise PeerError("an answer that was not asked for")
        self._validate(message)
        self._answers[index], self.progress_at = message, now
        if len(self._answers) < len(self.members):
            return
        answers = [self._answers.pop(index) for index in range(len(self.members))]
        self._expected = None
        if isinstance(message, Ready):
            self.began_at = now
        elif isinstance(message, Report):
            self._observe(answers)
        else:
            counts = (Dropped(one.dropped_messages, one.dropped_connections) for one in answers)
            self.dropped = sum(counts, Dropped())
            state = np.concatenate([answer.values.array() for answer in answers])
            answers.clear()
            self.monitor.confirm(state)
        self.due_at = self._ticked_at + self._plan.options.pace
        self.advance(now)

    def advance(self, now: float) -> None:
        monitor = self.monitor
        if self.due_at is None or now < self.due_at or monitor.verdict:
            return
        self.due_at, self.progress_at = None, now
        if monitor.wanted is not None:
            fetch = Fetch(epoch=self.number, round=monitor.wanted)
            self._ask([fetch] * len(self.members), State, monitor.wanted)
            return
        first, reported = monitor.round, len(self.members) * len(monitor.rules.tracked)
        count = self._plan.window(first, max(monitor.start.shape[1], reported))
        self._rounds = [self._plan.network.round(k) for k in range(first, first + count)]
        self._ticked_at = now
        self._ask(self._ticker.ticks(first, self._rounds), Report, first)

    def _ask(self, questions: Sequence[Message], answer: type[Message], round_: int) -> None:
        self._expected = answer, round_
        for member, question in zip(self.members, questions):
            self._post(member.route, question)

    def _observe(self, reports: Sequence[Report]) -> None:
        shape, kind = (len(reports), len(self._rounds), -1), self.monitor.start.dtype.kind
        values = from_words([report.values for report in reports], kind).reshape(shape)
        sent = from_words([report.bytes_sent for report in reports], "i").reshape(shape[:2])
        digests = from_words([report.digests for report in reports], "i")
        trace = Trace(
            values.swapaxes(0, 1).copy(), digests.reshape(shape[:2]).T if len(digests) else None
        )
        self.monitor.observe(trace, self._rounds, sent.sum(axis=0))

    def _validate(self, message: Message) -> None:
        start, tracked = self.monitor.start, len(self.monitor.rules.tracked)
        fine = True
        if isinstance(message, State):
            state = message.values
            fine = state.shape == (1, start.shape[1]) and state.code[0] == start.dtype.kind
        elif isinstance(message, Report):
            size = 8 * len(self._rounds)
            sizes = len(message.values), len(message.digests), len(message.bytes_sent)
            fine = sizes == (size * tracked, size * (tracked < start.shape[1]), size)
            if fine and self._plan.q is None:
                fine = bool(np.isfinite(from_words([message.values], "f")).all())
        if not fine:
            raise PeerError("an array of the wrong shape or type")
