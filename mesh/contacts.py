"""A node finds the rest of the mesh by calling its seeds, lost neighbours and their neighbours.

It calls one at a time, in turn, until each has answered that it is in the same mesh. So the sides
of a partition find each other however long it lasts.
"""

import random
from collections import deque
from collections.abc import Iterable, Mapping, Sequence

from ..wire.mesh import Contact
from .link import Link

_MAX_KEPT = 32
# The pause between two calls is short for one timeout after a start or a loss, and then long.
_HURRIED_SECONDS, _CALM_SECONDS = 0.3, 2.0


class Contacts:
    """Keeps the queue of addresses that a node has yet to call, and says which are due."""

    def __init__(
        self,
        seeds: Sequence[str],
        is_fixed: bool,
        timeout: float,
        now: float,
        chance: random.Random,
    ) -> None:
        self._is_fixed, self._timeout, self._chance = is_fixed, timeout, chance
        # Each seed maps to the token that last answered at its address, or to 0.
        self._seeds = {Contact(address, 0): 0 for address in seeds}
        self._queue = deque(self._seeds)
        self._hurried_until = now + timeout
        self._is_first = True
        self._refused: tuple[Contact | None, int] = None, 0  # who last said Full, and how often
        self.due_at = now

    @property
    def has_answer(self) -> bool:
        return any(self._seeds.values())

    def refusals(self, contact: Contact | None) -> int:
        return self._refused[1] if contact == self._refused[0] else 0

    def refuse(self, contact: Contact, is_call: bool, now: float) -> None:
        """Note that `contact` is full. Ask it again next, unless it has called this node back."""
        self._refused = contact, 0 if is_call else self.refusals(contact) + 1
        if contact in self._queue and not is_call:
            self._queue.remove(contact)
            self._queue.appendleft(contact)
            self.due_at = min(self.due_at, now + _HURRIED_SECONDS)

    def confirm(self, contact: Contact, token: int) -> None:
        if contact == self._refused[0]:
            self._refused = None, 0
        if contact in self._seeds:
            self._seeds[contact] = token
        if contact in self._queue:
            self._queue.remove(contact)

    def fix(self, addresses: Sequence[str], now: float) -> None:
        """Replace the seeds with `addresses`, which become this node's fixed links."""
        before, self._is_fixed = self._seeds, True
        self._seeds = {one: before.get(one, 0) for one in (Contact(at, 0) for at in addresses)}
        self._queue = deque(one for one in self._queue if one in self._seeds)
        if self._seeds.keys() - before.keys():
            self.due_at, self._hurried_until = now, now + self._timeout

    def is_seed(self, address: str, token: int) -> bool:
        """Whether a node gives a seed's address as its own, or has answered at a seed's address."""
        return Contact(address, 0) in self._seeds or token in self._seeds.values()

    def miss(self, contacts: Iterable[Contact], now: float) -> None:
        """Queue `contacts` to be called after a link is lost.

        The first call waits, since the new term will tell who is still connected.
        """
        for contact in contacts:
            if contact in self._queue:
                self._queue.remove(contact)
            self._queue.appendleft(contact)
        for contact in [one for one in self._queue if one not in self._seeds][_MAX_KEPT:]:
            self._queue.remove(contact)
        self._hurried_until = now + self._timeout
        self.due_at = min(self.due_at, now + 3 * _HURRIED_SECONDS)

    def to_call(self, now: float, links: Mapping[int, Link], nodes: int) -> list[Contact]:
        if now < self.due_at:
            return []
        self.due_at = now + (_HURRIED_SECONDS if now < self._hurried_until else _CALM_SECONDS)
        for seed, token in self._seeds.items():
            # Keep calling seeds, since one that was restarted knows nobody. With a chance of
            # 1/nodes each, the whole mesh calls it only as often as a single node would.
            is_due = self._is_fixed or self._chance.random() * nodes < 1
            # A seed that is not a neighbour's own address may stand for many nodes, as a Compose
            # service's name does. The next call may then reach a group that has formed apart.
            is_linked = token in links and (self._is_fixed or links[token].address == seed.address)
            if is_due and not is_linked and seed not in self._queue:
                self._queue.append(seed)
        if self._is_first or self._is_fixed:
            self._is_first = False
            return list(self._queue)
        self._queue.rotate(-1)
        return [self._queue[-1]] if self._queue else []
