"""What a population's walls, doors and obstacles make of the cells, and the cell means of its given functions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.cut_cells import Openings, openings
from gppi_cli.grid.mesh.landings import Landings, landings_of
from gppi_cli.grid.mesh.stopping import full_rate, stopping_penalty
from gppi_cli.model.boundaries import Side
from gppi_cli.model.features.extent import first_inside
from gppi_cli.model.features.panels import steps_of
from gppi_cli.model.formulas.algebra import is_smooth
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, PerAxis, midpoints, wrapped
from gppi_cli.numerics.interpolation import averaging, transformed

# The two directions along an axis. Pairs of arrays are in this order.
DIRECTIONS = (-1, 1)
# Samples along each axis of a cell, by dimension, which weigh a spike inside it.
_SAMPLES = PerAxis({1: 8, 2: 4, 3: 2})
# A formula that may jump gets at least so many along the whole axis: the error of its means is random, and must stay
# below the grid's.
_ROUGH_SAMPLES = PerAxis({1: 2**21, 2: 2**11, 3: 2**7})
# The relative error that this leaves on a line, where a grid's own can be smaller.
_SAMPLING_ERROR = 4 / _ROUGH_SAMPLES[1]
# Samples along each axis of a face, which find the share of it that is a door.
_DOOR_SAMPLES = PerAxis({1: 1, 2: 64, 3: 8})
# A target counts as at least this share of the way to the next centre, without and with time, whose steps it stiffens.
_NEAREST_TARGET = {False: 1e-3, True: 0.25}


class Geometry(NamedTuple):
    """Arrays that broadcast over the cells. Lists go by space axis, and pairs by direction.

    The slope of u toward a face is `reach` * (the neighbour's u - u) + `leave` * (the exit's cost - u). `confined`
    marks cells whose control may not point through that face, and `noise` is 0 where noise stops at an end.
    With an obstacle, `apertures` has the open share of each face over that of the cell, and `volume` is the open one.
    `cost`, `inflow`, `terminal` and the `rates` of the transitions are cell means, and 0 for a formula that depends on
    more than the place. Each jump has its `landings`. Beside a correlation, `clearance` counts the cells to the nearest
    in an obstacle or a target. In a game, agents who would rather stop do so at the rate
    `stopping_penalty` (u - stopping_cost), which is about the `full_rate`.
    """

    place: list[Any]
    inverse_width: list[Any]
    reach: list[tuple[Any, Any]]
    leave: list[tuple[Any, Any]]
    confined: list[tuple[Any, Any]]
    noise: list[Any]
    apertures: list[tuple[Any, Any]]
    free: Any
    volume: Any
    cost: Any
    inflow: Any
    terminal: Any
    rates: list[Any]
    landings: list[Landings]
    clearance: Any
    full_rate: Any
    stopping_penalty: Any


def make_geometry(cells: Cells, index: int) -> Geometry:
    problem = cells.problem
    population = problem.populations[index]
    axes = range(len(problem.space))
    opened = openings(cells, population.obstacle)
    free = opened.room > 0
    room = np.where(opened.room > 0, opened.room, 1.0)
    sides = {(side.axis, side.outward): side for side in population.sides}
    noise = [np.ones(1) for _ in axes]
    for side in population.sides:
        # Without noise an open end raises no layer. An ergodic agent, though, would settle in that stillness,
        # and so might those who count the logarithm of the crowd that it holds.
        is_lasting = problem.group_of(index).level or problem.reads_log_density
        if side.boundary.confines or (side.boundary.is_artificial and not is_lasting):
            noise[side.axis] = noise[side.axis] * ~_at_end(cells, side.axis, side.outward)

    def by_face(make: Callable[[Side], Array]) -> list[tuple[Any, Any]]:
        pairs = [
            [make(sides[axis, way]) if (axis, way) in sides else np.zeros(1) for way in DIRECTIONS] for axis in axes
        ]
        return [(low, high) for low, high in pairs]

    def reach(axis: int, way: int) -> Array:
        return _reach(cells, opened, axis, way) / _share_to_target(cells, population, axis, way)

    def means(formula: Formula | None) -> Array:
        return free * cell_means(cells, formula, population) if is_steady(formula, cells) else np.zeros(1)

    return Geometry(
        place=[cells.along(axis, cells.centres[axis]) for axis in axes],
        inverse_width=[cells.along(axis, 1 / cells.widths[axis]) for axis in axes],
        reach=[(reach(axis, -1), reach(axis, 1)) for axis in axes],
        leave=by_face(lambda side: _leave(cells, side) * free),
        confined=by_face(lambda side: _at_end(cells, side.axis, side.outward) * float(holds_in(side))),
        noise=noise,
        apertures=[(behind / room, ahead / room) for behind, ahead in opened.faces if population.obstacle],
        free=free.astype(float),
        volume=room * cells.volumes,
        cost=means(population.cost),
        inflow=means(population.inflow),
        terminal=means(population.terminal_cost),
        rates=[means(term.rate) if term.rate.names else term.rate({}) for term in population.given_transitions],
        landings=[landings_of(cells, population, jump, free) for jump in population.jumps],
        clearance=_clearance(cells, population, free),
        full_rate=full_rate(cells, index) if problem.game and population.ends_within else np.zeros(1),
        stopping_penalty=stopping_penalty(cells, index) if problem.game and population.stopping_cost else np.zeros(1),
    )


def holds_in(side: Side) -> bool:
    """Whether the control may not point through a side.

    So it is at the far end of a margin too: were running into it free, a saver there could consume without bound.
    """
    return side.boundary.confines or side.boundary.is_artificial


def is_steady(formula: Formula | None, cells: Cells) -> bool:
    """Whether it is a function of the space axes alone."""
    return formula is not None and formula.names <= {axis.name for axis in cells.problem.space}


def cell_means(cells: Cells, formula: Formula | None, population: Population) -> Array:
    """The mean of a formula over the part of each cell that is free, or its value at the centre if none is."""
    assert formula
    space = cells.problem.space
    dimension = len(cells.shape)
    varying = formula.names | (population.obstacle.names if population.obstacle else frozenset())
    counts = [_SAMPLES[dimension] if axis.name in varying else 1 for axis in space]
    if not is_smooth(formula.tree, varying):
        counts = [
            max(n, _ROUGH_SAMPLES[dimension] // size) if n > 1 else 1
            for n, size in zip(counts, cells.shape, strict=True)
        ]
    place = cells.samples([(np.arange(count) + 0.5) / count for count in counts])
    within = tuple(range(dimension, 2 * dimension))
    free = np.broadcast_to(population.obstacle(place) <= 0 if population.obstacle else True, (*cells.shape, *counts))
    total = np.where(free, formula(place), 0.0).sum(axis=within)
    weight = free.sum(axis=within)
    return np.where(weight > 0, total / np.maximum(weight, 1), formula.at(space, cells.points))


def sampling_error(problem: Problem) -> float:
    """What sampling a formula that jumps may leave in the solution. Finer cells neither show it nor lessen it."""
    names = {axis.name for axis in problem.space}
    formulas = [formula for population in problem.populations for _, formula in population.formulas]
    return 0.0 if all(is_smooth(formula.tree, names) for formula in formulas) else _SAMPLING_ERROR


def given_masses(cells: Cells, density: Formula, population: Population) -> Array:
    """The mass in each cell of a density that is given, which adds up to the population's."""
    room = openings(cells, population.obstacle).room
    if table := steps_of(density):
        steps = density.on(cells.problem.space, [midpoints(edges) for edges in table.nodes])
        # An empty cell at each end stands for what lies beyond the table.
        edges = [np.concatenate([[-np.inf], part, [np.inf]]) for part in table.nodes]
        matrices = [averaging(*pair) for pair in zip(edges, cells.edges, strict=True)]
        masses = transformed(np.pad(steps, 1), matrices) * cells.volumes * (room > 0)
    else:
        masses = np.maximum(cell_means(cells, density, population), 0) * cells.volumes * room
    return masses * population.mass / masses.sum() if masses.any() else masses


