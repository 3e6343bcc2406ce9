"""Movement in tracks that the model cannot have, whatever its cost: a net flow, and persistence."""

import numpy as np

from gppi_cli.data.tracks import Steps
from gppi_cli.model.gibbs import inertia_of
from gppi_cli.model.problem import Problem

# Either is reported from this many standard errors, and a flow only among this many agents.
_SIGNIFICANT, _ENOUGH_AGENTS = 5.0, 8
# A correlation of successive steps that changes the viscosity which they show by half.
_CORRELATED = 0.2
# The drift is taken out as the mean step in boxes that hold about this many.
_STEPS_PER_BOX = 50


def movement_warnings(problem: Problem, name: str, steps: Steps) -> list[str]:
    """At most one, since agents who walk through also keep their direction."""
    if len(steps) < _ENOUGH_AGENTS:
        return []
    return [f"{name}: {fault}" for fault in (_net_flow(problem, steps), _persistence(problem, name, steps)) if fault][
        :1
    ]


def _net_flow(problem: Problem, steps: Steps) -> str | None:
    """In a steady crowd that nobody enters or leaves, as many go one way as the other, unless a current circles."""
    agents = np.unique(steps.agents, return_inverse=True)[1]
    if problem.timed or problem.mass is None or agents.max() + 1 < _ENOUGH_AGENTS:
        return None
    for axis, moves in zip(problem.space, steps.moves.T, strict=True):
        totals = np.bincount(agents, moves)
        is_significant = abs(totals.mean()) > _SIGNIFICANT * totals.std(ddof=1) / np.sqrt(len(totals))
        if is_significant and (not axis.periodic or inertia_of(problem.populations[0], problem)):
            return (
                f"the agents walk through, by {totals.mean():+.3g} along {axis.name} on average, and a closed "
                "stationary game cannot describe such a net flow, so V only mimics where they spend their time; "
                "use exits and inflow, or a kind with time"
            )
    return None


def _persistence(problem: Problem, name: str, steps: Steps) -> str | None:
    """Sightings that are far apart in time are rightly pulled back, which matters only where their steps are fitted."""
    boxes, durations = steps.boxes(problem, len(steps) / _STEPS_PER_BOX), steps.durations
    drift = np.column_stack([np.bincount(boxes, moves) / np.bincount(boxes, durations) for moves in steps.moves.T])
    kicks = (steps.moves - drift[boxes] * durations[:, None]) / np.sqrt(durations[:, None])
    follows = steps.agents[1:] == steps.agents[:-1]
    correlation = float(np.sum((kicks[1:] * kicks[:-1])[follows]) / (np.sum(kicks**2) + 1e-300))
    limit = max(_CORRELATED, _SIGNIFICANT / np.sqrt(follows.sum() + 1))
    if correlation > limit:
        return (
            f"the agents keep their direction (successive steps have the correlation {correlation:.2f}), but the "
            "model's noise has no such persistence, so the fit and its band may be wrong; keep only rows that are "
            "further apart in time"
        )
    if correlation < -limit and name == "tracks":
        return (
            f"successive steps undo each other (correlation {correlation:.2f}), as errors in the positions make "
            "them, which overstates the viscosity and the drift; keep only rows that are further apart in time"
        )
    return None
