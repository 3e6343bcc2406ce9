"""Impulse responses: the prices and the means of a game against time."""

import math

import numpy as np
from matplotlib.figure import Figure

from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import masses_of, path_of
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.rounding import TINY
from gppi_cli.report.figures.canvas import COLOURS, heading, panels
from gppi_cli.store.result import Stored

# The times that are drawn, and the most panels in a row.
_TIMES = 801
_COLUMNS = 3
# A long horizon is cut to twice the time by which every curve stays within this share of its swing from its end.
_SETTLED = 0.02


def responses_figure(run: Stored) -> Figure | None:
    """For a game with time whose formulas hold a price or a mean. Each is shown beside its last value."""
    problem = run.problem
    if not (problem.timed and (problem.paths or problem.means)) or problem.tolls:
        return None
    times = np.linspace(0, problem.axes[0].high, _TIMES)
    curves = {price.label: path_of(run.solution, price.name, times) for price in problem.paths}
    curves |= {label: path_of(run.solution, name, times) for label, name in means_by_label(problem).items()}
    curves |= _means_of_controls(run, times)
    columns = min(len(curves), _COLUMNS)
    last = _end_of_interest(times, list(curves.values()))
    figure, grid = panels(heading(run), math.ceil(len(curves) / columns), columns)
    for panel, (label, values) in zip(grid.flat, curves.items(), strict=False):
        panel.axhline(values[-1], color="0.6", linestyle=":", linewidth=1)
        panel.plot(times[times <= last], values[times <= last], color=COLOURS[0])
        panel.set(title=label.replace(" ** ", "^"), xlabel="t", xlim=(0, last))
    for panel in grid.flat[len(curves) :]:
        panel.set_visible(False)
    return figure


def means_by_label(problem: Problem) -> dict[str, str]:
    """The variable of each mean, by the title of its panel. The components of a vector are told apart by primes."""
    names: dict[str, str] = {}
    for mean in problem.means:
        whose = f", {problem.populations[mean.members[0]].name}" if len(mean.members) < len(problem.populations) else ""
        label = f"{'total' if mean.is_total else 'mean'}({mean.formulas[0].text}{whose})"
        while label in names:
            label += "'"
        names[label] = mean.name
    return names


def _means_of_controls(run: Stored, times: Array) -> dict[str, Array]:
    """Those of the named controls that all agents have, and that no formula averages already."""
    problem, solution = run.problem, run.solution
    nodes = [times, *solution.rule()[0][1:]]
    masses = np.array(masses_of(solution, times))
    first = problem.populations[0].controls
    averaged = {mean.formulas[0].text for mean in problem.means}
    are_shared = all(one.controls.names == first.names for one in problem.populations)
    if len(problem.space) > 1 or not (first.named and are_shared):
        return {}
    chosen = np.array([solution.controls_on(k, nodes) for k in range(len(masses))]).reshape(*masses.shape, -1)
    means = np.einsum("ktx,ktxc->ct", masses, chosen) / (masses.sum(axis=(0, 2)) + TINY)
    pairs = zip(first.members, means, strict=True)
    return {f"mean({one.name})": mean for one, mean in pairs if one.name not in averaged and not one.is_singular}


def _swing(values: Array) -> float:
    """Its range over its size, or 0 if it changes sign. A curve that a market holds at 0 shows only its error."""
    return 0.0 if np.ptp(np.sign(values)) else float(np.ptp(values) / (np.abs(values).max() + TINY))


def _end_of_interest(times: Array, curves: list[Array]) -> float:
    """By the curve that swings most."""
    values = max(curves, key=_swing)
    is_moving = np.abs(values - values[-1]) > _SETTLED * np.ptp(values)
    return float(min(2 * times[is_moving].max(), times[-1])) if is_moving.any() else float(times[-1])
