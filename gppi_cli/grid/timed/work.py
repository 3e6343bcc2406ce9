"""What a sweep costs, in seconds of a nominal machine, and which kind of step is therefore the quicker.

seconds = steps * cells * axes * populations * (the scheme + the linear step + the nonlocal terms).
"""

from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.timed.propagation import MAX_STAGES
from gppi_cli.model.population import Population
from gppi_cli.numerics.axes import ByDimension

# Nominal seconds for each cell and axis.
_PER_SCHEME = 30e-9
_PER_STAGE = 1.6e-9
_PER_IMPLICIT_STEP = 110e-9
# Nominal seconds to compile a sweep.
COMPILING = 1.0
# A search for the best control makes the scheme this many times as slow.
_SEARCHING = 10
# So many landings of jumps cost as much as the rest of an explicit stage.
_LANDINGS_PER_STAGE = 2
# Selling's steps count as so many landings, and finding them as so many runs of the scheme.
_OBLIQUE_STEPS = 6
# An implicit step gathers from the landings so often, where an explicit stage does so once. Its work counts one more.
_IMPLICIT_GATHERS = 3
# The mean number of stages from which steps are implicit, by dimension: where that is quicker, or with several axes,
# where it is so much quicker as to make up for the error of splitting them.
_STIFF = ByDimension({1: 60, 2: 300, 3: 300})
# The same where agents may stop, which an implicit step lets them do only at its end. It leaves room for
# steps that are stiffer than the mean.
_STIFF_WITH_STOPPING = MAX_STAGES / 2


def suits_implicit_steps(grid: GridProblem, stages: float) -> bool:
    """Where an explicit step takes so many `stages`. Correlated noise cannot be split by axis, and never does."""
    problem = grid.problem
    if any(one.correlations for one in problem.populations):
        return False
    if problem.has_singular_control or any(map(_is_unbounded_at_constraint, problem.populations)):
        return True
    if any(one.stopping_cost for one in problem.populations) and not problem.game:
        return stages > _STIFF_WITH_STOPPING
    break_even = _STIFF[len(problem.space)] / (1 + grid.landings / _LANDINGS_PER_STAGE)
    if grid.landings:
        break_even += _IMPLICIT_GATHERS
    return bool(stages > break_even)


def _is_unbounded_at_constraint(one: Population) -> bool:
    """Whether an unbounded control meets a constraint on a line, whose finest cells it crosses in no time."""
    is_held_in = any(side.boundary.confines for side in one.sides) and len(one.drift) == 1
    return is_held_in and not one.controls.are_bounded and not one.stopping_cost


def sweep_seconds(grid: GridProblem, steps: float, stages: float, implicit: bool) -> float:
    """Of a sweep with so many `steps`, which take so many `stages` each unless they are `implicit`."""
    populations = grid.problem.populations
    axes = len(grid.problem.space)
    is_searched = any(one.controls.needs_iteration for one in populations)
    oblique_steps = _OBLIQUE_STEPS if any(one.correlations for one in populations) else 0
    landings = (grid.landings + oblique_steps) / axes / len(populations)
    gathers = _IMPLICIT_GATHERS + 1 if implicit else stages

    scheme = _PER_SCHEME * (_SEARCHING if is_searched else 1)
    linear_step = _PER_IMPLICIT_STEP if implicit else _PER_STAGE * stages
    nonlocal_terms = _PER_STAGE * landings / _LANDINGS_PER_STAGE * gathers + _PER_SCHEME * oblique_steps
    return steps * (scheme + linear_step + nonlocal_terms) * grid.cells.size * axes * len(populations)


def share_of_stages(stages: float) -> float:
    """The share of an explicit step's work that goes to its stages, and not to the scheme."""
    return _PER_STAGE * stages / (_PER_STAGE * stages + _PER_SCHEME)
