"""How well a fitted density predicts positions that it has not seen, beside two maps that need no model."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, PerAxis, mesh
from gppi_cli.observations.blocks import blocks_of
from gppi_cli.observations.sightings import by_time

# A kernel estimate costs a term for each pair of rows, so at most this many are scored, and this many make it.
_MOST_SCORED, _MOST_KERNELS = 2500, 6000
# A density is scaled to 1 over what was watched, on this many cells along each axis.
_CELLS = PerAxis({1: 2048, 2: 192, 3: 40})
# No map is taken to fall below this share of the flat one, or a single stray row would decide.
_FLOOR = 1e-6
# A fit loses clearly by this many nats, which is a sixth of the density, if that is this many standard errors.
_CLEARLY, _STANDARD_ERRORS = 0.15, 3.0


@dataclass(frozen=True)
class Scores:
    """By the name of each map, the mean log density at the held-out rows, and the standard error of its lead."""

    means: dict[str, float | None]
    lead_stds: dict[str, float]

    @property
    def warnings(self) -> list[str]:
        fit, words = self.means["fit"], {"flat": "a flat map", "kernel_estimate": "a kernel density estimate"}
        for name, rival in words.items():
            score = self.means[name]
            if (
                fit is not None
                and score is not None
                and score - fit > max(_CLEARLY, _STANDARD_ERRORS * self.lead_stds[name])
            ):
                return [
                    f"the fitted m predicts held-out positions worse than {rival} does (a mean log density of "
                    f"{fit:.2f}, against {score:.2f}), so the model may not suit these data; check its kind, its "
                    "boundary and its known formulas, and whether the crowd had come to rest"
                ]
        return []


def scores(solution: Solution, kept: Measured, held_out: Measured, seen: Formula | None) -> Scores:
    """The `solution` is a fit to the rows that were `kept`. With time, each map is one of space at a row's time."""
    problem = solution.problem
    held_out = _at_most(held_out, _MOST_SCORED)
    groups, logs = by_time(problem, held_out), np.zeros((3, len(held_out)))
    for group in np.unique(groups):
        points = held_out.points[groups == group]
        time = points[:, : problem.timed].mean(axis=0)
        mass, volume = _watched(solution, time, seen)
        fitted = sum(solution.at(one.m, points) for one in problem.populations) / mass
        densities = np.array([fitted, _kernel_estimate(kept, time, points), np.full(len(points), 1 / volume)])
        logs[:, groups == group] = np.log(np.maximum(densities, _FLOOR / volume))
    names, weights = ("fit", "kernel_estimate", "flat"), held_out.weights / held_out.weights.sum()
    means = logs @ weights
    blocks = np.arange(len(held_out)) if held_out.ids is None else blocks_of(held_out)
    leads = (logs - means[:, None]) - (logs[0] - means[0])
    stds = [float(np.linalg.norm(np.bincount(blocks, weights * lead))) for lead in leads]
    found = [float(mean) if np.isfinite(mean) else None for mean in means]
    return Scores(dict(zip(names, found, strict=True)), dict(zip(names, stds, strict=True)))


def _at_most(rows: Measured, count: int) -> Measured:
    return rows.only(np.sort(np.random.default_rng(0).permutation(len(rows))[:count]))


def _watched(solution: Solution, time: Array, seen: Formula | None) -> tuple[float, float]:
    """The mass and the volume of the ground that is open and watched."""
    problem = solution.problem
    space = problem.shown[problem.timed :]
    nodes = [time] * problem.timed + [axis.centres(_CELLS[len(space)]) for axis in space]
    points = mesh(nodes)
    is_watched = ~np.all([one.blocks(problem.axes, points) for one in problem.populations], axis=0)
    is_watched &= seen.at(problem.axes, points) > 0 if seen else True
    is_watched |= not is_watched.any()  # a part so small that no cell is in it
    cell = np.prod([axis.length for axis in space]) / len(points)
    density = np.sum([solution.on(one.m, nodes).ravel() for one in problem.populations], axis=0)
    return float(cell * np.maximum(density[is_watched], 0).sum()), float(cell * is_watched.sum())


def _kernel_estimate(kept: Measured, time: Array, points: Array) -> Array:
    """SciPy's, with Scott's bandwidth, from the rows near that time; NaN if those lie on a line."""
    from scipy.stats import gaussian_kde

    if len(time):
        gaps = np.abs(kept.points[:, 0] - time)
        kept = kept.only(gaps <= max(np.ptp(points[:, 0]) / 2, np.sort(gaps)[: 3 * kept.points.shape[1]][-1]))
    kept = _at_most(kept, _MOST_KERNELS)
    with suppress(ValueError):
        estimate = gaussian_kde(kept.points[:, len(time) :].T, weights=kept.weights)
        return np.asarray(estimate(points[:, len(time) :].T))
    return np.full(len(points), np.nan)
