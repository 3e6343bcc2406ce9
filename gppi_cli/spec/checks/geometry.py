"""Checks that obstacles, targets, doors, constraints and jumps leave a problem that can be solved."""

import itertools
import math

import numpy as np

from gppi_cli.errors import excerpt
from gppi_cli.model.boundaries import Side
from gppi_cli.model.features.extent import extent
from gppi_cli.model.features.placed import region
from gppi_cli.model.formulas.algebra import is_continuous
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.margins import sample_density
from gppi_cli.model.population import Population
from gppi_cli.model.terms import Jump
from gppi_cli.numerics.axes import Array, PerAxis, mesh, place_of
from gppi_cli.spec.checks.probing import Prober
from gppi_cli.spec.keys.population import key_of

# A door is looked for at this many points along each axis of its side, by the dimension of the domain.
_DOOR_POINTS = PerAxis({1: 1, 2: 100_001, 3: 1001})
# The sizes at which an unbounded control is tried, and the most combinations of the controls.
_SIZES = (1e-9, 1e-6, 1e-3, 0.1, 1.0, 10.0, 1e3, 1e6)
_MAX_TRIALS = 2000
# An outward drift this small is rounding.
_ROUNDING = 1e-13
# A bounded control is tried at so many even values.
_EVEN_VALUES = 17
# The sizes of a jump are tried in so many bins.
_SIZE_BINS = 48
# A jump may go astray with this chance, as one of a normal size always can.
_NEGLIGIBLE = 1e-6
# A landing within this share of the axis from a side is on it.
_ON_SIDE = 1e-9


def check_geometry(population: Population, prober: Prober) -> None:
    document, space = prober.document, prober.problem.space
    if population.obstacle:
        key = key_of(document, population.name, "obstacle")
        blocked = sample_density(region(population.obstacle), space)[0]
        if blocked.all():
            raise document.error(key, "covers the whole domain; it must be positive only where the wall is")
        if not blocked.any():
            prober.warnings.append(f"{document.place(key)}: it was not found to be positive anywhere in the domain")
    if population.target:
        _check_target(population, population.target.where, prober)
    key = key_of(document, population.name, "boundary")
    for door in dict.fromkeys(side.boundary for side in population.sides if side.boundary.where):
        sides = [side for side in population.sides if side.boundary == door]
        if door.where and not any(_is_open(population, side, prober) for side in sides):
            listed = " or ".join(side.label(space) for side in sides)
            behind = " outside the obstacle" if population.obstacle else ""
            raise document.error(
                key, f"the door is nowhere: '{excerpt(door.where.text)}' holds at no point of {listed}{behind}"
            )
    for side in population.sides:
        if side.boundary.confines:
            _check_constraint(population, side, prober)
    for jump in population.jumps:
        _check_landings(population, jump, prober)


def outside_obstacle(population: Population, formula: Formula) -> Formula:
    """The formula, made 0 in the population's obstacle."""
    if not population.obstacle:
        return formula
    return Formula(formula.text, ("*", formula.tree, ("<=", population.obstacle.tree, 0.0)))


def _check_landings(population: Population, jump: Jump, prober: Prober) -> None:
    """A jump may cross an open side, and through an exit it ends the run. Nothing says what else would happen."""
    problem = prober.problem
    key = (*key_of(prober.document, population.name, "jumps"), jump.name, "to")
    axes = problem.axes
    points = prober.lattice.reshape(-1, len(problem.axes))
    names = population.controls.names
    typical = problem.typical(population)
    trials = _trials(population) if jump.rate.names & set(names) else [np.array(population.controls.rest)]
    rates = np.fmax.reduce(
        [jump.rate.at(axes, points, **typical | dict(zip(names, trial, strict=True))) for trial in trials]
    )
    points = points[(rates > 0) & ~population.blocks(axes, points)]
    _, sizes, chances = jump.rule(_SIZE_BINS)
    ends = jump.landings(axes, points[:, None], sizes)
    faults = {"has no finite value": ~np.isfinite(ends).all(axis=-1)}
    for side in (side for side in population.sides if not side.boundary.is_artificial):
        axis = problem.space[side.axis]
        beyond = side.outward * (ends[..., problem.timed + side.axis] - side.end(problem.space))
        if side.boundary.where or not side.boundary.absorbs:
            remedy = "make the rate 0 there, clip the new place, or let that end be open or an exit"
            faults[f"leaves the domain through {side.label(problem.space)}; {remedy}"] = beyond > _ON_SIDE * axis.length
        elif population.exit_cost(side).names & {problem.space[i].name for i, _ in jump.moves if i != side.axis}:
            fault = "goes through an exit whose cost depends on another axis that it moves, which is not supported"
            faults[fault] = beyond > _ON_SIDE * axis.length
    faults["lands in the obstacle; make the rate 0 there"] = population.blocks(axes, ends)
    for fault, happens in faults.items():
        if (chance := happens @ chances).max(initial=0.0) > _NEGLIGIBLE:
            start = place_of(problem.space, points[np.argmax(chance), problem.timed :])
            raise prober.document.error(key, f"from {start} this jump {fault}")