def _clearance(cells: Cells, population: Population, free: Array) -> Array:
    if not population.correlations or not (population.obstacle or population.target):
        return np.full(1, np.inf)
    from scipy.ndimage import distance_transform_cdt  # slow to import

    is_fixed = population.target and "t" not in population.target.where.names
    is_open = free & ~population.has_arrived(cells.problem.space, cells.points) if is_fixed else free
    return np.full(1, np.inf) if is_open.all() else distance_transform_cdt(is_open).astype(float)


def _at_end(cells: Cells, axis: int, way: int) -> Array:
    count = cells.shape[axis]
    return cells.along(axis, np.arange(count) == (count - 1 if way > 0 else 0))


def _reach(cells: Cells, opened: Openings, axis: int, way: int) -> Array:
    """1 / the distance to the next centre; 0 at an end, and where the face is closed."""
    widths = cells.widths[axis]
    is_open = (opened.faces[axis][way > 0] > 0) & (cells.problem.space[axis].periodic | ~_at_end(cells, axis, way))
    return is_open / cells.along(axis, (widths + np.roll(widths, -way)) / 2)


def _share_to_target(cells: Cells, population: Population, axis: int, way: int) -> Array | float:
    """The share of the way to the next centre at which a fixed target begins, and 1 where none does.

    With slopes taken over that distance, the error is of second order (Gibou, Fedkiw, Cheng and Kang, 2002).
    """
    target, space = population.target, cells.problem.space
    if not target or "t" in target.where.names:
        return 1.0
    is_inside = population.has_arrived(space, cells.points)
    shares = np.ones(cells.shape)
    is_before = ~is_inside & np.roll(is_inside, -way, axis)
    gaps = cells.along(axis, way * (cells.widths[axis] + np.roll(cells.widths[axis], -way)) / 2) * shares
    starts = cells.points[is_before]
    moves = np.outer(gaps[is_before], np.arange(len(space)) == axis)
    entries = first_inside(
        lambda share: population.has_arrived(space, wrapped(space, starts + share[:, None] * moves)), len(starts)
    )
    shares[is_before] = np.maximum(entries, _NEAREST_TARGET[cells.problem.timed])
    return shares


def _leave(cells: Cells, side: Side) -> Array:
    """The share of each cell's face that is an exit, over the distance to it."""
    if not side.boundary.absorbs:
        return np.zeros(1)
    space = cells.problem.space
    share = 1.0
    if where := side.boundary.where:
        across = (np.arange(_DOOR_SAMPLES[len(space)]) + 0.5) / _DOOR_SAMPLES[len(space)]
        place = cells.samples([across] * len(space)) | {space[side.axis].name: np.float64(side.end(space))}
        is_open = np.reshape(where(place) > 0, np.shape(where(place)) or (1,) * 2 * len(space))
        share = is_open.mean(axis=tuple(range(len(space), 2 * len(space))))
    return share * _at_end(cells, side.axis, side.outward) * cells.along(side.axis, 2 / cells.widths[side.axis])
