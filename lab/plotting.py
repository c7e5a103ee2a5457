"""Styles and saves all figures. matplotlib is an optional extra, so it is imported only on use."""

import contextlib
import io
import warnings
from collections.abc import Generator
from pathlib import Path
from typing import Any

from ..errors import InputError
from ..errors.wording import import_extra

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f7f7f")
INK = "#1c2530"

_STYLE = {
    "font.size": 10.5,
    "text.color": INK,
    "axes.edgecolor": "#9aa4b1",
    "axes.labelcolor": INK,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.formatter.useoffset": False,
    "grid.color": "#e8ebf0",
    "xtick.color": "#5b6675",
    "ytick.color": "#5b6675",
    "legend.frameon": False,
    "lines.linewidth": 1.9,
    "svg.hashsalt": "qconsensus",
}


@contextlib.contextmanager
def styled(purpose: str) -> Generator[None]:
    """Apply our style to figures drawn and saved in the block, and then restore the caller's."""
    matplotlib = import_extra("matplotlib", "plot", purpose)
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def new_figure(x_label: str, y_label: str) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.2, 3.7), layout="constrained")
    return figure, figure.add_subplot(xlabel=x_label, ylabel=y_label)


def legend(axes: Any) -> None:
    """Add a legend. Labels may be users' text, so neither a $ nor a leading _ is special."""
    lines = [line for line in axes.get_lines() if not line.get_label().startswith("_child")]
    if lines:
        box = axes.legend(lines, ["-"] * len(lines), fontsize=9, ncols=1 + len(lines) // 7)
        for text, line in zip(box.get_texts(), lines):
            text.set(text=line.get_label(), parse_math=False)


def as_svg(figure: Any) -> str:
    text = io.StringIO()
    figure.savefig(
        text, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type"))
    )
    return text.getvalue()[text.getvalue().index("<svg") :]


def save_figure(figure: Any, folder: Path, name: str) -> None:
    with writing(folder):
        folder.mkdir(parents=True, exist_ok=True)
        figure.savefig(folder / f"{name}.png", dpi=200)
        figure.savefig(folder / f"{name}.svg")


@contextlib.contextmanager
def writing(path: Path) -> Generator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"Cannot write to {path}: {error.strerror}. Choose another place."
        ) from None
