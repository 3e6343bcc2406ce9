"""Tracks in a crowd that has come to rest, whose positions are then draws from its density."""

from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.data.measured import Measured
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.dependence import ENOUGH_AGENTS, chance_of_drifting
from gppi_cli.observations.observed import Counted
from gppi_cli.observations.sightings import Sightings
from gppi_cli.observations.steps import in_order, is_closed
from gppi_cli.observations.tracks.ground import Ground

# The starts are doubted below the first chance, and the later halves of the tracks below the second. The first doubt
# costs only a little precision, so it comes easily.
_DOUBTED_STARTS, _DOUBTED_HALVES = 0.1, 1e-3
# The drift already holds what the later positions say of the places that agents visit. They count for this share of
# their worth all the same, to tell of the places that nobody does.
_LATER_SHARE = 0.2
# So few sightings need few boxes.
_MOST_BOXES = 1024


@dataclass(frozen=True)
class Resting:
    """Which rows are from a crowd at rest, and which of those begin a track without regard to any other."""

    is_resting: Array
    is_fresh: Array

    def positions(self, ground: Ground, rows: Measured) -> Counted:
        sightings = Sightings(ground.problem, rows.only(self.is_resting), ground.seen, _MOST_BOXES)
        weights = self.is_fresh[self.is_resting] + _LATER_SHARE * sightings.worth
        return replace(sightings.counted(weights), trust="fixed", is_generous=True)


def resting(ground: Ground, rows: Measured) -> Resting | None:
    """None unless the crowd is at rest, at least from the middle of the tracks on. Agents may have been released."""
    problem, order = ground.problem, in_order(rows)
    if not is_closed(problem):
        return None
    _, firsts, lengths = np.unique(np.asarray(rows.ids)[order], return_index=True, return_counts=True)
    nowhere, points = np.zeros(len(rows), dtype=bool), rows.points[order]
    if len(firsts) < ENOUGH_AGENTS or ground.cropped or ground.seen:  # tracks then begin and end at an edge
        return Resting(~nowhere, nowhere)
    ends = points[firsts + lengths - 1]
    if chance_of_drifting(problem, points[firsts], ends) > _DOUBTED_STARTS:
        return Resting(~nowhere, np.isin(np.arange(len(rows)), order[firsts]))
    if chance_of_drifting(problem, points[firsts + (lengths - 1) // 2], ends) > _DOUBTED_HALVES:
        is_late = np.arange(len(rows)) >= np.repeat(firsts + (lengths - 1) // 2, lengths)
        return Resting(is_late[np.argsort(order)], nowhere)
    return None
