"""`joint` in terms of log m, for crowds that leave much of the domain empty: its refinement and its verdict."""

import math
from collections.abc import Callable, Mapping

import numpy as np

from gppi_cli.data.observed import Counted, Observed
from gppi_cli.data.places import empty_share
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.gp.resolution import Design, Resolution, first_level
from gppi_cli.inference.descent import Descent, descend
from gppi_cli.inference.fit import Fit
from gppi_cli.inference.log_density import LogDensity, Tables
from gppi_cli.inference.log_fields import LogFields
from gppi_cli.inference.seams import torn_axes
from gppi_cli.inference.uncertainty import slopes_of, uncertainty
from gppi_cli.model.family import DIFFERENCE, Family
from gppi_cli.model.gibbs import is_gibbs
from gppi_cli.solver import machine, refinement
from gppi_cli.solver.answer import Answer, Job, Verdict
from gppi_cli.solver.verdict import CHECK_DATA, INVERSE_LIMIT

# Data are clustered if this share of their rows is nearly empty.
_CLUSTERED = 0.05
# Each level has this many times the functions of the one before, and at most the second figure along an axis.
_GROWTH, _GROWTH_PER_AXIS = 2.4, 1.8
# Steps at one level. Each takes log m down by about 1 where nobody was seen.
_MAX_STEPS = 60


def can_fit_logs(job: Job) -> bool:
    """Whether the model and the data allow it, and the spec leaves the discretisation open."""
    design = machine.design_of(job.problem, job.settings)
    is_open = not design.is_constrained and not job.guesses
    shows_crowd = all(observed.field in ("m", "drift", "viscosity") for observed in job.data.values())
    return job.strategy == "joint" and job.problem.inverse and is_open and shows_crowd and is_gibbs(job.problem)


def wants_logs(job: Job) -> bool:
    """Tracks are linear in log m. Counts in the plane are mostly of empty boxes, as clustered data are anywhere."""
    return any(
        one.field != "m"
        or (isinstance(one, Counted) and len(job.problem.space) > 1)
        or empty_share(job.problem.axes, one.points, one.values) > _CLUSTERED
        for one in job.data.values()
    )


def fit_logs(
    design: Design, family: Family, data: Mapping[str, Observed], observe: Callable[[LogDensity, float, float], None]
) -> Descent[LogDensity]:
    """From a small basis, which grows for as long as the fit asks for it."""
    level, tuning, coarser = first_level(design, True, machine.memory()), Tuning(), None
    while True:
        basis = Resolution(design, level).bases["V"]
        unknowns = np.zeros(basis.size + family.size)
        if coarser:
            weights, parameters = np.split(coarser.model.unknowns, [coarser.model.tables.basis.size])
            unknowns = np.concatenate([basis.project(coarser.model.tables.basis.series(weights)), parameters])
        with machine.threads_for(4 * basis.size**2):
            start, fit = (
                LogDensity(Tables(family, basis, data), unknowns),
                Fit(CostPrior(design, basis, data), data, family),
            )
            ending = descend(start, fit, tuning, min(_MAX_STEPS, design.solver.max_iterations), observe)
        if ending.failure and coarser and not coarser.failure:
            return coarser
        factor = min(_GROWTH ** (1 / len(level)), _GROWTH_PER_AXIS)
        level, tuning, coarser = tuple(math.ceil(factor * k) for k in level), ending.conclusion.tuning, ending
        is_wanted = refinement.wants_finer_cost(ending.conclusion, basis.size, level)
        # A finer cost would only sharpen the false spike of a jump at a seam.
        is_torn = torn_axes(basis.axes, ending.model.density.reshape(ending.model.tables.grid.shape))
        if not is_wanted or is_torn or Resolution(design, level).shortage(True, machine.memory()):
            return ending


def solve_with_logs(job: Job) -> Answer:
    journal = job.journal

    def observe(model: LogDensity, size: float, length: float) -> None:
        journal.add(LogFields(model).solution, size, length, model.tables.basis.size, 1.0)
        journal.progress(f"iteration {len(journal.history)}, {model.tables.basis.size} functions, step {size:.1e}")

    ending = fit_logs(machine.design_of(job.problem, job.settings), job.family, job.data, observe)
    fields, verdict = LogFields(ending.model), Verdict("converged")
    if ending.failure:
        verdict = Verdict("not_converged", f"joint did not converge: {ending.failure}. {CHECK_DATA}")
    elif not fields.error <= INVERSE_LIMIT:
        fault = f"the crowd is so tight that its fields can be stored only to {fields.error:.1e}"
        verdict = Verdict(
            "under_resolved", f"The solution is not resolved: {fault}. Narrow problem.domain to the data."
        )
    mass = job.problem.volume * float(fields.solution.fields["m"].coefficients.flat[0])
    with machine.threads_for(ending.model.tables.basis.size**2):
        slopes = slopes_of(fields.problem, [other.problem for other in ending.model.nudged], DIFFERENCE)
        variances = fields.variances(ending.conclusion)
        found = uncertainty(ending.conclusion, job.family, fields.problem, slopes, variances, fields.changes)
    return Answer(
        solution=fields.solution,
        verdict=verdict,
        estimate=fields.error,
        residual=fields.error,
        size=ending.model.tables.basis.size,
        mass=mass,
        mass_error=abs(mass - job.problem.populations[0].mass),
        least_density=float(ending.model.density.min()),
        tuning=ending.conclusion.tuning,
        uncertainty=found,
        residuals=ending.conclusion.residuals,
    )
