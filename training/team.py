"""Defines `Team`, which makes a model and its optimizer one worker among several."""

import contextlib
import itertools
import os
from collections.abc import Iterator, Mapping
from types import TracebackType
from typing import Any, Literal, Self

import torch
from torch import nn

from ..errors import InputError
from ..errors.checks import check_path, is_whole, is_within
from ..errors.log import logger
from ..errors.wording import cause
from ..node import Node
from ..node.blind.few_bits import spell_bits
from ..node.blind.steps import Steps
from ..node.node import check_steps, is_blind
from . import checkpoints
from .exchange import Averager
from .gradients import SharedGradients
from .local_steps import LocalSteps, Terms
from .loop import TeamLoops
from .pace import OwnPace
from .parts import Parts
from .worker import Worker
from .wrappers import contents, layers_of

# The teams that are inside their `with` block. Each needs an optimizer and a stream of its own.
_open: list["Team"] = []


class Team:
    """Trains `model` together with the other workers, for as long as the `with` block lasts.

        with Team(model, optimizer, every=10, bits=2) as team:
            for step in team.steps(10_000):
                loss(model, next(batches)).backward()
                optimizer.step()
                optimizer.zero_grad()

    With `every=1` the gradients are averaged before each `optimizer.step()`. With `every=H`, the
    change in the weights is averaged after H local steps, and applied by a Nesterov step of `outer`
    = (rate, momentum). `bits` is as in `Node.average`. `state` is a dict of whatever else a worker
    needs to take a step, such as a scheduler. Without `node` it finds its cluster as `Node()` does.

    With `pace="own"` a slower worker takes fewer of a period's steps. With `clip=C` a change may be
    at most C times as long as the workers' median. `checkpoint` is a file that the team saves to
    about once a minute, and resumes from.
    """

    def __init__(
        self,
        model: nn.Module,
        optimizer: torch.optim.Optimizer,
        *,
        every: int = 1,
        bits: int | None = None,
        state: dict[Any, Any] | None = None,
        outer: tuple[float, float] = (0.7, 0.5),
        node: Node | None = None,
        pace: Literal["same", "own"] = "same",
        clip: float | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
    ) -> None:
        _check_kinds(model, optimizer, state, node)
        terms = _terms(every, outer, pace, clip)
        spell_bits(bits, None)
        check_path(checkpoint, "checkpoint")
        self._optimizer, self._state = optimizer, {} if state is None else state
        self._node, self._owns_node = node or Node(), node is None
        self._file = None if checkpoint is None else checkpoints.CheckpointFile(checkpoint)
        parts = Parts(model, optimizer, self._state, self._other_optimizers)
        exchange = Averager(self._node, bits)
        spelled = f"every={terms.every}, bits={bits and int(bits)}"
        if terms.every == 1:
            algorithm = SharedGradients(parts, exchange)
        else:
            algorithm = LocalSteps(parts, exchange, terms)
            spelled += f", outer={terms.rate, terms.momentum}, pace={pace!r}, clip={terms.clip}"
        needs_loop = 'pace="own"' if pace == "own" else "checkpoint=" if self._file else ""
        self._worker = Worker(parts, exchange, algorithm, spelled, needs_loop)
        own_pace = OwnPace(terms.every, parts, exchange) if pace == "own" else None
        self._loops = TeamLoops(exchange, own_pace, self._file, self.state_dict)
        self._healed: dict[str, Any] = {}  # one dict for all loops, so it is copied only once
        self._pending: dict[str, Any] | None = None  # a checkpoint whose loop is still to come
        self._block: contextlib.ExitStack | None = None
        self._name = ""  # which tells its streams from those of the node's other open teams

    @property
    def node(self) -> Node:
        """The node, whose `name` and `members` say which share of the data is this worker's."""
        return self._node

    def __enter__(self) -> Self:
        own = set(layers_of(self._optimizer))
        if any(own.intersection(layers_of(team._optimizer)) for team in _open):
            raise InputError("This optimizer is already inside the `with` block of a Team.")
        with contextlib.ExitStack() as stack:
            if self._owns_node:
                stack.enter_context(self._node)
            if not is_blind(self._node):
                raise InputError("A Team needs a blind cluster. Give the coordinator --blind.")
            if self._file:
                self._file.try_out(self._node.name)
            taken = {one._name for one in _open if one.node is self._node}
            self._name = next(name for i in itertools.count() if (name := f"team {i}") not in taken)
            _open.append(self)
            stack.callback(_open.remove, self)
            stack.push(lambda kind, *_: None if kind else self._loops.close())
            stack.enter_context(self._worker.working(self._optimizer, self._name))
            self._block = stack.pop_all()
        return self

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        trace: TracebackType | None,
    ) -> None:
        block, self._block = self._block, None
        if block:
            block.__exit__(kind, error, trace)

    def steps(self, count: int | None, start: int = 0) -> Iterator[int]:
        """Loop as `Node.steps` does, keeping model, optimizer, outer step and `state` as state."""
        self._check_open()
        check_steps(count, start)
        start = self._loops.begin(count, start, self._resume(self._file) if self._file else None)
        things = (one for entry in self._state.values() for one in contents(entry))
        teams = [self, *(one for one in things if isinstance(one, Team) and one._block)]
        workers = [team._worker for team in teams]
        # The workers come last, since loading an inner team's checkpoint resets its worker.
        self._healed |= {"state": self._state, "loops": self._loops, "workers": workers}
        steps = self._node.steps(count, self._healed, start)
        loop = self._loops.run(steps, count, list(workers))
        return Steps(loop, loop.close)

    def average_gradients(self) -> None:
        """Average the gradients now, as clipping needs, and not in the next `optimizer.step()`.

        With local steps this does nothing.
        """
        self._check_open()
        self._worker.average_gradients()

    def state_dict(self) -> dict[str, Any]:
        """A checkpoint, from which any number of workers resume at `start=checkpoint["step"]`."""
        return checkpoints.plain(self._worker.checkpoint()) | {
            "version": checkpoints.VERSION,
            "step": self._loops.step + self._worker.has_updated,
            "state": checkpoints.packed(self._state),
        }

    def load_state_dict(self, checkpoint: Mapping[str, Any]) -> None:
        """Load a checkpoint. Which parameters are frozen stays as the program has set it."""
        checkpoints.check(checkpoint)
        self._restore({key: one for key, one in checkpoint.items() if key != "frozen"})

    def _restore(self, checkpoint: Mapping[str, Any]) -> None:
        try:
            self._worker.restore(checkpoint)
            checkpoints.unpack_into(self._state, checkpoint["state"])
        except (RuntimeError, ValueError, LookupError, TypeError, InputError) as error:
            raise InputError(f"The checkpoint does not fit this Team. {cause(error)}") from error
        self._loops.go_to(checkpoint["step"])

    def _resume(self, file: checkpoints.CheckpointFile) -> tuple[int, int] | None:
        """Load the file for each loop up to its own, which undoes the code between those loops."""
        checkpoint = self._pending if self._loops.number else file.read()
        if checkpoint is None:
            return None
        try:
            checkpoints.check(checkpoint)
            self._restore(checkpoint)
        except InputError as error:
            raise InputError(f"{file.path}: {error} Move it away to start afresh.") from error
        loop = checkpoint.get("loop", 1)
        self._pending = checkpoint if loop > self._loops.number + 1 else None
        logger("node").info("node %s: resumes from %s", self._node.name, file.path)
        return loop, checkpoint["step"]

    def _other_optimizers(self) -> list[torch.optim.Optimizer]:
        return [one._optimizer for one in _open if one.node is self._node and one is not self]

    def _check_open(self) -> None:
        if self._block is None:
            raise InputError("This Team has not begun. Use it inside `with Team(...) as team:`.")


