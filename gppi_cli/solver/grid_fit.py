"""A fit with the grid engine.

The unknowns are moved on one coarse grid, where derivatives are cheap. The fitted problem is then solved to the usual
accuracy, and what that finer solution adds to the predictions is given to the coarse model for another turn.
"""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from gppi_cli.errors import InputError
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.gp.resolution import Level, Resolution
from gppi_cli.grid import level as grid_level
from gppi_cli.grid.interpolation import interpolation, transformed
from gppi_cli.grid.solution import CellSolution
from gppi_cli.inference.descent import Descent, descend, scanned
from gppi_cli.inference.fit import Fit
from gppi_cli.inference.grid_model import STEP, GridModel, Setup
from gppi_cli.inference.grid_rows import rows_for
from gppi_cli.inference.posterior import sampled, variance_of
from gppi_cli.inference.uncertainty import Uncertainty, slopes_of, uncertainty
from gppi_cli.model.domain import Array
from gppi_cli.model.formula import Formula
from gppi_cli.model.margins import widened
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import SolvedField
from gppi_cli.solver import grid_rules, machine, refinement
from gppi_cli.solver.answer import Answer, Job, Journal, Verdict
from gppi_cli.solver.bands import variances_of
from gppi_cli.solver.grid_engine import solve_with_grid
from gppi_cli.solver.grid_ladder import GridLadder, Rung
from gppi_cli.solver.verdict import CHECK_DATA

# The coarse grid has this many times the cells of the engine's first along each axis, by dimension and whether there is
# time, and this margin beyond open sides. Its solves are iterated this far, which differences between them need.
_SCALES = {(1, False): 4.0, (1, True): 2.0, (2, False): 2.0, (2, True): 1.5, (3, False): 1.0, (3, True): 0.75}
_MARGIN, _TOLERANCE = 0.5, 1e-6
# V starts with this degree along a wall axis, by dimension, and half as many cycles along a periodic one. It grows by
# the second figure along each axis, up to a size by whether there is time, and to this share of the cells.
_FIRST_DEGREE, _GROWTH, _MOST_FUNCTIONS, _SHARE_OF_CELLS = {1: 24, 2: 12, 3: 6}, 1.5, {True: 320, False: 700}, 0.8
_MAX_STEPS = 30
# The coarse model is corrected at most this often, and no more once that moves the fit by less than this many standard
# errors.
_CORRECTIONS, _UNMOVED = 3, 1.0


@dataclass
class _Solver:
    """Forward solves of the problems of a fit. They report progress, but leave no iterates."""

    job: Job
    first: Rung | None = None

    def _job(self, parameters: Array, cost: Formula, prices: dict[str, float]) -> Job:
        def rebuild(found: dict[str, float]) -> Problem:
            return self.job.family.at(parameters, found).with_cost(cost)

        return replace(self.job, problem=rebuild(prices), rebuild=rebuild, journal=Journal(self.job.journal.progress))

    def coarse(
        self, parameters: Array, cost: Formula, start: GridModel | None
    ) -> tuple[grid_level.Level, CellSolution]:
        job = self._job(parameters, cost, _prices(start))
        solver = job.settings.solver.model_copy(update={"tolerance": _TOLERANCE})
        ladder = GridLadder(replace(job, settings=job.settings.model_copy(update={"solver": solver})))
        problem = widened(job.problem, _MARGIN)
        self.first = self.first or ladder.first(problem)
        near = (
            replace(self.first, level=start.level, outcome=replace(self.first.outcome, solution=start.solution))
            if start
            else self.first
        )
        rung = ladder.solved(problem, self.first.base, _SCALES[len(problem.space), problem.timed], near)
        if rung.outcome.failure:
            raise FloatingPointError(rung.outcome.failure)
        return rung.level, rung.solution

    def fine(self, model: GridModel) -> Answer:
        job = self._job(model.unknowns[model.setup.basis.size :], model.setup.cost(model.unknowns), _prices(model))
        guesses = {name: SolvedField(model.solution, name) for name in job.problem.unknowns}
        return solve_with_grid(replace(job, guesses=guesses), frugal=True)


def _prices(model: GridModel | None) -> dict[str, float]:
    return {market.name: market.value for market in model.solution.problem.markets} if model else {}


