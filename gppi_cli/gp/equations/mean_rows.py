"""The rows that make each `mean(f)` the average over the agents, with their densities and the policy frozen."""

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, Rows, State, Summand, Tangent
from gppi_cli.gp.equations import conditions
from gppi_cli.gp.equations.frozen import Frozen
from gppi_cli.model.crowd import Mean, Tally
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.points import Sites


class _Contribution:
    """One population's density and its f, at the points of the quadrature."""

    def __init__(self, d: Discretisation, state: State, mean: Tally, index: int, formula: Formula) -> None:
        self.d = d
        population = d.problem.populations[index]
        self.field = population.m
        self.table = d.table(population.m, d.quadrature)
        self.density = self.table @ state.weights[self.field]
        self.frozen = None
        if not formula.names <= {axis.name for axis in d.problem.axes}:
            self.frozen = Frozen(d, state, index, [d.agents[index].integrand[mean.name]])
            self.values = self._on_quadrature(self.frozen.values)[:, 0]
        else:
            self.values = d.projected(formula, self.field, d.quadrature)

    def _on_quadrature(self, values: Array) -> Array:
        d = self.d
        return values if d.quadrature is d.interior else d.table("q", d.quadrature) @ d.interpolate(values)

    def moved(self, change: Change) -> list[tuple[Array, Array]]:
        """Parts of the changes (points, batch) of the density and of f times it."""
        parts = []
        if (density := change.through(self.field, [self.table])) is not None:
            parts.append((density[:, 0], self.values[:, None] * density[:, 0]))
        if self.frozen and (values := self.frozen.moved(change)) is not None:
            product = self.density[:, None] * self._on_quadrature(values[:, 0])
            parts.append((np.zeros_like(product), product))
        return parts


def mean_rows(d: Discretisation, state: State) -> list[Rows]:
    rows = []
    for tally in d.problem.tallies:
        members = [_Contribution(d, state, tally, *pair) for pair in zip(tally.members, tally.formulas, strict=True)]
        rows.append(_mean(d, tally, members) if isinstance(tally, Mean) else _weighted(d, tally.name, members))
    return rows


def _weighted(d: Discretisation, name: str, members: list[_Contribution]) -> Rows:
    """The field is the sum of f m, at each point of the quadrature."""

    def tangent(change: Change) -> Tangent:
        products = [product for member in members for _, product in member.moved(change)]
        return (), np.sum(products, axis=0) if products else None

    total = np.sum([member.values * member.density for member in members], axis=0)
    weight = d.rate * conditions.interior_weight(d, d.quadrature)
    return Rows([Summand(name, d.table(name, d.quadrature))], total, weight, tangent=tangent)


def _mean(d: Discretisation, mean: Mean, members: list[_Contribution]) -> Rows:
    """mean * (integral of m) = integral of f m, at each time of the quadrature. A total lacks the first factor."""
    sites = d.quadrature
    count = d.resolution.grid[0] if d.problem.timed else 1
    shares = sites.shares.reshape(count, -1)
    times = Sites(sites.points[:: shares.shape[1]], shares.sum(axis=1))
    volumes = d.problem.volume * shares / times.shares[:, None]

    def integral(values: Array) -> Array:
        return np.einsum("ts,ts...->t...", volumes, values.reshape(*volumes.shape, *values.shape[1:]))

    def tangent(change: Change) -> Tangent:
        parts = [part for member in members for part in member.moved(change)]
        if not parts:
            return (), None
        mass, total = (integral(np.sum(changes, axis=0)) for changes in zip(*parts, strict=True))
        return [0 * mass if mean.is_total else mass], total

    mass = integral(np.sum([member.density for member in members], axis=0))
    total = integral(np.sum([member.values * member.density for member in members], axis=0))
    moving = [Summand(mean.name, d.bases[mean.name].at(times.points), 1.0 if mean.is_total else mass)]
    return Rows([], total, conditions.integral_weight(d, times), moving, tangent)
