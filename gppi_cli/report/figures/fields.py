"""Figures of a run's fields: reference, solution, pointwise error and posterior spread."""

from collections.abc import Iterator, Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from gppi_cli.inference.estimate import BAND
from gppi_cli.report.figures import marks, reach
from gppi_cli.report.figures.canvas import COLOURS, heading, panels
from gppi_cli.report.figures.sheet import Sheet, View, sheets_of
from gppi_cli.store.result import Stored

_MAPS = {"value": "viridis", "error": "magma", "std": "cividis", "signed": "PuOr_r"}
_SLICES = 5
# A field that has a spike, such as an atom of mass, is shown up to this multiple of its upper quantile.
_SPIKE = 4.0
_UPPER = 0.995
# A crowd that lies, but for these tails, within this share of its axis is shown alone.
_TAIL = 1e-4
_SMALL_PART = 0.3
# A field that varies by less than this share of its size is flat, and its limits are moved apart by _FLAT_MARGIN of
# that size, or by _ZERO_MARGIN if it is 0.
_FLAT = 1e-3
_FLAT_MARGIN = 0.01
_ZERO_MARGIN = 1e-12
# About so many rows of data are drawn on a curve. Fewer than _FEW_ROWS get larger marks.
_MOST_ROWS = 2000
_FEW_ROWS = 50
# A map is drawn to scale unless one side is this many times the other.
_MOST_ASPECT = 3


