"""Defines `consensus status` and `consensus dashboard`, which show how a cluster is doing."""

import json
from collections import Counter
from typing import Annotated, Any

import typer

from ..errors.wording import bit_rate, counted, duration, listed, nodes, rate
from ..lab.status import Status, status_of
from ..wire.address import Address
from ..wire.keys import read_keys
from ..wire.query import ask
from .mesh import describe, spell
from .shell import Json, option, say, table, warn

# At most this many nodes or links are listed. The rest are only counted.
_MAX_ROWS = 50

_Place = Annotated[str, typer.Argument(metavar="HOST:PORT", help="A coordinator, or a mesh node.")]
_Secret = Annotated[str | None, option("--secret-file", "FILE", "The cluster's secret.")]


def status(
    address: _Place,
    secret_file: _Secret = None,
    timeout: Annotated[float, option("--timeout", "SECONDS", "How long to wait.")] = 3.0,
    as_json: Json = False,
) -> int:
    """Show how a running cluster is doing."""
    found = status_of(ask(address, secret_file, timeout))
    lines = {"paced": _paced, "blind": _blind, "mesh": _mesh}[found["kind"]]
    say(*([json.dumps(found)] if as_json else lines(found)))
    return 0


def dashboard(
    address: _Place,
    # This option ignores CONSENSUS_BIND, which may be exported for the coordinator.
    bind: Annotated[
        str, typer.Option(metavar="HOST:PORT", help="Where to serve; port 0 picks a free one.")
    ] = "127.0.0.1:0",
    secret_file: _Secret = None,
) -> int:
    """Serve a live page of a running cluster, and its metrics for Prometheus."""
    from ..lab.dashboard import serving

    cluster = Address.of_this_host(address, "dashboard")
    with serving(cluster, read_keys(secret_file), bind) as (watcher, url):
        say(f"The dashboard is at {url}")
        watcher.run(warn)
    return 0


def _paced(run: Status) -> list[str]:
    rows = [("joined", f"{run['joined']:,} of {run['nodes']:,}")] * (run["joined"] < run["nodes"])
    rows += [("averages", f"{run['averages']:,} finished")] * bool(run["averages"])
    rows += [("waiting for", nodes(run["awaited"]))] * bool(run["awaited"])
    if run["round"] is not None:
        left, dash = run["seconds_left"], "→" if run["directed"] else "–"
        links = [dash.join(ends) for ends in run["links"][:10]]
        more = ", …" * (run["link_count"] > len(links))
        rows += [("round", f"{run['round']:,}"), ("spread", f"{run['spread']:.3g}")]
        if run["state"] == "running":
            rows.append(
                ("time left", "not known yet" if left is None else f"about {duration(left)}")
            )
        rows.append(
            ("links", f"{run['link_count']:,}" + f": {', '.join(links)}{more}" * bool(links))
        )
        rows += [("coordinates", spell(run["tracked"]))] * (len(run["tracked"]) > 1)
        shown = list(run["values"].items())[:_MAX_ROWS]
        rows += [("node", f"{name}: {spell(values)}") for name, values in shown]
        rows += _rest(len(run["values"]), "node")
    title = f"A paced run of {counted(run['nodes'], 'node')}, {run['protocol']}, {run['state']}"
    return [title, *table(rows)]


def _blind(found: Status) -> list[str]:
    rows = [("calls", f"{found['calls']:,}" + f"; {found['long_call']}" * bool(found["long_call"]))]
    if found["step"] is not None:
        speed = found["steps_per_second"]
        rows.append(
            ("step", f"{found['step']:,}" + (f", at {rate(speed, 'steps')}" if speed else ""))
        )
    rows += [("waiting for", nodes(found["awaited"]))] * bool(found["awaited"])
    rows += [("bottleneck", found["bottleneck"]["text"])] if found["bottleneck"] else []
    rows += map(_member, found["members"][:_MAX_ROWS])
    rows += _rest(len(found["members"]), "node")
    if found["probe_age_seconds"] is not None:
        rows.append(("probed", f"{found['probe_age_seconds']:,.0f} s ago"))
    rows += [("site", listed(site, _MAX_ROWS)) for site in found["sites"] if found["sites"][1:]]
    kinds = Counter(link["kind"] for link in found["links"])
    rows.append(("links", ", ".join(f"{n:,} {kind}" for kind, n in kinds.items()) or "none"))
    for link in found["links"][:_MAX_ROWS]:
        ends = (" calls " if link["kind"] == "one-way" else " and ").join(link["nodes"])
        speed = link["bytes_per_second"]
        rows.append((link["kind"], ends + (f", {bit_rate(speed)}" if speed else "")))
    members = counted(sum(one["is_member"] for one in found["members"]), "member")
    return [f"A blind cluster of {members}, {found['state']}", *table(rows)]


def _member(one: dict[str, Any]) -> tuple[str, str]:
    text = f"{one['name']} at {one['address']}: {counted(one['calls'], 'call')}"
    text += "" if one["step"] is None else f", step {one['step']:,}"
    text += "".join(f", {share:.0%} {doing}" for doing, share in (one["time"] or {}).items())
    return "member" if one["is_member"] else "newcomer", text


def _rest(count: int, noun: str) -> list[tuple[str, str]]:
    return [("", f"and {counted(count - _MAX_ROWS, f'more {noun}')}")] * (count > _MAX_ROWS)


def _mesh(node: Status) -> list[str]:
    reading, age = node["reading"], node["reading_age_seconds"] or 0
    traffic = f"{node['bytes_sent']:,} bytes sent and {node['bytes_received']:,} received"
    names = "median", "std", "min", "min_node", "max", "max_node", "sum", "count"
    rows = [
        ("value", describe(node)),
        *((name, spell(node[name])) for name in names if node["count"] is not None),
        ("own reading", "none" if reading is None else f"{spell(reading)}, {age:,.1f} s old"),
        *(("neighbour", _neighbour(one)) for one in node["neighbours"]),
        ("traffic", f"{traffic} in {node['seconds']:,.0f} s"),
        ("dropped", counted(node["dropped_messages"], "message")),
    ]
    return [f"Node {node['name']} at {node['address']}", *table(rows)]


def _neighbour(one: dict[str, Any]) -> str:
    shared = "" if one["value"] is None else f": {spell(one['value'])}, {one['age']:,.2f} s old"
    return f"{one['name']} at {one['address']}{shared}"
