"""The look that all figures share, and saving them."""

import io
import textwrap
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from gppi_cli.store.files import write_whole
from gppi_cli.store.result import Stored

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
MARKERS = "osD^vP"

# Warnings under a figure are wrapped at this many letters for each inch.
_LETTERS_PER_INCH = 16
# Only so many are shown, each in at most so many lines.
_MOST_WARNINGS = 6
_MOST_LINES = 6

_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 9,
    "figure.titlesize": 10,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "axes.formatter.limits": (-3, 4),
    "axes.formatter.useoffset": False,
    "text.parse_math": False,  # titles hold users' text
    "text.usetex": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 130,
}


@contextmanager
def style() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Glyph .* missing")
        yield


def panels(title: str, rows: int, columns: int, size: tuple[float, float] = (3.0, 2.3)) -> tuple[Figure, Any]:
    figure = Figure(figsize=(size[0] * columns + 0.4, size[1] * rows + 0.3), layout="compressed")
    figure.suptitle(title, wrap=False)
    return figure, figure.subplots(rows, columns, squeeze=False)


def logarithmic(axis: Any) -> None:
    """Plain labels for a log axis, whose default ones are mathtext."""
    from matplotlib import ticker

    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 100 * low else (1,)))
    axis.set_major_formatter(
        ticker.FuncFormatter(lambda v, _: f"{v:g}" if 1 <= v < 1e4 else f"{v:.0e}".replace("e-0", "e-"))
    )
    axis.set_minor_formatter(ticker.NullFormatter())


def strategy_label(run: Stored) -> str:
    """The run's strategy, and its status if that is a warning."""
    summary = run.summary
    mark = "" if summary["status"] == "converged" else f" ({summary['status'].replace('_', ' ').upper()})"
    return f"{summary['strategy']}{mark}"


def heading(run: Stored) -> str:
    return f"{run.summary['name']}, {strategy_label(run)}"


def with_warnings(figure: Figure, run: Stored) -> Figure:
    """Below the panels, so that a figure which travels alone still says when it cannot be trusted."""
    texts = [text for text in (run.summary["message"], *run.summary["warnings"]) if text]
    width = round(_LETTERS_PER_INCH * figure.get_figwidth())
    wrapped = [textwrap.wrap(f"Warning: {text}", width, max_lines=_MOST_LINES) for text in texts[:_MOST_WARNINGS]]
    lines = [line for own in wrapped for line in own]
    if lines:
        figure.text(0.01, 0, "\n".join(lines), va="top", color=COLOURS[1], fontsize=8)
    return figure


def save(figure: Figure, path: Path) -> Path:
    stream = io.BytesIO()
    figure.savefig(stream, format=path.suffix[1:], bbox_inches="tight")
    write_whole(path, stream.getvalue())
    return path