class FieldFigures:
    """The figures of `run`, on scales that it shares with `peers`."""

    def __init__(self, run: Stored, peers: Sequence[Stored]) -> None:
        self.run = run
        self.sheets = sheets_of(run)
        self.peers = [sheet for peer in peers for sheet in sheets_of(peer)]

    def __iter__(self) -> Iterator[tuple[str, Figure]]:
        """(suffix of the file's name, figure). Curves of all populations share a figure; maps get one each."""
        together = len(self.run.axes) == 1
        for sheets in [self.sheets] if together else [[sheet] for sheet in self.sheets]:
            title = heading(self.run)
            prefix = ""
            if not together and (name := sheets[0].population.name):
                title += f", {name}"
                prefix = f"_{name}"
            rows = {field: row for sheet in sheets for field, row in sheet.rows.items()}
            flat = [row for row in rows.values() if row[0].values.ndim <= 2]
            compared = [row for row in flat if len(row) > 1]
            singles = [row[0] for row in flat if len(row) == 1]
            if compared:
                yield prefix, self._overview(title, sheets, compared)
            if singles:
                width = 2 if len(singles) == 4 else 3
                lines = [singles[start : start + width] for start in range(0, len(singles), width)]
                yield f"{prefix}_policy" if compared else prefix, self._overview(title, sheets, lines)
            for field, row in rows.items():
                if row[0].values.ndim > 2:
                    yield f"{prefix}_{field}", self._slices(title, sheets[0], row)

    def _limits(self, view: View) -> tuple[float, float]:
        alike = [
            other.values for peer in self.peers for other in peer.rows.get(view.field, ()) if other.scale == view.scale
        ]
        finite = np.concatenate([values[np.isfinite(values)] for values in alike])
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        if view.role == "policy" or (view.field == "m" and self.run.summary.get("mass_on_limits")):
            cap = _SPIKE * np.quantile(np.abs(finite), _UPPER) if finite.size else 0.0
            if cap:
                low, high = max(low, -cap), min(high, cap)
        if view.scale != "value":
            high = max(high, -low)
            low = -high if view.scale == "signed" else 0.0
        if high - low > _FLAT * abs(high):
            return low, high
        margin = _FLAT_MARGIN * abs(high) if high else _ZERO_MARGIN
        return low - margin if view.scale in ("value", "signed") else low, high + margin

    def _overview(self, title: str, sheets: Sequence[Sheet], lines: list[list[View]]) -> Figure:
        figure, grid = panels(title, len(lines), max(map(len, lines)))
        for line, row in zip(lines, grid, strict=True):
            for view, panel in zip(line, row, strict=False):
                panel.set_title(view.title)
                if view.values.ndim == 1:
                    self._curves(panel, sheets, view)
                else:
                    figure.colorbar(self.draw_map(panel, sheets[0], view, (slice(None),) * 2), ax=panel)
                marks.show_legend(panel)
            for panel in row[len(line) :]:
                panel.set_visible(False)
        return figure

    def _curves(self, panel: Any, sheets: Sequence[Sheet], view: View) -> None:
        """The view of each population that has it."""
        x = self.run.nodes[-1]
        low, high = self._limits(view)
        colour = COLOURS[1] if view.scale in ("error", "std") else COLOURS[0]
        if view.role == "reference":
            colour = "black"
        for sheet in sheets:
            name = sheet.population.name
            for own in (other for other in sheet.rows.get(view.field, ()) if other.role == view.role):
                own_colour = COLOURS[sheet.index % len(COLOURS)] if name else colour
                panel.plot(x, own.values, color=own_colour, zorder=3, label=f" {name}" if name else "")
            if len(self.run.axes) == 1:
                marks.mark_curve(panel, sheet, view.field)
                reach.mark_curve(panel, sheet)
            if view.field == "m" and view.scale == "value":
                marks.mark_limits(panel, sheet, self.run.axes)
        if view.field == "m" and len(self.run.axes) == 1:
            self._zoom_to_crowd(panel)
        if view.is_solution:
            self._band_and_data(panel, sheets, view, colour)
        if view.scale == "value":
            low, high = self._with_bands(view.field, low, high)
        margin = 0.05 * (high - low)
        panel.set(xlabel=self.run.axes[-1].name, ylabel=view.field, ylim=(low - margin, high + margin))

    def _zoom_to_crowd(self, panel: Any) -> None:
        x = self.run.nodes[0]
        m = np.nan_to_num(self.run.root.arrays["m"])
        shares = np.cumsum(np.abs(m).reshape(-1, len(x)).sum(axis=0))
        first, last = x[np.searchsorted(shares, shares[-1] * np.array([_TAIL, 1 - _TAIL]))]
        if 0 < last - first < _SMALL_PART * np.ptp(x) and not self.run.problem.is_fitted:
            panel.set_xlim(first - 0.1 * (last - first), last + 0.1 * (last - first))

    def _band_and_data(self, panel: Any, sheets: Sequence[Sheet], view: View, colour: str) -> None:
        run = self.run
        for sheet in sheets:
            if (std := sheet.arrays.get(f"{view.field}_std")) is not None:
                band = (sheet.arrays[view.field] + side * BAND * std for side in (-1, 1))
                panel.fill_between(run.nodes[-1], *band, color=colour, alpha=0.25, linewidth=0, label="95% band")
        if data := run.observations.get(view.field) or (run.observations.get("agents") if view.field == "m" else None):
            every = 1 + len(data.arrays["values"]) // _MOST_ROWS
            seen = data.arrays["points"][::every, -1], data.arrays["values"][::every]
            size = 5 if len(seen[0]) < _FEW_ROWS else 2.5
            panel.plot(*seen, ".", color=COLOURS[1], markersize=size, label="data", zorder=4)

    def _with_bands(self, field: str, low: float, high: float) -> tuple[float, float]:
        """Limits that also hold every run's band and data."""
        parts = [np.array([low, high])]
        for peer in self.peers:
            arrays, observations = peer.arrays, peer.run.observations
            parts += [arrays[field] + side * arrays[f"{field}_std"] for side in (-2, 2) if f"{field}_std" in arrays]
            names = ("m", "agents") if field == "m" else (field,)
            parts += [observations[name].arrays["values"] for name in names if name in observations]
        values = np.concatenate(parts)
        return values[np.isfinite(values)].min(), values[np.isfinite(values)].max()

    def draw_map(self, panel: Any, sheet: Sheet, view: View, plane: marks.Plane) -> Any:
        """Draw `values[plane]`, with the flow over a density or a policy in two space axes."""
        run = self.run
        axes = self.run.axes_of(view.values)
        kept = [axis for axis, part in zip(axes, plane, strict=True) if isinstance(part, slice)]
        nodes = [run.root.arrays[axis.name] for axis in kept]
        low, high = self._limits(view)
        colours = matplotlib.colormaps[_MAPS[view.scale]].with_extremes(bad=marks.OBSTACLE_COLOUR)
        style = {"cmap": colours, "vmin": low, "vmax": high, "shading": "nearest", "rasterized": True}
        image = panel.pcolormesh(*nodes, view.values[plane].T, **style)
        panel.set(xlabel=run.label(kept[0]), ylabel=run.label(kept[1]))
        spatial = kept[0].name != "t"
        if spatial and 1 / _MOST_ASPECT < kept[0].length / kept[1].length < _MOST_ASPECT:
            panel.set_aspect("equal")
        has_flow = view.role == "policy" or (len(axes) > 2 and view.field == "m" and view.is_solution)
        if spatial and has_flow and not sheet.population.controls.named:
            space = run.axes[run.problem.timed :]
            marks.draw_arrows(panel, sheet.arrays["q"], plane, nodes, [space.index(axis) for axis in kept])
        if len(axes) == 2 and view.field in ("m", "V") and view.is_solution:
            marks.draw_tracks(panel, sheet, kept)
        if len(axes) == len(run.axes):
            marks.mark_map(panel, sheet, plane)
            reach.mark_map(panel, sheet, plane, view.field == "u" and view.role == "computed")
        if view.field == "m" and view.scale == "value":
            marks.mark_limits(panel, sheet, kept)
        return image

    def _slices(self, title: str, sheet: Sheet, views: list[View]) -> Figure:
        """Snapshots in time or slices along the last axis, through the middle of any axis beyond the two drawn."""
        axes = self.run.axes_of(views[0].values)
        coordinates = self.run.root.arrays
        across = axes[0] if axes[0].name == "t" else axes[-1]
        count = len(coordinates[across.name])
        last = count if across.periodic else count - 1
        chosen = np.linspace(0, last, _SLICES, endpoint=not across.periodic).astype(int)
        figure, grid = panels(title, len(views), _SLICES, (2.2, 2.1 + 0.5 / len(views)))
        for view, row in zip(views, grid, strict=True):
            for k, panel in zip(chosen, row, strict=True):
                beyond = [axis.name for axis in axes if axis != across][2:]
                fixed = {name: len(coordinates[name]) // 2 for name in beyond} | {across.name: k}
                image = self.draw_map(panel, sheet, view, tuple(fixed.get(axis.name, slice(None)) for axis in axes))
                panel.set_title(", ".join(f"{name} = {coordinates[name][i]:.3g}" for name, i in fixed.items()))
                panel.label_outer()
            marks.show_legend(row[-1], row)
            figure.colorbar(image, ax=list(row), label=view.title.replace(": speed and direction", ", speed"), pad=0.01)
        return figure
