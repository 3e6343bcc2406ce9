"""One strategy of the GP engine on one problem: the solve, what it needs beforehand, and whether to trust it."""

from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.data_rows import DataRows
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.resolution import Design
from gppi_cli.gp.solution import SeriesSolution
from gppi_cli.gp.strategies.loop import Step
from gppi_cli.inference.checks import splitting_warnings
from gppi_cli.inference.residuals import Residuals
from gppi_cli.inference.uncertainty import Uncertainty, slopes_of, uncertainty
from gppi_cli.model.family import DIFFERENCE
from gppi_cli.model.monotony import is_monotone
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution, SolvedField
from gppi_cli.solver.answer import Answer, Iterate, Job
from gppi_cli.solver.clearing import FIRST_STEP, Clearing
from gppi_cli.solver.foresight import Foresight
from gppi_cli.solver.ladder import Ladder
from gppi_cli.solver.machine import design_of, threads_for
from gppi_cli.solver.margins import Attempt, with_margins
from gppi_cli.solver.registry import strategy_for
from gppi_cli.solver.stage import Stage
from gppi_cli.solver.verdict import FORWARD_LIMIT, judge, uncleared_verdict
from gppi_cli.spec.schema import CollocationSection, PriorsSection, SolverSection

# The loosest slack on exact rows that a fit may be given.
_MAX_NUGGET = 1e-2
# The accuracy of the automatic solve that confirms one whose points or priors the spec chose.
_CONFIRMING_ACCURACY = 2e-4
# Two margins agree within this multiple of the solve's own error, or within an error that nobody would notice.
_MARGIN_SLACK = 3
_MARGIN_AGREEMENT = 1e-5
# The relative accuracy of a parameter that clears a market, which is about that of a solve.
_CLEARING_TOLERANCE = 1e-7


def solve_with_gp(job: Job, foresight: Foresight | None = None) -> Answer:
    """With `foresight`, raises `foresight.Hopeless` as soon as it is clear that it will not succeed."""

    def solve(problem: Problem) -> tuple[tuple[Stage, list[Iterate]], Solution | None]:
        job.journal.history = []
        stage = _Solver(job, design_of(problem, job.settings), foresight).run()
        return (stage, job.journal.history), _trusted(stage)

    def attempt(problem: Problem) -> Attempt[tuple[Stage, list[Iterate], str | None]]:
        (stage, history), uncleared = Clearing(job.rebuild)(problem, solve, FIRST_STEP, _CLEARING_TOLERANCE)
        tolerance = max(_MARGIN_SLACK * stage.estimate, job.settings.solver.accuracy or _MARGIN_AGREEMENT)
        return Attempt((stage, history, uncleared), None if uncleared else _trusted(stage), tolerance)

    (stage, job.journal.history, uncleared), doubt = with_margins(job.problem, attempt, exact=True)
    if doubt > stage.estimate:
        stage = replace(stage, estimate=doubt, lacked="an answer that does not depend on how far the open sides reach")
    checked, warnings = stage.assessment, []
    if job.problem.inverse and not stage.posterior:
        warnings = splitting_warnings(stage.resolution, stage.fields["V"], stage.tuning, job.data, job.strategy)
    return Answer(
        solution=stage.solution,
        verdict=uncleared_verdict(uncleared) if uncleared else judge(stage, job.strategy),
        estimate=stage.estimate,
        residual=checked.residual,
        size=stage.size,
        mass=checked.mass,
        mass_error=checked.mass_drift,
        least_density=checked.least_density,
        warnings=tuple(warnings),
        collocation=stage.collocation,
        tuning=stage.tuning if job.problem.is_fitted else None,
        uncertainty=_uncertainty(stage, job),
        residuals=stage.posterior.conclusion.residuals if stage.posterior else _residuals(stage, job),
    )


