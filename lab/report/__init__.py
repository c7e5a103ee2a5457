"""Turns run records into one web page that works offline, for `consensus report`."""

from collections.abc import Sequence
from pathlib import Path

from ...errors import InputError
from ..plotting import save_figure, styled, writing
from .figures import draw_figures
from .page import render_page
from .runs import load_runs


def write_report(
    folders: Sequence[Path],
    page: Path | None,
    figure_folder: Path | None,
    coordinates: Sequence[int] = (),
) -> Path:
    with styled("`consensus report`"):
        runs = load_runs(folders, coordinates)
        page = page or runs[0].folder / "report.html"
        if page.is_dir():
            page /= "report.html"
        if page.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"--out names the web page, so end it in .html, unlike {page}.")
        figures = draw_figures(runs)
        html = render_page(runs, figures)
        if figure_folder:
            for figure in figures:
                save_figure(figure.drawing, figure_folder, figure.name)
    with writing(page):
        page.parent.mkdir(parents=True, exist_ok=True)
        page.write_text(html, encoding="utf-8", errors="backslashreplace")
    return page
