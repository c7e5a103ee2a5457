"""From how far each member has come, to the message that begins a blind epoch."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from ...plan.blind import BlindPlan
from ...protocols.tuning import coded_gain
from ...topology.network import Network
from ...topology.sequences import Cycle, Mobile
from ...topology.spectrum import laplacian_extremes
from ...topology.trees import handovers, routes
from ...wire.messages import MAX_LINEAGE, Lineage, Lineup, Recipe, Standing
from ...wire.packed import Packed
from ..roster import Member
from .blockages import Wiring
from .gates import Gate


@dataclass(frozen=True)
class Resumption:
    """Where the calls go on."""

    first: int  # the first call whose answer no member holds
    mixes: int
    shift: int
    done: dict[str, int]  # for the members that go on from where they are
    replayed: int  # the latest call whose average a member holds, or −1
    holders: list[str]


def _reach(standing: Standing) -> int:
    return max(standing.round, standing.kept + 1)


def resume(current: Mapping[str, Standing], least: int) -> Resumption:
    """Of the members that have missed nothing, from call `least` at the earliest."""
    first = max([least, *map(_reach, current.values())])
    ahead = [one for one in current.values() if _reach(one) == first]
    replayed = max((one.kept for one in current.values()), default=-1)
    return Resumption(
        first,
        mixes=ahead[0].mixes if ahead else 0,
        shift=max((one.progress.shift for one in ahead), default=0),
        done={name: one.round for name, one in current.items() if one.round >= 0},
        replayed=replayed,
        holders=[name for name, one in current.items() if one.kept == replayed],
    )


def catching_up(
    at: Resumption, others: Mapping[str, Standing], next_call: Callable[[str], int | None]
) -> dict[str, int]:
    """The counts of those other nodes that can go on from where they are, with nothing left out."""
    done: dict[str, int] = {}
    for name, one in others.items():
        if one.round == at.first or 0 <= one.round == at.replayed == at.first - 1:
            done[name] = one.round
        elif not one.last_epoch and (call := next_call(name)) is not None and call <= at.first:
            done[name] = max(call, one.round)
    return done


def lineup(
    number: int,
    members: Sequence[Member],
    network: Network,
    at: Resumption,
    gate: Gate,
    lineage: Lineage,
    wiring: Wiring,
    plan: BlindPlan,
) -> Lineup:
    """`members` are in the network's order."""
    graph, names, takers = wiring.working, network.names, set(gate.takers)
    done = [-1 if name in takers else at.done.get(name, -1) for name in names]
    sources = givers = [-1] * network.n
    if wanting := [index for index, count in enumerate(done) if count == at.replayed >= 0]:
        holding = set(at.holders)
        sources = routes(graph, [i for i, name in enumerate(names) if name in holding], wanting)
    if takers:
        givers = handovers(graph, [i for i, name in enumerate(names) if name not in takers])
    # A node may have run ahead before it was dropped, and its count must not go back.
    counts = (one.status.round + one.status.progress.shift for one in members if one.name in takers)
    return Lineup(
        epoch=number,
        round=at.first,
        mixes=at.mixes,
        names=tuple(names),
        addresses=tuple(member.hello.address for member in members),
        tokens=tuple(member.token for member in members),
        done=tuple(done),
        trees=Packed.of(wiring.trees),
        replayed=at.replayed,
        sources=tuple(sources),
        recipe=_recipe(network, plan.options.bits or 0),
        shift=max([at.shift, *(count - at.first for count in counts)]),
        lineage=(*lineage, (number, at.first))[-MAX_LINEAGE:],
        loop=gate.loop,
        gate=gate.step,
        givers=tuple(givers),
        doubted=Packed.of(wiring.doubted),
        dial_seconds=wiring.dial_seconds,
        forwards=plan.forwards,
    )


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
