"""Solutions that are written down, so that these tests need no solver and can be as wrong as they like."""

import numpy as np
import pytest
from builders import make_spec

from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.solution import CellSolution
from gppi_cli.numerics.axes import mesh


def _written(problem, cells=200, **fields):
    """Each field is a number or a function of the coordinates. Those left out are 0, but for an even m."""
    problem = make_spec(problem, solver={"strategy": "grid"}).problem
    times = problem.axes[0].uniform(101) if problem.timed else np.zeros(0)
    grid = Cells(problem, tuple(np.linspace(axis.low, axis.high, cells + 1) for axis in problem.space), times)
    nodes = [times] * problem.timed + grid.centres
    shape, place = [len(part) for part in nodes], mesh(nodes).T

    def sampled(name, default=0.0):
        given = fields.get(name, default)
        return ((given(*place) if callable(given) else given) + 0 * place[0]).reshape(shape)

    values = {group.level: np.array(fields.get("level", 0.0)) for group in problem.groups if group.level}
    extras = {}
    for one in problem.populations:
        values |= {one.u: sampled(one.u), one.m: sampled(one.m, 1.0)}
        extras[one.field("controls")] = np.stack([sampled(name) for name in one.controls.names], axis=-1)
        extras[one.field("stopped")] = sampled("stopped")
    return CellSolution(grid, values, lambda _: extras)


@pytest.fixture
def written():
    return _written
