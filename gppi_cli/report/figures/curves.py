"""Figures of convergence, of the points that a run used, and of a sweep's errors."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gppi_cli.report.figures.canvas import COLOURS, MARKERS, logarithmic, panels, strategy_label
from gppi_cli.report.statistics import Table, shown_metrics
from gppi_cli.report.tables import value_label
from gppi_cli.store.result import Stored

_POINT_COLOURS = "0.6", COLOURS[0], COLOURS[2]
# More points than this would only fill the panel. Fewer observations than _FEW_POINTS get larger marks.
_MOST_POINTS = 5000
_FEW_POINTS = 500
# An error of 0 is drawn at this, which is rounding, since the axis is logarithmic.
_LEAST_ERROR = 1e-16
# Varied values that span more than this factor get a logarithmic axis.
_WIDE_SPAN = 8


def _look(index: int) -> dict[str, str]:
    return {"color": COLOURS[index % len(COLOURS)], "marker": MARKERS[index % len(MARKERS)]}


def convergence(runs: Sequence[Stored]) -> Figure | None:
    """The policy increment, and the error where there is a reference, against the iteration."""
    histories = [(strategy_label(run), run.history.arrays) for run in runs if run.history.arrays]
    if not histories:
        return None
    field = "m" if "m" in histories[0][1] else "u"
    labels = {f"error_{field}": f"relative L2 error of {field}", "policy_increment": "L2 norm of the policy increment"}
    if any(run.summary["strategy"] == "grid" for run in runs):
        labels["policy_increment"] = "policy increment, or on the grid the residual"
    labels = {name: label for name, label in labels.items() if any(name in history for _, history in histories)}
    figure, grid = panels(runs[0].summary["name"], 1, len(labels), (3.6, 2.7))
    for (name, label), panel in zip(labels.items(), grid[0], strict=True):
        for i, (strategy, history) in enumerate(histories):
            if name in history:
                values = np.maximum(history[name], _LEAST_ERROR)
                panel.loglog(history["iteration"], values, markersize=3, linewidth=1, label=strategy, **_look(i))
        panel.set(xlabel="iteration", ylabel=label)
        logarithmic(panel.xaxis)
        logarithmic(panel.yaxis)
        panel.legend(loc="best")
    return figure


def points(run: Stored) -> Figure | None:
    """The collocation points, and beside them those of each set of observations, on the first two axes."""
    if not run.collocation and not run.observations:
        return None
    names = [axis.name for axis in run.axes]
    figure, grid = panels(run.summary["name"], 1, max(1, len(run.observations)), (3.6, 3.1))
    for panel, observed in zip(grid[0], run.observations or [None], strict=True):
        sets = [(f"{name} points".replace("_", " "), where) for name, where in run.collocation.items()]
        if observed:
            data = run.observations[observed].arrays
            occupied = data["points"][data["counts"] > 0] if "counts" in data else data["points"]
            sets.append((f"observations of {observed}", occupied))
        own = names[-sets[-1][1].shape[1] :] if sets else names
        for i, (label, where) in enumerate(sets):
            shown = where[np.random.default_rng(0).permutation(len(where))[:_MOST_POINTS], -len(own) :]
            is_data = label.startswith("observations")
            look = {"color": COLOURS[1] if is_data else _POINT_COLOURS[i], "marker": "x" if is_data else "."}
            size = 4 if is_data and len(shown) < _FEW_POINTS else 2.5
            height = shown[:, 1] if len(own) > 1 else np.full(len(shown), i)
            text = f"{label} ({len(where)})"
            panel.plot(shown[:, 0], height, linestyle="", markersize=size, label=text, rasterized=True, **look)
        panel.set(xlabel=own[0], ylabel=own[1] if len(own) > 1 else "")
        if len(own) == 1:
            panel.set(yticks=[], ylim=(-1, len(sets)))
        if sets:
            panel.legend(loc="upper center", bbox_to_anchor=(0.5, -0.18))
    return figure


def sweep_curves(table: Table) -> Figure | None:
    """What the study shows, or else the error, against the varied value."""
    manifest = table.manifest
    metrics = shown_metrics(table)
    metrics = [m for m in metrics if m in manifest.shown] or ["l2" if "l2" in metrics else metrics[0]]
    if manifest.label is None or not any(one.samples for one in table.statistics if one.metric in metrics):
        return None
    figure, grid = panels(manifest.title, 1, len(metrics), (5.0 if len(metrics) == 1 else 4.0, 3.2))
    for metric, panel in zip(metrics, grid[0], strict=True):
        _draw_metric(panel, table, metric)
    return figure


def _draw_metric(panel: Any, table: Table, metric: str) -> None:
    """The median and range, beside the published figures."""
    manifest = table.manifest
    statistics = [one for one in table.statistics if one.metric == metric]
    numeric = all(isinstance(value, int | float) for value in manifest.values)
    places = np.array(manifest.values, dtype=float) if numeric else np.arange(len(manifest.values))
    for i, method in enumerate(dict.fromkeys(one.method for one in statistics)):
        own = [one for one in statistics if one.method == method]
        failed = sum(one.failed for one in own)
        own = sorted((one for one in own if one.samples), key=lambda one: places[one.column])
        x = [places[one.column] for one in own]
        label = f"{method} ({failed} runs failed)" if failed else method
        dashes = "--" if own and own[0].published else "-"
        panel.plot(x, [one.median for one in own], dashes, markersize=4, label=label, **_look(i))
        ranges = [min(one.samples) for one in own], [max(one.samples) for one in own]
        panel.fill_between(x, *ranges, color=_look(i)["color"], alpha=0.15, linewidth=0)
    positive = places[places > 0]
    if numeric and len(positive) and positive.max() > _WIDE_SPAN * positive.min():
        panel.set_xscale("symlog", linthresh=positive.min(), linscale=0.5)
        panel.set_xticks([], minor=True)
    panel.set_xticks(places, [value_label(value) for value in manifest.values])
    panel.set(xlabel=manifest.label, ylabel=table.metric_name(metric))
    if metric == "l2" and any(value > 0 for one in statistics for value in one.samples):
        panel.set_yscale("log")
        logarithmic(panel.yaxis)
    lines = panel.get_lines()
    panel.legend(lines, [line.get_label() for line in lines], loc="best")
