"""One rank of an all-reduce of float32. Usage: worker.py qconsensus|mpi|gloo SIZE:CALLS...

Rank 0 prints, for each size, the ms a call and the root mean square of the relative error.
"""

import json
import os
import sys
import time
from collections.abc import Callable

import numpy as np


def data(rank: int, size: int) -> np.ndarray:
    return np.random.default_rng(rank).uniform(1, 2, size).astype(np.float32)


def measure(rank: int, n: int, average: Callable[[np.ndarray], np.ndarray]) -> None:
    found = {}
    for size, calls in (map(int, word.split(":")) for word in sys.argv[2:]):
        value = data(rank, size)
        for _ in range(1 + calls // 10):
            average(value)
        began = time.perf_counter()
        for _ in range(calls):
            mean = average(value)
        found[size] = {"ms": (time.perf_counter() - began) / calls * 1000}
        if rank == 0:
            exact = sum(data(other, size).astype(float) for other in range(n)) / n
            found[size]["error"] = float(np.sqrt(np.mean((mean / exact - 1) ** 2)))
    average(data(rank, 1))
    if rank == 0:
        print(json.dumps(found), flush=True)


def qconsensus() -> None:
    from qconsensus.node import Node

    with Node() as node:
        measure(int(node.name), node.size, node.average)


def mpi() -> None:
    from mpi4py import MPI

    world, results = MPI.COMM_WORLD, {}

    def average(value: np.ndarray) -> np.ndarray:
        if value.size not in results:
            results[value.size] = np.empty_like(value)
        total = results[value.size]
        world.Allreduce(value, total)
        total /= world.size
        return total

    measure(world.rank, world.size, average)


def gloo() -> None:
    import torch
    import torch.distributed as dist

    n, rank = int(os.environ["WORLD_SIZE"]), int(os.environ["RANK"])
    dist.init_process_group("gloo", f"file://{os.environ['STORE']}", rank=rank, world_size=n)

    def average(value: np.ndarray) -> np.ndarray:
        total = torch.tensor(value)
        dist.all_reduce(total)
        return total.div_(n).numpy()

    measure(rank, n, average)
    dist.destroy_process_group()


if __name__ == "__main__":
    {"qconsensus": qconsensus, "mpi": mpi, "gloo": gloo}[sys.argv[1]]()
