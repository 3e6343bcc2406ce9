"""A fit with the grid engine, by defect correction (Stetter, 1978).

The unknowns are moved on one coarse grid, where derivatives are cheap. The fitted problem is then solved to the usual
accuracy, and what that finer solution adds to the predictions is given to the coarse model for another turn.
"""

from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.engine.job import Answer, Iterate, Job, Journal, Origin, Verdict
from gppi_cli.engine.margins import with_margins
from gppi_cli.errors import InputError
from gppi_cli.grid.discretisation import GridProblem
from gppi_cli.grid.fits.model import GridModel, cost_of, rows_for
from gppi_cli.grid.fits.sensitivity import neighbouring
from gppi_cli.grid.methods import Method
from gppi_cli.grid.refinement import rules
from gppi_cli.grid.refinement.stages import Grids, Stage
from gppi_cli.grid.solution import CellSolution
from gppi_cli.grid.solve import solve_on_grids
from gppi_cli.inference.descent import Descent, Fitted, scanned
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.regression import Regression
from gppi_cli.model.family import Family
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.margins import open_sides, widened
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import fields_of
from gppi_cli.numerics import machine
from gppi_cli.numerics.axes import Array, ByDimension, PerAxis
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.cost import Tuning, cost_of_speed
from gppi_cli.priors.design import Orders

# The coarse grid has this many times the cells of the engine's first along each axis, by dimension, without and with
# time; and at least this margin beyond open sides. Differences between its solves need this tolerance.
_SCALES = ByDimension({1: (4.0, 2.0), 2: (2.0, 1.5), 3: (1.0, 0.75)})
_MARGIN, _TOLERANCE = 0.5, 1e-6
# With time it has fewer, down to the second figure, if its derivatives would have more values than this.
_MOST_SWEPT, _LEAST_SCALE = 3e6, 0.6
# Its margin is as wide as it takes for two to agree within this.
_MARGIN_AGREEMENT = 1e-2
# V starts with this degree along a wall axis, by the number of its axes, and half as many along others. It grows by
# the second figure along each axis, up to a size by whether there is time, and to this share of the cells.
_FIRST_DEGREE = PerAxis({1: 24, 2: 12, 3: 6})
_GROWTH, _MOST_FUNCTIONS, _SHARE_OF_CELLS = 1.5, {True: 320, False: 700}, 0.8
# By whether it is only a trial: the most steps of a fit, and how near its end it must come if it stalls.
_MAX_STEPS, _NEAR_ENOUGH = {False: 30, True: 8}, {False: 1.0, True: 3.0}
# The iterations of a solve that starts from a neighbour. A shorter step is cheaper than any detour.
_FROM_NEARBY = 25
# The fitted problem is solved to this share of the uncertainty that the data leave in it, but at least to the second.
_OF_UNCERTAINTY, _ROUGHEST = 0.5, 0.2
# The coarse model is corrected at most this often, and no more once that moves the fit by less than this many standard
# errors.
_CORRECTIONS, _UNMOVED = 3, 1.0
# A stalled fit is not corrected for less than this many times the way that it has left. The band takes the rest.
_LOST = 2.0


@dataclass(frozen=True)
class _Budget(rules.Budget):
    """That of a solve whose fields the data leave uncertain by the share `uncertainty`, where they show most."""

    uncertainty: float = 0.0

    @property
    def accuracy(self) -> float:
        return self.requested or float(np.clip(_OF_UNCERTAINTY * self.uncertainty, super().accuracy, _ROUGHEST))