def _uncertainty(stage: Stage, job: Job) -> Uncertainty:
    if (posterior := stage.posterior) is None:
        return Uncertainty()
    nudged = [] if stage.parameters is None else list(map(job.family.at, job.family.nudged(stage.parameters)))
    slopes = slopes_of(stage.problem, nudged, DIFFERENCE)
    with threads_for(stage.size**2):
        return uncertainty(
            posterior.conclusion, job.family, stage.problem, slopes, posterior.variances(), posterior.changes
        )


def _residuals(stage: Stage, job: Job) -> dict[str, Residuals]:
    """Those of a splitting, which keeps none itself."""
    residuals = {}
    for name, observed in job.data.items():
        if basis := stage.resolution.bases.get(observed.field):
            predicted = DataRows(observed, basis).predict(basis.project(stage.fields[observed.field]))
            residuals[name] = Residuals(job.problem.axes, observed, predicted, stage.tuning.outliers.get(name, ()))
    return residuals


def _trusted(stage: Stage) -> Solution | None:
    return stage.solution if not stage.failure and stage.estimate < FORWARD_LIMIT else None


@dataclass
class _Solver:
    job: Job
    design: Design
    foresight: Foresight | None

    def _record(self, d: Discretisation, step: Step) -> None:
        journal, size = self.job.journal, d.resolution.size
        journal.add(SeriesSolution(d.problem, d.fields(step.state)), step.increment, step.length, size, d.stiffening)
        eased = f", viscosity x{d.stiffening:.3g}" if d.stiffening > 1 else ""
        journal.progress(
            f"iteration {len(journal.history)}, {size} functions{eased}, policy increment {step.increment:.1e}"
        )

    def _aside(self, purpose: str, design: Design) -> Stage:
        """A solve that serves this one, by the strategy that suits the problem best."""
        solver = design.solver.model_copy(update={"max_iterations": SolverSection().max_iterations, "tolerance": None})
        strategy = strategy_for("joint" if design.problem.inverse else "gppi-as", design.problem)

        def observe(d: Discretisation, _: Step) -> None:
            self.job.journal.progress(f"{purpose}, {d.resolution.size} functions")

        return Ladder(replace(design, solver=solver), self.job.data, strategy, self.job.guesses, observe).climb()

    def run(self) -> Stage:
        job, design = self.job, self.design
        strategy, inverse = strategy_for(job.strategy, design.problem), design.problem.is_fitted
        tuning = None if strategy.tunes or not inverse else self._given_tuning()
        pilot = None
        if (inverse and not strategy.tunes and tuning is None) or (design.refinable and not strategy.is_newton):
            pilot = self._aside("choosing the priors and the resolution", design)
            tuning = (tuning or pilot.tuning) if inverse else None
        guesses = job.guesses
        if strategy.is_coupled and not inverse and guesses and not is_monotone(design.problem):
            # Gauss-Newton strays from a guess whose tails are nearly empty, and would end at another equilibrium.
            pilot = self._aside("polishing the guess", design)
            guesses = guesses if pilot.failure else {name: SolvedField(pilot.solution, name) for name in pilot.fields}
            pilot = None if pilot.failure else pilot
        if pilot and inverse and not design.solver.nugget:
            # Rows that are tighter than the basis can meet would bend V to lessen the truncation error.
            nugget = min(max(design.nugget, pilot.assessment.residual), _MAX_NUGGET)
            design = replace(design, solver=design.solver.model_copy(update={"nugget": nugget}))
        ladder = Ladder(
            design, job.data, strategy, guesses, self._record, tuning, replace(job.family, base=design.problem)
        )
        if self.foresight:
            ladder.review = replace(self.foresight)
        stage = ladder.climb(pilot.resolution.level if pilot else None)
        del job.journal.history[stage.iterations :]
        if pilot and not stage.failure:
            stage = replace(stage, lacked=pilot.lacked)
        if inverse or stage.failure:
            return stage
        if design.is_constrained:
            pilot = self._aside("confirming at an automatic resolution", self._unconstrained())
        if pilot is None:
            return stage
        doubt = np.inf if pilot.failure else pilot.estimate
        return replace(stage, estimate=stage.distance(pilot) + doubt)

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
