"""Figures of a run's fields: reference, solution, pointwise error and posterior spread."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gppi_cli.model.domain import Array
from gppi_cli.report.canvas import COLOURS, heading, panels
from gppi_cli.store.result import Stored

_MAPS = {"value": "viridis", "error": "magma", "std": "cividis", "signed": "PuOr_r"}
_SLICES = 5


@dataclass(frozen=True)
class View:
    """One array of a field. Views of a field with the same `scale` share their limits, across runs too."""

    field: str
    role: str
    scale: str
    values: Array

    @property
    def title(self) -> str:
        return self.role if self.field == "q" else f"{self.field}, {self.role}"


def _views(run: Stored, field: str) -> list[View]:
    arrays, truth = run.root.arrays, run.reference.get(field)
    word = "recovered" if "V" in run.model.arrays else "given" if field == "V" else "computed"
    views = [View(field, word, "value", arrays[field])]
    if truth is not None:
        views.insert(0, View(field, "reference", "value", truth))
        views.append(View(field, "absolute error", "error", np.abs(arrays[field] - truth)))
    if f"{field}_std" in arrays:
        views.append(View(field, "posterior std", "std", arrays[f"{field}_std"]))
    return views


def _policy_views(run: Stored) -> list[View]:
    q = run.root.arrays["q"]
    if q.ndim == len(run.axes):
        return [View("q", "policy q", "signed", q)]
    return [View("q", "policy q: speed and direction", "value", np.linalg.norm(q, axis=-1))]


class FieldFigures:
    """The figures of `run`, on scales that it shares with `peers`."""

    def __init__(self, run: Stored, peers: Sequence[Stored]) -> None:
        self.run, self.peers = run, peers
        self.rows = [_views(run, field) for field in ("m", "u", "V") if field in run.root.arrays]
        self.rows = [row for row in self.rows if not (row[0].role == "given" and not row[0].values.any())]
        self.rows.append(_policy_views(run))

    def __iter__(self) -> Iterator[tuple[str, Figure]]:
        """(suffix of the file's name, figure)."""
        flat = [row for row in self.rows if row[0].values.ndim <= 2]
        compared, singles = [row for row in flat if len(row) > 1], [row[0] for row in flat if len(row) == 1]
        if compared:
            yield "", self._overview(compared)
        if singles:
            yield (
                "_policy" * bool(compared),
                self._overview([singles[:2], singles[2:]] if len(singles) == 4 else [singles]),
            )
        for row in self.rows:
            if row[0].values.ndim > 2:
                yield f"_{row[0].field}", self._slices(row)

    def _limits(self, view: View) -> tuple[float, float]:
        alike = [
            other.values
            for peer in self.peers
            for other in (_policy_views(peer) if view.field == "q" else _views(peer, view.field))
            if other.scale == view.scale
        ]
        finite = np.concatenate([values[np.isfinite(values)] for values in alike])
        low, high = (finite.min(), finite.max()) if finite.size else (0.0, 1.0)
        if view.scale != "value":
            high = max(high, -low)
            low = -high if view.scale == "signed" else 0.0
        margin = 0.0 if high - low > 1e-9 * abs(high) else 0.01 * abs(high) or 1e-12
        return low - margin * (view.scale in ("value", "signed")), high + margin

    def _overview(self, lines: list[list[View]]) -> Figure:
        figure, grid = panels(heading(self.run), len(lines), max(map(len, lines)))
        for line, row in zip(lines, grid, strict=True):
            for view, panel in zip(line, row, strict=False):
                panel.set_title(view.title)
                if view.values.ndim == 1:
                    self._curve(panel, view)
                else:
                    figure.colorbar(self._map(panel, view, ()), ax=panel)
            for panel in row[len(line) :]:
                panel.set_visible(False)
        return figure

    def _curve(self, panel: Any, view: View) -> None:
        run, x = self.run, self.run.nodes[-1]
        low, high = self._limits(view)
        std, data = run.root.arrays.get(f"{view.field}_std"), None
        colour = "black" if view.role == "reference" else COLOURS[view.scale in ("error", "std")]
        panel.plot(x, view.values, color=colour, zorder=3)
        if view.role == "recovered":
            data = run.observations.get(view.field) or (run.observations.get("agents") if view.field == "m" else None)
            if std is not None:
                band = view.values - 1.96 * std, view.values + 1.96 * std
                panel.fill_between(x, *band, color=colour, alpha=0.25, linewidth=0, label="95% band")
            if data:
                every = 1 + len(data.arrays["values"]) // 2000
                seen = data.arrays["points"][::every, -1], data.arrays["values"][::every]
                panel.plot(
                    *seen, ".", color=COLOURS[1], markersize=5 if len(seen[0]) < 50 else 2.5, label="data", zorder=4
                )
            if std is not None or data:
                panel.legend()
        if view.scale == "value":
            low, high = self._with_bands(view.field, low, high)
        panel.set(xlabel="x", ylabel=view.field, ylim=(low - 0.05 * (high - low), high + 0.05 * (high - low)))

    def _with_bands(self, field: str, low: float, high: float) -> tuple[float, float]:
        """Limits that also hold every run's band and data."""
        parts = [np.array([low, high])]
        for peer in self.peers:
            arrays = peer.root.arrays
            parts += [arrays[field] + side * arrays[f"{field}_std"] for side in (-2, 2) if f"{field}_std" in arrays]
            names = ("m", "agents") if field == "m" else (field,)
            parts += [peer.observations[name].arrays["values"] for name in names if name in peer.observations]
        values = np.concatenate(parts)
        return values[np.isfinite(values)].min(), values[np.isfinite(values)].max()

    def _map(self, panel: Any, view: View, index: tuple[Any, ...]) -> Any:
        """Draw the plane `values[index]`, with the flow over a density or a policy in two space axes."""
        run = self.run
        axes = run.axes_of(view.values)
        kept = [axis for i, axis in enumerate(axes) if i >= len(index) or isinstance(index[i], slice)]
        first, second = (run.root.arrays[axis.name] for axis in kept)
        low, high = self._limits(view)
        style = {"cmap": _MAPS[view.scale], "vmin": low, "vmax": high, "shading": "nearest", "rasterized": True}
        image = panel.pcolormesh(first, second, view.values[index].T, **style)
        panel.set(xlabel=kept[0].name, ylabel=kept[1].name)
        spatial = kept[0].name != "t"
        if spatial and 1 / 3 < kept[0].length / kept[1].length < 3:
            panel.set_aspect("equal")
        q = run.root.arrays["q"]
        flowing = view.field == "q" or (index and view.field == "m" and view.role in ("computed", "recovered"))
        if spatial and flowing and np.abs(q).max() > 0:
            rows, columns = (slice(len(nodes) // 24, None, max(1, len(nodes) // 12)) for nodes in (first, second))
            arrows = q[index][rows, columns]
            # Arrows are capped, since the largest controls are where nobody is.
            speed = np.linalg.norm(arrows, axis=-1, keepdims=True)
            cap = np.nanquantile(np.linalg.norm(q, axis=-1), 0.9) or np.abs(q).max()
            arrows = arrows / np.maximum(speed, cap)
            style = {
                "scale": 13,
                "pivot": "middle",
                "color": "white",
                "edgecolor": "black",
                "linewidth": 0.3,
                "width": 0.008,
            }
            panel.quiver(first[rows], second[columns], arrows[..., 0].T, arrows[..., 1].T, **style)
        return image

    def _slices(self, views: list[View]) -> Figure:
        """Snapshots in time (through the middle of z, if there is one), or slices in z."""
        axes = self.run.axes_of(views[0].values)
        across = axes[0] if axes[0].name == "t" else axes[-1]
        nodes = self.run.root.arrays[across.name]
        chosen = np.linspace(0, len(nodes) - (not across.periodic), _SLICES, endpoint=not across.periodic).astype(int)
        figure, grid = panels(heading(self.run), len(views), _SLICES, (2.2, 2.1 + 0.5 / len(views)))
        for view, row in zip(views, grid, strict=True):
            for k, panel in zip(chosen, row, strict=True):
                fixed = {axis.name: view.values.shape[-1] // 2 for axis in axes if axis.name == "z"} | {across.name: k}
                image = self._map(panel, view, tuple(fixed.get(axis.name, slice(None)) for axis in axes))
                panel.set_title(", ".join(f"{n} = {self.run.root.arrays[n][i]:.3g}" for n, i in fixed.items()))
                panel.label_outer()
            figure.colorbar(image, ax=list(row), label=view.title.replace(": speed and direction", ", speed"), pad=0.01)
        return figure
