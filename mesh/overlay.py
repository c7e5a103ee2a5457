"""Decides which links a node has: it asks for some, offers some, sheds some and loses some.

A node with too few sends a request on a short random walk, and the node at its end offers a link.
Two nodes with too many shed the link between them, unless the tree needs it.
"""

import itertools
import random
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from msgspec import structs

from ..errors.log import logger
from ..errors.wording import other_cluster
from ..wire.mesh import (
    MAX_LINKS,
    Contact,
    Form,
    Full,
    Here,
    MeshBeat,
    MeshBye,
    News,
    Purpose,
    Refusal,
    Seek,
    Word,
)
from .contacts import Contacts
from .link import BEAT_SECONDS, Link
from .readings import describe_form
from .tree import Tree

# A node seeks links up to _FEWEST, sheds them down to _USUAL, and chooses no more than _MOST.
_FEWEST, _USUAL, _MOST = 5, 6, 9
# A walk takes this many hops, and then up to so many more to find a node with room.
_HOPS, _MORE_HOPS = 4, 24
_FIRST_SEEK_SECONDS, _LAST_SEEK_SECONDS = 3 * BEAT_SECONDS, 30.0
# After the first number of refusals, a full node calls the seeker back. A seeker that still asks
# after the second cannot be called and has no other way in, so it is accepted.
_CALL_BACK_REFUSALS, _LAST_REFUSALS = 2, 7
# A new link is kept this long, so that a node can learn which of its fixed links it is.
_NEW_SECONDS = 1.0

# A message to send: the address, the token of the node there (0 if unknown), and the message.
Letter = tuple[str, int, Word]

log = logger("mesh")


@dataclass(frozen=True)
class Identity:
    name: str
    token: int  # random for each start
    q: int
    seeds: Sequence[str]
    is_fixed: bool  # its seeds are its neighbours
    timeout: float
    cluster: str = ""
    is_named: bool = False  # the user chose its name
    shares: bool = False  # it tells its neighbours its own reading

    @cached_property
    def mark(self) -> int:
        """A number by which a caller knows this node, since an address may pass to a stranger.

        It outlasts a restart only if the user has given a name or a cluster.
        """
        known = self.name if self.is_named or self.cluster else str(self.token)
        return zlib.crc32(f"{self.cluster}\n{known}".encode()) + 1


def _contact(link: Link, news: News) -> Contact:
    return Contact(link.address, news.mark)


