"""Problems that allow a shortcut: those of the paper, and Gibbs games.

A Gibbs game is stationary with the density exp(-u / (inertia viscosity)), so that u follows from m in closed form.
"""

from functools import reduce

import numpy as np

from gppi_cli.model.boundaries import Reflecting
from gppi_cli.model.crowd import Density
from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.calculus import derivative
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Discount, Drift, Noise
from gppi_cli.numerics.axes import Array, from_unit, lattice, mesh

# The formulas are compared at this many random places, controls and densities.
_TRIALS = 64
# They agree within this share, which is rounding.
_ROUNDING = 1e-9
# A viscosity of time is tried at so many times.
_TIMES = 101
# A tensor basis, as the paper's method and its reference solvers have, is too large on more axes of space.
TENSOR_AXES = 3
# Controls are moved this far from rest, where a cost such as |q|^3 has no curvature.
_MOVING = 0.3
_TERMS = Drift, Noise, Discount


def is_classic(problem: Problem) -> bool:
    """One population with the control q, a positive viscosity of time alone, and no end to the game but a horizon."""
    one, *others = problem.populations
    if others or one.name or problem.means or one.controls.named or problem.kind == "stationary_hjb":
        return False
    if len(problem.space) > TENSOR_AXES:
        return False
    if one.obstacle or one.terminal_density or one.controls.is_contested or not one.has_only(Drift, Noise):
        return False
    times = from_unit(problem.axes[:1], mesh([np.linspace(0, 1, _TIMES)]))
    plain = one.has_plain_noise and len({part.tree for part in one.viscosity}) == 1
    walled = all(isinstance(side.boundary, Reflecting) for side in one.sides)
    return plain and walled and one.viscosity[0].at(problem.axes[:1], times).min() > 0


def inertia_of(population: Population, problem: Problem) -> float | None:
    """The c of an agent who moves at the velocity q for the cost c |q|^2 / 2, and None for any other."""
    if population.controls.named or population.controls.bound:
        return None
    random = np.random.default_rng(0)
    points = from_unit(problem.axes, random.random((_TRIALS, len(problem.axes))))
    q = random.normal(size=(len(problem.space), _TRIALS))
    values = {variable.name: random.lognormal(size=_TRIALS) for variable in problem.crowd}
    values |= {prefix + axis.name: q[i] for prefix in "qp" for i, axis in enumerate(problem.space)}
    formula = population.hamiltonian or population.control_cost
    ratios = formula.at(problem.axes, points, **values) / (np.sum(q**2, axis=0) / 2)
    drift = q if population.hamiltonian else [part.at(problem.axes, points, **values) for part in population.drift]
    if not (np.allclose(drift, q, rtol=_ROUNDING, atol=0) and np.allclose(ratios, ratios[0], rtol=_ROUNDING, atol=0)):
        return None
    return float(1 / ratios[0] if population.hamiltonian else ratios[0])


def has_plain_cost(population: Population, problem: Problem) -> bool:
    """Whether it has an inertia for sure: sampling finds one, and the formulas are polynomials in q or p alone."""
    one = population
    names = {prefix + axis.name for prefix in "qp" for axis in problem.space}
    limits = [(one.hamiltonian, 2)] if one.hamiltonian else [(one.control_cost, 2), *((part, 1) for part in one.drift)]
    is_polynomial = all(formula.names <= names and degree(formula.tree, names) <= most for formula, most in limits)
    return is_polynomial and (inertia_of(one, problem) or 0) > 0


def mobility_of(population: Population, problem: Problem) -> Array:
    """Along each axis, roughly how much faster an agent moves for each unit of the slope of u; 1 if that is unclear."""
    points = lattice(problem.shown, _TRIALS)
    values = problem.typical(population)
    values |= {name: values[name] + _MOVING for name in population.controls.names}

    def usual(formula: Formula, *names: str) -> float:
        tree = reduce(derivative, names, formula.tree)
        return float(np.median(np.abs(Formula("", tree).at(problem.shown, points, **values))))

    if population.hamiltonian:
        mobilities = [usual(population.hamiltonian, *[f"p{axis.name}"] * 2) for axis in problem.space]
    else:
        curvatures = {name: usual(population.control_cost, name, name) for name in population.controls.names}
        mobilities = [sum(usual(f, name) ** 2 / c for name, c in curvatures.items() if c > 0) for f in population.drift]
    return np.array(mobilities) if 0 < sum(mobilities) < np.inf else np.ones(len(problem.space))


def is_gibbs(problem: Problem) -> bool:
    """One such population between walls or on a ring, with one constant viscosity and a local coupling."""
    one, *others = problem.populations
    if others or problem.kind != "stationary_mfg" or problem.tolls or one.obstacle or not one.has_only(*_TERMS):
        return False
    is_plain = len({part.tree for part in one.viscosity}) == 1 and not one.viscosity[0].names
    is_walled = all(isinstance(side.boundary, Reflecting) for side in one.sides)
    is_local = all(isinstance(variable, Density) for variable in problem.crowd)
    return is_plain and is_walled and is_local and one.viscosity[0]({}) > 0 and inertia_of(one, problem) is not None
