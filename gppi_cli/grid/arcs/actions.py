"""The actions that are tried: a few at every node, and one more at each that the slopes of u suggest."""

import itertools
import math

import numpy as np

from gppi_cli.grid.arcs.paths import Paths
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.model.controls.control import Control, Shape
from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, lattice

# The agent tries this many headings. They only explore, since the slopes of u suggest better ones.
_HEADINGS = 4
# The opponent's values of a control number this many times the root of the cells along an axis. What falls between
# two of them is then of first order in the cells, as the scheme's other errors are, so that the estimate sees it.
_REPLIES = 3.0
# The usual size of an unbounded control is sought among these.
_SIZES = np.geomspace(1e-12, 1e12, 81)
# It is judged from the costs at about so many points.
_POINTS = 256


def own_actions(problem: Problem) -> Array:
    """(count, the agent's controls): the ends and the middle of each interval, or of each axis of a ball."""
    own = problem.populations[0].controls.own
    if own.bound:
        return own.bound * np.vstack([np.zeros(len(own)), np.eye(len(own)), -np.eye(len(own))])
    return np.array(list(itertools.product(*(_landmarks(problem, control) for control in own.members))))


def _landmarks(problem: Problem, control: Control) -> list[float]:
    if control.shape is Shape.HEADING:
        return list(_spread(control, _HEADINGS))
    step = _usual_size(problem, control)
    low = control.low if math.isfinite(control.low) else control.rest - step
    return [control.rest, low, control.high if math.isfinite(control.high) else control.rest + step]


def _usual_size(problem: Problem, control: Control) -> float:
    """How far from rest a control costs as much as arriving sooner can save. It stands for an end that is infinite."""
    one = problem.populations[0]
    points = lattice(problem.shown, _POINTS)
    rest = problem.typical(one)

    def at(formula: Formula | None, moved: float = 0.0) -> Array:
        return (formula or ZERO).at(problem.shown, points, **rest | {control.name: control.rest + moved})

    idle = at(one.control_cost)
    way = 1 if math.isinf(control.high) else -1
    stakes = at(one.cost) + idle - one.discount * at(one.target.cost if one.target else None).mean()
    efforts = np.array([np.abs(at(one.control_cost, way * size) - idle).mean() for size in _SIZES])
    is_dear = efforts > np.abs(stakes).mean()
    return float(_SIZES[is_dear.argmax()]) if is_dear.any() and not is_dear[0] else max(abs(control.rest), 1.0)


def _spread(control: Control, count: int) -> Array:
    if control.shape is Shape.HEADING:
        return control.first_heading + np.linspace(0, 2 * np.pi, count, endpoint=False)
    return np.linspace(control.low, control.high, count)


def replies(population: Population, cells: Cells) -> Array:
    """(count, the opponent's controls). Without an opponent there is one, which is empty."""
    controls = population.controls
    theirs = dict(enumerate(controls.opponent.members, start=len(controls.own)))
    curved = theirs.keys() - population.jumping.keys()
    count = round(_REPLIES * math.sqrt(cells.across) / max(len(curved), 1) ** 2)
    # With several controls that would leave few values, and the same ones on successive grids, which would then agree.
    count = max(count, 1 + round(math.sqrt(cells.across)))
    return np.array(list(itertools.product(*(_spread(one, count if i in curved else 2) for i, one in theirs.items()))))


def suggested(paths: Paths, u: Array, nodes: Array, turn: int) -> Array | None:
    """(nodes, the agent's controls): the model's best at the slopes of u; None if it is always among `own_actions`.

    The slopes are central in every other `turn`, and else one-sided, each way in turn, as a ridge needs.
    """
    one, cells = paths.population, paths.cells
    if set(range(len(one.controls.own))) <= one.jumping.keys() and not one.controls.follows:
        return None
    known = np.where(paths.is_free, u, np.nan).reshape(cells.shape)
    slopes = []
    for i, (axis, widths) in enumerate(zip(paths.space, cells.widths, strict=True)):
        gaps = (widths + np.roll(widths, -1)) / 2
        gaps[-1] = gaps[-1] if axis.periodic else np.nan
        ahead = (np.roll(known, -1, i) - known) / cells.along(i, gaps)
        pair = np.roll(ahead, 1, i).ravel()[nodes], ahead.ravel()[nodes]
        wanted = pair[(turn >> (i + 1)) & 1] if turn % 2 else (pair[0] + pair[1]) / 2
        slopes.append(np.nan_to_num(np.where(np.isnan(wanted), np.fmax(*pair), wanted)))
    agent = agent_functions(cells.problem)[0]
    nobody = np.zeros((len(nodes), 0))
    return agent.controls(paths.points[:, nodes].T, np.column_stack(slopes), nobody)[:, : len(one.controls.own)]