class _GridFit:
    def __init__(self, job: Job) -> None:
        self.job, self.margin, self.directions = job, _MARGIN, 1
        self.descent = Descent[GridModel](
            job.design, _MAX_STEPS[job.is_trial], self._observe, near_enough=_NEAR_ENOUGH[job.is_trial]
        )

    def _observe(self, model: GridModel, step: float, length: float) -> None:
        journal, cells = self.job.journal, model.solution.cells
        journal.latest = _with_cost(self.job, model, model.solution)
        journal.add(Iterate(step, length, cells.size), f"{cells} cells", "step in standard errors")

    def _forward(self, family: Family, parameters: Array, cost: Formula, near: Stage | None) -> Job:
        """It reports progress, but leaves no iterates."""

        def rebuild(prices: dict[str, float]) -> Problem:
            return family.at(parameters, prices).with_cost(cost)

        problem = rebuild(near.solution.problem.prices if near else {})
        return replace(self.job, problem=problem, rebuild=rebuild, journal=Journal(self.job.journal.progress))

    def _first(self, grids: Grids) -> Stage:
        """On a margin that the guesses need, if only parameters are unknown."""
        problem = grids.job.problem
        if open_sides(problem) and not self.job.problem.inverse:
            stage = with_margins(problem, grids.first, lambda _: _MARGIN_AGREEMENT, exact=False)[0]
            if stage.grid.problem.margin >= _MARGIN:
                return stage
        return grids.first(widened(problem, _MARGIN))

    def _coarse(self, family: Family, parameters: Array, cost: Formula, near: Stage | None) -> Stage:
        job = self._forward(family, parameters, cost, near)
        if near and (stage := self._from_nearby(job.problem, near)):
            return stage
        solver = job.settings.solver.model_copy(update={"tolerance": _TOLERANCE})
        grids = Grids(replace(job, settings=job.settings.model_copy(update={"solver": solver})))
        kept = near.grid.cells if near else None
        if near is None:
            near = self._first(grids)
            self.margin = near.grid.problem.margin
        problem = widened(job.problem, self.margin)
        stage = grids.solve(problem, near.base, near.scales[-1] if kept else self._scale(near), near, kept)
        if stage.failure:
            raise FloatingPointError(stage.failure)
        return stage

    def _from_nearby(self, problem: Problem, near: Stage) -> Stage | None:
        """Where agents may stay as long as they like, a step can make the value infinite, which no detour mends."""
        if (
            problem.timed
            or problem.markets
            or not (self.job.problem.inverse and any(one.has_exit for one in problem.populations))
        ):
            return None
        assert isinstance(near.grid, GridProblem)
        grid = neighbouring(near.grid, widened(problem, self.margin))
        solved = grid.solve(near.solution.guess, 1.0, _TOLERANCE, _FROM_NEARBY)
        if solved.failure:
            raise FloatingPointError(solved.failure)
        return replace(near, grid=grid, solved=solved)

    def _fine(self, fitted: Fitted[GridModel]) -> Answer:
        model, accuracy = fitted.model, self.job.settings.solver.accuracy
        job = self._forward(model.family, model.parameters, model.cost, model.stage)
        # Detail is wasted on a fit that has not converged.
        root = fitted.conclusion.regression.covariance_root()
        budget = _Budget(accuracy, True, np.inf if fitted.fault else model.uncertainty(root))
        return solve_on_grids(
            replace(job, guesses=fields_of(model.solution, job.problem.unknowns)), Method.CHAIN, budget
        )

    def _start(self, basis: Basis) -> GridModel:
        """The guesses choose the cells. It then goes to where an earlier fit ended, if it can be solved there."""
        job, origin = self.job, self.job.origin
        weights, parameters = cost_of_speed(job.problem, job.data) * np.eye(basis.size)[0], np.zeros(job.family.size)
        self.directions = basis.size + job.family.size
        stage = self._coarse(job.family, parameters, cost_of(basis, weights, job.problem.cost_is_timed), None)
        rows = {name: rows_for(stage.solution.cells, one) for name, one in job.data.items() if one.field != "V"}
        start = GridModel(job.family, basis, job.data, np.append(weights, parameters), self._coarse, stage, rows)
        if origin is None:
            return start
        try:
            return start.moved(
                np.append(basis.project(origin.cost), job.family.taken_from(origin.family, origin.parameters))
            )
        except FloatingPointError:
            return start

    def _scale(self, first: Stage) -> float:
        """Of the coarse grid, beside the first. With time, every direction takes sweeps of its own."""
        cells, problem = first.grid.cells, first.grid.problem
        affordable = (_MOST_SWEPT / (self.directions * cells.size * max(len(cells.times), 1))) ** (
            1 / len(problem.axes)
        )
        return float(
            np.clip(affordable if problem.timed else np.inf, _LEAST_SCALE, _SCALES[len(problem.space)][problem.timed])
        )

    def on_coarse_grid(self) -> Fitted[GridModel]:
        problem, descent = self.job.problem, self.descent
        degree = _FIRST_DEGREE[len(problem.axes_of("V"))]
        orders = tuple(degree // (2 if axis.periodic or axis.name == "t" else 1) for axis in problem.axes)
        start = self._start(descent.basis(orders))
        fitted = descent.fit(start, orders, Tuning())
        if fitted.conclusion.unidentified and not problem.inverse and (other := scanned(start)) is not start:
            fitted = descent.fit(other, orders, fitted.conclusion.tuning)
        return descent.refined(fitted, _GROWTH, self._allows)

    def _allows(self, last: Fitted[GridModel], orders: Orders) -> bool:
        basis, timed = self.descent.basis(orders), self.job.problem.timed
        fits = np.all(np.divide(basis.shape[timed:], last.model.solution.cells.shape) <= _SHARE_OF_CELLS)
        is_settled = not (last.failure or last.conclusion.distance_left)  # more functions do not mend a stalled fit
        return is_settled and bool(fits) and last.model.basis.size < basis.size <= _MOST_FUNCTIONS[timed]

    def corrected(self, fitted: Fitted[GridModel]) -> tuple[Fitted[GridModel], Answer]:
        for remaining in reversed(range(_CORRECTIONS + 1)):
            model, answer = fitted.model, self._fine(fitted)
            if fitted.failure or answer.verdict.status == "not_converged" or not remaining:
                break
            fine = answer.solution
            assert isinstance(fine, CellSolution)
            defects = {
                name: rows_for(fine.cells, model.data[name]).predict(fine) - rows.predict(model.solution)
                for name, rows in model.rows.items()
            }
            corrected, conclusion = model.corrected(defects), fitted.conclusion
            if (
                conclusion.distance_left
                and conclusion.distance(move := _move(model, corrected, conclusion)) < _LOST * conclusion.distance_left
            ):
                return replace(fitted, conclusion=conclusion.doubting(move)), answer  # the way that is left is longer
            again = self.descent.fit(corrected, fitted.orders, fitted.conclusion.tuning, is_tuned=True)
            is_unmoved = again.conclusion.distance(again.model.unknowns - model.unknowns) < _UNMOVED
            if is_unmoved and (again.fault or not fitted.fault):
                return replace(again, model=model), answer
            fitted = again
        return fitted, answer


def _move(model: GridModel, corrected: GridModel, conclusion: Conclusion) -> Array:
    """That of the unknowns if the corrected model took the place of the other, to first order."""
    last, outliers = conclusion.regression, conclusion.tuning.outliers
    before, after = (
        {name: one.linear(name, outliers.get(name, ())) for name in one.data} for one in (model, corrected)
    )
    regression = Regression(conclusion.evidence.prior, before, last.tuning, last.freedom)
    return regression.mean({name: one.target for name, one in after.items()}) - regression.mean()


def _with_cost(job: Job, model: GridModel, solution: CellSolution) -> CellSolution:
    """As a solution of the inverse problem, whose cost is among its unknowns."""
    pairs = zip(solution.problem.populations, job.problem.populations, strict=True)
    populations = tuple(replace(one, cost=one.cost if given.cost else None) for one, given in pairs)
    functions = model.family.at(model.parameters, solution.problem.prices).functions
    problem = replace(solution.problem, populations=populations, estimated=job.problem.estimated, functions=functions)
    series = {"V": model.basis.series(model.weights)} if problem.inverse else {}
    return CellSolution(replace(solution.cells, problem=problem), solution.fields, lambda _: solution.extras, series)


def _discretisation_error(corrected: GridModel, coarse: GridModel, fine: CellSolution) -> Array:
    """That of the unknowns. Corrections moved them by the coarse grid's error, of which the fine one has a share."""
    order = min(rules.orders(fine.problem))
    share = (coarse.solution.cells.size / fine.cells.size) ** (order / len(fine.cells.shape))
    return (corrected.unknowns - coarse.unknowns) * min(1.0, share / max(1 - share, share))


def fit_on_grids(job: Job) -> Answer:
    fit = _GridFit(job)
    with machine.threads_for(0), np.errstate(all="ignore"):
        try:
            coarse = fit.on_coarse_grid()
            if job.is_trial:
                model = coarse.model
                origin = Origin(
                    model.family,
                    model.parameters,
                    model.basis.series(model.weights),
                    bool(coarse.conclusion.distance_left),
                )
                rough = Answer(_with_cost(job, model, model.solution), Verdict("converged"), origin=origin)
                return rough.fitted(coarse.conclusion, None, coarse.failure)
            fitted, answer = fit.corrected(coarse)
        except FloatingPointError as error:
            raise InputError(
                f"the fit cannot go on, because near its guesses {error}; solve the problem forward first, with a "
                "number for each parameter and a known cost"
            ) from None
        fine = answer.solution
        assert isinstance(fine, CellSolution)
        conclusion = fitted.conclusion.doubting(_discretisation_error(fitted.model, coarse.model, fine))
        answer = replace(answer, solution=_with_cost(job, fitted.model, fine))
        return replace(answer.fitted(conclusion, fitted.model, fitted.fault), finer=None)  # the bases have grown
