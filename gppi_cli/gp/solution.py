"""The crowd and the optimal control of solved fields, at any points."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from gppi_cli.gp.convolution import Convolution
from gppi_cli.gp.series import Series
from gppi_cli.model.agent import control_for
from gppi_cli.model.domain import Array
from gppi_cli.model.problem import Problem


def crowd_series(problem: Problem, fields: Mapping[str, Series]) -> list[Series]:
    """A series for each variable of `problem.crowd`."""
    if not problem.crowd:
        return []
    m = fields["m"]
    # Between walls a convolution has higher degree than the density.
    shape = [count + count // 2 * axis.is_wall for axis, count in zip(m.axes, m.coefficients.shape, strict=True)]
    return [m] + [Convolution(m.axes, shape, partial(kernel.at, problem.space))(m) for kernel in problem.kernels]


def columns(values: list[Array], count: int) -> Array:
    return np.stack([part.ravel() for part in values], axis=1) if values else np.zeros((count, 0))


def controls_at(problem: Problem, fields: Mapping[str, Series], points: Array) -> Array:
    """The optimal q (count, dimension). It is chosen afresh at each point, so it respects the bound at each."""
    gradient = [fields["u"].at(points, {along: 1}) for along in range(problem.timed, len(problem.axes))]
    crowd = [series.at(points) for series in crowd_series(problem, fields)]
    return control_for(problem).controls(points, columns(gradient, len(points)), columns(crowd, len(points)))
