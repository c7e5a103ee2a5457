"""From how far each member has come, to the message that begins a blind epoch."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ...protocols.tuning import coded_gain
from ...topology.network import Network
from ...topology.sequences import Cycle, Mobile
from ...topology.spectrum import laplacian_extremes
from ...topology.trees import averaging_trees, routes
from ...wire.messages import Lineup, Recipe, Standing
from ...wire.packed import Packed
from ..roster import Member


@dataclass(frozen=True)
class Resumption:
    """Where the calls go on."""

    first: int  # the first call that no member has finished
    mixes: int
    done: dict[str, int]  # for the members that go on from where they are
    replayed: int  # the latest call whose average a member holds, or −1
    holders: list[str]


def resume(standings: Mapping[str, Standing], epoch: int, calls: int) -> Resumption:
    """`epoch` and `calls` are the last that this coordinator knows of, or 0."""
    counted = {name: one for name, one in standings.items() if one.round >= 0}
    epoch = epoch or max((one.last_epoch for one in counted.values()), default=0)
    # A node of an older epoch was dropped, and what it did since is not the cluster's history.
    current = [one for one in counted.values() if one.last_epoch == epoch]
    current = current or [one for one in counted.values() if not one.last_epoch]
    first = max((one.round for one in current), default=calls)
    current += [one for one in counted.values() if one.round == first]
    replayed = max((one.kept for one in current), default=-1)
    if replayed == first - 1:
        current += [one for one in counted.values() if one.round == replayed]
    going_on = {id(one) for one in current}
    done = {name: one.round for name, one in counted.items() if id(one) in going_on}
    mixes = next((one.mixes for one in current if one.round == first), 0)
    holders = [name for name in done if standings[name].kept == replayed]
    return Resumption(first, mixes, done, replayed, holders)


def lineup(
    number: int, members: Sequence[Member], network: Network, at: Resumption, salt: int, bits: int
) -> Lineup:
    """`members` are in the network's order."""
    graph, done = network.sequence.union(), [at.done.get(name, -1) for name in network.names]
    sources = [-1] * network.n
    if wanting := [index for index, count in enumerate(done) if count == at.replayed >= 0]:
        holding = set(at.holders)
        holders = [index for index, name in enumerate(network.names) if name in holding]
        sources = routes(graph, holders, wanting)
    return Lineup(
        epoch=number,
        round=at.first,
        mixes=at.mixes,
        names=tuple(network.names),
        addresses=tuple(member.hello.address for member in members),
        tokens=tuple(member.hello.token for member in members),
        done=tuple(done),
        trees=Packed.of(averaging_trees(graph, salt)),
        replayed=at.replayed,
        sources=tuple(sources),
        recipe=_recipe(network, bits),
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
