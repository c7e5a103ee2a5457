"""A mesh node makes its decisions here, in a plain object without sockets or a clock."""

import math
import random
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

from msgspec import structs

from ..errors import InputError
from ..errors.wording import listed
from ..wire.codec import PeerError
from ..wire.mesh import (
    MAX_NAMES,
    Full,
    Group,
    Here,
    MeshBeat,
    MeshBye,
    News,
    Refusal,
    Seek,
    Shared,
    Word,
)
from .facts import Facts, facts_of
from .link import BEAT_SECONDS
from .overlay import Identity, Letter, Overlay, log
from .readings import SensorReading, describe_form
from .sensor import Sensor, firm_form
from .sharing import Sharing
from .summary import check, leading
from .tree import Subtotal, Tree

# A node that wakes later than this was frozen or starved. What it knows may be out of date.
_LATE_SECONDS = 1.0
_MAX_NOTICES = 16


class Estimate(NamedTuple):
    facts: Facts
    settled: bool


class MeshCore:
    """Keeps one node's estimate up to date, from its own reading and its neighbours' messages.

    The caller passes messages to `receive`, calls `advance` by the time `wake_at`, and sends what
    `take_outbox` returns.
    """

    def __init__(
        self,
        me: Identity,
        reading: SensorReading | None,
        now: float,
        chance: random.Random,
        stale: float | None = None,
    ) -> None:
        self.me, self._tree = me, Tree(me.token)
        self.sensor = Sensor(me.name, me.q, stale, partial(self.notice, once=False))
        if reading:
            self.sensor.fix(reading, now)
        self.overlay = Overlay(me, self.sensor.fixed_form, self._tree, now, chance)
        self.sharing = Sharing(me.token, self.overlay.links, self.overlay.post)
        self._share(reading, now)
        self.wake_at = now
        self.failure: InputError | None = None
        self.notices: deque[str] = deque(maxlen=_MAX_NOTICES)  # for the caller to take
        self._said: deque[str] = deque(maxlen=_MAX_NOTICES)
        self._started_at = now
        self._joining_until = now + me.timeout if me.seeds else None
        self._refusal: str | None = None
        self._has_had_link = False
        self._acted_at = -math.inf
        self._sum = self._shown = Subtotal(self.sensor.summary, 1, False, 0)
        self._facts: tuple[Group | None, Facts] = None, Facts()  # worked out when asked for
        self._partial_since, self._is_sum_stale = now, False
        self._doubt = 0  # the roll call that this node made when it last woke late

    @property
    def shown(self) -> Group | None:
        """The group of readings whose statistics this node shows to its user."""
        summary, form = self._shown.summary, self.sensor.fixed_form
        return leading(summary if form is None else [one for one in summary if one.form == form])

    def view(self, now: float) -> Estimate:
        if self._is_sum_stale:
            self._add_up(now)
        if (group := self.shown) != self._facts[0]:
            self._facts = group, facts_of(group, self.me.q)
        return Estimate(self._facts[1], self.has_heard(self._doubt, now))

    def has_heard(self, roll_call: int, now: float) -> bool:
        """Whether this node is settled, and every node has answered `roll_call`."""
        is_awake = now <= self.wake_at + _LATE_SECONDS
        return is_awake and self._sum.is_whole and self._sum.answered >= max(roll_call, self._doubt)

    # Events.

    def set(
        self,
        reading: SensorReading | None,
        origin: str,
        now: float,
        keeps: Callable[[str], bool] = lambda name: False,
    ) -> None:
        """Replace this node's reading, or raise InputError if the new one does not fit the mesh.

        `keeps` picks the earlier fields that stay.
        """
        had = [(one.form, one.firmness) for one in self.sensor.summary]
        self.sensor.set(reading, self._sum.summary, origin, now, keeps)
        self._share(self.sensor.reading, now)
        # Adding up takes most of the time. If only the numbers are new, it can wait for a reader.
        self._is_sum_stale = True
        if had != [(one.form, one.firmness) for one in self.sensor.summary]:
            self._add_up(now)
        self._hasten(now)

    def set_neighbours(self, addresses: Sequence[str], now: float) -> None:
        """Set the fixed links. Raises InputError if that would cut off nodes that joined here."""
        if self.overlay.near():
            raise InputError(
                "Other nodes have joined this one, and fixed links would cut them off. Start those "
                "with neighbours= in place of join=."
            )
        if not (self.me.is_fixed and {*addresses} == {*self.me.seeds}):
            self.me = replace(self.me, seeds=addresses, is_fixed=True)
            self.overlay.fix_links(self.me, now)
            self._joining_until = self._joining_until if addresses else None
            self._hasten(now)

    def call_roll(self, now: float) -> int:
        self.overlay.has_changed = True
        self._hasten(now)
        return self._tree.call_roll()

    def receive(self, word: Word, now: float) -> Word | None:
        """Returns the answer, if there is one. Raises PeerError for a word that makes no sense."""
        overlay, answer = self.overlay, None
        if isinstance(word, Shared):
            self.sharing.take(word, now)
        elif isinstance(word, MeshBeat):
            if word.news and word.news.share:
                check(word.news.share.summary)
            answer = overlay.take_beat(word, now)
            if not (word.news or word.is_urgent or overlay.has_changed):
                return answer
        elif isinstance(word, Seek):
            if isinstance(answer := overlay.take_seek(word, now), Refusal):
                self.notice(f"Turned away the node at {word.address}. {answer.text}")
                answer = structs.replace(answer, seconds=now - self._started_at)
        elif isinstance(word, MeshBye):
            overlay.take_bye(word, now)
            if overlay.is_disowned:  # after a freeze, say. The mesh is still there
                overlay.is_disowned, self._joining_until = False, now + self.me.timeout
        elif isinstance(word, Here):
            overlay.take_here(word)
        elif isinstance(word, Full):
            overlay.contacts.refuse(word.callee, word.is_call, now)
        elif isinstance(word, Refusal):
            self.turned_away(word.text, now - word.seconds)
        else:
            raise PeerError("a word that no node sends")
        if overlay.has_changed:
            self._follow_links(now)
        self._hasten(now)
        return answer

    def turned_away(self, why: str, there_since: float) -> None:
        """Note a refusal. It ends this node, unless this one started first or has had a link."""
        if there_since < self._started_at and not self._has_had_link:
            self._refusal = why
        else:
            self.notice(f"Another node turned this one away. {why}")

    def advance(self, now: float) -> None:
        if now < self.wake_at:
            return
        overlay, late, self._acted_at = self.overlay, now - self.wake_at, now
        for link in overlay.links.values():
            link.excuse(late, now)  # this node was not listening, so the peer is not to blame
        if late > _LATE_SECONDS:
            self._doubt = self.call_roll(now)
        overlay.expire(now)
        if self.sensor.expire(now):
            overlay.has_changed = True
            self._share(self.sensor.reading, self.sensor.renewed_at)
        self._check_joining(now, late)
        if overlay.has_changed or self._is_sum_stale or not self._sum.is_whole:
            self._add_up(now)
        overlay.tend(now, self._sum.nodes if self._sum.is_whole else None)
        if overlay.has_changed:
            self._add_up(now)
        if not self.sensor.summary:  # the reading is stale, or gave way to the mesh's form
            self._share(None, now)
        self._follow_links(now)
        self.sharing.tend(now)
        due = min(overlay.contacts.due_at, self.sensor.stale_at) if self.sharing.is_settled else now
        for link in overlay.links.values():
            if beat := link.beat(self.me.token, now):
                overlay.post(link, beat)
            due = min(due, link.due_at())
        self.wake_at = max(due, now + BEAT_SECONDS)

    def take_outbox(self) -> list[Letter]:
        taken, self.overlay.outbox = self.overlay.outbox, []
        return taken

    def _share(self, reading: SensorReading | None, now: float) -> None:
        if self.me.shares:
            self.sharing.set(reading, now)

    def _follow_links(self, now: float) -> None:
        if self.me.shares:
            self.sharing.follow_links(now)

    def _hasten(self, now: float) -> None:
        self.wake_at = min(self.wake_at, max(now, self._acted_at + BEAT_SECONDS))

    def _check_joining(self, now: float, late: float) -> None:
        """A newcomer is not settled alone until its seeds have had a timeout to answer."""
        overlay, seeds = self.overlay, self.me.seeds
        if self._joining_until is not None:
            self._joining_until += late
            is_known = overlay.contacts.has_answer or overlay.has_called_itself or not seeds
            if (is_known and overlay.heard()) or now > self._joining_until:
                self._joining_until = None
                if not (self._has_had_link or self._refusal or overlay.heard()):
                    self.notice(
                        f"No link with {listed(seeds)} yet, so this node is alone for now. It "
                        "keeps trying. Check the address, and that its port is open."
                    )
        may_find_another = self._joining_until is not None and len(seeds) > 1
        if self._refusal and not (self._has_had_link or may_find_another):
            self.failure = InputError(f"This node was turned away. {self._refusal}")

    def _add_up(self, now: float) -> None:
        me, tree, overlay = self.me, self._tree, self.overlay
        heard, near, overlay.has_changed = overlay.heard(), overlay.near(), False
        self._has_had_link, self._is_sum_stale = self._has_had_link or bool(heard), False
        was_whole = self._sum.is_whole
        self._sum, shares = tree.add_up(self.sensor.summary, heard, self._joining_until is not None)
        for peer, link in overlay.links.items():
            branch = tree.term, peer == tree.parent, shares.get(peer)
            link.tell(
                News(me.name, me.mark, me.is_fixed, near, *branch, me.shares, overlay.names(link))
            )
        if was_whole:
            self._partial_since = now
        # While a tree is growing, the last whole mean is better than that of a part. But where
        # faults never cease, a large part is shown after one timeout, and any after two.
        wanted = self._shown.nodes * (2 - (now - self._partial_since) / me.timeout)
        if self._sum.is_whole or self._sum.nodes >= wanted or self._shown.nodes == 1:
            self._shown, self._partial_since = self._sum, now
        if self.sensor.fixed_form is None:
            overlay.form = firm_form(self._sum.summary)
        if self._sum.is_whole:
            self._check_fit()

    def _check_fit(self) -> None:
        own, summary = self.sensor.summary, self._sum.summary
        lead = leading(summary)
        if len(summary) > 1 and self.sensor.give_way(summary):
            self.overlay.has_changed = True
        elif own and lead and lead.form != own[0].form:
            self.notice(
                f"Other nodes hold {describe_form(lead.form)}. This one counts only readings like "
                "its own."
            )
        elif own and lead and lead.form == "named":
            kept = {column.name for column in lead.columns}
            if lost := [one.name for one in own[0].columns if one.name not in kept]:
                self.notice(
                    f"A mesh has room for {MAX_NAMES} names, and leaves out {listed(lost)}."
                )

    def notice(self, text: str, *, once: bool = True) -> None:
        if not (once and text in self._said):
            log.warning("node %s: %s", self.me.name, text)
            self._said.append(text)
            self.notices.append(text)
