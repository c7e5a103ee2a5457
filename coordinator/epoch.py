"""Leads one attempt at a paced average. It knows nothing of faults or sockets."""

import struct
from collections import deque
from collections.abc import Sequence
from statistics import median
from typing import Any

import numpy as np

from ..errors import InputError
from ..monitor.monitor import Monitor, WindowTraffic
from ..monitor.result import Dropped
from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.links import MAX_LOGS, is_log_name
from ..protocols.runner import Trace
from ..topology.network import Round
from ..wire.arguments import Tensor, pack_params
from ..wire.codec import PeerError
from ..wire.messages import Fetch, Message, Ready, Report, Start, State
from ..wire.packed import from_words, pack
from .membership import Membership
from .offers import OfferedInput, gather, is_weighted
from .roster import Registration
from .ticks import Ticker

_MAX_UNJUDGED_REPORTS = 512


class Epoch:
    """Starts the nodes, sends them ticks, and fetches whole states for the monitor to confirm.

    It asks all the nodes one thing at a time, and goes on when all have answered.
    """

    def __init__(self, plan: Plan, membership: Membership, offers: dict[str, OfferedInput]) -> None:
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
        self._ticked_at, self._rates = -np.inf, deque[float](maxlen=5)
        self._state: Array | None = None  # the whole state, while it is being fetched
        # Reports that the monitor has not yet seen, and the rounds that they are of.
        self._unjudged: list[Report] = []
        self._unjudged_rounds: list[Round] = []
        self._log_shapes: dict[str, tuple[int, ...]] = {}
        self._pace = 0.0  # the least seconds from the last tick to the next step
        is_barrier = plan.options.window == 1 and not plan.options.pace
        self._may_defer = (
            is_barrier and self.monitor.rules.dimension == 1 and self.monitor.ends_near_agreement
        )

    def start(self, done: int, *, reconnect: bool) -> None:
        inputs, starts = self.monitor.inputs, []
        names = tuple(self._index) if reconnect else ()
        params, data = pack_params(self._plan.options.keywords), self._plan.data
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
                    data={name: Tensor.of(rows[index : index + 1]) for name, rows in data.items()},
                    params=params,
                )
            )
        self._ask(starts, Ready, 0)

    def waiting_for(self) -> list[Registration]:
        asked = self._expected is not None
        return [m for index, m in enumerate(self.members) if asked and index not in self._answers]

    def rounds_per_second(self) -> float | None:
        """The median over the last windows, so that a single hold-up does not count."""
        return median(self._rates) if self._rates else None

    def laggards(self, now: float, beat_seconds: float) -> list[str]:
        """The nodes whose answer is overdue, except those that only wait for other nodes."""
        if now - self.progress_at < beat_seconds:
            return []
        owing = self.waiting_for()
        return [m.name for m in owing if not (m.status.missing and m.is_heard(now, beat_seconds))]

    def receive(self, member: Registration, message: Message, now: float) -> None:
        """Raises PeerError for anything but the answer that is due from this member.

        Raises InputError if a user's protocol cannot go on.
        """
        index = self._index[member.name]
        round_ = message.round if isinstance(message, Report | State) else 0
        if (type(message), round_) != self._expected or index in self._answers:
            raise PeerError("an answer that was not asked for")
        self._validate(message)
        if isinstance(message, State):  # it is copied at once, so that its message can go
            if self._state is None:
                self._state = np.empty(
                    (len(self.members), self.monitor.rules.dimension), self.monitor.dtype
                )
            self._state[index] = message.values.view()
            self._answers[index] = Dropped(message.dropped_messages, message.dropped_connections)
        else:
            self._answers[index] = message
        self.progress_at = now
        if len(self._answers) < len(self.members):
            return
        answers = [self._answers.pop(index) for index in range(len(self.members))]
        self._expected = None
        if isinstance(message, Ready):
            self.began_at = now
        elif isinstance(message, Report):
            self._observe(answers)
        else:
            state, self._state, self.dropped = self._state, None, sum(answers, Dropped())
            assert state is not None
            self.monitor.confirm(state)
        self.due_at = self._ticked_at + self._pace
        self.advance(now)

    def advance(self, now: float) -> None:
        monitor = self.monitor
        if self.due_at is None or now < self.due_at or monitor.verdict:
            return
        self.due_at, self.progress_at = None, now
        if monitor.wanted is not None:
            fetch = Fetch(epoch=self.number, round=monitor.wanted, keep=monitor.held)
            self._ask([fetch] * len(self.members), State, monitor.wanted)
            return
        first, rules = monitor.reached + len(self._unjudged_rounds), monitor.rules
        if self._unjudged:
            self._rounds = self._plan.network.rounds(first, 1)
        else:
            numbers = max(rules.dimension, len(self.members) * rules.reported)
            rate = len(self._rounds) / max(now - self._ticked_at, 1e-6)
            self._rates += [rate] * bool(self._rounds)
            self._rounds = monitor.next_rounds(numbers, rate)
        self._ticked_at, self._pace = now, monitor.pace
        self._ask(self._ticker.ticks(first, self._rounds), Report, first)

    def _ask(self, questions: Sequence[Message], answer: type[Message], round_: int) -> None:
        self._expected = answer, round_
        for member, question in zip(self.members, questions):
            self._post(member.route, question)

    def _observe(self, reports: list[Report]) -> None:
        """Give the reports to the monitor.

        With windows of one round, rounds that cannot be the last are saved up and judged together.
        """
        monitor, n = self.monitor, len(reports)
        self._unjudged += reports
        self._unjudged_rounds += self._rounds
        last = monitor.reached + len(self._unjudged_rounds)
        if self._may_defer and last < self._plan.last_round:
            levels = struct.unpack(f"<{n}q", b"".join([report.values for report in reports]))
            if max(levels) - min(levels) > 1 and len(self._unjudged) < _MAX_UNJUDGED_REPORTS:
                return
        rounds, unjudged = self._unjudged_rounds, self._unjudged
        self._unjudged, self._unjudged_rounds = [], []

        # A tick's rounds count up to the first in which any node has diverged.
        count = min(len(report.traffic) for report in reports) // 16
        ticks = len(unjudged) // n

        def by_round(field: str, kind: str, width: int) -> Array:
            words = from_words([getattr(one, field)[: 8 * count * width] for one in unjudged], kind)
            return words.reshape(ticks, n, count, width).swapaxes(1, 2).reshape(-1, n, width)

        rules = monitor.rules
        digests = by_round("digests", "i", 1)[..., 0] if rules.reported < rules.dimension else None
        values = np.array(by_round("values", monitor.dtype.kind, rules.reported), order="C")
        traffic = WindowTraffic(*by_round("traffic", "i", 2).sum(axis=1).T)
        monitor.observe(Trace(values, digests, self._logs(reports, count)), rounds, traffic)
        if ticks > 1 and monitor.wanted is not None and monitor.wanted < last:
            monitor.confirm(values[monitor.wanted - last - 1])  # a breach; the nodes are past it

    def _logs(self, reports: list[Report], count: int) -> dict[str, Array]:
        """The reports' logs by round and node, with NaN where a node has not logged a name."""
        logs: dict[str, Array] = {}
        for index, report in enumerate(reports if count else ()):
            for name, log in report.logs.items():
                shape = self._log_shapes.setdefault(name, log.shape[1:])
                if log.shape[1:] != shape:
                    raise InputError(
                        f"Node {self.members[index].name} logs {name} with the shape "
                        f"{log.shape[1:]}, and another with {shape}. Log the same shape on all."
                    )
                if name not in logs:
                    logs[name] = np.full((count, len(reports), *shape), np.nan)
                logs[name][:, index] = log.array()[:count]
        return logs

    def _validate(self, message: Message) -> None:
        width, reported = self.monitor.rules.dimension, self.monitor.rules.reported
        fine, is_own = True, self._plan.protocol.is_own
        if isinstance(message, Report):
            count = len(self._rounds)
            count = min(count, len(message.traffic) // 16) if is_own else count
            sizes = len(message.values), len(message.digests), len(message.traffic)
            fine = sizes == (8 * count * reported, 8 * count * (reported < width), 16 * count)
            for name, log in message.logs.items():
                is_log = log.dtype == "f8" and log.shape[:1] == (count,) and is_log_name(name)
                is_room = len(self._log_shapes.keys() | message.logs.keys()) <= MAX_LOGS
                fine = fine and is_own and is_log and is_room
            if fine and self._plan.q is None:
                fine = bool(np.isfinite(from_words([message.values], "f")).all())
        elif isinstance(message, State):
            state = message.values
            fine = state.shape == (1, width) and state.code[0] == self.monitor.dtype.kind
        if not fine:
            raise PeerError("an array of the wrong shape or type")
