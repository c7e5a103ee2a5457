"""Workers train one Flax network with Optax, each on its own data. Any of them may be killed.

consensus launch --nodes 3 --restarts 1 flax_model.py --kill 2
"""

import argparse
import os
import signal

import jax
import jax.numpy as jnp
import optax
from flax import nnx

from qconsensus.node import Node

STEPS = 200

parser = argparse.ArgumentParser()
parser.add_argument("--kill", metavar="NODE", help="this node kills itself at step 20")
doomed = parser.parse_args().kill

rngs = nnx.Rngs(0)  # so that all workers begin with the same weights
model = nnx.Sequential(nnx.Linear(1, 32, rngs=rngs), nnx.tanh, nnx.Linear(32, 1, rngs=rngs))
optimizer = nnx.Optimizer(model, optax.adam(0.03), wrt=nnx.Param)
update = nnx.jit(nnx.Optimizer.update)


def loss(model: nnx.Module, x: jax.Array) -> jax.Array:
    return jnp.mean((model(x) - jnp.sin(x)) ** 2)


gradients = nnx.jit(nnx.grad(loss))

with Node() as node:
    # Each worker sees only its own stretch of the curve.
    x = jnp.linspace(0, 1, 32)[:, None] + int(node.name) - node.size / 2
    for turn, step in enumerate(node.steps(STEPS, {"model": model, "optimizer": optimizer})):
        if turn == 0 and step > 0:
            print(f"back at step {step}")
        if (node.name, turn) == (doomed, 20) and step == turn:
            os.kill(os.getpid(), signal.SIGKILL)
        update(optimizer, model, node.average(gradients(model, x)))

whole = jnp.linspace(-node.size / 2, node.size / 2, 100)[:, None]
print(f"loss on the whole curve: {float(loss(model, whole))!r}")
