"""A run's options, declared once for the commands and for the Python API."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import InitVar, dataclass, field, fields
from fractions import Fraction
from typing import Any

from ..errors import InputError
from ..errors.checks import check_path, is_whole, is_within
from ..errors.wording import quoted
from ..formats.catalog import FORMATS
from ..formats.params import describe_param, read_params
from ..formats.text.files import Reading
from ..protocols.compress import MAX_BITS, MIN_BITS
from ..protocols.lossy import MAX_DELAY_ROUNDS
from ..protocols.rules import QUANTIZERS
from ..topology.generators import TOPOLOGIES
from ..topology.graph import MAX_NODES
from ..topology.schedules import SCHEDULES

PathLike = str | os.PathLike[str]

_DAY_SECONDS = 86_400

BLIND_ONLY = ("min_nodes", "patience", "fixed_trees")


@dataclass(frozen=True)
class Spec:
    """How an option looks on the command line, and what it accepts."""

    metavar: str
    help: str
    kind: type = str
    span: tuple[float, float] = (-math.inf, math.inf)
    choices: Sequence[str] = ()
    flags: Sequence[str] = ()


def _option(default: Any, *args: Any, **kwargs: Any) -> Any:
    return field(default=default, metadata={"spec": Spec(*args, **kwargs)})


@dataclass(kw_only=True)
class Options:
    """Holds every option of a run, with its default, its help and the values that it accepts."""

    topology: Any = _option(
        None, "GRAPH", f"A file, or {TOPOLOGIES}. Default: ring; if blind, complete."
    )
    nodes: int | None = _option(
        None,
        "N",
        "Size of a generated graph. Default: the number of values, else 8.",
        int,
        (1, MAX_NODES),
    )
    schedule: str = _option("static", "RULE", f"Which links are up: {SCHEDULES}.")
    trace: PathLike | None = _option(None, "FILE", "Replay a contact trace as the graph.")
    round_length: float | None = _option(
        None,
        "SECONDS",
        "Trace time in one round. Default: each distinct time is a round.",
        float,
        (1e-9, 1e18),
    )
    positions: PathLike | None = _option(
        None, "FILE", "Lines of `name x y`: link the nodes within --radius."
    )
    radius: float | None = _option(
        None,
        "R",
        "The range for --positions; in metres for latitude and longitude.",
        float,
        (0, 1e100),
    )
    directed: bool = _option(False, "", "Read links as one-way arcs (push-sum, or your own).", bool)
    largest_component: bool = _option(
        False, "", "Run on the largest part of a split network.", bool
    )
    topology_format: str | None = _option(
        None,
        "FORM",
        f"Read the graph's file as this, whatever it looks like: {', '.join(FORMATS)}.",
        choices=tuple(FORMATS),
    )
    link_columns: str | Sequence[str | int] | None = _option(
        None, "A,B", "The two columns that hold a link's ends, by name or number.", list
    )
    link_where: str | Sequence[str] | None = _option(
        None, "C=TEXT", "Keep the rows of links with this in column C. May be repeated.", list
    )
    time_column: str | int | None = _option(
        None,
        "T",
        "The column of times. In a trace also START,END; in a log, 0 for the rows' order.",
    )
    position_columns: str | Sequence[str | int] | None = _option(
        None, "X,Y", "The two or three columns that hold a position, by name or number.", list
    )
    name_column: str | int | None = _option(
        None, "C", "The column that names the nodes in a table of values or positions."
    )
    where: str | Sequence[str] | None = _option(
        None,
        "C=TEXT",
        "Keep the values' rows with this in C (!=: without). May be repeated.",
        list,
    )
    separator: str | None = _option(None, "CHAR", "What separates a table's cells, or `tab`.")
    no_link: str | float | None = _option(None, "X", "A matrix's entry for no link: -1, inf…")
    values: Any = _option(
        None, "VALUES", "A file, a list 1,2,3, or ramp, step, spike, random. Default: ramp."
    )
    column: str | Sequence[str] | None = _option(
        None, "NAME", "Columns of the values file, by name or number.", list
    )
    sensor_columns: str | Sequence[str | int] | None = _option(
        None, "A,B…", "In a log with a column for each sensor: the ones that are nodes.", list
    )
    dim: int | None = _option(None, "D", "Make generated values vectors.", int, (1, 2**24))
    encoding: str | None = _option(
        None, "PAGE", "Code page of files that are not Unicode, like cp1251."
    )
    protocol: Any = _option(
        "synchronous",
        "NAME",
        "synchronous, balancing, flow (recommended), push-sum, gossip, relay, or FILE.py:NAME.",
    )
    data: Any = _option(
        None, "FILE.npz", "For your own protocol: named arrays with a row for each node."
    )
    params: Mapping[str, Any] | Sequence[str] | None = _option(
        None,
        "NAME=VALUE",
        "A keyword argument of your own protocol. May be repeated.",
        list,
        flags=("--param",),
    )
    Q: int = _option(
        1_000_000,
        "Q",
        "A value is a whole number of levels of 1/Q. If blind, values stay floats without it.",
        int,
        (1, 10**18),
        flags=("-Q", "--levels-per-unit"),
    )
    levels_per_unit: InitVar[int | None] = None  # Q's long name
    quantizer: str = _option(
        "floor", "RULE", "floor, none (float64), nearest or stochastic.", choices=QUANTIZERS
    )
    weights: Any = _option(
        "metropolis",
        "RULE",
        "metropolis, lazy-metropolis, max-degree, fastest, a constant like 1/4, or a file.",
    )
    bits: int | None = _option(
        None, "B", "With flow or mix: send B bits for each number.", int, (MIN_BITS, MAX_BITS)
    )
    loss: float = _option(
        0.0, "P", "With push-sum or your own: lose each message with chance P.", float, (0, 0.999)
    )
    delay: int = _option(
        0,
        "D",
        "With push-sum or your own: hold each message back for up to D rounds.",
        int,
        (0, MAX_DELAY_ROUNDS),
    )
    epsilon: float | None = _option(
        None, "E", "Stop when the variance is down to E times its start.", float, (0, 1)
    )
    max_rounds: int = _option(1_000_000, "K", "Give up after this many rounds.", int, (0, 10**15))
    rounds: int | None = _option(
        None, "N", "Take exactly N rounds, whether or not the values agree.", int, (0, 10**15)
    )
    keep_every: int | None = _option(
        None, "K", "Keep every Kth round in the logs and the trajectory.", int, (1, 10**15)
    )
    window: int | None = _option(
        None,
        "W",
        "Rounds for each tick; 1 is a strict barrier. Never changes a result.",
        int,
        (1, 10**15),
    )
    pace: float = _option(0.0, "SECONDS", "Least time for a round.", float, (0, _DAY_SECONDS))
    seed: int = _option(0, "S", "Source of all randomness.", int, (0, 2**63 - 1))
    out: PathLike | None = _option(None, "DIR", "Write a run record to this folder.")
    overwrite: bool = _option(False, "", "Replace the record that --out holds.", bool)
    timeout: float = _option(
        60.0, "SECONDS", "How long to wait for a silent node.", float, (0.1, 365 * _DAY_SECONDS)
    )
    on_loss: str = _option(
        "abort",
        "WHAT",
        "When a node stays away: abort, or continue without it.",
        choices=("abort", "continue"),
    )
    min_nodes: int = _option(
        1, "K", "If blind: with fewer members, calls wait for more.", int, (1, MAX_NODES)
    )
    patience: float | None = _option(
        None,
        "SECONDS",
        "If blind, with --on-loss continue: drop a node that is this late for a call.",
        float,
        (0.1, 365 * _DAY_SECONDS),
    )
    fixed_trees: bool = _option(
        False, "", "If blind: measure no links, so that every run gives the same bits.", bool
    )
    cluster: str | None = _option(None, "NAME", "Refuse the processes of any other cluster.")
    secret_file: PathLike | None = _option(
        None, "FILE", "Encrypt and authenticate; see `consensus keygen`."
    )

    def __post_init__(self, levels_per_unit: int | None) -> None:
        self._given: frozenset[str] = frozenset()
        if levels_per_unit is not None:
            self.Q = levels_per_unit
        for option in fields(self):
            value = getattr(self, option.name)
            if value is not None or option.default is not None:
                setattr(self, option.name, _accept(option.name, value, option.metadata["spec"]))

    @staticmethod
    def chosen(**given: Any) -> "Options":
        """Options that remember which of them the user set."""
        if unknown := given.keys() - Options.__dataclass_fields__.keys():
            hint = ". A protocol's own arguments go in params=" if "protocol" in given else ""
            raise TypeError(f"{min(unknown)} is not an option here{hint}")
        options = Options(**given)
        options._given = frozenset(name for name, value in given.items() if value is not None)
        return options

    def is_given(self, name: str) -> bool:
        return name in self._given

    def reading(self) -> Reading:
        ends, axes = split_columns(self.link_columns), split_columns(self.position_columns)
        if len(ends) not in (0, 2):
            raise InputError(
                "--link-columns takes two names or numbers, such as source,target or 2,3."
            )
        if len(axes) not in (0, 2, 3) or len(set(axes)) < len(axes):
            raise InputError("--position-columns takes two or three names or numbers, such as x,y.")
        separator = "\t" if self.separator in ("tab", r"\t") else self.separator
        if separator is not None and (len(separator) != 1 or separator in '"\r\n'):
            raise InputError(f"--separator takes one character or `tab`, not {quoted(separator)}.")
        time, name, no_link = (
            None if one is None else str(one).removesuffix(".0")
            for one in (self.time_column, self.name_column, self.no_link)
        )
        return Reading(
            encoding=self.encoding,
            link_columns=ends,
            time_column=time,
            drops_small_parts=self.largest_component,
            separator=separator,
            no_link=no_link,
            name_column=name,
            position_columns=axes,
            where=_wishes(self.where, "--where"),
            link_where=_wishes(self.link_where, "--link-where"),
            column=split_columns(self.column),
            sensor_columns=split_columns(self.sensor_columns),
            topology_format=self.topology_format,
        )

    def describe(self) -> dict[str, Any]:
        """The options for the record. Objects are named by type; the secret's path is left out."""
        described = {
            option.name: _plain(getattr(self, option.name))
            for option in fields(self)
            if option.name not in ("secret_file", "overwrite", *BLIND_ONLY)
        }
        return described | {"params": {k: describe_param(v) for k, v in self.keywords.items()}}

    @property
    def keywords(self) -> Mapping[str, Any]:
        """`params` as a mapping, which is the form that `__post_init__` gives them."""
        return self.params if isinstance(self.params, Mapping) else {}


