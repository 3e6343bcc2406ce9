"""The audit: a check of a solution by simulated agents, who share nothing of its discretisation."""

from dataclasses import dataclass

import numpy as np

from gppi_cli.model.margins import open_sides
from gppi_cli.model.solution import Solution
from gppi_cli.simulation.audits.density_audit import density_gap
from gppi_cli.simulation.audits.gaps import Gap, worst
from gppi_cli.simulation.audits.value_audit import value_gap
from gppi_cli.simulation.walls import sticky_sides

# A lasting gap of more standard errors than this refuses a solution. Chance alone gives one in about two million.
_REFUSED = 5.0
# No solution is held to a smaller relative error than this, which is far below what agents can show.
_LEAST_ESTIMATE = 1e-6


@dataclass(frozen=True)
class Audit:
    """The worst gap of each field, if it was audited."""

    u: Gap | None = None
    m: Gap | None = None

    @property
    def scores(self) -> dict[str, float | None]:
        return {name: round(float(gap.score), 2) if gap else None for name, gap in (("u", self.u), ("m", self.m))}

    @property
    def fault(self) -> str | None:
        """Where it fails and by how much, as a clause."""
        gap = worst([gap for gap in (self.u, self.m) if gap])
        return f"{gap}, which is {gap.score:.3g} standard errors" if gap and gap.score > _REFUSED else None


def audit(solution: Solution, estimate: float, seed: int) -> Audit:
    """`estimate` is the solution's own relative error."""
    problem = solution.problem
    estimate = max(estimate, _LEAST_ESTIMATE)
    for_u, for_m = (np.random.default_rng(own) for own in np.random.SeedSequence(seed).spawn(2))
    # A fit holds all its mass inside the box, as its data say nothing of what lies beyond an open side.
    is_boxed_in = problem.is_fitted and open_sides(problem)
    # The mass that a constraint holds against noise is set by the grid's last cell, and by no formula of the spec.
    has_density = problem.game and not (is_boxed_in or sticky_sides(problem))
    with np.errstate(all="ignore"):
        u = value_gap(solution, estimate, for_u)
        return Audit(u, density_gap(solution, estimate, for_m) if has_density else None)
