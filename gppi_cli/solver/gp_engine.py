"""One strategy on one problem: the solve, what it needs beforehand, and whether to trust it."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.resolution import Design
from gppi_cli.gp.series import Series
from gppi_cli.gp.strategies.loop import Step
from gppi_cli.model.compiled import COMPILING
from gppi_cli.model.formula import Formula
from gppi_cli.solver.ladder import Ladder
from gppi_cli.solver.registry import strategy_for
from gppi_cli.solver.stage import Stage
from gppi_cli.spec.schema import CollocationSection, PriorsSection, SolverSection

# Told a line of progress at every iteration.
Progress = Callable[[str], None]


@dataclass(frozen=True)
class Iterate:
    fields: dict[str, Series]
    increment: float
    length: float
    seconds: float
    size: int
    stiffening: float


@dataclass
class Solver:
    """`history` and `seconds` stay valid if `run` is interrupted."""

    design: Design
    data: Mapping[str, Observed]
    strategy: str
    guesses: Mapping[str, Sequence[Formula]]
    progress: Progress
    history: list[Iterate] = field(default_factory=list)
    _started: float = field(default_factory=time.perf_counter)
    _compiled: float = field(default_factory=lambda: COMPILING.seconds)

    @property
    def compile_seconds(self) -> float:
        return COMPILING.seconds - self._compiled

    @property
    def seconds(self) -> float:
        """From the start to the last weights, less compilation."""
        return self.history[-1].seconds if self.history else 0.0

    def _record(self, d: Discretisation, step: Step) -> None:
        seconds = time.perf_counter() - self._started - self.compile_seconds
        size = d.resolution.size
        self.history.append(Iterate(d.fields(step.state), step.increment, step.length, seconds, size, d.stiffening))
        eased = f", viscosity x{d.stiffening:.3g}" if d.stiffening > 1 else ""
        self.progress(f"iteration {len(self.history)}, {size} functions{eased}, policy increment {step.increment:.1e}")

    def _aside(self, purpose: str, design: Design) -> Stage:
        """A solve that serves this one, by the strategy that suits the problem best."""
        solver = design.solver.model_copy(update={"max_iterations": SolverSection().max_iterations, "tolerance": None})
        strategy = strategy_for("joint" if design.problem.inverse else "gppi-as", design.problem)
        return Ladder(
            replace(design, solver=solver),
            self.data,
            strategy,
            {},
            lambda d, _: self.progress(f"{purpose}, {d.resolution.size} functions"),
        ).climb()

    def run(self) -> Stage:
        design, strategy = self.design, strategy_for(self.strategy, self.design.problem)
        inverse = design.problem.inverse
        tuning = None if strategy.tunes or not inverse else self._given_tuning()
        pilot = None
        if (inverse and not strategy.tunes and tuning is None) or (design.refinable and not strategy.is_newton):
            pilot = self._aside("choosing the priors and the resolution", design)
            tuning = (tuning or pilot.tuning) if inverse else None
        if pilot and inverse and not design.solver.nugget:
            # Rows that are tighter than the basis can meet would bend V to lessen the truncation error.
            nugget = min(max(design.nugget, pilot.assessment.residual), 1e-2)
            design = replace(design, solver=design.solver.model_copy(update={"nugget": nugget}))
        ladder = Ladder(design, self.data, strategy, self.guesses, self._record, tuning)
        stage = ladder.climb(pilot.resolution.level if pilot else None)
        del self.history[stage.iterations :]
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
        if amplitude is None or None in scales.values() or any(d.trust == "auto" for d in self.data.values()):
            return None
        return Tuning({name: scale for name, scale in scales.items() if scale}, amplitude)

    def _unconstrained(self) -> Design:
        solver = SolverSection(accuracy=2e-4, max_basis=self.design.solver.max_basis)
        return replace(self.design, collocation=CollocationSection(), priors=PriorsSection(), solver=solver)
