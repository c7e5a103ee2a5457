"""Rounds, bytes and error of every protocol on the same graphs, on real clusters of 16 nodes."""

from .measuring import consensus, figure, table

_PROTOCOLS = {
    "synchronous": {},
    "synchronous --weights fastest": {"weights": "fastest"},
    "synchronous --quantizer none": {"quantizer": "none"},
    "synchronous --quantizer nearest": {"quantizer": "nearest"},
    "synchronous --quantizer stochastic": {"quantizer": "stochastic"},
    "balancing": {"protocol": "balancing"},
    "gossip": {"protocol": "gossip"},
    "push-sum": {"protocol": "push-sum"},
    "flow": {"protocol": "flow"},
    "flow --bits 4": {"protocol": "flow", "bits": 4},
    "relay": {"protocol": "relay"},
}
_GRAPHS = {
    "ring": {"topology": "ring"},
    "dumbbell": {"topology": "dumbbell"},
    "grid, `drop:0.3`": {"topology": "grid", "schedule": "drop:0.3"},
    "ring, 4,096 numbers": {"topology": "ring", "dim": 4096, "values": "random"},
}


def cell(protocol: dict[str, object], graph: dict[str, object]) -> str:
    if "schedule" in graph and (
        protocol.keys() & {"bits", "weights"} or "relay" in protocol.values()
    ):
        return "refused"
    result = consensus("run", nodes=16, **protocol, **graph).output
    ended = "" if result["converged"] else f", {result['reason']}"
    size = result["bytes_sent"]
    size = f"{figure(size / 1e6)} MB" if size >= 1e6 else f"{figure(size / 1e3)} kB"
    return f"{result['rounds']:,} · {size} · {result['error']:.1e}{ended}"


if __name__ == "__main__":
    rows = (
        [f"`{name}`", *(cell(p, g) for g in _GRAPHS.values())] for name, p in _PROTOCOLS.items()
    )
    table(["rounds · bytes · error", *_GRAPHS], rows)
