"""Finds features of the given functions that are finer than the cells, and which two grids could agree to miss."""

from collections.abc import Iterator

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.numerics.axes import Array, PerAxis

# The formulas are sampled at about this many points along each axis, by the number of axes that they depend on.
_SAMPLES = PerAxis({1: 2**18, 2: 1536, 3: 144})
# A peak is missed if it stands this share of the formula's range above every centre around it.
_MISSED = 0.25
# A formula of time is sampled at these shares of the horizon.
_TIMES = (0.0, 0.37, 0.71, 1.0)


def missed_features(cells: Cells) -> list[str]:
    """For each such feature, its key and its place."""
    return [
        f"problem.{key} near {place}"
        for population in cells.problem.populations
        for key, formula, fixed in _given(cells, population)
        if (place := _missed(cells, formula, fixed))
    ]


def _given(cells: Cells, population: Population) -> Iterator[tuple[str, Formula, dict[str, np.float64]]]:
    """Each formula, with the values of all that it uses but the space axes that it is sampled along."""
    problem = cells.problem
    typical = problem.typical(population)
    for key, formula in population.formulas:
        if key == "obstacle":
            yield key, _indicator(formula), {}
        elif key != "boundary" and (problem.game or key != "initial_density"):
            for share in _TIMES if "t" in formula.names else _TIMES[:1]:
                yield key, formula, typical | {"t": np.float64(share * problem.axes[0].high)}
    for side in population.sides:
        end = {problem.space[side.axis].name: np.float64(side.end(problem.space))}
        if side.boundary.where:
            yield "boundary (its door)", _indicator(side.boundary.where), end
        yield "boundary", side.boundary.value, end | {"t": np.float64(0.0)}


def _indicator(formula: Formula) -> Formula:
    return Formula(formula.text, (">", formula.tree, 0.0))


def _missed(cells: Cells, formula: Formula, fixed: dict[str, np.float64]) -> str | None:
    """The place of a peak or a dip that the centres do not show. A jump is none, as they show both its sides."""
    from scipy import ndimage  # slow to import, and no run of the GP engine needs it

    space = cells.problem.space
    varying = [i for i, axis in enumerate(space) if axis.name in formula.names - fixed.keys()]
    if not varying:
        return None
    axes, shape = tuple(space[i] for i in varying), [cells.shape[i] for i in varying]
    counts = [max(2, _SAMPLES[len(varying)] // size) for size in shape]
    fine = [
        (cells.edges[i][:-1, None] + cells.widths[i][:, None] * (np.arange(count) + 0.5) / count).ravel()
        for i, count in zip(varying, counts, strict=True)
    ]

    def sampled(nodes: list[Array]) -> Array:
        return np.nan_to_num(formula.on(axes, nodes, **fixed), posinf=0.0, neginf=0.0)

    samples = sampled(fine).reshape([size for pair in zip(shape, counts, strict=True) for size in pair])
    centres, within = sampled([cells.centres[i] for i in varying]), tuple(range(1, samples.ndim, 2))
    modes = ["wrap" if axis.periodic else "nearest" for axis in axes]
    above = samples.max(axis=within) - ndimage.maximum_filter(centres, 3, mode=modes)
    excess = np.maximum(above, ndimage.minimum_filter(centres, 3, mode=modes) - samples.min(axis=within))
    # Rounding alone makes no feature.
    if excess.max() <= _MISSED * np.ptp(samples) + 1e-9 * np.abs(samples).max():
        return None
    worst = np.unravel_index(np.argmax(excess), shape)
    return ", ".join(f"{space[i].name} = {cells.centres[i][k]:.4g}" for i, k in zip(varying, worst, strict=True))
