"""The given densities and masses of the populations, and the checks that they add up."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gppi_cli.model.formulas.formula import Formula, Node
from gppi_cli.model.margins import mass_of, open_sides, sample_density, widened_space
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Group, Problem
from gppi_cli.model.terms import Switching
from gppi_cli.numerics.axes import Axes
from gppi_cli.spec.checks.geometry import outside_obstacle
from gppi_cli.spec.checks.probing import Prober
from gppi_cli.spec.keys.population import given, key_of

# A mass within this of what it should be is taken as meant to be that.
_SAME_MASS = 1e-4
# And a stated share of the mass within this of the one that switching gives.
_SAME_SHARE = 1e-3
# The tail of a Gaussian reaches into any obstacle, so that this share of the mass may, and is moved out.
_TAIL = 1e-3
_ROUNDING = 1e-12
# A density that goes on beyond an open side must have died away within this share of the axis's length.
_NEAR = 0.5
_NO_MASS = "must not be negative, and needs some mass"


def weigh(problem: Problem, prober: Prober) -> Problem:
    """The problem with the masses of its initial densities, which are rescaled only on request."""
    document = prober.document
    if not problem.timed:
        for group in problem.groups:
            _check_balance(problem, group, prober)
        return problem
    populations, masses = zip(*(_weighed(problem, one, prober) for one in problem.populations), strict=True)
    total = sum(masses)
    first = populations[0].name
    meant = any(given(document, one.name, "mass") or one.inflow for one in populations)
    if total == 0 and not meant:
        raise document.error(key_of(document, first, "initial_density"), _NO_MASS)
    if abs(total - 1) > _SAME_MASS and not meant:
        whose = "the populations' mass is" if len(populations) > 1 else "its mass is"
        prober.warnings.append(
            f"{document.place(key_of(document, first, 'initial_density'))}: {whose} {total:.6g}, not 1, and it is "
            "solved as given; set normalize_density: true to rescale it"
        )
    return replace(problem, populations=populations)


def _weighed(problem: Problem, population: Population, prober: Prober) -> tuple[Population, float]:
    """The population with the mass that it has in the box, and all its mass."""
    document, name = prober.document, population.name
    start = _weight(problem, population, prober, "initial_density")
    stated = given(document, name, "initial_density")
    is_rescaled = given(document, name, "normalize_density") or given(document, name, "mass")
    if stated is None or is_rescaled:
        if not start.whole > 0:
            raise document.error(key_of(document, name, "initial_density"), _NO_MASS)
        start = start.rescaled(population.mass, is_stated=stated is not None)
    weighed = replace(population, initial_density=start.density, mass=start.inside)
    if population.terminal_density:
        end = _weight(problem, population, prober, "terminal_density")
        key = key_of(document, name, "terminal_density")
        if not end.whole > 0:
            raise document.error(key, _NO_MASS)
        if end.inside < end.whole / 2:
            raise document.error(key, "lies mostly beyond the open sides; widen problem.domain")
        if not is_rescaled and abs(end.whole - start.whole) > _SAME_MASS * start.whole:
            masses = f"its mass is {end.whole:.6g}, but that of initial_density is {start.whole:.6g}"
            raise document.error(key, f"{masses}; make them equal, or set normalize_density: true")
        weighed = replace(weighed, terminal_density=end.rescaled(start.whole, is_stated=True).density)
    return weighed, start.whole


class _Weight(NamedTuple):
    """A density, with its mass `inside` the box, and the `whole` of it, which may go on beyond open sides."""

    density: Formula
    inside: float
    whole: float

    def rescaled(self, mass: float, is_stated: bool) -> "_Weight":
        factor = mass / self.whole
        text = f"({self.density.text}) / {1 / factor:.6g}" if is_stated else f"{factor:.6g}"
        return _Weight(_scaled(self.density, factor, text), factor * self.inside, mass)


def _weight(problem: Problem, population: Population, prober: Prober, word: str) -> _Weight:
    """Of the density under the key `word`, with its tails moved out of any obstacle."""
    document, name = prober.document, population.name
    density = getattr(population, word)
    values, volumes = sample_density(density, problem.space)
    lowest = min(values.min(), density.at(problem.axes, prober.lattice).min())
    if lowest < -_ROUNDING * max(values.max(), 0):
        message = f"{_NO_MASS} (its minimum is {lowest:.3g})"
        raise document.error(key_of(document, name, word), message)
    mass = float(values @ volumes)
    if population.obstacle:
        density = outside_obstacle(population, density)
        held = mass - mass_of(density, problem.space)
        if given(document, name, word) is not None and held > _TAIL * mass:
            message = f"holds {held / mass:.1%} of the {word.split('_')[0]} mass; make {word} 0 there, or move it"
            raise document.error(key_of(document, name, "obstacle"), message)
        if held:
            density = _scaled(density, mass / (mass - held), density.text)
    density, whole = _beyond_box(problem, density, mass) if open_sides(problem) else (density, mass)
    return _Weight(density, mass, whole)


def _scaled(density: Formula, factor: float, text: str) -> Formula:
    return Formula(text, density.tree * factor if isinstance(density.tree, float) else ("*", density.tree, factor))


def _beyond_box(problem: Problem, density: Formula, mass: float) -> tuple[Formula, float]:
    """A density that dies away beyond the open sides goes on there, and any other ends at the box. And its mass."""
    near, far = (sample_density(density, widened_space(problem, share)) for share in (_NEAR, 2 * _NEAR))
    masses = [float(np.dot(*sample)) for sample in (near, far)]
    if far[0].min() >= 0 and abs(masses[1] - masses[0]) <= _TAIL * masses[0]:
        return density, masses[0]
    return Formula(density.text, ("where", _inside(problem.space), density.tree, 0.0)), mass


def _inside(space: Axes) -> Node:
    tree: Node = 1.0
    for axis in space:
        tree = ("*", tree, ("*", (">=", axis.name, axis.low), ("<=", axis.name, axis.high)))
    return tree


def _check_balance(problem: Problem, group: Group, prober: Prober) -> None:
    """In a stationary game, what leaves must arrive, and switching must keep the masses as they are stated."""
    document = prober.document
    members = [problem.populations[k] for k in group.members]
    fed = [one for one in members if one.inflow and one.inflow.at(problem.axes, prober.lattice).any()]
    leaving = [one for one in members if one.may_leave]
    if leaving and not fed:
        message = "lets agents leave, so a stationary game would be empty; add inflow, the rate at which they arrive"
        ways = [term.key for term in leaving[0].terms if term.changes_mass and term.ends_run]
        raise document.error(key_of(document, leaving[0].name, "boundary" if leaving[0].has_exit else ways[0]), message)
    if fed and not leaving:
        message = (
            "makes the mass grow without end in a stationary game; add an exit to boundary, or death, or remove it"
        )
        raise document.error(key_of(document, fed[0].name, "inflow"), message)
    stated = [one for one in members if given(document, one.name, "mass") is not None]
    if stated and leaving:
        raise document.error(key_of(document, stated[0].name, "mass"), "follows from inflow and the exits; remove it")
    if len(members) > 1 and not leaving:
        _check_switching(problem, group, stated, prober)


def _check_switching(problem: Problem, group: Group, stated: list[Population], prober: Prober) -> None:
    """The shares of the populations are the stationary law of the chain of mean rates: the null vector of Q'."""
    document = prober.document
    rates = np.zeros((len(problem.populations),) * 2)
    switches = [
        (k, switch) for k in group.members for switch in problem.populations[k].terms if isinstance(switch, Switching)
    ]
    for k, switch in switches:
        values = switch.rate.at(problem.axes, prober.lattice, **problem.typical(problem.populations[k]))
        # One that is chosen may be 0 at rest.
        rates[k, switch.target] = 1.0 if switch.is_live else values.mean()
    generator = (rates - np.diag(rates.sum(axis=1)))[np.ix_(group.members, group.members)]
    _, sizes, vectors = np.linalg.svd(generator.T)
    if sizes[-2] <= _ROUNDING * sizes[0]:
        message = "these rates leave open how the agents end up shared among the populations; link them both ways"
        raise document.error(key_of(document, problem.populations[switches[0][0]].name, "switch"), message)
    for population in stated:
        share = (vectors[-1] / vectors[-1].sum())[group.members.index(problem.populations.index(population))]
        varies = any(switch.rate.names for _, switch in switches)
        if varies or abs(population.mass / (group.mass or 1) - share) > _SAME_SHARE:
            gives = "which sets the masses" if varies else f"which gives {population.name} a share of {share:.4g}"
            raise document.error(key_of(document, population.name, "mass"), f"contradicts switch, {gives}; remove it")
