"""What the estimate covers in a game whose tails set u: the whole box, or only the places where the crowd is."""

from gppi_cli.engine.interface import OVER_CROWD
from gppi_cli.grid.refinement.stages import Stage
from gppi_cli.model.crowd import LEAST_DENSITY

# Scaling to the mass may have lifted a density that was cut off by up to this factor.
_LIFTED = 1e20


def with_empty_places(stage: Stage, doubt: float, accuracy: float) -> tuple[float, str | None]:
    """The estimate for the whole box if that is within the accuracy; or else that over the crowd, with a warning."""
    estimate, everywhere = stage.estimate + doubt, stage.estimate_everywhere + doubt
    if reason := _cut_off(stage):
        return estimate, f"{OVER_CROWD}; {reason}"
    if everywhere <= accuracy or not stage.over_crowd:
        return max(estimate, everywhere), None
    return estimate, f"{OVER_CROWD}; over the whole box, with its all but empty places, it is {everywhere:.1e}"


def _cut_off(stage: Stage) -> str | None:
    """Where a logarithm is cut off in the box shown, every grid agrees on a u that is wrong."""
    problem, solution, cells = stage.grid.problem, stage.solution, stage.grid.cells
    inside = cells.shown
    for index, one in enumerate(problem.populations if problem.game else ()):
        is_free = (solution.room(index) > 0)[inside]
        m = solution.fields[one.m]
        if problem.logged and (m.min(axis=0) if problem.timed else m)[inside][is_free].min() < _LIFTED * LEAST_DENSITY:
            return f"elsewhere m falls below {LEAST_DENSITY:g}, and log(m) is cut off there"
        if one.terminal_density:
            goal = one.terminal_density.at(problem.space, cells.points)[inside][is_free]
            if goal.min() < max(stage.grid.empty_goal * goal.max(), _LIFTED * LEAST_DENSITY):
                return "the price of ending where terminal_density is all but 0 is cut off"
    return None
