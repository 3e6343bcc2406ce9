"""A solved problem, whichever engine solved it, and the figures that sum it up."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.margins import open_sides
from gppi_cli.model.markets import Market
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, Axes, mesh, product_weights


class Solution(Protocol):
    """Fields go by the names of `problem.unknowns`, and are functions of all the axes."""

    @property
    def problem(self) -> Problem: ...

    def intervals(self, least: int) -> list[int]:
        """Into how many equal parts, `least` or more if it can, to cut each space axis to show it; and time."""

    def shown(self, name: str, nodes: Sequence[Array]) -> Array:
        """Values to show on a uniform tensor grid."""

    def at(self, name: str, points: Array) -> Array:
        """Values at `points` (count, axes)."""

    def on(self, name: str, nodes: Sequence[Array]) -> Array:
        """Values on a tensor grid."""

    def slope(self, name: str, along: int, nodes: Sequence[Array]) -> Array:
        """Its derivative along the axis of that position, on a tensor grid."""

    def controls(self, index: int, points: Array) -> Array:
        """The optimal controls (count, controls) of a population."""

    def controls_on(self, index: int, nodes: Sequence[Array]) -> Array:
        """The same at the points of a tensor grid, last axis fastest."""

    def crowd_at(self, points: Array) -> dict[str, Array]:
        """Each variable of the crowd."""

    def room(self, index: int) -> Array:
        """For each node in space of `rule`, the share of its volume that is open to a population."""

    def rule(self) -> tuple[list[Array], list[Array]]:
        """For each axis, nodes and the length for which each stands, which integrate products of its fields."""


@dataclass(frozen=True)
class SolvedField:
    """The sum of some fields of a solution, as a first guess or a reference. It is read as a formula is."""

    solution: Solution
    parts: tuple[str, ...]

    @property
    def names(self) -> frozenset[str]:
        return frozenset(axis.name for axis in self.solution.problem.unknowns[self.parts[0]].axes)

    def at(self, axes: Axes, points: Array) -> Array:
        return np.sum([self.solution.at(name, points) for name in self.parts], axis=0)

    def on(self, axes: Axes, nodes: Sequence[Array]) -> Array:
        return np.sum([self.solution.on(name, nodes) for name in self.parts], axis=0)


Guessed = Formula | SolvedField


def fields_of(solution: Solution, names: Iterable[str]) -> dict[str, Guessed]:
    return {name: SolvedField(solution, (name,)) for name in names}


def path_of(solution: Solution, name: str, times: Array) -> Array:
    """A price or a mean, which depends on time alone."""
    return solution.on(name, [times, *(np.array([axis.low]) for axis in solution.problem.space)]).ravel()


def average_costs(solution: Solution) -> list[tuple[float, float]]:
    """For each population of a game, the mean total cost of an agent, and the mass that this is the mean over.

    Those are the agents that enter the game, at the start or by inflow; if none do, those that are in it.
    An ergodic game counts the cost per unit of time.
    """
    problem = solution.problem
    nodes, lengths = solution.rule()
    first = [np.zeros(1), *nodes[1:]] if problem.timed else nodes
    results = []
    for index, population in enumerate(problem.populations):
        group, room = problem.group_of(index), solution.room(index)
        volumes = product_weights(lengths[problem.timed :]) * room.ravel()
        present = volumes * solution.on(population.m, first).ravel()
        if not problem.timed and group.mass is None:  # they all entered by inflow
            present = np.zeros_like(present)
        total = present @ solution.on(group.level or population.u, first).ravel()
        mass = present.sum()
        if population.inflow:
            rates = population.inflow.at(problem.axes, mesh(nodes))
            arriving = np.outer(lengths[0] if problem.timed else 1.0, volumes).ravel() * rates
            total += arriving @ solution.on(population.u, nodes).ravel()
            mass += arriving.sum()
        total -= _tolls_paid(solution, index)
        results.append((float(total / mass) if mass > 0 else np.nan, float(mass)))
    return results


def _tolls_paid(solution: Solution, index: int) -> float:
    """The part of a population's total cost that is a planner's tolls, and so no cost at all.

    It is NaN where agents who enter later are discounted from their own start, which the tolls' sum cannot follow.
    """
    problem = solution.problem
    nodes, lengths = solution.rule()
    if not problem.tolls:
        return 0.0
    population = problem.populations[index]
    tolls = problem.tolls[index]
    anywhere = [part[:1] for part in nodes[1:]]
    volumes = product_weights(lengths[problem.timed :]) * solution.room(index).ravel()
    if population.discount and population.inflow:
        return np.nan

    def paid(name: str | None, first: Array) -> Array:
        """By all its agents together, at each of the nodes `first` of the first axis."""
        grid = [first, *nodes[1:]] if problem.timed else nodes
        masses = solution.on(population.m, grid).reshape(-1, len(volumes)) @ volumes
        return masses * (solution.on(name, [first, *anywhere]).ravel() if name else 0.0)

    if not problem.timed:
        return float(paid(tolls.running, nodes[0][:1])[0] / (population.discount or 1.0))
    horizon = np.array([problem.axes[0].high])
    running = (lengths[0] * np.exp(-population.discount * nodes[0])) @ paid(tolls.running, nodes[0])
    return float(running + np.exp(-population.discount * horizon) @ paid(tolls.final, horizon))


def excess(solution: Solution, market: Market) -> float:
    """That of a market, in a stationary game."""
    problem = solution.problem
    nodes, lengths = solution.rule()
    points = mesh(nodes)
    volumes = product_weights(lengths)
    means = {}
    for mean in market.means:
        total = mass = 0.0
        for index, formula in zip(mean.members, mean.formulas, strict=True):
            population = problem.populations[index]
            controls = {}
            if formula.names & set(population.controls.names):
                controls = dict(zip(population.controls.names, solution.controls_on(index, nodes).T, strict=True))
            masses = volumes * (solution.room(index) * solution.on(population.m, nodes)).ravel()
            total += masses @ formula.at(problem.axes, points, **controls)
            mass += masses.sum()
        means[mean.name] = np.float64(total) / (1.0 if mean.is_total else mass)
    return float(market.excess(means))


def crowding_at_edge(solution: Solution) -> tuple[float, str]:
    """The greatest mean density on an open side of the box shown, as a multiple of that in the box; and that side."""
    problem = solution.problem
    nodes, lengths = solution.rule()
    times = len(nodes[0]) if problem.timed else 1
    volumes = product_weights(lengths[problem.timed :])
    shown = problem.shown[problem.timed :]
    worst = (0.0, "")

    def total(nodes: Sequence[Array]) -> Array:
        return np.sum([solution.on(one.m, nodes).reshape(times, -1) for one in problem.populations], axis=0)

    for side in open_sides(problem) if problem.game else ():
        position = problem.timed + side.axis
        face = [np.array([side.end(shown)]) if i == position else part for i, part in enumerate(nodes)]
        areas = product_weights([np.ones(1) if i == position else lengths[i] for i in range(problem.timed, len(nodes))])
        crowding = (total(face) @ areas).max() * shown[side.axis].length / (total(nodes) @ volumes).max()
        worst = max(worst, (float(crowding), side.label(shown)))
    return worst


def masses_of(solution: Solution, times: Array | None = None) -> list[Array]:
    """For each population, the masses (times, *nodes in space) at the nodes of the solution's rule, or at `times`."""
    problem = solution.problem
    nodes, lengths = solution.rule()
    nodes = nodes if times is None else [times, *nodes[1:]]
    volumes = product_weights(lengths[problem.timed :]).reshape([len(part) for part in nodes[problem.timed :]])
    densities = [solution.on(one.m, nodes).reshape(-1, *volumes.shape) for one in problem.populations]
    return [volumes * solution.room(k) * m for k, m in enumerate(densities)]
