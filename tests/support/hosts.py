"""Hosts on one switch, as network namespaces that lead nowhere else."""

import contextlib
import os
import secrets
import shutil
import subprocess


def can_make_hosts():
    return all(map(shutil.which, ("ip", "nft"))) and os.geteuid() == 0


def ip(*words):
    subprocess.run(["ip", *map(str, words)], check=True)


def firewall(place, *rules, hook="input", kind="filter"):
    """Replace the rules of one hook of a host."""
    chain = f"inet qc {hook}"
    lines = ["add table inet qc", f"add chain {chain} {{ type {kind} hook {hook} priority 0; }}"]
    lines += [f"flush chain {chain}", *(f"add rule {chain} {rule}" for rule in rules)]
    subprocess.run([*place, "nft", "-f", "-"], input="\n".join(lines), text=True, check=True)


def cut(places, pairs):
    """From now on, nothing gets from the first to the second of these places, counted from 0."""
    for sink, place in enumerate(places):
        firewall(place, *(f"ip saddr 10.77.0.{a + 1} drop" for a, b in pairs if b == sink))


@contextlib.contextmanager
def hosts(count, rate=None):
    """For each host, the words that run a command on it.

    Host k, from 1, has 10.77.0.k, fd77::k and fe80::k on a device of its own name, link<k>. `rate`
    limits each link in both directions.
    """
    switch, *names = (f"qc{secrets.token_hex(4)}-{k}" for k in range(count + 1))
    with contextlib.ExitStack() as stack:
        for name in (switch, *names):
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
        ip("-n", switch, "link", "add", "bridge0", "up", "type", "bridge")
        for k, name in enumerate(names, 1):
            link, port = f"link{k}", f"port{k}"
            ip("-n", name, "link", "add", link, "type", "veth", "peer", port, "netns", switch)
            ip("-n", switch, "link", "set", port, "master", "bridge0", "up")
            ip("-n", name, "link", "set", link, "addrgenmode", "none")
            ip("-n", name, "address", "add", f"10.77.0.{k}/24", "dev", link)
            for prefix in ("fd77", "fe80"):
                ip("-n", name, "address", "add", f"{prefix}::{k}/64", "dev", link, "nodad")
            for device in (link, "lo"):
                ip("-n", name, "link", "set", device, "up")
            for place, device in ((name, link), (switch, port)) if rate else ():
                limit = "root", "tbf", "rate", rate, "burst", "64kb", "latency", "50ms"
                ip("netns", "exec", place, "tc", "qdisc", "add", "dev", device, *limit)
        yield [("ip", "netns", "exec", name) for name in names]
