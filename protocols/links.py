"""Defines the verbs that a user's own protocol is written in. docs/algorithms.md teaches them."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from .arrays import Array
from .chance import uniform
from .core_links import CoreLinks
from .rules import Rules
from .wiring import Wiring

MAX_LOGS = 32
MAX_LOGGED_NUMBERS = 2**16  # by one node in one round


class Links(CoreLinks):
    """Gives a user's protocol this round's links of the nodes served.

    A node's process serves one node, and the simulator serves all.

    A *node array* has a row for each node served, and a *link array* a row for each link that comes
    in to them. A row may be a vector or a matrix. A *column* has one number in each row.

    A node's result may depend only on its own rows, and every node must make the same exchanges
    in the same order.
    """

    round: int
    """The number of this round, from 0."""

    memory: dict[str, Any]
    """What the protocol keeps from round to round. It is empty in round 0."""

    wiring: Wiring

    data: Mapping[str, Array]
    """The run's `data`, as node arrays that cannot be changed."""

    link_memory: dict[str, Array]
    """Link arrays that last from round to round. Their rows follow their links: a row is kept
    while its link is down, and a new link's row is zero."""

    def __init__(self, rules: Rules) -> None:
        super().__init__(rules)
        self.data, self.link_memory = {}, {}
        self._ages: Array | None = None  # None when all are 0
        self._logged: dict[str, Array] = {}
        self._log_shapes: dict[str, tuple[int, ...]] = {}
        self._draws = 0

    def begin(self, round_: int, wiring: Wiring) -> None:
        self.round, self.wiring = round_, wiring
        self._ages, self._logged, self._draws = None, {}, 0

    @property
    def nodes(self) -> Array:
        """A column with each served node's number in node order, from 0."""
        return self.wiring.nodes[:, None].copy()

    @property
    def degree(self) -> Array:
        """A column with the number of links that come in to each node in this round."""
        return self.wiring.degrees[:, None].copy()

    @property
    def out_degree(self) -> Array:
        """A column with the number of nodes that each node sends to in this round."""
        return self.wiring.out_degrees[:, None].copy()

    @property
    def neighbours(self) -> Array:
        """A link column with the number of the node at each link's far end."""
        return self.wiring.neighbour[:, None].copy()

    @property
    def age(self) -> Array:
        """A link column with the age in rounds of what the last exchange returned.

        It is 0 for a row of this round, and `round` + 1 where nothing has been heard yet.
        """
        ages = np.zeros(len(self.wiring.owner), np.int64) if self._ages is None else self._ages
        return ages[:, None].copy()

    @abstractmethod
    def broadcast(self, x: Array, when: ArrayLike | None = None) -> Array:
        """Node array to link array: send `x` to every neighbour, and return what each sent.

        With the column `when`, a node sends only where that is true. A link on which nothing new
        arrives gives the last row that it heard, or before any the node's own row.
        """

    def rank(self, rows: Array) -> Array:
        """Link array to link array: each entry's place among its owner's links, from 0.

        The lowest comes first, column by column, and ties go in the order of the links.
        """
        wiring, rows = self.wiring, self._link_array(rows, "rank")
        order = np.argsort(rows, axis=0, kind="stable")
        by_owner = np.argsort(wiring.owner[order], axis=0, kind="stable")
        firsts = (np.cumsum(wiring.degrees) - wiring.degrees)[wiring.owner]
        places = (np.arange(len(rows)) - firsts).reshape(-1, *[1] * (rows.ndim - 1))
        ranks = np.empty(rows.shape, np.int64)
        np.put_along_axis(ranks, np.take_along_axis(order, by_owner, axis=0), places, axis=0)
        return ranks

    def noise(self, columns: int = 1, kind: Literal["normal", "uniform"] = "normal") -> Array:
        """A node array of draws from the run's seed, which are new in each call.

        They are standard normal, or uniform on [0, 1).
        """
        if kind not in ("normal", "uniform") or not 0 < columns < 2**31:
            raise ValueError('links.noise takes a number of columns, and "normal" or "uniform"')
        subjects = self.wiring.nodes[:, None] << 32 | np.arange(columns)
        self._draws += 1
        first = uniform(self.rules.seed, f"noise {self._draws}", self.round, subjects)
        if kind == "uniform":
            return first
        # This is Box and Muller's transform.
        second = uniform(self.rules.seed, f"angle {self._draws}", self.round, subjects)
        return np.sqrt(-2 * np.log1p(-first)) * np.cos(2 * np.pi * second)

    def log(self, /, **rows: ArrayLike) -> None:
        """Keep node arrays for this round, by name, in `Result.logs` and the record."""
        for name, given in rows.items():
            array = self._node_array(given, "log")
            if array.dtype.kind not in "biuf" or not array.size or not is_log_name(name):
                raise ValueError("links.log takes real numbers, under a short name without slashes")
            shapes = self._log_shapes
            if name not in shapes:
                shapes[name] = array.shape[1:]
                numbers = sum(int(np.prod(shape)) for shape in shapes.values())
                if len(shapes) > MAX_LOGS or numbers > MAX_LOGGED_NUMBERS:
                    raise ValueError(
                        f"a node can log up to {MAX_LOGS} names, with {MAX_LOGGED_NUMBERS:,} "
                        "numbers in a round"
                    )
            if array.shape[1:] != shapes[name]:
                raise ValueError(
                    f"the rows of the log {name} had the shape {shapes[name]}, and now have "
                    f"{array.shape[1:]}. Give each shape a name of its own"
                )
            self._logged[name] = array.astype(np.float64)

    def _node_array(self, given: Any, verb: str) -> Array:
        array = np.asarray(given)
        if array.shape[:1] != self.wiring.nodes.shape:
            raise _misfit(verb, array, "node served", len(self.wiring.nodes), "links.sum")
        return array

    def _link_array(self, given: Any, verb: str) -> Array:
        array = np.asarray(given)
        if array.shape[:1] != self.wiring.owner.shape:
            raise _misfit(verb, array, "link", len(self.wiring.owner), "links.own")
        return array


def is_log_name(name: str) -> bool:
    """Whether a log may have this name, which becomes a file's name in the record."""
    return 0 < len(name) <= 64 and name.isprintable() and not set(name) & set("/\\")


def _misfit(verb: str, array: Array, unit: str, count: int, maker: str) -> ValueError:
    return ValueError(
        f"links.{verb} takes an array with a row for each {unit} ({count} here), such as {maker} "
        f"gives, and not one of shape {array.shape}"
    )
