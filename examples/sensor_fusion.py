"""Five sensors of unequal quality track one temperature, from a stream of readings.

The best estimate weighs each reading by 1/variance. Here the sensors are processes on one machine;
they could be hosts.
"""

import numpy as np

from qconsensus.lab import spawn
from qconsensus.node import Node

NOISE = (0.2, 0.5, 1.0, 2.0, 3.0)
TRUTH = 20 + 2 * np.sin(np.arange(30) / 5)


def sensor(node: Node) -> tuple[np.ndarray, list[float]]:
    noise = NOISE[int(node.name)]
    readings = np.random.default_rng(int(node.name)).normal(TRUTH, noise)
    return readings, [node.average(reading, weight=noise**-2) for reading in readings]


if __name__ == "__main__":
    for index, series in enumerate(spawn(sensor, nodes=len(NOISE), topology="ring")):
        alone, together = np.sqrt(np.mean((np.array(series) - TRUTH) ** 2, axis=1))
        print(f"sensor {index}: error {alone:.3f} alone, {together:.3f} fused")
