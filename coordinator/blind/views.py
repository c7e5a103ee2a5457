"""Builds the view that begins a blind epoch, from how far each member has come."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from msgspec import structs

from ...plan.blind import BlindPlan
from ...protocols.tuning import coded_gain
from ...topology.network import Network
from ...topology.sequences import Cycle, Mobile
from ...topology.spectrum import laplacian_extremes
from ...topology.trees import handovers, routes
from ...wire.messages import MAX_LINEAGE, Lineage, Recipe, Seat, Standing, View
from ...wire.packed import Packed
from ..roster import Registration
from .barriers import Barrier
from .blockages import LinkPlan
from .tuning import Tuner


@dataclass(frozen=True)
class Resumption:
    """Says at which call the next epoch begins, and who can help a node that is behind."""

    first: int  # the first call whose answer no member holds
    mixes: int
    shift: int
    done: dict[str, int]  # the counts of calls of members that go on from where they are
    replayed: int | None  # the latest call whose result a member holds
    holders: list[str]


def _reach(standing: Standing) -> int:
    return max(standing.calls or 0, 0 if standing.kept is None else standing.kept + 1)


def resume(current: Mapping[str, Standing], least: int) -> Resumption:
    """Find where calls go on, at `least` or later, from the members that have missed nothing."""
    first = max([least, *map(_reach, current.values())])
    ahead = [one for one in current.values() if _reach(one) == first]
    replayed = max((one.kept for one in current.values() if one.kept is not None), default=None)
    return Resumption(
        first,
        mixes=ahead[0].mixes if ahead else 0,
        shift=max((one.progress.shift for one in ahead), default=0),
        done={name: one.calls for name, one in current.items() if one.calls is not None},
        replayed=replayed,
        holders=[name for name, one in current.items() if one.kept == replayed],
    )


def catching_up(
    at: Resumption, others: Mapping[str, Standing], next_call: Callable[[str], int | None]
) -> dict[str, int]:
    """The counts of calls of the `others` that can go on from where they are and skip nothing."""
    done: dict[str, int] = {}
    for name, one in others.items():
        calls = one.calls
        if calls is not None and (calls == at.first or calls == at.replayed == at.first - 1):
            done[name] = calls
        elif one.last_epoch is None and (call := next_call(name)) is not None and call <= at.first:
            done[name] = max(call, calls or 0)
    return done


class Succession(NamedTuple):
    """What a view takes over from those before it."""

    epoch: int
    lineage: Lineage
    leader: int | None  # the token of the last view's leader
    missing: list[str]  # the nodes that are away


def view_of(
    members: Sequence[Registration],
    network: Network,
    at: Resumption,
    barrier: Barrier,
    succession: Succession,
    links: LinkPlan,
    tuner: Tuner,
    plan: BlindPlan,
) -> View:
    """Build a new epoch's view. `members` are in the network's order."""
    graph, names, recipients = links.working, network.names, set(barrier.recipients)
    done = [None if name in recipients else at.done.get(name) for name in names]
    holders = [index for index, name in enumerate(names) if name not in recipients]
    sources = donors = [-1] * network.n
    if at.replayed is not None and (wanting := [i for i, k in enumerate(done) if k == at.replayed]):
        holding = set(at.holders)
        sources = routes(graph, [i for i, name in enumerate(names) if name in holding], wanting)
    if recipients:
        donors = handovers(graph, holders)
    seats = [
        Seat(one.name, one.hello.address, one.token, calls, _place(source), _donors(donor))
        for one, calls, source, donor in zip(members, done, sources, donors)
    ]
    if tuner.measured and len(tuner.measured.sites(members)) > 1:
        for place in (at for at, name in enumerate(names) if name in recipients):
            if near := tuner.measured.donors(members, graph, holders, place):
                seats[place] = structs.replace(seats[place], donors=near)
    # A node may have run ahead before it was dropped, and its count must not go back.
    counts = (one.heartbeat.shown_calls for one in members if one.name in recipients)
    everyone = network.n + len(succession.missing)
    return View(
        epoch=succession.epoch,
        first_call=at.first,
        mixes=at.mixes,
        shift=max([at.shift, *(count - at.first for count in counts)]),
        members=tuple(seats),
        # The leader stays. After it comes the first member that has missed nothing.
        leader=min(holders, key=lambda i: (members[i].token != succession.leader, done[i] is None)),
        promised=everyone if plan.aborts else plan.options.min_nodes,
        missing=tuple(succession.missing),
        trees=Packed.of(links.trees),
        replayed=at.replayed,
        recipe=_recipe(network, plan.options.bits or 0),
        lineage=(*succession.lineage, (succession.epoch, at.first))[-MAX_LINEAGE:],
        loop=barrier.loop,
        barrier=barrier.step,
        doubted=Packed.of(links.doubted),
        dial_seconds=links.dial_seconds,
        forwards=plan.forwards,
        timed_seconds=tuner.timed_seconds,
        piece_bytes=tuner.piece_bytes,
        probe_bytes=tuner.measured.probe_bytes if tuner.measured else 0,
    )


def _donors(place: int) -> tuple[int, ...]:
    return () if place < 0 else (place,)


def _place(index: int) -> int | None:
    return None if index < 0 else index


def _recipe(network: Network, bits: int) -> Recipe:
    source, n = network.source, network.n
    ends = offsets = None
    if isinstance(source, Cycle) and (source.period, len(source.ends)) != (1, n * (n - 1) // 2):
        ends, offsets = Packed.of(source.ends), Packed.of(source.offsets)
    radius = source.radius if isinstance(source, Mobile) else None
    rule, table = network.weights.spelled()
    gain = (
        coded_gain(laplacian_extremes(network.round(0).wiring)[1], bits) if bits and n > 1 else 1.0
    )
    return Recipe(
        ends, offsets, radius, network.schedule, network.seed, rule, Packed.of(table), gain
    )
