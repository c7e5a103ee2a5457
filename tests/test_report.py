"""The report, as a file and in a real browser."""

import networkx
import pytest

from qconsensus.lab import simulate
from qconsensus.lab.report import write_report

NAMES = ["<script>alert(1)</script>", "</script><img src=x onerror=alert(2)>", "=1+1", "$x^$"]


@pytest.fixture
def show(browser):
    page, trouble = browser.new_page(offline=True), []
    for event in ("dialog", "pageerror", "console"):
        page.on(event, lambda what: trouble.append(what))
    page.on("request", lambda r: r.url.startswith(("file:", "data:")) or trouble.append(r.url))
    yield lambda path: page.goto(path.as_uri()) and page
    page.close()
    assert not trouble


@pytest.mark.slow
def test_the_slider_steps_through_rounds_and_names_stay_text(show, tmp_path):
    folder = tmp_path / "<b>$_run$"
    result = simulate(topology=networkx.path_graph(NAMES), schedule="split:2", Q=100, out=folder)
    page = show(write_report([folder], None, None))
    assert page.inner_text("h1") == f"Converged after {result.rounds} rounds"
    assert page.inner_text(".run h2").startswith("<b>$_run$")
    assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 4
    assert page.inner_text("#round") == "round 0 · 2 links, 1 down (dotted)"
    before = page.evaluate("canvas.toDataURL()")
    page.press("#slider", "ArrowRight")
    assert page.inner_text("#round") == "round 1 · 1 link, 2 down (dotted)"
    assert page.evaluate("canvas.toDataURL()") != before
    tips = set()
    for x, y in page.evaluate("points"):
        page.hover("canvas", position={"x": x, "y": y})
        tips.add(page.inner_text("#tip").rpartition(":")[0])
    assert tips == set(NAMES)
    assert "=1+1" not in (folder / "history.csv").read_text()


@pytest.mark.slow
def test_several_records_with_faults_and_a_thousand_nodes(show, tmp_path):
    simulate(topology="torus", nodes=1000, schedule="drop:0.2", max_rounds=400, out=tmp_path / "a")
    simulate(nodes=1, out=tmp_path / "b")
    simulate(protocol="push-sum", directed=True, dim=12, out=tmp_path / "c")
    summary = tmp_path / "c/run.json"
    event = '"events": [{"seconds": 1.5, "round": 7, "text": "Node <i>3</i> was restarted."}]'
    summary.write_text(summary.read_text().replace('"events": []', event))
    path = write_report([tmp_path / name for name in "abc"], tmp_path / "all.html", None)
    page = show(path)
    assert page.locator(".run").count() == 3 and page.locator(".bad").count() == 1
    assert "Node <i>3</i> was restarted." in page.inner_text("#faults")
    page.select_option("#which", label="c")
    assert page.inner_text("#round") == "round 0 · 8 links" and path.stat().st_size < 6e6


@pytest.mark.slow
def test_logs_are_drawn_and_the_reader_chooses_the_coordinate(show, tmp_path):
    def unstable(links, x):
        links.log(**{"<i>size": abs(x[:, :2]), "gap": links.nodes * float("nan")})
        return x + links.sum(links.gaps(x))

    simulate(protocol=unstable, dim=12, values="random", quantizer="none", out=tmp_path)
    page = show(write_report([tmp_path], None, None))
    assert "diverged" in page.inner_text("h1") and page.is_visible("#values")
    assert page.inner_text("#log-0-1 h2") == "Log: <i>size, entry 1 of 2"
    before = page.evaluate("canvas.toDataURL()")
    page.select_option("#coordinate", "11")
    assert page.is_visible("#values-11") and not page.is_visible("#values")
    assert page.evaluate("canvas.toDataURL()") != before


def test_a_few_nodes_curves_are_named(fleet):
    simulate(topology=networkx.path_graph(NAMES), dim=20, rounds=5, out=fleet.folder / "record")
    fleet.consensus("report", "record", coordinate=19, figures="figures").ends()
    drawing = (fleet.folder / "figures/values.svg").read_text()
    assert "node =1+1" in drawing and "coordinate 19" in drawing and "average" not in drawing
    assert "no coordinate 20" in fleet.consensus("report", "record", coordinate=20).ends(2).err


def test_figures_for_a_paper(fleet):
    simulate(quantizer="none", out=fleet.folder / "record")
    assert "report.html" in fleet.consensus("report", "record", figures="figures").ends().out
    for name in ("variance", "values", "drift", "traffic"):
        assert (fleet.folder / f"figures/{name}.png").read_bytes().startswith(b"\x89PNG")
        assert "<svg" in (fleet.folder / f"figures/{name}.svg").read_text()
