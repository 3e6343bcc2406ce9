"""The margins beyond open sides, on which a problem is solved so that the box shown does not feel their ends."""

import math
from dataclasses import replace

import numpy as np

from gppi_cli.model.boundaries import Side
from gppi_cli.model.crowd import Mean, Price, derivative_name
from gppi_cli.model.features.panels import panels, steps_of
from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.tabulated import nodes_of, tables_read
from gppi_cli.model.population import DENSITY_KEYS, Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Noise
from gppi_cli.numerics.axes import Array, Axes, PerAxis, composite_gauss, mesh, midpoints, product_weights

# The formulas are tried from _NEAREST to _FARTHEST lengths beyond a side, at so many distances and points across.
_NEAREST = 1e-4
_FARTHEST = 64
_DISTANCES = 400
_ACROSS = 5
# A viscosity below this share of its size on the side has vanished.
_VANISHED = 1e-12
# Between the distances tried, its zero shows as a minimum below this share.
_DIP = 1e-2
# The homing drift holds agents in a Gaussian, with this many standard deviations across the box.
_SPREADS = 6
# Panels of the rule that weighs a density, by dimension.
_PANELS = PerAxis({1: 2000, 2: 40, 3: 8})


def open_sides(problem: Problem) -> list[Side]:
    return list(dict.fromkeys(side for side in problem.sides if side.boundary.is_artificial))


def open_names(problem: Problem) -> set[str]:
    """Those of the axes that have an open side."""
    return {problem.space[side.axis].name for side in open_sides(problem)}


def widened_space(problem: Problem, share: float) -> Axes:
    """The space axes with `share` of their length added at each open side, or less where the model ends sooner."""
    space = list(problem.shown[problem.timed :])
    lengths = [axis.length for axis in space]
    for side in open_sides(problem):
        room = _room(problem, side)
        wanted = share * lengths[side.axis]
        margin = wanted / (1 + wanted / room) if room else 0.0
        axis = space[side.axis]
        if side.outward > 0:
            space[side.axis] = replace(axis, high=axis.high + margin)
        else:
            space[side.axis] = replace(axis, low=axis.low - margin)
    return tuple(space)


def widened(problem: Problem, share: float) -> Problem:
    """The same problem on the box of `widened_space`."""
    if not (share and open_sides(problem)):
        return problem
    space = widened_space(problem, share)
    populations = problem.populations
    if problem.game and problem.timed:
        populations = tuple(replace(one, mass=mass_of(one.initial_density, space)) for one in populations)
    return replace(problem, axes=problem.shown[: problem.timed] + space, populations=populations, margin=share)


def has_natural_end(problem: Problem) -> bool:
    """Whether the model ends beyond an open side, as wealth does at 0, so that a margin only ever nears that end."""
    return any(0 < _room(problem, side) < math.inf for side in open_sides(problem))


def known_share(problem: Problem) -> float:
    """The widest margin over which all that it takes from earlier results is known."""
    shown = problem.shown[problem.timed :]
    shares = [math.inf]
    formulas = [formula for one in problem.populations for key, formula in one.formulas if key not in DENSITY_KEYS]
    for table in (table for formula in formulas for table in tables_read(formula.tree) if table.own_nodes):
        for side in open_sides(problem):
            nodes = table.nodes[side.axis - len(shown)]
            outermost = nodes[-1] if side.outward > 0 else nodes[0]
            beyond = side.outward * (outermost - side.end(shown))
            # `widened_space` reaches that far at this share.
            left = 1 - beyond / (_room(problem, side) or math.inf)
            shares.append(beyond / shown[side.axis].length / left if beyond > 0 and left > 0 else math.inf)
    return min(shares)


def sample_density(density: Formula, space: Axes) -> tuple[Array, Array]:
    """Its values at the nodes of a fine rule, and the volume for which each stands."""
    if table := steps_of(density):
        rules = [(midpoints(edges), np.diff(edges)) for edges in table.nodes]
        rules = [(nodes, lengths * ~axis.outside(nodes)) for axis, (nodes, lengths) in zip(space, rules, strict=True)]
    else:
        even = nodes_of(space, [_PANELS[len(space)] + 1] * len(space))
        rules = [composite_gauss(edges) for edges in panels(density, space, even, across=1)]
    return density.at(space, mesh([nodes for nodes, _ in rules])), product_weights([lengths for _, lengths in rules])


def mass_of(density: Formula, space: Axes) -> float:
    return float(np.dot(*sample_density(density, space)))