class Overlay:
    """Opens and drops one node's links, and puts the messages that this takes into `outbox`."""

    def __init__(
        self, me: Identity, form: Form | None, tree: Tree, now: float, chance: random.Random
    ) -> None:
        self._me, self._tree, self._chance = me, tree, chance
        self.links: dict[int, Link] = {}  # by the peer's token, and not all of them up
        self.contacts = Contacts(me.seeds, me.is_fixed, me.timeout, now, chance)
        self.outbox: list[Letter] = []
        self.has_changed = True  # since the tree last looked
        self.has_called_itself = False
        self.is_disowned = False  # a living peer has dropped this node's last link
        self._fixed_form: Form | None = form
        self.form: Form | None = form  # of the mesh, as far as this node knows
        self._numbers = itertools.count(1)
        self._seek_at, self._seek_seconds = now, _FIRST_SEEK_SECONDS

    def heard(self) -> dict[int, News]:
        return {peer: link.news for peer, link in self.links.items() if link.is_up and link.news}

    def near(self) -> tuple[Contact, ...]:
        return tuple(_contact(self.links[peer], news) for peer, news in self._chosen().items())[:16]

    def names(self, link: Link) -> bool:
        """Whether this node names `link` among its own fixed links."""
        return self._me.is_fixed and self.contacts.is_seed(link.address, link.peer)

    def _chosen(self) -> dict[int, News]:
        """The links that are not fixed at either end."""
        heard = {} if self._me.is_fixed else self.heard()
        return {peer: news for peer, news in heard.items() if not news.is_fixed}

    # Messages. A return value is the answer.

    def take_seek(self, seek: Seek, now: float) -> Word | None:
        me, callee = self._me, seek.callee
        if callee and callee.mark not in (0, me.mark):
            return Here("here", callee, me.token)  # the seeker meant this address's last holder
        if seek.cluster != me.cluster:
            text = other_cluster("The newcomer", seek.cluster, f"node {me.name}", me.cluster)
            return Refusal("refusal", text)
        if seek.q != me.q or (None not in (seek.form, self.form) and seek.form != self.form):
            held = "readings" if self.form is None else describe_form(self.form)
            return Refusal(
                "refusal",
                f"Node {me.name} of the mesh holds {held} at -Q {me.q}. Give every node the same "
                "-Q, and a value of the same shape.",
            )
        if callee and seek.token == me.token:
            self.has_called_itself = True
            return None
        if seek.purpose == "fixed":
            if seek.token not in self.links and len(self.links) < MAX_LINKS:
                self._open(seek.token, seek.address, now)
            return Here("here", callee, me.token) if callee and seek.token in self.links else None
        if me.is_fixed:
            text = f"Node {me.name} has fixed links. Name it with --neighbour, or join another."
            return Refusal("refusal", text)
        if callee and seek.term == self._tree.term:
            return Here("here", callee, me.token)
        insists = callee and seek.refusals >= _LAST_REFUSALS and len(self.links) < MAX_LINKS
        is_new = seek.token not in (me.token, *self.links)
        if seek.hops <= 0 and is_new and (insists or self._has_room()):
            self._open(seek.token, seek.address, now)
        elif seek.hops > -_MORE_HOPS and not (callee and seek.token in self.links):
            self._walk(structs.replace(seek, hops=seek.hops - 1, callee=None))
            if callee and seek.refusals >= _CALL_BACK_REFUSALS:
                self.outbox.append((seek.address, 0, Full("full", callee, True)))
            return callee and Full("full", callee, False)
        return None

    def take_beat(self, beat: MeshBeat, now: float) -> Word | None:
        me, link = self._me, self.links.get(beat.token)
        if beat.to == me.token and link is None and beat.news and not beat.yours:
            # This node asked for the link, so it accepts even if others have filled its room.
            if len(self.links) < (MAX_LINKS if me.is_fixed else _MOST + self._fixed() + 1):
                link = self._open(beat.token, beat.address, now)
        elif link and not beat.yours and not link.fits(beat):
            return None  # a late offer, or else our own next beat will be answered with MeshBye
        if beat.to != me.token or link is None or not link.fits(beat):
            return MeshBye("bye", beat.to, beat.mine, is_leaving=beat.to != me.token)
        was_up = link.is_up
        self.has_changed |= link.hear(beat, now)
        if link.is_up and link.news and not was_up:
            log.info("node %s: linked with node %s at %s", me.name, link.news.name, link.address)
            self._seek_seconds = _FIRST_SEEK_SECONDS
        return None

    def take_here(self, here: Here) -> None:
        self.contacts.confirm(here.callee, here.token)
        self.has_changed |= self._me.is_fixed

    def take_bye(self, bye: MeshBye, now: float) -> None:
        if (link := self.links.get(bye.token)) and link.mine == bye.yours:
            self._drop(link, "has left" if bye.is_leaving else "", now)

    def fix_links(self, me: Identity, now: float) -> None:
        """Switch to fixed links, which lead to the seeds of `me`."""
        self._me, self.has_changed = me, True
        self.contacts.fix(me.seeds, now)

    # On a beat.

    def expire(self, now: float) -> None:
        for link in [one for one in self.links.values() if now > one.heard_at + one.timeout]:
            self._drop(link, f"stayed silent for {link.timeout:g} s", now)

    def tend(self, now: float, nodes: int | None) -> None:
        """Shed spare links and seek missing ones. `nodes` is the mesh's size, if that is known."""
        if self._me.is_fixed:
            self._release_unnamed(now)
        chosen = self._chosen()
        if len(chosen) > _USUAL:
            self._shed(chosen, now)
        for contact in self.contacts.to_call(now, self.links, nodes or 1):
            purpose = "fixed" if self._me.is_fixed else "merge"
            self.outbox.append((contact.address, 0, self._seek(purpose, 0, contact)))
        wanted = _FEWEST if nodes is None else min(_FEWEST, nodes - 1)
        if chosen and len(self.links) < wanted and now >= self._seek_at:
            self._walk(self._seek("more", _HOPS, None))
            self._seek_at = now + self._seek_seconds
            self._seek_seconds = min(1.5 * self._seek_seconds, _LAST_SEEK_SECONDS)

    def leave(self) -> None:
        for link in self.links.values():
            self.post(link, MeshBye("bye", self._me.token, link.yours, True))

    def post(self, link: Link, word: Word) -> None:
        self.outbox.append((link.address, link.peer, word))

    def _seek(self, purpose: Purpose, hops: int, callee: Contact | None) -> Seek:
        me, term, form = self._me, self._tree.term, self._fixed_form
        refusals = self.contacts.refusals(callee)
        return Seek(
            "seek", "", me.token, purpose, hops, term, me.q, form, callee, me.cluster, refusals
        )

    def _walk(self, seek: Seek) -> None:
        if ways := [peer for peer in self._chosen() if peer != seek.token]:
            self.post(self.links[self._chance.choice(ways)], seek)

    def _fixed(self) -> int:
        return len(self.heard()) - len(self._chosen())

    def _has_room(self) -> bool:
        return len(self.links) < min(_MOST + self._fixed(), MAX_LINKS)

    def _open(self, peer: int, address: str, now: float) -> Link:
        number, timeout = next(self._numbers), self._me.timeout
        link = self.links[peer] = Link(peer, address, number, timeout, now, opened_at=now)
        self.has_changed = True
        return link

    def _release_unnamed(self, now: float) -> None:
        """Drop links that neither end names. A new link is spared, since that may not be known."""
        for peer, news in self.heard().items():
            link = self.links[peer]
            if not (self.names(link) or news.names_you or now < link.opened_at + _NEW_SECONDS):
                self._let_go(link, now)

    def _let_go(self, link: Link, now: float) -> None:
        self.post(link, MeshBye("bye", self._me.token, link.yours, False))
        self._drop(link, "", now)

    def _shed(self, chosen: dict[int, News], now: float) -> None:
        spare = (peer for peer, news in chosen.items() if self._tree.is_spare(peer, news))
        degree, peer = max(((len(self.links[one].near), one) for one in spare), default=(0, 0))
        if degree >= _USUAL and degree + len(chosen) >= 2 * _USUAL + 2:
            self._let_go(self.links[peer], now)

    def _drop(self, link: Link, how: str, now: float) -> None:
        """Remove a link. `how` says how the peer was lost, and is empty if it is known to live."""
        del self.links[link.peer]
        if not (link.is_up and (news := link.news)):
            return
        term, self.has_changed = self._tree.term, True
        self._tree.lose(link.peer, news)
        self._seek_at, self._seek_seconds = now, _FIRST_SEEK_SECONDS
        # A fixed link is dropped on purpose, unless this node names it and will call again.
        is_unasked = (self._me.is_fixed or news.is_fixed) and not self.names(link)
        self.is_disowned = not (how or self.heard() or is_unasked)
        if how:
            log.warning("node %s: node %s %s", self._me.name, news.name, how)
        if how or term != self._tree.term or not self.heard():
            others = [one for one in link.near if one.mark != self._me.mark]
            is_fixed = self._me.is_fixed or news.is_fixed
            self.contacts.miss([] if is_fixed else [*others, _contact(link, news)], now)