@dataclass
class _GridFit:
    job: Job
    solver: _Solver
    tuning: Tuning = field(default_factory=Tuning)

    def _prior(self, level: Level) -> CostPrior:
        design = machine.design_of(self.job.problem, self.job.settings)
        return CostPrior(design, Resolution(design, level).bases.get("V"), self.job.data)

    def _descend(self, model: GridModel, prior: CostPrior, is_tuned: bool = False) -> Descent[GridModel]:
        journal = self.job.journal

        def observe(model: GridModel, size: float, length: float) -> None:
            journal.add(None, size, length, model.solution.cells.size, 1.0)
            journal.latest = _with_cost(self.job, model, model.solution)
            journal.progress(f"step {len(journal.history)} of the fit, by {size:.1e} standard errors")

        fit = Fit(prior, self.job.data, self.job.family, is_tuned)
        ending = descend(model, fit, self.tuning, min(_MAX_STEPS, self.job.settings.solver.max_iterations), observe)
        self.tuning = ending.conclusion.tuning
        return ending

    def coarse_fit(self) -> Descent[GridModel]:
        """The basis of V grows for as long as the fit asks for it."""
        job, problem = self.job, self.job.problem
        level = tuple(_FIRST_DEGREE[len(problem.space)] // (2 if axis.periodic else 1) for axis in problem.axes)
        prior = self._prior(level)
        setup = Setup(job.family, prior.basis, job.data, self.solver.coarse)
        model = setup.at(np.zeros(prior.basis.size + job.family.size), None)
        ending = self._descend(model, prior)
        if (
            ending.conclusion.ridges
            and not problem.inverse
            and (other := scanned(model, job.family, job.data)) is not model
        ):
            ending = self._descend(other, prior)
        while problem.inverse and not ending.failure:
            model, level = ending.model, tuple(math.ceil(_GROWTH * order) for order in level)
            prior = self._prior(level)
            fits = np.all(np.divide(prior.basis.shape[problem.timed :], model.solution.cells.shape) <= _SHARE_OF_CELLS)
            is_wanted = refinement.wants_finer_cost(ending.conclusion, setup.basis.size, level)
            if not (is_wanted and fits and setup.basis.size < prior.basis.size <= _MOST_FUNCTIONS[problem.timed]):
                break
            weights, parameters = np.split(model.unknowns, [setup.basis.size])
            unknowns = np.concatenate([prior.basis.project(setup.basis.series(weights)), parameters])
            setup = replace(setup, basis=prior.basis)
            ending = self._descend(replace(model, setup=setup, unknowns=unknowns), prior)
        return ending

    def corrected(self, ending: Descent[GridModel]) -> tuple[Descent[GridModel], Answer]:
        for remaining in reversed(range(_CORRECTIONS + 1)):
            model, answer = ending.model, self.solver.fine(ending.model)
            if ending.failure or answer.verdict.status == "not_converged" or not remaining:
                break
            assert isinstance(answer.solution, CellSolution)
            data = {name: one for name, one in self.job.data.items() if one.field != "V"}
            finer = {name: rows_for(answer.solution.cells, one).predict(answer.solution) for name, one in data.items()}
            defects = {name: model.setup.defects.get(name, 0.0) + finer[name] - model.predicted(name) for name in data}
            again = self._descend(model.corrected(defects), ending.conclusion.evidence.prior, is_tuned=True)
            if np.linalg.norm(again.conclusion.regression.matrix @ (again.model.unknowns - model.unknowns)) < _UNMOVED:
                return replace(again, model=model), answer
            ending = again
        return ending, answer


def _with_cost(job: Job, model: GridModel, solution: CellSolution) -> CellSolution:
    """As a solution of the inverse problem, whose cost is among its unknowns."""
    problem, basis = solution.problem, model.setup.basis
    populations = [
        replace(one, cost=one.cost if given.cost else None)
        for one, given in zip(problem.populations, job.problem.populations, strict=True)
    ]
    problem = replace(problem, populations=tuple(populations), estimated=job.problem.estimated)
    series = {"V": basis.series(model.unknowns[: basis.size])} if problem.inverse else {}
    return CellSolution(replace(solution.cells, problem=problem), solution.fields, lambda _: solution.extras, series)


def _with_doubt(ending: Descent[GridModel], coarse: GridModel, fine: CellSolution) -> Descent[GridModel]:
    """The corrections moved the fit by the coarse grid's error, of which the fine one still has a share."""
    share = (coarse.solution.cells.size / fine.cells.size) ** (
        min(grid_rules.orders(fine.problem)) / len(fine.cells.shape)
    )
    doubt = (ending.model.unknowns - coarse.unknowns) * min(1.0, share / max(1 - share, share))
    return replace(ending, conclusion=replace(ending.conclusion, doubts=(doubt,)))


def _changes(model: GridModel, name: str, nodes: list[Array], columns: Array) -> Array:
    if name == "V":
        return sampled(model.setup.basis, columns[: model.setup.basis.size], nodes)
    parts = zip(model.solution.nodes, model.solution.problem.axes, nodes, strict=True)
    return np.moveaxis(transformed(model.changes(name, columns), [interpolation(*part) for part in parts]), 0, -1)


def _uncertainty(job: Job, ending: Descent[GridModel], problem: Problem) -> Uncertainty:
    model, conclusion, basis = ending.model, ending.conclusion, ending.model.setup.basis
    variances: dict = variances_of(
        model.solution, {n: model.changes(n, conclusion.root) for n in model.solution.fields}
    )
    if problem.inverse:
        variances["V"] = variance_of(basis, conclusion.root[: basis.size])
        variances["V"].coefficients.flat[0] += conclusion.omitted
    slopes = slopes_of(model.solution.problem, [other.solution.problem for other in model.nudged], STEP)
    return uncertainty(conclusion, job.family, problem, slopes, variances, partial(_changes, model))


def fit_with_grid(job: Job) -> Answer:
    fit = _GridFit(job, _Solver(job))
    with machine.threads_for(0), np.errstate(all="ignore"):
        try:
            coarse = fit.coarse_fit()
            ending, answer = fit.corrected(coarse)
        except FloatingPointError as error:
            raise InputError(
                f"the fit cannot go on, because near its guesses {error}; solve the problem forward first, with a "
                "number for each parameter and a known cost"
            ) from None
        assert isinstance(answer.solution, CellSolution)
        ending = _with_doubt(ending, coarse.model, answer.solution)
        solution = _with_cost(job, ending.model, answer.solution)
        found = _uncertainty(job, ending, solution.problem)
    failure = ending.failure and Verdict("not_converged", f"grid did not converge: {ending.failure}. {CHECK_DATA}")
    answer = replace(answer, solution=solution, verdict=failure or answer.verdict, uncertainty=found)
    return replace(answer, tuning=ending.conclusion.tuning, residuals=ending.conclusion.residuals)
