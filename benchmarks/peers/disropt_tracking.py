"""DISROPT's GradientTracking on the problem of examples/gradient_tracking.py, under mpirun.

Usage: disropt_tracking.py STEPS FILE.npy, with examples/ on the path. Saves every node's iterates.
"""

import sys

import numpy as np
from disropt.agents import Agent
from disropt.algorithms import GradientTracking
from disropt.functions import Logistic, SquaredNorm, Variable
from disropt.problems import Problem
from gradient_tracking import FEATURES, RATE, RIDGE, shard
from mpi4py import MPI

world, x = MPI.COMM_WORLD, Variable(FEATURES)
rank, n = world.rank, world.size
near, rows = [(rank - 1) % n, (rank + 1) % n], shard(rank)
loss = RIDGE / 2 * SquaredNorm(x)
for row in rows:
    loss += 1 / len(rows) * Logistic(-row[:, None] @ x)
weights = [1 / 3 if node in (rank, *near) else 0 for node in range(n)]
agent = Agent(in_neighbors=near, out_neighbors=near, in_weights=weights)
agent.set_problem(Problem(loss))
tracking = GradientTracking(agent, np.zeros((FEATURES, 1)), enable_log=True)
if paths := world.gather(tracking.run(int(sys.argv[1]), RATE)[..., 0]):
    np.save(sys.argv[2], paths)
