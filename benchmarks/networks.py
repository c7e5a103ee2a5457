"""Slow, far and changing links between network namespaces, at the default timeouts. Needs root.

Usage: python -m benchmarks.networks [slow] [far] [changes]
"""

import contextlib
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator

from support import hosts as net
from support.processes import Fleet
from support.sites import Site, settle

from .allreduce.__main__ import ours_apart
from .delay import far_hosts
from .measuring import figure, table

NODES = 4


def _timed(work: Callable[[], object]) -> str:
    began = time.monotonic()
    work()
    return figure(time.monotonic() - began)


def _least_seconds(size: int, n: int, bits_a_second: float) -> float:
    """For the bytes that a node of any all-reduce of float32 has to send."""
    return 2 * (n - 1) / n * 32 * size / bits_a_second


@contextlib.contextmanager
def _site() -> Iterator[Site]:
    with contextlib.ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        yield Site(stack.enter_context(Fleet(folder)), stack)


def slow() -> None:
    def rows() -> Iterator[tuple[str, ...]]:
        for size, kbits in ((4_000_000, 5000), (250_000, 256)):
            with _site() as site, net.hosts(NODES, f"{kbits}kbit") as places:
                seconds = ours_apart(site.fleet, places, [f"{size}:1"])[str(size)]["ms"] / 1000
                assert "Trying" not in site.fleet.started[0].err
            fill = _least_seconds(size, NODES, 1000 * kbits) / seconds
            yield f"{size:,} numbers, {NODES} nodes, {kbits} kbit/s", figure(seconds), f"{fill:.0%}"
        with _site() as site:
            first, second = site.build(2)
            net.limit(second, 2, "1mbit")
            line = b",".join([b"1.1"] * 2**15) + b"\n"
            nodes = [
                site.mesh_node(first, bind=":7001", value="-", feed=line),
                site.mesh_node(second, join="10.77.0.1:7001", value="-", feed=line),
            ]
            yield (
                "a mesh reading of 32,768, 1000 kbit/s",
                _timed(lambda: settle(nodes, [1.1] * 2**15)),
                "",
            )

    table(("slow links", "s", "of the link's rate"), rows())


def far(size: int = 4_000_000, trip: float = 0.1) -> None:
    def rows() -> Iterator[tuple[object, ...]]:
        for n in (2, NODES):
            with _site() as site, far_hosts(n, trip / 2) as places:
                for *_, name in places:
                    net.throttle(name, name, "50mbit")
                found = ours_apart(site.fleet, places, ["1:40", f"{size}:4"])
            short, long = (found[str(k)]["ms"] / 1000 for k in (1, size))
            yield (
                n,
                f"{short / trip:.2f}",
                figure(long),
                f"{_least_seconds(size, n, 50e6) / long:.0%}",
            )

    head = "nodes, 100 ms round trips, 50 Mbit/s", "round trips for one number"
    table((*head, f"s for {size:,}", "of the link's rate"), rows())


def _upset(host: tuple[str, ...], change: str) -> None:
    if change == "a new address":
        net.readdress(host, 2, 9)
    else:
        subprocess.run([*host, "conntrack", "--flush"], check=True, capture_output=True)


def _blind_return(change: str) -> str:
    with _site() as site:
        public, other = site.build(2)
        site.start([public, other if change == "a new address" else site.home(other)], 1000)
        site.all_take_steps()
        _upset(other, change)
        return _timed(lambda: site.all_take_steps(3))


def _mesh_return(change: str) -> str:
    with _site() as site:
        public, other = site.build(2)
        place = other if change == "a new address" else site.home(other)
        first = site.mesh_node(public, bind=":7001", value="-", feed=b"1\n")
        nodes = [first, site.mesh_node(place, value=3, join="10.77.0.1:7001")]
        settle(nodes, 2)
        _upset(other, change)
        first.stdin.write(b"5\n"), first.stdin.flush()
        return _timed(lambda: settle(nodes, 4))


def changes() -> None:
    kinds = "a new address", "a NAT that forgets"
    table(
        ("s until it is back", "blind", "mesh"),
        ((k, _blind_return(k), _mesh_return(k)) for k in kinds),
    )
    with _site() as site:
        site.start([site.home(one) for one in site.build(3)[1:]], 1)
        seconds = _timed(lambda: [worker.wait(300) for worker in site.workers.values()])
        assert all("--forward" in worker.err for worker in site.workers.values())
    print(f"\nTwo nodes behind NAT, without --forward, fail {seconds} s after their start.")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (slow, far, changes)}
    for name in sys.argv[1:] or parts:
        parts[name]()
