"""Solving at a sequence of resolutions, and of viscosities where the flat start fails."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.residual import Assessment, assess
from gppi_cli.gp.resolution import Design, Level, Resolution, first_level
from gppi_cli.gp.series import Series
from gppi_cli.gp.strategies.loop import Step, Strategy, Tolerance, iterate
from gppi_cli.gp.wells import ROUNDING
from gppi_cli.inference.joint import JointInference
from gppi_cli.inference.posterior import Posterior
from gppi_cli.model.domain import Array
from gppi_cli.model.formula import Formula
from gppi_cli.solver import machine

_GOOD_START = 0.03  # the largest estimated error of a solution that is worth starting from
_MAX_STIFFENING = 2000.0


@dataclass(frozen=True)
class Stage:
    """One solve. `estimate` is its relative error as far as known; `lacked` is what ended refinement early."""

    resolution: Resolution
    stiffening: float
    fields: dict[str, Series]
    tuning: Tuning
    failure: str | None
    assessment: Assessment
    estimate: float
    posterior: Posterior | None
    collocation: dict[str, Array]
    iterations: int
    lacked: str | None = None


@dataclass
class _Continuation:
    """The factor on the viscosity to try next, and the last solution on the way that is good to start from."""

    stiffening: float = 1.0
    stride: float = 3.0
    anchor: Stage | None = None
    wasted: float = 0.0

    def advance(self) -> None:
        self.stiffening = max(1.0, self.stiffening / self.stride)

    def retreat(self, size: int) -> bool:
        """After a failure: take a shorter stride, or start again at a larger viscosity. False to give up."""
        self.wasted += 0.1 + (size / 1200) ** 2
        if self.anchor and self.anchor.stiffening > self.stiffening:
            self.stride = math.sqrt(self.anchor.stiffening / self.stiffening)
            self.stiffening *= self.stride
        else:
            self.anchor, self.stiffening = None, 4 * self.stiffening
        return self.wasted < 2.5 and self.stride > 1.04 and self.stiffening < _MAX_STIFFENING


@dataclass
class Ladder:
    """`tuning` fixes the prior of V and the noise for a strategy that does not choose them."""

    design: Design
    data: Mapping[str, Observed]
    strategy: type[Strategy]
    guesses: Mapping[str, Sequence[Formula]]
    observe: Callable[[Discretisation, Step], None]
    tuning: Tuning | None = None
    iterations: int = 0

    def accuracy(self, size: int) -> float:
        """The estimated error at which to stop refining. It eases where each further digit costs much."""
        problem = self.design.problem
        if self.design.solver.accuracy:
            return self.design.solver.accuracy
        if len(problem.axes) > 2:
            return 1e-4 if size < 1500 else 3e-4 if size < 2500 else 5e-4
        best = 1e-5 if problem.timed else 3e-8
        if problem.inverse:
            noise = min(float(np.median(d.std)) / d.size / math.sqrt(len(d.values)) for d in self.data.values())
            best = min(max(0.1 * noise, best, 1e-6), 1e-4)
        return max(best, 0.0 if size < 1500 else 3e-7 if size < 2500 else 1e-4 if size < 3200 else 2e-4)

    def solve(self, level: Level, stiffening: float = 1.0, start: Stage | None = None) -> Stage:
        """Iterate at one resolution, from `start` or else from the first guess."""
        design, resolution = self.design, Resolution(self.design, level)
        accuracy = self.accuracy(resolution.size)
        relative = min(max(30 * accuracy, 1e-6), 1e-3) if self.strategy.is_newton else max(accuracy / 3, 1e-7)
        if start and start.assessment.residual > 0.1:
            relative = max(relative, min(start.assessment.error, 1e-3))  # at a kink, further digits mean nothing
        tolerance = Tolerance(None, 1e-2) if stiffening > 1 else Tolerance(design.solver.tolerance, relative)
        limit = design.solver.max_iterations - self.iterations
        with machine.threads_for(resolution.size * resolution.points * (1 + self.strategy.is_coupled) ** 2):
            d = Discretisation(resolution, self.data, self.tuning, stiffening)
            state = d.start(self.guesses, self.tuning or Tuning())
            if start:
                try:
                    state = d.resume(start.fields, start.tuning)
                except FloatingPointError:
                    start = None  # between its own points it leaves the formulas' domain
            strategy = self.strategy(d, tolerance)

            def observe(step: Step) -> None:
                self.iterations += 1
                self.observe(d, step)

            ending = iterate(strategy, state, limit, observe)
            fields, points = d.fields(ending.state), d.collocation()
            posterior = strategy.posterior() if isinstance(strategy, JointInference) else None
            assessment = assess(design.problem, fields, stiffening)
        outcome = ending.state.tuning, ending.failure, assessment, assessment.error
        return Stage(resolution, stiffening, fields, *outcome, posterior, points, self.iterations)

    def climb(self, level: Level | None = None) -> Stage:
        """Solve the problem itself: at `level`, or refining until the accuracy is reached."""
        refining = level is None and self.design.refinable
        level = level or first_level(self.design, self.strategy.is_coupled, machine.memory())
        path, start, coarser = _Continuation(), None, None
        while True:
            stage = _compared(self.solve(level, path.stiffening, start), coarser)
            if not self.strategy.is_newton:
                return stage
            error, solved = stage.assessment.error, not stage.failure and path.stiffening == 1
            finer, lacked = self._finer(stage) if refining else (None, None)
            if solved and (self._is_fine_enough(stage, coarser) or not finer):
                return replace(stage, lacked=lacked)
            if self.iterations >= self.design.solver.max_iterations:
                return _unfinished(stage, "more iterations (raise solver.max_iterations)")
            if not stage.failure:
                coarser = stage
                if error < _GOOD_START or not finer:
                    path.anchor = stage
                if finer and not self._is_fine_enough(stage, None):
                    level, start = finer, stage if error < 0.5 else path.anchor
                else:
                    start = stage
                    path.advance()
            elif coarser and coarser.stiffening == 1 and coarser.estimate < 1e-3:
                return replace(coarser, lacked=f"convergence at a finer resolution, where {stage.failure}")
            elif finer and error < _GOOD_START and stage.resolution.size < 1000:
                level, start = finer, stage  # it stalled close to a solution that this level cannot hold
            elif path.retreat(stage.resolution.size):
                level, start = finer if finer and stage.resolution.size < 300 else level, path.anchor
            else:
                return _unfinished(stage, lacked or "a path of solutions from a larger viscosity")

    def _is_fine_enough(self, stage: Stage, coarser: Stage | None) -> bool:
        if stage.stiffening > 1:
            return stage.assessment.error < 1e-2
        if stage.assessment.split:
            return stage.assessment.error < ROUNDING
        accuracy = self.accuracy(stage.resolution.size)
        if coarser and stage.resolution.size > 700 and stage.assessment.residual > coarser.assessment.residual / 2:
            accuracy = self.design.solver.accuracy or max(accuracy, 3e-4)  # not smooth: refinement gains little
        if self.design.problem.inverse:
            return stage.assessment.error < accuracy and not _prior_is_cut(stage)
        confirmed = coarser is not None and coarser.stiffening == 1 and stage.estimate < max(3 * accuracy, 1e-5)
        return stage.assessment.error < accuracy and confirmed

    def _finer(self, stage: Stage) -> tuple[Level | None, str | None]:
        """The next level, grown along the axes that hold the error; or else what that would need."""
        design, level, size = self.design, stage.resolution.level, stage.resolution.size
        axes, accuracy = design.problem.axes, self.accuracy(size)
        errors = stage.assessment.by_axis * [design.is_open(axis) for axis in axes]
        wanted = errors >= min(errors.max(), max(0.5 * accuracy, 0.25 * errors.max()))
        if errors.max() < 0.1 * stage.assessment.error and not _prior_is_cut(stage):
            return None, "shorter scales in priors (or leave them out)"
        if stage.assessment.error < accuracy:
            wanted = np.array([design.varies("V", axis) or not design.problem.inverse for axis in axes])
        far = stage.assessment.error > 10 * accuracy or _prior_is_cut(stage)
        # The factor on the number of functions: the work goes with its cube.
        growth = (3.2 if size < 300 else 2.4) if far else 1.7
        lacked = None
        for share in (1.0, 0.75, 0.5, 0.3) if stage.estimate > 1e-3 else (1.0, 0.75, 0.5):
            factor = min(growth ** (share / wanted.sum()), 1.8)
            finer = tuple(math.ceil(k * factor) if grow else k for k, grow in zip(level, wanted, strict=True))
            lacked = Resolution(design, finer).shortage(self.strategy.is_coupled, machine.memory())
            if lacked is None:
                return finer, None
        return None, lacked


def difference(fields: Mapping[str, Series], others: Mapping[str, Series]) -> float:
    """The largest relative L2 distance in u or m. A u that is all but zero does not count."""
    floor = 1e-6 * sum(series.norm() for series in others.values()) + 1e-300
    return max(fields[n].distance(others[n]) / (others[n].norm() + floor) for n in fields.keys() & {"u", "m"})


def _compared(stage: Stage, coarser: Stage | None) -> Stage:
    """The change from a coarser solution is about that one's error; this one's is less as its residual is."""
    if coarser is None or coarser.stiffening != stage.stiffening or stage.resolution.design.problem.inverse:
        return stage
    gain = min(max(2 * stage.assessment.error / (coarser.assessment.error + 1e-300), 0.02), 1.0)
    change = difference(coarser.fields, stage.fields)
    if change > 30 * coarser.assessment.error and change > 1e-2:
        gain = max(gain, 0.5)  # the problem amplifies residuals, so that a smaller one proves little
    return replace(stage, estimate=max(stage.estimate, gain * change))


def _prior_is_cut(stage: Stage) -> bool:
    """Whether much of V's uncertainty lies in functions that its basis lacks."""
    return stage.posterior is not None and stage.posterior.omitted_share > 0.3 and stage.resolution.size < 1000


def _unfinished(stage: Stage, lacked: str) -> Stage:
    if stage.stiffening > 1:
        failure = f"continuation got no further than {stage.stiffening:.3g} times the viscosity"
        return replace(stage, failure=failure, lacked=lacked)
    return replace(stage, failure=stage.failure or "refinement was not finished", lacked=lacked)
