"""A problem in two space dimensions with time, as a GIF."""

import io
from collections.abc import Iterator, Sequence

from PIL import Image

from gppi_cli.report.figures.canvas import heading, panels
from gppi_cli.report.figures.fields import FieldFigures
from gppi_cli.report.figures.marks import show_legend
from gppi_cli.store.result import Stored

_DPI = 90
# How long each frame is shown, and the last, in milliseconds.
_FRAME = 110
_PAUSE = 1200


def can_animate(run: Stored) -> bool:
    return len(run.axes) == 3 and run.axes[0].name == "t"


def animation(run: Stored, peers: Sequence[Stored]) -> bytes:
    """The density of each population, or its value if there is none, at each stored time."""
    first, *others = _frames(run, FieldFigures(run, peers))
    stream = io.BytesIO()
    first.save(stream, "GIF", save_all=True, append_images=others, duration=[_FRAME] * len(others) + [_PAUSE], loop=0)
    return stream.getvalue()


def _frames(run: Stored, figures: FieldFigures) -> Iterator[Image.Image]:
    field = "m" if run.problem.game else "u"
    for k, time in enumerate(run.nodes[0]):
        figure, grid = panels(heading(run), 1, len(figures.sheets), (4.4, 3.9))
        for sheet, panel in zip(figures.sheets, grid[0], strict=True):
            view = next(view for view in sheet.rows[field] if view.is_solution)
            figure.colorbar(figures.draw_map(panel, sheet, view, (k, slice(None), slice(None))), ax=panel)
            panel.set_title(f"{sheet.population.field(field)}, t = {time:.3g}")
            show_legend(panel)
        stream = io.BytesIO()
        figure.savefig(stream, format="png", dpi=_DPI)
        yield Image.open(stream).convert("RGB")