def _check_kinds(model: Any, optimizer: Any, state: Any, node: Any) -> None:
    for name, given, kind, wanted in (
        ("model", model, nn.Module, "a torch.nn.Module"),
        ("optimizer", optimizer, torch.optim.Optimizer, "a torch.optim.Optimizer"),
        ("state", state, (dict, type(None)), "a dict, such as {'scheduler': scheduler}"),
        ("node", node, Node | None, "a Node"),
    ):
        if not isinstance(given, kind):
            raise InputError(f"{name} takes {wanted}, not a {type(given).__name__}.")


def _terms(every: Any, outer: Any, pace: Any, clip: Any) -> Terms:
    if not is_whole(every, 1, 2**62):
        raise InputError(f"every takes a whole number of steps from 1 up, not {every!r:.60}.")
    rate, momentum = outer if isinstance(outer, tuple | list) and len(outer) == 2 else (0, 0)
    if not (is_within(rate, 1e-9, 1e9) and is_within(momentum, 0, 0.9999)):
        raise InputError(
            f"outer takes a positive rate and a momentum from 0 to below 1, not {outer!r:.60}."
        )
    if not (isinstance(pace, str) and pace in ("same", "own")):
        raise InputError(f'pace takes "same" or "own", not {pace!r:.60}.')
    if clip is not None and (isinstance(clip, bool) or not is_within(clip, 1, 1e300)):
        raise InputError(f"clip takes a number from 1 up, such as 3, not {clip!r:.60}.")
    if every == 1 and (pace == "own" or clip is not None):
        option = 'pace="own"' if pace == "own" else "clip"
        raise InputError(f"{option} needs local steps. Give it with every=10, say.")
    return Terms(int(every), float(rate), float(momentum), clip and float(clip), pace == "own")
