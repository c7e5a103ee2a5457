"""Five sensors of unequal quality track one temperature, from a stream of readings.

The best estimate weighs each reading by 1/variance. That is a ratio of two averages, so every
sensor gets it by averaging a pair of numbers. Here the sensors are threads; they could be hosts.
"""

import math
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from qconsensus.node import Node

NOISE = (0.2, 0.5, 1.0, 2.0, 3.0)
TRUTH = [20 + 2 * math.sin(step / 5) for step in range(30)]


def sensor(address: str, index: int) -> tuple[list[float], list[float]]:
    readings = np.random.default_rng(index).normal(TRUTH, NOISE[index]).tolist()
    fused, weight = [], NOISE[index] ** -2
    with Node(address, name=index) as node:
        for reading in readings:
            weighted, total = node.average([weight * reading, weight])
            fused.append(weighted / total)
    return readings, fused


if __name__ == "__main__":
    options = f"--bind 127.0.0.1:0 --nodes {len(NOISE)} --protocol flow --repeat forever"
    command = ["consensus-coordinator", *options.split()]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as hub:
        address = hub.stderr.readline().split()[2].decode()  # Listening on HOST:PORT …
        with ThreadPoolExecutor(len(NOISE)) as pool:
            results = list(pool.map(sensor, [address] * len(NOISE), range(len(NOISE))))
        hub.communicate()
    for index, series in enumerate(results):
        alone, together = np.sqrt(np.mean((np.array(series) - TRUTH) ** 2, axis=1))
        print(f"sensor {index}: error {alone:.3f} alone, {together:.3f} fused")
