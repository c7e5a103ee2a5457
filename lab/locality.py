"""Checks that a user's protocol is local, and so means the same in the simulator and on a cluster.

The simulator calls the function on all nodes' rows at once, and a node's process on one row. So
the check runs some nodes again one row at a time, as *replicas*, on the messages that the simulator
has just computed. A replica must send, log and return what its row did.

In the first rounds, replicas run in every round with a memory of their own, as processes would.
Later they run ever more rarely, and so need their rows of the simulator's memory. Which axis of a
user's array is the nodes' can only be guessed. A difference found in that way is therefore only a
suspicion, which a replica that runs from round 0 has to confirm.
"""

import copy
import math
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError
from ..plan.plan import Plan
from ..protocols.arrays import Array
from ..protocols.own_links import SAME_EXCHANGES, Exchange, OwnLinks
from ..protocols.own_runner import Taken, take_round
from ..protocols.rules import Rules
from ..protocols.runner import Diverged
from ..protocols.wiring import Wiring
from .array_links import ArrayLinks

_FIRST_ROUNDS, _FIRST_REPLICAS = 12, 8
# After that, a check at round k is followed by one about k/6 rounds later.
_LATER_SPACING, _LATER_REPLICAS = 6, 2
# A difference below this share of the largest number seen is put down to rounding.
_ROUNDING = 1e-11

_OWN_ROWS = (
    "A node may use only its own rows. Take its number from links.nodes, its data from links.data, "
    "others' values from links.broadcast or links.mix, and chance from links.noise. Combine its "
    "links with links.sum or links.rank, and keep its state in links.memory."
)
ROUNDING_NOTICE = (
    "The protocol rounds one node's row otherwise than all rows at once, as x @ M can. So simulate "
    "and run may differ in the last digits. For the same bits, use np.einsum."
)


class NotLocalError(InputError):
    """A replica has done something else than its row did in the simulator."""


class _Difference(BaseException):
    """Stops a replica that differs from its row. Its arguments say how, and how to fix that."""


class _Sent(NamedTuple):
    """Records what all nodes sent and heard in one exchange."""

    exchange: Exchange
    rows: Array
    some: Array | None  # a broadcast's `when`, or a swap's `ways`
    heard: Array
    ages: Array | None


class TapedLinks(OwnLinks):
    """The simulator's links. While `tape` is a list, each exchange is added to it."""

    tape: list[_Sent] | None = None

    def _carry(self, exchange: Exchange, rows: Array, some: Array | None) -> Array:
        heard = OwnLinks._carry(self, exchange, rows, some)
        if self.tape is not None:
            chosen = None if some is None else some.copy()
            self.tape.append(_Sent(exchange, rows.copy(), chosen, heard, self._ages))
        return heard


class _Replica(OwnLinks):
    """Gives one node links of its own, on which it hears what the simulator's tape recorded."""

    is_watched = True

    def __init__(
        self, plan: Plan, rules: Rules, node: int, agree: Callable[[Array, Array, str], None]
    ) -> None:
        self.node, self._agree = slice(node, node + 1), agree
        super().__init__(ArrayLinks(rules), {k: rows[self.node] for k, rows in plan.data.items()})
        self._tape: list[_Sent] = []
        self._all: Wiring | None = None  # the wiring of all nodes; `_rows` are this node's rows
        self._rows = slice(0)

    def follow(self, links: TapedLinks) -> None:
        """Begin the round that `links` is in."""
        if self._all is links.wiring:
            wiring = self.wiring
        else:
            self._all, (wiring, self._rows) = links.wiring, links.wiring.of_node(self.node.start)
        self._tape = links.tape if links.tape is not None else []
        self.begin(links.round, wiring)

    def copy_memory(self, links: TapedLinks, before: Wiring) -> None:
        """Take this node's rows of all nodes' memory. `before` is the last round's wiring."""
        cuts = {len(before.owner): before.of_node(self.node.start)[1]}
        cuts |= {len(links.wiring.owner): self._rows, self.rules.n: self.node}
        self.memory = _cut(links.memory, cuts)
        self.link_memory = {k: rows[self._rows].copy() for k, rows in links.link_memory.items()}

    def _carry(self, exchange: Exchange, rows: Array, some: Array | None) -> Array:
        number = len(self.exchanges)
        if number > len(self._tape) or self._tape[number - 1].exchange != exchange:
            made = self._tape[number - 1].exchange if number <= len(self._tape) else "none"
            raise _Difference(
                f"makes {exchange} as exchange {number}, where all nodes together make {made}",
                SAME_EXCHANGES,
            )
        sent = self._tape[number - 1]
        own = self._rows if exchange.verb == "swap" else self.node
        everywhere = np.ones(len(sent.rows), bool)
        here = everywhere[own] if some is None else some
        if not np.array_equal(here, (everywhere if sent.some is None else sent.some)[own]):
            raise _Difference(f"decides otherwise whether to send in exchange {number}", _OWN_ROWS)
        if here.any():
            self._agree(rows, sent.rows[own], f"sends {{}} in exchange {number}")
        self._ages = None if sent.ages is None else sent.ages[self._rows]
        return sent.heard[self._rows]


