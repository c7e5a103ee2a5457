"""Rounds a second between network namespaces that are 20 ms apart. Needs Linux, iproute2 and root.

Each host is a namespace whose only way out is a TUN device. This process passes packets between
those devices after a delay, which needs no netem in the kernel.
"""

import contextlib
import fcntl
import os
import queue
import secrets
import select
import struct
import tempfile
import threading
import time
from collections.abc import Iterator

from support.hosts import ip
from support.processes import Fleet

from .measuring import ENDLESS, spread, table

NODES, DELAY_SECONDS = 8, 0.020
_TUNSETIFF, _TUN_WITHOUT_HEADER = 0x400454CA, 0x1001


def make_host(stack: contextlib.ExitStack, number: int) -> tuple[str, int]:
    """A namespace at 10.77.0.number, and the descriptor that its packets come out of."""
    name = f"qc{secrets.token_hex(4)}-{number}"
    device = os.open("/dev/net/tun", os.O_RDWR)
    fcntl.ioctl(device, _TUNSETIFF, struct.pack("16sH", name.encode(), _TUN_WITHOUT_HEADER))
    ip("netns", "add", name)
    stack.callback(ip, "netns", "delete", name)
    ip("link", "set", name, "netns", name)
    ip("-n", name, "address", "add", f"10.77.0.{number}/24", "dev", name)
    for link in (name, "lo"):
        ip("-n", name, "link", "set", link, "up")
    return name, device


def carry(devices: dict[int, int], delay: float) -> None:
    in_flight: queue.SimpleQueue[tuple[float, bytes]] = queue.SimpleQueue()

    def take() -> None:
        with contextlib.suppress(OSError):
            while True:
                for device in select.select(devices.values(), [], [])[0]:
                    in_flight.put((time.monotonic() + delay, os.read(device, 2**16)))

    def give() -> None:
        with contextlib.suppress(OSError):
            while True:
                due, packet = in_flight.get()
                if (seconds := due - time.monotonic()) > 0:  # even a sleep of 0 takes 50 µs
                    time.sleep(seconds)
                if packet[0] >> 4 == 4 and packet[19] in devices:  # IPv4, by the last address byte
                    os.write(devices[packet[19]], packet)

    for work in (take, give):
        threading.Thread(target=work, daemon=True).start()


@contextlib.contextmanager
def far_hosts(count: int, delay: float) -> Iterator[list[tuple[str, ...]]]:
    """For each host, the words that run a command on it."""
    with contextlib.ExitStack() as stack:
        made = {number: make_host(stack, number) for number in range(1, count + 1)}
        carry({number: device for number, (_, device) in made.items()}, delay)
        yield [("ip", "netns", "exec", name) for name, _ in made.values()]


def rate(fleet: Fleet, inside: list[tuple[str, ...]], **options: object) -> float:
    shared = {"secret_file": "secret", "json": True}
    options |= {"bind": "0.0.0.0:5555", "nodes": NODES, "max_rounds": 100}
    hub = fleet.start(*inside[0], "consensus-coordinator", **options, **shared, **ENDLESS)
    nodes = [
        fleet.start(*host, "consensus-node", coordinator="10.77.0.1:5555", **shared)
        for host in inside[1:]
    ]
    result = hub.result(1)
    assert result["reason"] == "max-rounds" and all(node.ends(1) for node in nodes)
    return result["rounds"] / result["seconds"]


def main() -> None:
    with contextlib.ExitStack() as stack:
        hosts = stack.enter_context(far_hosts(NODES + 1, DELAY_SECONDS))
        fleet = stack.enter_context(Fleet(stack.enter_context(tempfile.TemporaryDirectory())))
        fleet.consensus("keygen", "secret").ends()
        cases = {
            "synchronous": {},
            "synchronous, --window 1": {"window": 1},
            "balancing": {"protocol": "balancing"},
        }
        rows = (
            (name, spread([rate(fleet, hosts, **more) for _ in range(3)]))
            for name, more in cases.items()
        )
        table((f"ring of {NODES}, 20 ms each way, encrypted", "rounds/s"), rows)


if __name__ == "__main__":
    main()
