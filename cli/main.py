"""Defines the `consensus` command, whose subcommands run on one machine or watch a cluster."""

import json
from dataclasses import asdict, fields
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from ..errors import InputError
from ..errors.wording import counted
from ..lab.cluster import run_cluster
from ..lab.nurseries import Nursery
from ..lab.simulator import run_simulator
from ..lab.survey import Check, survey
from ..plan.blind import PACED_ONLY
from ..plan.options import BLIND_ONLY, Options
from ..plan.plan import draft_plan
from ..wire.keys import write_secret
from ..wire.limits import keep_freed_memory
from .display import guarantee_rows, show_run
from .help import App, examples
from .launch import launch
from .run_options import Dashboard, with_run_options
from .shell import (
    BAD_INPUT,
    NOT_CONVERGED,
    Json,
    Verbose,
    Version,
    guarded,
    say,
    table,
    warn,
)
from .status import dashboard, status

_NOT_FOR_CHECK = "out", "overwrite", "pace", "window", "timeout", "on_loss", "cluster"

app = App()


@app.callback(
    no_args_is_help=True,
    epilog=examples(
        "consensus run --nodes 8 --protocol flow",
        "consensus simulate --topology grid --nodes 400 --out record",
        "consensus report record",
        "consensus launch --nodes 8 train.py",
    ),
)
def consensus(version: Version = False) -> None:
    """Distributed averaging: every node holds a value, and all end with the average."""


@app.command(
    epilog=examples(
        "consensus run --values 3,5,10",
        "consensus run --topology links.txt --values readings.csv --protocol flow",
        "consensus run --topology torus --nodes 16 --schedule drop:0.3 --out record",
    )
)
@guarded
@partial(with_run_options, hidden=BLIND_ONLY)
def run(
    options: Options, dashboard: Dashboard = False, as_json: Json = False, verbose: Verbose = False
) -> int:
    """Run a coordinator and one process for each node."""
    # For many nodes, a lean interpreter to fork from saves more than its own start costs.
    with Nursery(by_fork=(options.nodes or 0) <= 100) as nursery:
        return show_run(
            partial(run_cluster, nursery=nursery, has_dashboard=dashboard), options, as_json=as_json
        )


@app.command(
    epilog=examples(
        "consensus simulate --topology line --nodes 100 --protocol balancing",
        "consensus simulate --trace contacts.txt --round-length 3600 --json",
    )
)
@guarded
@partial(with_run_options, hidden=(*BLIND_ONLY, "cluster"))
def simulate(options: Options, as_json: Json = False, verbose: Verbose = False) -> int:
    """The same run and the same result, in one process."""
    keep_freed_memory()
    return show_run(run_simulator, options, as_json=as_json)


app.command(
    # What follows the script's name belongs to the script.
    context_settings={"allow_interspersed_args": False},
    epilog=examples(
        "consensus launch --nodes 8 train.py --epochs 10",
        "consensus launch --nodes 8 --topology one-peer --on-loss continue --restarts 1 train.py",
    ),
)(guarded(with_run_options(launch, hidden=PACED_ONLY)))


@app.command(epilog=examples("consensus check --topology network.graphml --weights 1/5"))
@guarded
@partial(with_run_options, hidden=(*_NOT_FOR_CHECK, *BLIND_ONLY))
def check(options: Options, as_json: Json = False, verbose: Verbose = False) -> int:
    """Say what a network is, and whether a run would accept it."""
    try:
        found = survey(draft_plan(options))
    except InputError as error:
        if as_json:
            nothing = dict.fromkeys(field.name for field in fields(Check))
            say(json.dumps(nothing | {"ok": False, "problem": str(error), "notices": []}))
        raise
    for notice in found.notices:
        warn(f"note: {notice}")
    say(*([json.dumps(asdict(found))] if as_json else _describe(found)))
    if found.problem:
        warn(f"error: {found.problem}")
    return 0 if found.ok else BAD_INPUT


def _spell_factor(factor: float) -> str:
    return f"1 − {1 - factor:.3g}" if 0 < 1 - factor < 1e-4 else f"{factor:.6g}"


def _describe(found: Check) -> list[str]:
    changes = {None: "changes at random", 1: "fixed"}.get(found.period)
    seen = "" if found.period else " (seen)"
    rows = [
        ("nodes", f"{found.nodes:,}"),
        ("links", f"{found.edges:,}, {changes or f'in a cycle of {found.period:,} rounds'}"),
        ("parts", f"{found.components:,}"),
        ("B", found.B and f"{found.B:,}{seen}"),
        ("η", found.eta and f"{found.eta:.4g}{seen}"),
        ("factor", None if found.factor is None else _spell_factor(found.factor)),
    ]
    if found.eta and found.contraction:
        rows += guarantee_rows(found.eta, found.nodes, found.bound, found.bound_nBK)
        rows.append(("error bound", found.error_bound and f"{found.error_bound:.3g}"))
    verdict = "A run would accept this." if found.ok else "A run would refuse this."
    return [verdict, *table([(label, text) for label, text in rows if isinstance(text, str)])]


@app.command(epilog=examples("consensus report record", "consensus report a b --figures figures"))
@guarded
def report(
    records: Annotated[list[Path], typer.Argument(metavar="DIR", help="Records from --out.")],
    out: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="The page. Default: report.html in the first DIR."),
    ] = None,
    figures: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Also save the figures as PNG and SVG.")
    ] = None,
    coordinate: Annotated[
        list[int] | None,
        typer.Option(metavar="K", help="A coordinate to show, from 0. Default: the first 16."),
    ] = None,
) -> int:
    """Show runs as one web page that works offline."""
    from ..lab.report import write_report

    say(
        f"Wrote {write_report(records, out, figures, coordinate or ())}"
        + f", and the figures in {figures}" * bool(figures)
    )
    return 0


@app.command(epilog=examples("consensus paper --out claims"))
@guarded
def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where the table and figures go.")],
    as_json: Json = False,
) -> int:
    """Rerun the paper's claims, and fail if one fails."""
    from ..lab.paper import as_table, rerun_claims

    keep_freed_memory()
    claims = rerun_claims(out, warn)
    failed = sum(not claim.holds for claim in claims)
    if as_json:
        say(json.dumps({"claims": [asdict(claim) for claim in claims]}))
    else:
        verdict = f"{counted(failed, 'claim')} failed." if failed else "All claims hold."
        say(*as_table(claims), "", f"{verdict} The table and figures are in {out}.")
    return NOT_CONVERGED if failed else 0


app.command(epilog=examples("consensus status 127.0.0.1:7001"))(guarded(status))
app.command(epilog=examples("consensus dashboard 127.0.0.1:5555"))(guarded(dashboard))


@app.command(epilog=examples("consensus keygen cluster.secret"))
@guarded
def keygen(file: Annotated[Path, typer.Argument(metavar="FILE", help="A new file.")]) -> int:
    """Make a cluster's secret."""
    write_secret(file)
    say(f"Wrote {file}. Copy it to every host, and give each process --secret-file.")
    return 0


def main() -> None:
    app(prog_name="consensus")
