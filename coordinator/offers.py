"""Checks the inputs that nodes offer for a paced average, and puts them together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..errors import InputError
from ..errors.wording import listed
from ..formats.values.one_value import describe_shape
from ..plan.plan import Plan
from ..protocols.arrays import magnitude
from ..protocols.inputs import MAX_UNQUANTIZED, Inputs, Numbers, quantize
from ..protocols.sums import NO_WEIGHT
from ..wire import messages as m
from ..wire.codec import PeerError
from ..wire.layout import difference, spell


@dataclass(frozen=True)
class OfferedInput:
    done: int
    inputs: Inputs | None  # None if the node asks to be given a value
    weight: float = 1.0
    layout: bytes = b""


def read_offer(plan: Plan, offer: m.Offer) -> OfferedInput:
    """Raises PeerError unless the offer is one that a node could have made."""
    if offer.values is None:
        return OfferedInput(offer.done, None)
    values, levels = offer.values.view(), offer.levels and offer.levels.view()
    shape = (1, math.prod(offer.shape))
    if values.shape != shape or values.dtype != np.float64 or min(offer.shape, default=1) < 1:
        raise PeerError("values of the wrong shape or type")
    if plan.q is None:
        fine = levels is None and np.abs(values).max() <= MAX_UNQUANTIZED
    else:
        fine = levels is not None and (levels.shape, levels.dtype.kind) == (shape, "i")
        fine = fine and levels is not None and magnitude(levels) <= plan.protocol.max_level
    if not fine or len(offer.shape) > 32:
        raise PeerError("levels of the wrong shape, type or size")
    return OfferedInput(offer.done, Inputs(values, levels, offer.shape), offer.weight, offer.layout)


def gather(plan: Plan, offers: dict[str, OfferedInput]) -> Inputs:
    """Each node's own input, or the plan's for a node that brought none.

    The offers then hold views of the result, so that each input is in memory once.
    """
    names = plan.network.names
    without = [name for name in names if offers[name].inputs is None]
    if len(without) == len(names):
        return plan.inputs
    if without and plan.options.values is None:
        raise InputError(
            f"Other nodes brought a value, but not {listed(without)}. Start each with --value, "
            "or give the coordinator --values."
        )
    rows = [
        offers[name].inputs or plan.inputs.rows(slice(i, i + 1)) for i, name in enumerate(names)
    ]
    for name, row in zip(names, rows):
        if offers[name].layout != offers[names[0]].layout:
            pair = (name, row), (names[0], rows[0])
            raise InputError(difference({who: _layout(offers[who], one) for who, one in pair}))
        if row.shape != rows[0].shape:
            raise InputError(
                f"Node {name} has {describe_shape(row.shape)}, but node {names[0]} "
                f"has {describe_shape(rows[0].shape)}. All vectors must have the same length."
            )
    weights = np.array([offers[name].weight for name in names])
    if not weights.any():
        raise InputError(NO_WEIGHT)
    size = len(names), rows[0].values.shape[1]
    kinds = {row.levels.dtype for row in rows if row.levels is not None}
    levels = np.empty(size, np.result_type(*kinds)) if kinds else None
    whole = Inputs(np.empty(size), levels, rows[0].shape)
    for i, name in reversed(list(enumerate(names))):
        row = rows.pop()
        whole.values[i] = row.values
        if whole.levels is not None:
            whole.levels[i] = row.levels
        if offers[name].inputs:
            offers[name] = replace(offers[name], inputs=whole.rows(slice(i, i + 1)))
    if not is_weighted(offers):
        return whole
    # The plain mean of the scaled values is the weighted mean, so the run loses no accuracy.
    # A coordinate on which all nodes with weight agree is already the mean, and is not scaled.
    scaled = whole.values * (weights / weights.mean())[:, None]
    first = whole.values[weights.argmax()]
    np.copyto(scaled, first, where=(whole.values[weights > 0] == first).all(axis=0))
    numbers = Numbers(scaled, whole.shape)
    return quantize(numbers, plan.q, plan.protocol.max_level, lambda i: f"{names[i]}, weighted,")


def is_weighted(offers: Mapping[str, OfferedInput]) -> bool:
    return len({offer.weight for offer in offers.values()}) > 1


def _layout(offer: OfferedInput, row: Inputs) -> bytes:
    return offer.layout or spell("average", [("", "numbers", row.shape)])
