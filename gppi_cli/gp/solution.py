"""Fields that the GP engine has solved for, and all that follows from them."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from gppi_cli.gp.collocation.convolution import convolution_with
from gppi_cli.model.crowd import Convolved
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, columns, mesh
from gppi_cli.numerics.series import Grid, Series


class SeriesSolution:
    """`fields` holds a series for each unknown."""

    def __init__(self, problem: Problem, fields: Mapping[str, Series]) -> None:
        self.problem, self.fields = problem, fields

    def intervals(self, least: int) -> list[int]:
        counts = np.max(
            [self.fields[name].coefficients.shape for name in self.problem.names(Role.VALUE, Role.DENSITY)], axis=0
        )
        in_space = [least * math.ceil(count / least) for count in counts[self.problem.timed :]]
        return self.problem.by_axis(self.problem.output_times - 1, in_space)

    def shown(self, name: str, nodes: Sequence[Array]) -> Array:
        return self.on(name, nodes)

    def at(self, name: str, points: Array) -> Array:
        return self.fields[name].at(points)

    def on(self, name: str, nodes: Sequence[Array]) -> Array:
        return self.fields[name].on(nodes)

    def slope(self, name: str, along: int, nodes: Sequence[Array]) -> Array:
        return self.fields[name].on(nodes, {along: 1})

    def room(self, index: int) -> Array:
        return np.ones(1)

    def rule(self) -> tuple[list[Array], list[Array]]:
        axes = self.problem.axes
        grid = Grid(axes, np.max([series.coefficients.shape for series in self.fields.values()], axis=0) + 1)
        return grid.nodes, [weights * axis.length for weights, axis in zip(grid.weights, axes, strict=True)]

    @cached_property
    def crowd(self) -> list[Series]:
        """A series for each variable of the crowd."""
        problem = self.problem
        crowd = []
        for variable in problem.crowd:
            m = Series(
                problem.axes, np.sum([self.fields[name].coefficients for name in problem.sources(variable)], axis=0)
            )
            if isinstance(variable, Convolved):
                # Between walls a convolution has higher degree than the density.
                shape = [
                    n + n // 2 if axis.is_wall else n for axis, n in zip(m.axes, m.coefficients.shape, strict=True)
                ]
                m = convolution_with(variable.kernel, m.axes, tuple(shape))(m)
            crowd.append(m)
        return crowd

    def crowd_at(self, points: Array) -> dict[str, Array]:
        return {variable.name: one.at(points) for variable, one in zip(self.problem.crowd, self.crowd, strict=True)}

    def derivatives(self, orders: Sequence[int]) -> list[dict[int, int]]:
        """Those of these orders along each space axis, as a series takes them."""
        return [{along: order} for order in orders for along in range(self.problem.timed, len(self.problem.axes))]

    def controls(self, index: int, points: Array) -> Array:
        """(count, controls). They are chosen afresh at each point, so that they respect their bounds at each."""
        from gppi_cli.model.pointwise import agent_functions

        u = self.fields[self.problem.populations[index].u]
        agent = agent_functions(self.problem)[index]
        derivatives = columns([u.at(points, derivative) for derivative in self.derivatives(agent.orders)], len(points))
        crowd = columns([series.at(points) for series in self.crowd], len(points))
        return agent.controls(points, derivatives, crowd)

    def controls_on(self, index: int, nodes: Sequence[Array]) -> Array:
        return self.controls(index, mesh(nodes))


# The series of log m among the fields of a solution that has one.
LOG_DENSITY = "log_m"


class LogSeriesSolution(SeriesSolution):
    """One whose density is the exponential of a series, and so stays positive, and right where it is all but 0."""

    def at(self, name: str, points: Array) -> Array:
        return np.exp(super().at(LOG_DENSITY, points)) if name == "m" else super().at(name, points)

    def on(self, name: str, nodes: Sequence[Array]) -> Array:
        return np.exp(super().on(LOG_DENSITY, nodes)) if name == "m" else super().on(name, nodes)

    def slope(self, name: str, along: int, nodes: Sequence[Array]) -> Array:
        if name == "m":
            return self.on(name, nodes) * super().slope(LOG_DENSITY, along, nodes)
        return super().slope(name, along, nodes)

    def crowd_at(self, points: Array) -> dict[str, Array]:
        return {variable.name: self.at("m", points) for variable in self.problem.crowd}
