"""A fit of parameters in the sparse basis, by defect correction (Stetter, 1978), as on the grid.

They are moved in a small basis at fixed sites, where differences are cheap and smooth. The problem is then solved
there as any other, and what that adds to the predictions is given to the small model for another turn.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gppi_cli.engine.job import Answer, Iterate, Job, Journal
from gppi_cli.errors import InputError
from gppi_cli.gp.sparse.collocation import Collocation, Iteration, iterate_policy
from gppi_cli.gp.sparse.growth import first_basis
from gppi_cli.gp.sparse.paths import is_quadratic
from gppi_cli.gp.sparse.solution import SparseSolution
from gppi_cli.gp.sparse.solve import answer_of
from gppi_cli.gp.sparse.stages import Stages
from gppi_cli.gp.sparse.start import Projected
from gppi_cli.inference.descent import Descent, Fitted, Model
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.uncertainty import slopes_of
from gppi_cli.model.formulas.tabulated import Tabulated
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import unobserved
from gppi_cli.numerics.points import Sites
from gppi_cli.numerics.rounding import TINY
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import Tuning

# The most functions of the small model.
_SMALL_SIZE = 400
# The tolerance of its solves, which must lie far below the step of a difference between them.
_TOLERANCE = 1e-6
# The most steps of one solve, and of a fit.
_MOST_ITERATIONS = 30
# The small model is corrected at most this often.
_CORRECTIONS = 5
# The fit has settled once that moves it by less than this many standard errors, or than the error of the basis does.
_UNMOVED = 1.0


def _predicted(solution: SparseSolution, data: Mapping[str, Observed]) -> dict[str, Array]:
    names = solution.problem.populations[0].controls.names
    return {
        name: solution.at("u", one.points)
        if one.field == "u"
        else solution.controls(0, one.points)[:, names.index(name)]
        for name, one in data.items()
    }


@dataclass(frozen=True)
class SparseModel(Model):
    """`predictions` are those of `solution`, and `defects` what a larger basis adds to them."""

    solution: SparseSolution
    sites: Sites
    predictions: Mapping[str, Array]
    defects: Mapping[str, Array] = field(default_factory=dict)

    # Differences are between whole solves, which are iterated only so far.
    step = 2e-3

    def moved(self, unknowns: Array) -> Self:
        problem = self.family.at(unknowns[self.basis.size :])
        if problem.timed and is_quadratic(problem):
            solution = Projected(problem, first_basis(problem), self.sites.points[:, 1:]).marched(True)[0]
        else:
            c = Collocation(problem, self.solution.basis, self.sites)
            rule = Iteration(_TOLERANCE, _MOST_ITERATIONS)
            solution = iterate_policy(c, self.solution, rule, unobserved)
        return replace(self, unknowns=unknowns, solution=solution, predictions=_predicted(solution, self.data))

    def predicted(self, name: str) -> Array:
        return self.predictions[name] + self.defects.get(name, 0.0)

    def tangent(self, name: str, rows: slice) -> Array:
        changes = [(other.predictions[name] - self.predictions[name])[rows] / self.step for other in self.nudged]
        return np.pad(np.column_stack(changes), ((0, 0), (self.basis.size, 0)))

    def slopes(self) -> dict[str, Array]:
        return slopes_of(self.solution.problem, [other.solution.problem for other in self.nudged], self.step)

    def variances(self, conclusion: Conclusion) -> Mapping[str, Tabulated]:
        """No table holds a band in so many axes."""
        return {}

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        changes = [other.solution.on(name, nodes) - self.solution.on(name, nodes) for other in self.nudged]
        return np.stack(changes, axis=-1) @ columns[self.basis.size :] / self.step


class _SparseFit:
    def __init__(self, job: Job) -> None:
        self.job = job
        self.descent = Descent[SparseModel](job.design, _MOST_ITERATIONS, self._observe)
        self.basis = self.descent.basis(())

    def _observe(self, model: SparseModel, step: float, length: float) -> None:
        journal, size = self.job.journal, model.solution.basis.size
        journal.latest = model.solution
        journal.add(Iterate(step, length, size), f"{size} functions", "step in standard errors")

    def solved(self, unknowns: Array, most: int | None = None) -> Stages:
        """It reports progress, but leaves no iterates."""
        problem = self.job.family.at(unknowns[self.basis.size :])
        stages = Stages(replace(self.job, problem=problem, journal=Journal(self.job.journal.progress)), "joint", most)
        stages.solve()
        return stages

    def fitted(self, stages: Stages, unknowns: Array, tuning: Tuning | None) -> Fitted[SparseModel]:
        """From the `unknowns` at which the stages were solved."""
        job = self.job
        refined = stages.all[1:] or stages.all
        least = max(_SMALL_SIZE, refined[0].size)
        small = min((one for one in refined if one.size <= least), key=lambda one: one.error)
        if small.failure:
            raise FloatingPointError(small.failure)
        model = SparseModel(job.family, self.basis, job.data, unknowns, small.solution, small.sites, {}).moved(unknowns)
        defects = {n: own - model.predictions[n] for n, own in _predicted(stages.best.solution, job.data).items()}
        return self.descent.fit(replace(model, defects=defects), (), tuning or Tuning(), tuning is not None)


def _doubt(stages: Stages, fitted: Fitted[SparseModel]) -> Array:
    """How far the unknowns would move if the second best stage made the predictions, scaled to the error of the best.

    That is by the root of the ratio of their errors, since slopes converge more slowly than values.
    """
    model = fitted.model
    others = sorted(stages.all, key=lambda one: one.error)[:2]
    best, second = (_predicted(one.solution, model.data) for one in (others[0], others[-1]))
    other = replace(model, defects={name: own + second[name] - best[name] for name, own in model.defects.items()})
    other.__dict__["nudged"] = model.nudged  # they are dear, and the same
    regression = fitted.conclusion.regression

    def mean(one: SparseModel) -> Array:
        return regression.mean({n: one.linear(n, regression.tuning.outliers.get(n, ())).target for n in one.data})

    return (mean(other) - mean(model)) * np.sqrt(np.fmin(others[0].error / (others[-1].error + TINY), 1.0))


def fit_sparsely(job: Job) -> Answer:
    fit = _SparseFit(job)
    try:
        start = np.zeros(fit.basis.size + job.family.size)
        fitted = fit.fitted(fit.solved(start, _SMALL_SIZE), start, None)
        for _ in range(_CORRECTIONS):
            unknowns = fitted.model.unknowns
            stages = fit.solved(unknowns)
            fitted = fit.fitted(stages, unknowns, fitted.conclusion.tuning)
            doubts = _doubt(stages, fitted), fitted.model.unknowns - unknowns
            unsure, moved = (float(np.linalg.norm(fitted.conclusion.regression.matrix @ doubt)) for doubt in doubts)
            failure = fitted.failure or (None if moved < max(_UNMOVED, unsure) else "each larger basis moves it anew")
            if not failure or stages.best.error > stages.accuracy:
                break
    except FloatingPointError as error:
        raise InputError(
            f"the fit cannot go on, because near its guesses {error}; solve the problem forward first, with a number "
            "for each parameter"
        ) from None
    # Where the basis falls short, that is the cause, and the data are not.
    failure = fitted.failure if stages.best.error > stages.accuracy else failure
    return answer_of(stages).fitted(replace(fitted.conclusion, doubts=doubts), fitted.model, failure)
