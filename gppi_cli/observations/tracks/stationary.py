"""Tracks in a crowd that has come to rest, whose positions are then draws from its density."""

from dataclasses import dataclass, replace

import numpy as np
import scipy  # its subpackages load on first use

from gppi_cli.data.measured import Measured
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array
from gppi_cli.observations.dependence import ENOUGH_AGENTS, slow_waves
from gppi_cli.observations.observed import Counted
from gppi_cli.observations.sightings import Sightings
from gppi_cli.observations.steps import in_order, is_closed
from gppi_cli.observations.tracks.region import Region

# The starts are doubted below the first chance, and the later halves of the tracks below the second. The first doubt
# costs only a little precision, so it comes easily.
_DOUBTED_STARTS, _DOUBTED_HALVES = 0.1, 1e-3
# The drift already holds what the later positions say of the places that agents visit. They count for this share of
# their worth all the same, to tell of the places that nobody does.
_LATER_SHARE = 0.2
# So few sightings need few boxes.
_MOST_BOXES = 1024


@dataclass(frozen=True)
class Stationary:
    """Which rows are from a crowd at rest, and which of those begin a track without regard to any other."""

    is_settled: Array
    is_fresh: Array

    def positions(self, region: Region, rows: Measured) -> Counted:
        sightings = Sightings(region.problem, rows.only(self.is_settled), region.seen, _MOST_BOXES)
        weights = self.is_fresh[self.is_settled] + _LATER_SHARE * sightings.worth
        return replace(sightings.counted(weights), trust="fixed", is_conservative=True)


def stationary_part(region: Region, rows: Measured) -> Stationary | None:
    """None unless the crowd is at rest, at least from the middle of the tracks on. Agents may have been released."""
    problem, order = region.problem, in_order(rows)
    if not is_closed(problem):
        return None
    _, firsts, lengths = np.unique(np.asarray(rows.ids)[order], return_index=True, return_counts=True)
    nowhere, points = np.zeros(len(rows), dtype=bool), rows.points[order]
    if len(firsts) < ENOUGH_AGENTS or region.cropped or region.seen:  # tracks then begin and end at an edge
        return Stationary(~nowhere, nowhere)
    ends = points[firsts + lengths - 1]
    if _chance_of_drifting(problem, points[firsts], ends) > _DOUBTED_STARTS:
        return Stationary(~nowhere, np.isin(np.arange(len(rows)), order[firsts]))
    if _chance_of_drifting(problem, points[firsts + (lengths - 1) // 2], ends) > _DOUBTED_HALVES:
        is_late = np.arange(len(rows)) >= np.repeat(firsts + (lengths - 1) // 2, lengths)
        return Stationary(is_late[np.argsort(order)], nowhere)
    return None


def _chance_of_drifting(problem: Problem, earlier: Array, later: Array) -> float:
    """That of so large a change in the crowd, between two sightings of each agent, if it were at rest.

    It is McNemar's test on the slow waves: at rest, the two sightings of an agent could as well be swapped.
    """
    changes = slow_waves(problem, later) - slow_waves(problem, earlier)
    signs, _, rank, _ = np.linalg.lstsq(changes, np.ones(len(changes)), rcond=1e-3)
    return float(scipy.special.chdtrc(max(rank, 1), np.sum(changes @ signs)))