def _check_target(population: Population, where: Formula, prober: Prober) -> None:
    document, axes = prober.document, prober.problem.axes
    key = key_of(document, population.name, "target")
    if extent(outside_obstacle(population, region(where)), axes) is None:
        behind = " outside the obstacle" if population.obstacle else ""
        raise document.error(
            key,
            f"the target is nowhere: '{excerpt(where.text)}' holds in no part of the domain{behind}; write a "
            "condition that holds in a region, such as abs(x) < 0.1, or widen problem.domain",
        )
    elsewhere = Formula(where.text, ("<=", where.tree, 0.0))
    if extent(outside_obstacle(population, elsewhere), axes) is None:
        raise document.error(
            key, f"covers the whole domain: '{excerpt(where.text)}' must hold only where the agent ends"
        )
    if is_continuous(where.tree):
        prober.warnings.append(
            f"{document.place(key)}: '{excerpt(where.text)}' is no condition, and is taken to hold where it is "
            "positive; add > 0 or < 0 to say which is meant"
        )


def _is_open(population: Population, side: Side, prober: Prober) -> bool:
    assert side.boundary.where
    space = prober.problem.space
    nodes = [np.linspace(axis.low, axis.high, _DOOR_POINTS[len(space)]) for axis in space]
    nodes[side.axis] = np.array([side.end(space)])
    free = population.obstacle.at(space, mesh(nodes)) <= 0 if population.obstacle else True
    return bool(((side.boundary.where.at(space, mesh(nodes)) > 0) & free).any())


def _check_constraint(population: Population, side: Side, prober: Prober) -> None:
    """Viability: at each point of the side, some control of finite cost has drift . outward normal <= 0."""
    problem, document = prober.problem, prober.document
    key = key_of(document, population.name, "boundary")
    typical = problem.typical(population)
    points = prober.on_side(side).take(0, problem.timed + side.axis).reshape(-1, len(problem.axes))
    noise = population.viscosity[side.axis]
    if not noise.names & set(population.controls.names) and noise.at(problem.axes, points, **typical).max() > 0:
        prober.warnings.append(
            f"{document.place(key)}: no control can hold back noise, so the viscosity across the constrained end "
            f"{side.label(problem.space)} is taken as 0 on it; use reflecting if agents bounce back there"
        )
    if population.hamiltonian:
        return
    kept = population.has_no_run(problem.axes, points)
    for trial in _trials(population):
        values = typical | dict(zip(population.controls.names, trial, strict=True))
        outward = side.outward * population.drift[side.axis].at(problem.axes, points, **values)
        kept |= (outward <= _ROUNDING) & np.isfinite(population.control_cost.at(problem.axes, points, **values))
        if kept.all():
            return
    state = ", ".join(f"{a.name} = {v:g}" for a, v in zip(problem.axes, points[np.argmin(kept)], strict=True))
    raise document.error(
        key,
        f"at {state} no control of finite cost keeps to the constraint, as the drift "
        f"'{excerpt(population.drift[side.axis].text)}' points out for all; move that end, or widen controls",
    )


def _trials(population: Population) -> list[Array]:
    """Controls that span their intervals, or their ball."""
    options = []
    for control in population.controls.members:
        values = [control.rest, control.low, control.high]
        anchor = next(filter(math.isfinite, (control.low, control.high, 0.0)))
        values += [anchor + sign * size for size in _SIZES for sign in (1, -1)]
        if math.isfinite(control.high - control.low):
            values += list(np.linspace(control.low, control.high, _EVEN_VALUES))
        options.append([value for value in values if control.low <= value <= control.high and math.isfinite(value)])
    count = max(3, int(_MAX_TRIALS ** (1 / len(options))))
    trials = itertools.product(*(values[:count] + values[-2:] for values in options))
    return list(population.controls.nearest(np.array(list(trials))))
