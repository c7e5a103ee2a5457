"""One of four workers. Usage: python -m benchmarks.training.worker TASK RUNS, with RUNS in JSON.

A run has `way` (team, ddp, powersgd or alone), `seed`, `steps`, perhaps `marks`, and a Team's
options. Worker 0 prints a line for each. It scores the model after the run, and also as it was at
each `marks` steps.
"""

import contextlib
import copy
import json
import os
import sys
import time
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.distributed.algorithms.ddp_comm_hooks import powerSGD_hook as power

from qconsensus.node import Node
from qconsensus.training import Team

from .tasks import TASKS

WORKERS, RANK = 4, int(os.environ.get("CONSENSUS_NAME", 0))
_WARM_STEPS = 10


def parallel(model: torch.nn.Module, way: str) -> torch.nn.Module:
    if not dist.is_initialized():
        dist.init_process_group("gloo", os.environ["STORE"], rank=RANK, world_size=WORKERS)
    wrapped = torch.nn.parallel.DistributedDataParallel(model)
    if way == "powersgd":
        state = power.PowerSGDState(None, matrix_approximation_rank=4, start_powerSGD_iter=2)
        wrapped.register_comm_hook(state, power.powerSGD_hook)
    return wrapped


def train(
    task: Any, node: Node | None, way: str, seed: int, steps: int, marks: int = 0, **options: Any
) -> dict[str, Any]:
    torch.manual_seed(seed)
    model = task.model()
    if way == "powersgd":  # its hook takes every gradient for a matrix in row order
        model = model.to(memory_format=torch.contiguous_format)
    optimizer = torch.optim.AdamW(model.parameters(), task.rate, fused=True)
    # Constant for the first half, and then falling to zero.
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda k: min(1, 2 - 2 * k / steps))
    run = parallel(model, way) if way in ("ddp", "powersgd") else model
    team = Team(model, optimizer, node=node, **options) if way == "team" else None
    kept, sent = [], node.bytes_sent if node else 0
    with team or contextlib.nullcontext():
        began = warm = time.perf_counter()
        for step in team.steps(steps) if team else range(steps):
            warm = time.perf_counter() if step == _WARM_STEPS else warm
            if marks and step and step % marks == 0 and RANK == 0:
                kept.append((time.perf_counter() - began, copy.deepcopy(model.state_dict())))
            task.loss(run, np.random.default_rng((seed, RANK, step)), RANK, WORKERS).backward()
            optimizer.step()
            schedule.step()
            optimizer.zero_grad()
    found: dict[str, Any] = {"rate": (steps - _WARM_STEPS) / (time.perf_counter() - warm)}
    found["bytes"] = node.average(float(node.bytes_sent - sent)) / steps if node else 0
    if RANK == 0:
        with torch.no_grad():
            found["score"], found["marks"] = task.score(model), []
            for seconds, weights in kept:
                model.load_state_dict(weights)
                found["marks"].append((seconds, task.score(model)))
    return found


if __name__ == "__main__":
    torch.set_num_threads(1)
    task, runs = TASKS[sys.argv[1]](), json.loads(sys.argv[2])
    with Node() if runs[0]["way"] == "team" else contextlib.nullcontext() as node:
        for each in runs:
            found = train(task, node, **each)
            if RANK == 0:
                print(json.dumps(found), flush=True)
    if dist.is_initialized():
        dist.barrier()
        dist.destroy_process_group()