def is_linear_quadratic(problem: Problem) -> bool:
    """Whether u is quadratic along the open axes, which their boundary condition then meets exactly."""
    names = open_names(problem)
    local = {variable.name for variable in problem.crowd if not isinstance(variable, Mean | Price)}
    for population in problem.populations:
        controls = population.controls
        bounded = controls.bound or any(np.isfinite([c.low, c.high]).any() for c in controls.members)
        mixed = any(problem.space[s.axis].name in names and not s.boundary.is_artificial for s in population.sides)
        if bounded or mixed or population.cost is None or population.obstacle:
            return False
        if population.may_stop or population.target or population.live or population.usual_value:
            return False
        linear = names | set(controls.names) | {f"p{axis.name}" for axis in problem.space if population.hamiltonian}
        linear |= {derivative_name(axis.name, 1) for axis in problem.space}
        limits = {"drift": 1, "initial_density": math.inf, "inflow": math.inf}
        limits |= {term.key: 0 for term in population.transitions}
        for key, formula in population.formulas:
            if formula.names & local or degree(formula.tree, linear) > limits.get(key, 2):
                return False
    return True


def homing_drift(problem: Problem, index: int, points: Array) -> Array | None:
    """A drift (count, dimension) that keeps an ergodic population from wandering off along its open axes.

    Without one, its first policy has no long-run average. None if it needs none.
    """
    axes = {side.axis for side in problem.populations[index].sides if side.boundary.is_artificial}
    if not axes or problem.group_of(index).level is None:
        return None
    drift = np.zeros((len(points), len(problem.space)))
    viscosity = problem.typical_viscosity(points)[index].mean(axis=1)
    for i in axes:
        axis = problem.shown[problem.timed + i]
        spread = axis.length / _SPREADS
        drift[:, i] = viscosity[i] * (axis.low + axis.length / 2 - points[:, problem.timed + i]) / spread**2
    return drift


def first_spread(problem: Problem, points: Array) -> Array:
    """A first guess of a stationary crowd's shape at `points` (..., axes): even, or where none can be, a Gaussian.

    Under log(m), an even crowd between the ends of the margins is a false solution that Newton's method would keep.
    """
    spread = np.ones(points.shape[:-1])
    for i in {side.axis for side in open_sides(problem) if problem.reads_log_density}:
        axis = problem.shown[i]
        spread *= np.exp(-((((points[..., i] - axis.low) / axis.length - 0.5) * _SPREADS) ** 2) / 2)
    return spread


def _room(problem: Problem, side: Side) -> float:
    """How far beyond a side the formulas hold, and agents can get."""
    shown = problem.shown
    position = problem.timed + side.axis
    length = shown[position].length
    distances = length * np.append(0.0, np.geomspace(_NEAREST, _FARTHEST, _DISTANCES))
    nodes = [np.linspace(axis.low, axis.high, _ACROSS) for axis in shown]
    nodes[position] = side.end(shown[problem.timed :]) + side.outward * distances
    points = np.moveaxis(mesh(nodes).reshape(*map(len, nodes), -1), position, 0).reshape(len(distances), -1, len(shown))
    ended = np.any([_ends(problem, population, side, points) for population in problem.populations], axis=0)
    return float(distances[max(np.argmax(ended) - 1, 0)]) if ended.any() else math.inf


def _ends(problem: Problem, population: Population, side: Side, points: Array) -> Array:
    """For each distance of `points` (distances, across, axes), whether the model has ended by then."""
    # A discount may turn negative out there, as an interest rate does.
    rates = {Noise.key, *(term.key for term in population.transitions if term.moves_mass)}
    typical = problem.typical(population)
    values = [(key, f.at(problem.shown, points, **typical)) for key, f in population.formulas if key != "boundary"]
    ended = np.any([~np.isfinite(value) for key, value in values if key not in DENSITY_KEYS], axis=(0, 2))
    ended |= np.any([value < 0 for key, value in values if key in rates], axis=(0, 2))
    # A noise that falls to 0, as that of a price does at 0, marks the natural end of the axis.
    own = population.viscosity[side.axis]
    if problem.space[side.axis].name in own.names:
        size = own.at(problem.shown, points, **typical).max(axis=1)
        turning = np.append(False, (size[1:-1] < size[:-2]) & (size[1:-1] < size[2:]) & (size[1:-1] < _DIP * size[0]))
        ended |= (size <= _VANISHED * size[0]) | np.append(turning, False)
    return ended
