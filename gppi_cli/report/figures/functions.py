"""The figure of an unknown function against its own arguments, with its band and the range that the data cover."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from gppi_cli.inference.estimate import Estimate
from gppi_cli.numerics.axes import Array
from gppi_cli.report.figures.canvas import COLOURS, heading, panels
from gppi_cli.store.result import Stored

# A function of three arguments is shown at so many values of the first.
_SLICES = 3
# The axes reach beyond what the data cover by this share of its range, however wide the band is elsewhere.
_HEADROOM = 0.6
# The band of a positive function is a factor. If it reaches this many times the highest value, the axis is logarithmic.
_LOPSIDED = 2.0
_UNCOVERED = "0.88"


def function_figures(run: Stored) -> Iterator[tuple[str, Figure]]:
    """With the suffix of each one's file."""
    for name, estimate in run.estimates.items():
        nodes, truth = [run.root.arrays[one] for one in run.root.dimensions[name]], run.reference.get(name)
        if estimate.function.is_kernel:
            offsets = [axis.shortest(own) for axis, own in zip(estimate.axes, nodes, strict=True)]
            nodes = list(map(np.sort, offsets))
            truth = None if truth is None else truth[np.ix_(*map(np.argsort, offsets))]
        labels = ["offset in " * estimate.function.is_kernel + run.label(axis) for axis in estimate.axes]
        draw = _on_a_line if len(nodes) == 1 else _on_planes
        yield f"_function_{name}", draw(heading(run), estimate, nodes, labels, truth)


def _on_a_line(title: str, estimate: Estimate, nodes: list[Array], labels: list[str], truth: Array | None) -> Figure:
    """If a constant is free, a second panel has the band of the shape, and the reference moved to the fit's level."""
    name, value, is_covered = estimate.function.name, estimate.value(nodes), estimate.is_covered(nodes)
    views = [(name, estimate.variance, truth)]
    if estimate.shape_variance:
        moved = None if truth is None else estimate.levelled(nodes, truth, value)
        views.append((f"{name}, up to its free constant", estimate.shape_variance, moved))
    figure, grid = panels(title, 1, len(views), (4.0, 3.0))
    for panel, (words, variance, reference) in zip(grid[0], views, strict=True):
        low, high = estimate.band(nodes, variance)
        if not is_covered.all():
            style: Any = {"transform": panel.get_xaxis_transform(), "color": _UNCOVERED, "linewidth": 0}
            panel.fill_between(nodes[0], 0, 1, where=~is_covered, label="not covered by the data", **style)
        panel.fill_between(nodes[0], low, high, color=COLOURS[0], alpha=0.25, linewidth=0, label="95% band")
        panel.plot(nodes[0], value, color=COLOURS[0], label="recovered")
        panel.plot(nodes[0], estimate.of(estimate.function.guess, nodes), ":", color="0.4", label="guess")
        if reference is not None:
            panel.plot(nodes[0], reference, "--", color=COLOURS[1], label="reference")
        counts = is_covered | ~is_covered.any()
        shown = np.concatenate([part[counts] for part in (low, high, value if reference is None else reference)])
        _limit_height(panel, shown, estimate.function.low >= 0 and high[counts].max() > _LOPSIDED * value[counts].max())
        panel.set(title=words, xlabel=labels[0], xlim=(nodes[0][0], nodes[0][-1]))
    grid[0][-1].legend(loc="best")
    return figure


def _limit_height(panel: Any, shown: Array, is_logarithmic: bool) -> None:
    """To the values that are `shown`, and some room."""
    if is_logarithmic:
        panel.set_yscale("log")
    to_height, from_height = (np.log, np.exp) if is_logarithmic else (np.asarray, np.asarray)
    heights = to_height(shown[shown > 0] if is_logarithmic else shown)
    if np.isfinite(room := _HEADROOM * np.ptp(heights)) and room:
        bottom, top = panel.get_ylim()
        panel.set_ylim(max(bottom, from_height(heights.min() - room)), min(top, from_height(heights.max() + room)))


def _on_planes(title: str, estimate: Estimate, nodes: list[Array], labels: list[str], truth: Array | None) -> Figure:
    """Along its last two arguments. What the data do not cover is hatched."""
    name, places = estimate.function.name, np.meshgrid(*nodes, indexing="ij", sparse=True)
    value, is_covered = estimate.value(places), estimate.is_covered(places)
    free = ", up to its free constant" * bool(estimate.shape_variance)
    views = [
        (f"{name}, recovered", value, "viridis"),
        (f"posterior std{free}", estimate.std(places, estimate.shape_variance), "magma"),
    ]
    if truth is not None:
        views.insert(0, (f"reference{free}", estimate.levelled(places, truth, value), "viridis"))
    cuts: list[Any] = [...] if len(nodes) == 2 else np.linspace(0, len(nodes[0]) - 1, _SLICES).astype(int).tolist()
    figure, grid = panels(title, len(cuts), len(views))
    for cut, row in zip(cuts, grid, strict=True):
        where = "" if cut is ... else f", {labels[0]} = {nodes[0][cut]:.3g}"
        for panel, (words, values, colours) in zip(row, views, strict=True):
            scale = (value if colours == "viridis" else values)[is_covered | ~is_covered.any()]
            limits: Any = {"vmin": scale.min() * (colours == "viridis"), "vmax": scale.max(), "rasterized": True}
            figure.colorbar(
                panel.pcolormesh(*nodes[-2:], values[cut].T, cmap=colours, **limits), ax=panel, extend="both"
            )
            if not is_covered[cut].all():
                panel.contourf(*nodes[-2:], 1.0 * is_covered[cut].T, [-0.5, 0.5], colors="none", hatches=["////"])
            panel.set(title=words + where, xlabel=labels[-2], ylabel=labels[-1])
    return figure
