"""A ring over pyzmq and msgpack with no checks and no monitor: the limit of our design.

Usage: bare_zmq.py NODES DIM ROUNDS [barrier]. Prints when the rounds began, and their time.
"""

import json
import multiprocessing
import os
import sys
import time
from multiprocessing.connection import Connection

import msgpack
import numpy as np
import zmq


def node(index: int, dim: int, rounds: int, barrier: str | None, pipe: Connection) -> None:
    context = zmq.Context()
    inlet = context.socket(zmq.PULL)
    pipe.send(inlet.bind_to_random_port("tcp://127.0.0.1"))
    outlets = [context.socket(zmq.PUSH) for _ in range(2)]
    for outlet, port in zip(outlets, pipe.recv()):
        outlet.connect(f"tcp://127.0.0.1:{port}")
    if barrier:
        control = context.socket(zmq.DEALER)
        control.connect(barrier)
    x = index * 1000 if dim == 1 else np.random.default_rng(index).integers(0, 10**6, dim)
    early: dict[int, list] = {}
    for round_ in range(-1, rounds):  # round −1 opens the connections
        if round_ == 0:
            pipe.send(None)
            pipe.recv()
        data = msgpack.packb((round_, x if dim == 1 else x.data.cast("B")))
        for outlet in outlets:
            outlet.send(data, copy=dim == 1)
        while len(early.get(round_, ())) < 2:
            when, value = msgpack.unpackb(inlet.recv(copy=dim == 1))
            early.setdefault(when, []).append(value if dim == 1 else np.frombuffer(value, np.int64))
        left, right = early.pop(round_)
        x = (x + left + right) // 3
        if barrier and round_ >= 0:
            control.send(b"")
            control.recv()
    pipe.send(None)
    pipe.recv()
    context.destroy(0)


def main() -> None:
    n, dim, rounds = map(int, sys.argv[1:4])
    fork, pipes = multiprocessing.get_context("fork"), []
    router = zmq.Context().socket(zmq.ROUTER)
    barrier = f"tcp://127.0.0.1:{router.bind_to_random_port('tcp://127.0.0.1')}"
    os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))  # as `consensus run` does
    for index in range(n):
        ours, theirs = fork.Pipe()
        arguments = (index, dim, rounds, barrier if sys.argv[4:] else None, theirs)
        fork.Process(target=node, args=arguments, daemon=True).start()
        pipes.append(ours)
    ports = [pipe.recv() for pipe in pipes]
    for index, pipe in enumerate(pipes):
        pipe.send((ports[index - 1], ports[(index + 1) % n]))
    for pipe in pipes:
        pipe.recv()
    began = time.time()
    for pipe in pipes:
        pipe.send(None)
    for _ in range(rounds if sys.argv[4:] else 0):
        for message in [router.recv_multipart() for _ in range(n)]:
            router.send_multipart(message)
    for pipe in pipes:
        pipe.recv()
    print(json.dumps({"began": began, "rounds": rounds, "seconds": time.time() - began}))


if __name__ == "__main__":
    main()