def split_columns(given: Sequence[str | int] | None) -> list[str]:
    return [part.strip() for text in given or () for part in str(text).split(",")]


def _wishes(given: Sequence[str] | None, flag: str) -> list[tuple[str, str]]:
    wishes = [one.partition("=") for one in given or ()]
    if not all(column and equals for column, equals, _ in wishes):
        raise InputError(f"{flag} takes a column and its text, such as type=temperature.")
    return [(column.strip(), text.strip()) for column, _, text in wishes]


def flags(name: str, spec: Spec) -> Sequence[str]:
    return spec.flags or ("--" + name.replace("_", "-"),)


def _accept(name: str, value: Any, spec: Spec) -> Any:
    flag, (low, high) = flags(name, spec)[0], spec.span
    if spec.choices and value not in spec.choices:
        raise InputError(f"{flag} takes {' or '.join(spec.choices)}, not {quoted(str(value))}.")
    if spec.kind in (int, float):
        if not (is_whole if spec.kind is int else is_within)(value, low, high):
            kind = "a whole number" if spec.kind is int else "a number"
            raise InputError(f"{flag} takes {kind} from {low:.10g} to {high:.10g}, not {value!r}.")
        return (math.floor if spec.kind is int else float)(value)
    if name == "params":
        return read_params(value)
    if spec.metavar in ("FILE", "DIR"):
        check_path(value, flag)
        return os.fsdecode(value) if isinstance(value, bytes) else value
    if name in ("schedule", "encoding", "separator") and not isinstance(value, str):
        raise InputError(f"{flag} takes text, not {quoted(repr(value))}.")
    if spec.kind is list:
        return [str(item) for item in (value if isinstance(value, list | tuple) else [value])]
    return value


def _plain(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, os.PathLike | Fraction):
        return str(value)
    if isinstance(value, list) and len(value) < 100 and all(type(item) is str for item in value):
        return value
    return f"<{type(value).__name__}>"
