"""Builds the report's page. Every piece of a record is escaped, and only our own script may run."""

import base64
import hashlib
import json
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from string import Template

from ..plotting import as_svg
from .figures import Figure
from .runs import Run


def render_page(runs: Sequence[Run], figures: Sequence[Figure]) -> str:
    html, style, *scripts = (
        (files(__name__.rpartition(".")[0]) / name).read_text("utf-8")
        for name in ("page.html", "page.css", "drawing.js", "page.js")
    )
    script = "".join(scripts)
    networks = [{"label": run.label, **run.network} for run in runs if run.network]
    coordinates = [figure.coordinate for figure in figures if figure.coordinate is not None]
    return Template(html).substitute(
        title=escape(" · ".join(run.label for run in runs)),
        headline=escape(runs[0].verdict if len(runs) == 1 else f"{len(runs)} runs compared"),
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        verdicts="".join(map(_verdict, runs)),
        coordinates="".join(f"<option>{at}</option>" for at in coordinates),
        figures="".join(map(_figure, figures)),
        events=_events(runs),
        networks=json.dumps(networks, separators=(",", ":")).replace("<", "\\u003c"),
    )


def _verdict(run: Run) -> str:
    facts = "".join(
        f"<div><dt>{escape(name)}</dt><dd>{escape(text)}</dd></div>"
        for name, text in run.facts.items()
    )
    notes = "".join(f'<p class="note">{escape(text)}</p>' for text in run.notices)
    return (
        f'<section class="card run" style="--colour:{run.colour}"><h2>{escape(run.label)} '
        f'<span class="{"good" if run.is_success else "bad"}">{escape(run.verdict)}</span></h2>'
        f"<dl>{facts}</dl>{notes}</section>"
    )


def _figure(figure: Figure) -> str:
    # As an image, the drawing's ids and styles cannot clash with the page's or another figure's.
    source = base64.b64encode(as_svg(figure.drawing).encode()).decode()
    mark = "" if figure.coordinate is None else f' data-coordinate="{figure.coordinate}"'
    return (
        f'<figure class="card" id="{figure.name}"{mark}><h2>{escape(figure.title)}</h2>'
        f'<img alt="{escape(figure.title)}" src="data:image/svg+xml;base64,{source}">'
        f"<figcaption>{escape(figure.caption)}</figcaption></figure>"
    )


def _events(runs: Sequence[Run]) -> str:
    rows = "".join(
        f"<tr><td>{escape(run.label)}</td><td>{seconds:.1f} s</td><td>{round_:,}</td>"
        f"<td>{escape(text)}</td></tr>"
        for run in runs
        for seconds, round_, text in run.events
    )
    head = "<tr><th>Run</th><th>Time</th><th>Round</th><th>Event</th></tr>"
    return f"<table>{head}{rows}</table>" if rows else '<p class="quiet">There were none.</p>'
