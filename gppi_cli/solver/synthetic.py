"""Synthetic observations, drawn from the reference."""

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.gp.points import chosen_sites, stream
from gppi_cli.grid.sampling import sampling
from gppi_cli.model.domain import Array, Axes, from_unit, mesh, product_weights, wrapped
from gppi_cli.simulation.places import Boxes
from gppi_cli.solver.spec import Spec
from gppi_cli.solver.truth import Truth
from gppi_cli.spec.observations import box_widths, observed_axes, sources
from gppi_cli.spec.schema import AgentsSection, ValuesSection


def drawn(spec: Spec, name: str, truth: Truth | None) -> Measured:
    source = sources(spec.settings)[name]
    if isinstance(source, ValuesSection):
        return _values(spec, name, source, truth)
    assert isinstance(source, AgentsSection)
    points = _sightings(spec, source, truth)
    return Measured(points, np.zeros(points.shape))


def _values(spec: Spec, name: str, source: ValuesSection, truth: Truth | None) -> Measured:
    assert truth and source.count
    axes, seed, chosen = spec.problem.axes, spec.settings.seed, spec.settings.collocation
    if source.at != "collocation":
        points = chosen_sites(axes, source.count, "random", stream(seed, f"{name} points")).points
    elif chosen.layout == "grid" and chosen.interior:
        grid = chosen_sites(axes, chosen.interior, "grid", stream(seed, "collocation")).points
        points = stream(seed, f"{name} points").permutation(grid)[: source.count]
    else:
        points = chosen_sites(axes, source.count, chosen.layout, stream(seed, "collocation")).points
    widths = np.array(box_widths(source, axes))
    values = _box_means(axes, truth, name, points, widths)
    noise = (
        source.noise if isinstance(source.noise, float) else (source.relative_noise or 0) * np.sqrt(np.mean(values**2))
    )
    values = values + noise * stream(seed, f"{name} noise").standard_normal(source.count)
    own = slice(len(axes) - len(observed_axes(spec.problem, name)), None)
    return Measured(points[:, own], np.tile(widths[own], (source.count, 1)), values, None)


def _box_means(axes: Axes, truth: Truth, name: str, centres: Array, widths: Array) -> Array:
    if truth.cells and name == "m" and widths.any():  # quadrature would miss an atom
        solution, boxes = truth.cells, np.tile(widths, (len(centres), 1))
        owners = enumerate(solution.problem.populations)
        parts = [
            sampling(solution.cells, centres, boxes, solution.room(k), True) @ solution.fields[one.m].ravel()
            for k, one in owners
        ]
        return np.sum(parts, axis=0)
    rules = [np.polynomial.legendre.leggauss(12 if width else 1) for width in widths]
    low = np.maximum(centres - widths / 2, [-np.inf if axis.periodic else axis.low for axis in axes])
    high = np.minimum(centres + widths / 2, [np.inf if axis.periodic else axis.high for axis in axes])
    total = np.zeros(len(centres))
    for node, weight in zip(mesh([n for n, _ in rules]), product_weights([w / 2 for _, w in rules]), strict=True):
        points = low + (high - low) * (node + 1) / 2
        total += weight * truth.at(name)(wrapped(axes, points))
    return total


def _sightings(spec: Spec, source: AgentsSection, truth: Truth | None) -> Array:
    """Independent draws from the true density, shared evenly among the times: from its cells, or by rejection."""
    assert truth and source.count
    seen = spec.recipes["agents"].seen
    problem, random, density = spec.problem, stream(spec.settings.seed, "agents"), truth.at("m")
    times = (source.times or list(np.linspace(0, problem.axes[0].high, 11)[1:])) if problem.timed else [0.0]
    parts = []
    for time, share in zip(times, np.array_split(np.arange(source.count), len(times)), strict=True):
        if truth.cells:
            boxes = Boxes(truth.cells)
            masses = boxes.masses(time) * (seen.at(problem.axes, boxes.points(time, boxes.centres)) > 0 if seen else 1)
            if masses.any():
                parts.append(boxes.drawn(masses, len(share), time, random)[1])
                continue
        kept, ceiling = np.zeros((0, len(problem.axes))), 0.0
        while len(kept) < len(share):
            points = from_unit(problem.axes, random.random((20_000, len(problem.axes))))
            points[:, : problem.timed] = time
            heights = density(points) * (seen.at(problem.axes, points) > 0 if seen else 1)
            ceiling = ceiling or 1.2 * heights.max()
            if not ceiling > 0:
                raise spec.document.error(
                    ("reference", "m"), "must be positive somewhere that is seen, for agents to be drawn"
                )
            kept = np.concatenate([kept, points[random.random(len(points)) * ceiling < heights]])
        parts.append(kept[: len(share)])
    return np.concatenate(parts)
