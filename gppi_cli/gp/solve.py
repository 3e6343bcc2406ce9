"""One strategy of the GP engine on one problem: the solve, what it needs beforehand, and whether to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.engine.job import Answer, Iterate, Job, Verdict
from gppi_cli.engine.margins import with_margins
from gppi_cli.engine.prices import FIRST_STEP, Clearing
from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import State
from gppi_cli.gp.fits.joint import JointFit
from gppi_cli.gp.refinement.fallback import FallbackRule, fallback_rule
from gppi_cli.gp.refinement.stage import FORWARD_LIMIT, Stage, judge
from gppi_cli.gp.refinement.stages import Stages
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.gp.strategies.gppi import PolicyIteration
from gppi_cli.gp.strategies.joint import Joint
from gppi_cli.gp.strategies.schwarz import SchwarzNewton
from gppi_cli.gp.strategies.strategy import Strategy
from gppi_cli.inference.data_rows import DataRows
from gppi_cli.inference.diagnostics.checks import splitting_warnings
from gppi_cli.inference.diagnostics.residuals import Residuals
from gppi_cli.model.distance import distance
from gppi_cli.model.games.monotonicity import is_monotone
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import fields_of
from gppi_cli.numerics.machine import threads_for
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import Design, design_of
from gppi_cli.spec.schema import CollocationSection, PriorsSection, SolverSection

# The loosest slack on exact rows that a fit may be given.
_MAX_NUGGET = 1e-2
# The accuracy of the automatic solve that confirms one whose points or priors the spec chose.
_CONFIRMING_ACCURACY = 2e-4
# Two margins agree within this multiple of the solve's own error, or within an error that nobody would notice.
_MARGIN_SLACK = 3
_MARGIN_AGREEMENT = 1e-5
# No data fix a parameter so well that this would show.
_FIT_AGREEMENT = 1e-3
# Each margin costs a whole fit. They are tried up to this share, by whether the grid can take over.
_WIDEST_FIT = {True: 1.0, False: 2.0}
# The relative accuracy of a parameter that clears a market, which is about that of a solve.
_CLEARING_TOLERANCE = 1e-7
_STRATEGIES: dict[str, type[Strategy]] = {"gppi": PolicyIteration, "gppi-as": SchwarzNewton, "joint": Joint}


@dataclass(frozen=True)
class _Run:
    """The solve of one box at one set of prices, with its iterates."""

    stage: Stage
    history: list[Iterate]
    uncleared: str | None = None

    @property
    def solution(self) -> SeriesSolution:
        return self.stage.solution

    @property
    def failure(self) -> str | None:
        """Why no price or margin may be judged from it."""
        is_rough = not self.stage.estimate < FORWARD_LIMIT
        return self.uncleared or self.stage.failure or ("it is not resolved" if is_rough else None)


def solve_with_series(job: Job, strategy: str, gives_way_to: str | None) -> Answer:
    """If there is an attempt that it `gives_way_to`, raises `Fallback` once it is clear that it will not succeed."""
    rule = fallback_rule(job, gives_way_to) if gives_way_to else None

    def at_prices(problem: Problem) -> _Run:
        job.journal.history = []
        return _Run(_Solver(job, strategy, design_of(problem, job.settings), rule).run(), job.journal.history)

    def on_box(problem: Problem, _: _Run | None) -> _Run:
        run, uncleared = Clearing(job.rebuild)(problem, at_prices, FIRST_STEP, _CLEARING_TOLERANCE)
        return replace(run, uncleared=uncleared)

    def tolerance(run: _Run) -> float:
        least = _FIT_AGREEMENT if job.problem.is_fitted else _MARGIN_AGREEMENT
        return max(_MARGIN_SLACK * run.stage.estimate, job.settings.solver.accuracy or least)

    widest = _WIDEST_FIT[bool(gives_way_to)] if job.problem.is_fitted else np.inf
    run, doubt = with_margins(job.problem, on_box, tolerance, exact=True, widest=widest)
    stage, job.journal.history, checked = run.stage, run.history, run.stage.assessment
    if doubt > stage.estimate:
        stage = replace(stage, estimate=doubt, lacked="an answer that does not depend on how far the open sides reach")
    verdict = Verdict.uncleared(run.uncleared) if run.uncleared else judge(stage, strategy)
    answer = Answer(stage.solution, verdict, stage.estimate, checked.residual, stage.size, checked.least_density)
    answer = replace(answer, collocation=stage.collocation)
    if stage.conclusion and stage.posterior:
        with threads_for(stage.size**2):
            return answer.fitted(stage.conclusion, None if job.is_trial else stage.posterior)
    if job.problem.inverse:
        prior = stage.resolution.design, stage.resolution.bases["V"]
        answer = replace(
            answer, warnings=tuple(splitting_warnings(*prior, stage.fields["V"], stage.tuning, job.data, strategy))
        )
    return replace(answer, tuning=stage.tuning if job.problem.is_fitted else None, residuals=_residuals(stage, job))


def _strategy_for(name: str, problem: Problem) -> type[Strategy]:
    return JointFit if name == "joint" and problem.is_fitted else _STRATEGIES[name]


def _residuals(stage: Stage, job: Job) -> dict[str, Residuals]:
    """Those of a splitting, which keeps none itself."""
    residuals = {}
    for name, observed in job.data.items():
        if basis := stage.resolution.bases.get(observed.field):
            predicted = DataRows(observed, basis).predict(basis.project(stage.fields[observed.field]))
            residuals[name] = Residuals(job.problem.axes, observed, predicted, stage.tuning.outliers.get(name, ()))
    return residuals


@dataclass
class _Solver:
    job: Job
    strategy: str
    design: Design
    fallback: FallbackRule | None

    def _record(self, d: Discretisation, state: State, increment: float, length: float) -> None:
        size = d.resolution.size
        solution = SeriesSolution(d.problem, d.fields(state))
        iterate = Iterate(increment, length, size, d.viscosity_factor, solution)
        self.job.journal.add(iterate, f"{size} functions", "policy increment")

    def _aside(self, purpose: str, design: Design) -> Stage:
        """A solve that serves this one, by the strategy that suits the problem best."""
        solver = design.solver.model_copy(update={"max_iterations": SolverSection().max_iterations, "tolerance": None})
        strategy = _strategy_for("joint" if design.problem.inverse else "gppi-as", design.problem)

        def observe(d: Discretisation, *_: object) -> None:
            self.job.journal.progress(f"{purpose}, {d.resolution.size} functions")

        return Stages(replace(design, solver=solver), self.job.data, strategy, self.job.guesses, observe).solve()

    def run(self) -> Stage:
        """The solve, after any pilot that chooses its priors and resolution, and with an estimate that one confirms."""
        job, design = self.job, self.design
        strategy = _strategy_for(self.strategy, design.problem)
        inverse = design.problem.is_fitted
        tuning = None if strategy.tunes or not inverse else self._given_tuning()
        pilot = None
        if (inverse and not strategy.tunes and tuning is None) or (design.refinable and not strategy.is_newton):
            pilot = self._aside("choosing the priors and the resolution", design)
            tuning = (tuning or pilot.tuning) if inverse else None
        guesses = job.guesses
        if strategy.is_coupled and not inverse and guesses and not is_monotone(design.problem):
            # Gauss-Newton strays from a guess whose tails are nearly empty, and would end at another equilibrium.
            pilot = self._aside("polishing the guess", design)
            guesses = guesses if pilot.failure else fields_of(pilot.solution, pilot.fields)
            pilot = None if pilot.failure else pilot
        if pilot and inverse and not design.solver.nugget:
            # Rows that are tighter than the basis can meet would bend V to lessen the truncation error.
            nugget = min(max(design.nugget, pilot.assessment.residual), _MAX_NUGGET)
            design = replace(design, solver=design.solver.model_copy(update={"nugget": nugget}))
        stages = Stages(
            design, job.data, strategy, guesses, self._record, tuning, replace(job.family, base=design.problem)
        )
        if self.fallback:
            stages.fallback = replace(self.fallback)
        stage = stages.solve(pilot.resolution.orders if pilot else None)
        del job.journal.history[stage.iterations :]
        if pilot and not stage.failure:
            stage = replace(stage, lacked=pilot.lacked)
        return stage if inverse or stage.failure else self._confirmed(stage, pilot)

    def _confirmed(self, stage: Stage, pilot: Stage | None) -> Stage:
        """With its error estimated by the distance to a solve that was refined freely, if it was not so itself."""
        if self.design.is_constrained:
            pilot = self._aside("confirming at an automatic resolution", self._unconstrained())
        if pilot is None:
            return stage
        doubt = np.inf if pilot.failure else pilot.estimate
        return replace(stage, estimate=distance(stage.solution, pilot.solution) + doubt)

    def _given_tuning(self) -> Tuning | None:
        """The prior of V, if the spec leaves nothing about it or the noise to be chosen."""
        design = self.design
        scales = {axis.name: design.scale("V", axis) for axis in design.problem.axes if design.varies("V", axis)}
        amplitude = design.amplitude("V")
        if amplitude is None or None in scales.values() or any(d.trust == "auto" for d in self.job.data.values()):
            return None
        return Tuning({name: scale for name, scale in scales.items() if scale}, amplitude)

    def _unconstrained(self) -> Design:
        solver = SolverSection(accuracy=_CONFIRMING_ACCURACY, max_basis=self.design.solver.max_basis)
        return replace(self.design, collocation=CollocationSection(), priors=PriorsSection(), solver=solver)
