"""The figure of a fit's data beside what it predicts for them."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from gppi_cli.numerics.axes import Array, Axes
from gppi_cli.report.figures.canvas import COLOURS, heading, panels
from gppi_cli.store.result import Stored

# At most this many rows are drawn, and of many times this many.
_MOST_ROWS = 10_000
_MOST_TIMES = 3
# Residuals are coloured up to this many standard deviations, and values up to this quantile.
_RESIDUAL_RANGE = 3.0
_UPPER = 0.995
# Scattered points share about this area of a panel, in square points.
_MARKED_AREA = 9000


@dataclass(frozen=True)
class _Rows:
    """Some of one data set, along `axes`."""

    title: str
    axes: Axes
    labels: list[str]
    arrays: dict[str, Array]

    def only(self, kept: Array | slice, title: str = "") -> "_Rows":
        arrays = {name: values[kept] for name, values in self.arrays.items()}
        return replace(self, title=self.title + title, arrays=arrays)

    @property
    def residuals(self) -> Array:
        """In units of their own scatter, which is the noise as the fit found it."""
        scaled = (self.arrays["values"] - self.arrays["fitted"]) / self.arrays["noise"]
        return scaled / (np.sqrt(np.mean(scaled[self.arrays["outlier"] == 0] ** 2)) or 1.0)


def _parts(run: Stored) -> Iterator[_Rows]:
    """Each component of a drift by itself, and snapshots of the plane at a few of their times."""
    for name, group in run.observations.items():
        if "fitted" not in group.arrays or name == "steps":
            continue
        axes = run.axes[-group.arrays["points"].shape[1] :]
        rows = _Rows(name, axes, list(map(run.label, axes)), group.arrays)
        components = group.arrays.get("axis")
        space = run.axes[run.problem.timed :]
        by_axis = [rows]
        if components is not None:
            by_axis = [rows.only(components == i, f", drift in {a.name}") for i, a in enumerate(space)]
        for part in by_axis:
            times = np.unique(part.arrays["points"][:, 0])
            if len(part.axes) == 3 and part.axes[0].name == "t" and len(times) ** 2 < len(part.arrays["values"]):
                for time in np.unique(times[np.linspace(0, len(times) - 1, _MOST_TIMES).astype(int)]):
                    yield part.only(part.arrays["points"][:, 0] == time, f" at t = {time:.3g}")
            else:
                yield part


def data_and_fit(run: Stored) -> Figure | None:
    parts = [part.only(slice(None, None, 1 + len(part.arrays["values"]) // _MOST_ROWS)) for part in _parts(run)]
    if not parts:
        return None
    on_lines = all(len(part.axes) == 1 for part in parts)
    figure, grid = panels(heading(run), len(parts), 2 if on_lines else 3)
    for part, row in zip(parts, grid, strict=True):
        (_on_a_line if len(part.axes) == 1 else _on_a_plane)(figure, part, row)
    return figure


def _on_a_line(figure: Figure, rows: _Rows, row: Any) -> None:
    rows = rows.only(np.argsort(rows.arrays["points"][:, 0]))
    x = rows.arrays["points"][:, 0]
    is_outlier = rows.arrays["outlier"] > 0
    row[0].plot(x, rows.arrays["values"], ".", color=COLOURS[1], markersize=3, label="data")
    row[0].plot(x, rows.arrays["fitted"], color=COLOURS[0], label="fit")
    if is_outlier.any():
        row[0].plot(x[is_outlier], rows.arrays["values"][is_outlier], "x", color="black", label="left out")
    row[0].legend(loc="best")
    row[1].plot(x[~is_outlier], rows.residuals[~is_outlier], ".", color=COLOURS[1], markersize=3)
    row[1].axhline(0, color=COLOURS[0])
    for panel, title in zip(row, (rows.title, "residual / noise"), strict=False):
        panel.set(title=title, xlabel=rows.labels[0])
    for panel in row[2:]:
        panel.set_visible(False)


def _on_a_plane(figure: Figure, rows: _Rows, row: Any) -> None:
    """Along the last two axes, whatever the others are."""
    arrays = rows.arrays
    across, up = rows.axes[-2:]
    points = arrays["points"][:, -2:]
    widths = arrays["widths"][:, -2:]
    is_outlier = arrays["outlier"] > 0
    both = np.concatenate([arrays["values"], arrays["fitted"]])
    shared = "viridis", (np.quantile(both, 1 - _UPPER), max(np.quantile(both, _UPPER), arrays["fitted"].max()))
    views = [(rows.title, arrays["values"], *shared), ("fit", arrays["fitted"], *shared)]
    views.append(("residual / noise", rows.residuals, "PuOr_r", (-_RESIDUAL_RANGE, _RESIDUAL_RANGE)))
    for panel, (title, values, colours, limits) in zip(row, views, strict=True):
        if widths.all():
            corners = points[:, None] + widths[:, None] / 2 * [[-1, -1], [1, -1], [1, 1], [-1, 1]]
            drawn = panel.add_collection(PolyCollection(list(corners), array=values, cmap=colours, antialiased=False))
        else:
            area = np.clip(_MARKED_AREA / len(points), 2, 30)
            drawn = panel.scatter(*points.T, c=values, s=area, cmap=colours, linewidths=0)
        drawn.set(clim=limits, rasterized=True)
        panel.plot(*points[is_outlier].T, "x", color="black")
        panel.set(
            title=title,
            xlabel=rows.labels[-2],
            ylabel=rows.labels[-1],
            xlim=(across.low, across.high),
            ylim=(up.low, up.high),
        )
        figure.colorbar(drawn, ax=panel)
