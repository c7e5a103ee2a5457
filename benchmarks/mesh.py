"""The mesh: simulated at scale, on real processes, and through faults on the Intel lab's readings.

Usage: python -m benchmarks.mesh [simulated] [real] [plot]. `plot` needs ../shared/data, and writes
docs/mesh.png.
"""

import csv
import statistics
import sys
import tempfile
import time

import psutil
from support.mesh_world import MeshWorld
from support.processes import ROOT, Fleet, Process, wait_until

from .measuring import MIB, figure, spread, table


def simulate(nodes: int, loss: float) -> list[str]:
    world = MeshWorld(0, loss=loss)
    world.start_many(nodes)
    beats = [world.settle()]
    world.run(3)

    def sent() -> float:
        return statistics.mean(host.bytes_sent for host in world.hosts.values())

    before = sent()
    for host in world.hosts.values():
        host.set(world.random.random())
    beats.append(world.settle())
    busy = sent() - before
    max(world.hosts.values(), key=lambda host: len(host.core.overlay.links)).leave()
    beats.append(world.settle())
    world.run(2)
    before = sent()
    world.run(2)
    links = statistics.mean(world.degrees())
    return [f"{nodes:,}", f"{loss:.0%}", *map(figure, (*beats, busy, (sent() - before) / 2, links))]


def simulated() -> None:
    head = "nodes", "loss", "beats from a cold start", "after all readings change", "after an exit"
    more = "bytes a node for that change", "bytes/s a node when quiet", "links a node"
    cases = ((100, 0), (100, 0.3), (1000, 0), (1000, 0.3), (10_000, 0))
    table((*head, *more), (simulate(*case) for case in cases))


def seconds_to_settle(readings: dict[Process, int]) -> float:
    began = time.monotonic()
    right = {"value": statistics.mean(readings.values()), "nodes": len(readings), "settled": True}
    wait_until(lambda: all(node.lines()[-1:] == [right] for node in readings), right)
    return time.monotonic() - began


def on_processes(count: int) -> list[str]:
    with tempfile.TemporaryDirectory() as folder, Fleet(folder) as fleet:
        first = fleet.mesh_node(value="-", feed=b"0\n")
        readings = {first: 0}
        readings |= {fleet.mesh_node(value=k, join=first.address): k for k in range(1, count)}
        seconds_to_settle(readings)
        changes = []
        for readings[first] in range(1000, 6000, 1000):
            first.stdin.write(b"%d\n" % readings[first])
            first.stdin.flush()
            changes.append(seconds_to_settle(readings))

        def cpu() -> float:
            return statistics.mean(sum(psutil.Process.cpu_times(node)[:2]) for node in readings)

        time.sleep(5)
        before = cpu()
        time.sleep(20)
        idle = (cpu() - before) / 20
        connections = max(len(node.net_connections()) - 1 for node in readings)
        size = statistics.median(node.memory_full_info().pss for node in readings) / MIB
        for node in list(readings)[::4]:
            node.kill()
            del readings[node]
        death = seconds_to_settle(readings)
    return [
        str(count),
        spread(changes),
        figure(death),
        f"{idle:.2%}",
        str(connections),
        figure(size),
    ]


def real() -> None:
    head = "processes", "s to settle on a new reading", "s after a quarter are killed"
    more = "share of a core when quiet", "most connections", "MiB a node (PSS)"
    table((*head, *more), map(on_processes, (8, 100)))


def plot() -> None:
    import matplotlib.pyplot as plt

    with open(ROOT.parent / "shared/data/intel-lab/temperatures.csv") as file:
        readings = [float(row[1]) for row in list(csv.reader(file))[1:]]
    world, seen = MeshWorld(0, loss=0.1), []
    hosts = [world.start(readings[0])]
    hosts += [world.start(reading, [hosts[0].address]) for reading in readings[1:]]
    world.settle()
    warm = {host.address for host in hosts if host.reading > statistics.median(readings)}
    events = {
        2: ("one sensor reads 40°", lambda: hosts[7].set(40.0)),
        7: ("it dies", hosts[7].kill),
        15: ("the warm half is cut off", lambda: world.cut_off.update(warm)),
        27: ("the cut heals", world.cut_off.clear),
    }
    for step in range(350):
        if step % 10 == 0 and step // 10 in events:
            events[step // 10][1]()
        truths = world.truths()
        seen += [(step / 10, host.view.value[0], truth[0][0]) for host, truth in truths.items()]
        world.run(0.1)
    seconds, values, means = zip(*seen)
    axes = plt.subplots(figsize=(9, 4), layout="constrained")[1]
    axes.plot(
        seconds, means, "s", color="#f2b880", markersize=6, label="true mean of a node's side"
    )
    axes.plot(seconds, values, ".", color="#1f4e79", markersize=3, label="a node's value")
    for second, (label, _) in events.items():
        axes.axvline(second, color="grey", linewidth=0.5)
        axes.text(second, 1.02, label, transform=axes.get_xaxis_transform(), ha="center")
    axes.set(xlabel="seconds", ylabel="°C")
    axes.legend(loc="lower left")
    plt.savefig(ROOT / "docs/mesh.png", dpi=100)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (simulated, real, plot)}
    for name in sys.argv[1:] or parts:
        parts[name]()