@dataclass
class Locality:
    """Takes the simulator's rounds, and replays some on replicas to check that they are local.

    It raises NotLocalError if a replica differs from its row.
    """

    plan: Plan
    links: TapedLinks
    # `confirm(node, round)` runs that node's replica up to that round, and raises if it differs.
    confirm: Callable[[int, int], None]
    suspect: int | None = None  # in a run made by `confirm`, the node to check in every round

    def __post_init__(self) -> None:
        n = self.plan.network.n
        spread = np.linspace(0, n - 1, min(n, _FIRST_REPLICAS)).round().astype(int).tolist()
        nodes = spread if self.suspect is None else [self.suspect]
        self._replicas = [self._replica(node) for node in nodes]
        self._before: Wiring | None = None
        self._due: float = 0 if n > 1 else math.inf
        self._later_checks = 0
        self._largest = 0.0
        self.rounds_differently = False

    def take_round(self, links: OwnLinks, x: Array) -> Taken:
        if links.round < self._due:
            self._before = links.wiring
            return take_round(self.plan.protocol, links, x)
        is_exact = links.round < _FIRST_ROUNDS or self.suspect is not None
        self.links.tape, self.links.is_watched = [], True
        replicas = self._replicas if is_exact else self._fresh_replicas()
        for replica in replicas if is_exact else ():
            replica.follow(self.links)
        new, logged = take_round(self.plan.protocol, links, x)
        sizes = (np.abs(array[np.isfinite(array)]).max(initial=0) for array in (x, new))
        self._largest = max(self._largest, *map(float, sizes))
        for replica in replicas:
            try:
                self._replay(replica, x, new, logged)
            except _Difference as difference:
                if is_exact:
                    raise self._refusal(replica, *difference.args) from None
                self.confirm(replica.node.start, links.round)
                self._due = math.inf  # the memory's rows were guessed wrongly, and would be again
                break
        self.links.tape, self.links.is_watched, self._before = None, False, links.wiring
        self._due += 1 if is_exact else 1 + links.round // _LATER_SPACING
        return new, logged

    def _replica(self, node: int) -> _Replica:
        return _Replica(self.plan, self.links.rules, node, self._agree)

    def _fresh_replicas(self) -> list[_Replica]:
        """The next few nodes in turn, each with its rows of the memory as it is now."""
        n, replicas = self.plan.network.n, list[_Replica]()
        for _ in range(_LATER_REPLICAS):
            self._later_checks += 1
            # Steps of the golden ratio spread evenly over the nodes, however many there are.
            replica = self._replica(int(self._later_checks * 0.6180339887 % 1 * n))
            replica.follow(self.links)
            try:
                replica.copy_memory(self.links, self._before or self.links.wiring)
            except Exception:  # the user's objects may refuse to be copied in any way
                self._due = math.inf
                return []
            replicas.append(replica)
        return replicas

    def _replay(self, replica: _Replica, x: Array, new: Array, logged: Mapping[str, Array]) -> None:
        try:
            own, own_logs = take_round(self.plan.protocol, replica, x[replica.node])
        except InputError as error:
            raise _Difference(
                "fails, where all nodes together do not", f"{error} {_OWN_ROWS}"
            ) from None
        except Diverged:
            raise _Difference("diverges, where all nodes together do not", _OWN_ROWS) from None
        made = self.links.exchanges
        if len(replica.exchanges) < len(made):
            skipped = len(replica.exchanges)
            raise _Difference(f"skips exchange {skipped + 1}, {made[skipped]}", SAME_EXCHANGES)
        self._agree(own, new[replica.node], "returns {}")
        for name in sorted(logged.keys() | own_logs.keys()):
            if name not in logged or name not in own_logs:
                raise _Difference(
                    f"decides otherwise whether to log {name}",
                    "Log for all nodes, with NaN for one that has nothing to say.",
                )
            self._agree(own_logs[name], logged[name][replica.node], f"logs {{}} as {name}")

    def _agree(self, own: Array, expected: Array, verb: str) -> None:
        """Raises _Difference unless a replica's rows are the simulator's, but for rounding."""
        if own.shape != expected.shape:
            found = f"the shape {own.shape}", f"the shape {expected.shape}"
        elif not (differs := (own != expected) & ((own == own) | (expected == expected))).any():
            return
        else:
            if own.dtype.kind == "f":
                size = max(self._largest, np.abs(expected[np.isfinite(expected)]).max(initial=0))
                differs &= ~np.isclose(own, expected, rtol=0, atol=_ROUNDING * size)
            if not differs.any():
                self.rounds_differently = True
                return
            found = f"{own[differs][0]:.10g}", f"{expected[differs][0]:.10g}"
        raise _Difference(f"{verb.format(found[0])}, but among all nodes {found[1]}", _OWN_ROWS)

    def _refusal(self, replica: _Replica, what: str, way_out: str) -> NotLocalError:
        name = self.plan.network.names[replica.node.start]
        return NotLocalError(
            f"The protocol {self.plan.protocol.name} is not local, so it would do something else "
            f"on a cluster. In round {replica.round} (links.round), node {name} by itself {what}. "
            f"{way_out}"
        )


def _cut(thing: Any, cuts: Mapping[int, slice]) -> Any:
    """Copy `thing`, cutting each array whose length is a key of `cuts` down to that key's slice."""
    if isinstance(thing, np.ndarray):
        return (thing[cuts[len(thing)]] if thing.ndim and len(thing) in cuts else thing).copy()
    if isinstance(thing, type | FunctionType | ModuleType):
        return thing
    if isinstance(thing, tuple):
        parts = [_cut(part, cuts) for part in thing]
        return type(thing)(*parts) if hasattr(thing, "_fields") else tuple(parts)
    if not (isinstance(thing, dict | list | deque) or hasattr(thing, "__dict__")):
        return copy.deepcopy(thing)
    copied: Any = copy.copy(thing)
    holder: Any = copied if isinstance(copied, dict | list | deque) else vars(copied)
    for key in list(holder) if isinstance(holder, dict) else range(len(holder)):
        holder[key] = _cut(holder[key], cuts)
    return copied
