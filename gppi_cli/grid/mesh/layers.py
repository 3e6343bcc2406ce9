"""The boundary layers that a first solution shows, in which the cells and the steps of the chain then gather.

Where agents move toward a wall or an exit, or away from it, at the speed b, u or m
bends within viscosity / b of it. At the two ends of a long horizon a game settles within the time in which its fields
bend by their own size. And they gather on a narrow stationary crowd.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gppi_cli.grid.mesh.cells import Layer
from gppi_cli.grid.mesh.steps import bending_in_time
from gppi_cli.grid.methods import antidiffused_axes
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.boundaries import Side
from gppi_cli.model.formulas.pieces import kinks_of
from gppi_cli.model.games.classes import mobility_of
from gppi_cli.numerics.axes import Array, ByDimension, mesh
from gppi_cli.numerics.rounding import TINY

# A layer counts if it is thinner than this share of its axis, by dimension. Even cells soon resolve a wider one.
_THIN = ByDimension({1: 2e-3, 2: 2e-2})
# None is taken to be thinner than this share, as the steps of a sweep shorten with its cells.
_THINNEST = ByDimension({1: 2e-4, 2: 4e-3})
# The speed is taken this share of an axis inside a side, which is clear of any layer that counts.
_INSIDE = 0.08
# It is the root mean square over so many places along each other axis.
_PLACES = 9
# A layer in time counts if it is thinner than this share of a stretch between two times that a result shows. The
# first and the last stretch have steps that shrink in any case.
_OF_STRETCH = 0.25
# The span of a crowd leaves out this share of it at each end.
_TAIL = 0.05
# It is narrow if that span is under this share of an axis.
_NARROW_CROWD = 0.2
# Cells then gather within this share of the span.
_OF_CROWD = 0.02


def layers_of(solution: CellSolution) -> tuple[Layer, ...]:
    problem = solution.problem
    found = [*_in_time(solution)] if problem.timed and problem.game else []
    found += crowd_layers(solution)
    # Cells shrink toward constraints and doors in any case.
    sides = [side for side in dict.fromkeys(problem.sides) if not side.boundary.where]
    for side in (side for side in sides if not (side.boundary.is_artificial or side.boundary.confines)):
        axis = problem.shown[problem.timed + side.axis]
        widths = [_width(solution, index, side) for index, one in enumerate(problem.populations) if side in one.sides]
        if 0 < min(widths) < _THIN[len(problem.space)] * axis.length:
            width = max(min(widths), _THINNEST[len(problem.space)] * axis.length)
            found.append(Layer(problem.timed + side.axis, side.end(problem.space), width))
    return tuple(found)


def _width(solution: CellSolution, index: int, side: Side) -> float:
    """0 without noise, where there is no layer."""
    problem = solution.problem
    position = problem.timed + side.axis
    nodes = [axis.centres(_PLACES) for axis in problem.shown]
    nodes[position] = np.array([side.end(problem.space) - side.outward * _INSIDE * problem.shown[position].length])
    speed = np.sqrt(np.mean(_velocities(solution, index, side.axis, nodes) ** 2))
    return float(np.median(problem.typical_viscosity(mesh(nodes))[index, side.axis]) / (speed + TINY))


def _velocities(solution: CellSolution, index: int, axis: int, nodes: Sequence[Array]) -> Array:
    """Roughly, on a tensor grid. The controls themselves would have to be compiled."""
    problem = solution.problem
    one = solution.problem.populations[index]
    steered = -mobility_of(one, problem)[axis] * solution.slope(one.u, problem.timed + axis, nodes)
    carried = 0.0 if one.hamiltonian else one.drift[axis].on(problem.axes, nodes, **problem.typical(one))
    return np.asarray(carried + steered.clip(-(one.controls.bound or np.inf), one.controls.bound or np.inf))


def crowd_layers(solution: CellSolution) -> Iterator[Layer]:
    """Without noise a stationary crowd may keep to a small part of an axis, and sit on a kink of its drift."""
    problem, cells = solution.problem, solution.cells
    if problem.timed or not antidiffused_axes(problem):
        return
    masses = sum(solution.fields[one.m] for one in problem.populations) * cells.volumes
    for i, axis in enumerate(problem.shown):
        own = np.moveaxis(masses, i, 0).reshape(cells.shape[i], -1).sum(axis=1)
        low, high = np.interp([_TAIL, 1 - _TAIL], np.append(0, np.cumsum(own)) / own.sum(), cells.edges[i])
        if high - low < _NARROW_CROWD * axis.length:
            found = (kinks_of(one.drift[i].tree, axis.name) or () for one in problem.populations)
            kinks = sorted({kink for own in found for kink in own if low <= kink <= high})
            peak = float(cells.centres[i][np.argmax(own / cells.widths[i])])
            yield from (Layer(i, place, _OF_CROWD * float(high - low)) for place in kinks or [peak])


def _in_time(solution: CellSolution) -> Iterator[Layer]:
    problem = solution.problem
    bending = bending_in_time(solution)
    stretch = problem.axes[0].length / (problem.output_times - 1)
    for place, own in ((0.0, bending[0]), (problem.axes[0].high, bending[-1])):
        if own * (_OF_STRETCH * stretch) ** 2 > 1:
            yield Layer(0, place, float(own**-0.5))
