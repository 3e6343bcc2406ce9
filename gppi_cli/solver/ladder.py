"""Solving with the GP engine at a sequence of resolutions, and of viscosities where the first guess fails."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.residual import assess
from gppi_cli.gp.resolution import Design, Level, Resolution, first_level
from gppi_cli.gp.strategies.loop import Step, Strategy, iterate
from gppi_cli.gp.strategies.start import first_state, resume
from gppi_cli.inference.joint import JointInference
from gppi_cli.model.family import PARAMETERS, Family
from gppi_cli.model.solution import Guessed
from gppi_cli.solver import machine, refinement
from gppi_cli.solver.accuracy import Aim
from gppi_cli.solver.continuation import Continuation
from gppi_cli.solver.stage import Stage

# The largest estimated error of a solution that is worth falling back on, and of one that beats no start at all.
_GOOD_START = 0.03
_USABLE_START = 0.5
# A solve that stalls near a solution is refined, in case the level cannot hold it, only below this size.
_STALL_SIZE = 1000
# A failed solve counts a fixed effort, and one more unit at this size.
_FIXED_EFFORT = 0.1
_UNIT_SIZE = 1200


@dataclass
class _Position:
    """What to solve next. `coarser` is the last solution, with which the next is compared."""

    level: Level
    start: Stage | None = None
    coarser: Stage | None = None
    path: Continuation[Stage] = field(default_factory=Continuation)


@dataclass
class Ladder:
    """`tuning` fixes the prior of V and the noise for a strategy that does not choose them.

    `review` is shown each stage that is not the last, and may raise an exception to end the climb.
    """

    design: Design
    data: Mapping[str, Observed]
    strategy: type[Strategy]
    guesses: Mapping[str, Guessed]
    observe: Callable[[Discretisation, Step], None]
    tuning: Tuning | None = None
    family: Family | None = None
    review: Callable[[Stage], None] = lambda stage: None
    iterations: int = 0

    @property
    def aim(self) -> Aim:
        return Aim(self.design, self.data)

    def solve(self, level: Level, stiffening: float = 1.0, start: Stage | None = None) -> Stage:
        """Iterate at one resolution, from `start` or else from the first guess."""
        design, resolution = self.design, Resolution(self.design, level)
        tolerance = self.aim.tolerance(resolution.size, self.strategy.is_newton, stiffening, start)
        with machine.threads_for(resolution.size * resolution.points * (1 + self.strategy.is_coupled) ** 2):
            d = Discretisation(resolution, self.data, self.tuning, stiffening, self.family)
            state = None
            if start:
                with suppress(FloatingPointError):  # between its own points it may leave the formulas' domain
                    state = resume(d, start.fields, start.tuning)
            state = state or first_state(d, self.guesses, self.tuning or Tuning())
            if self.strategy.tunes and d.family.size:
                known = np.zeros(d.family.size) if start is None or start.parameters is None else start.parameters
                state = replace(state, weights={**state.weights, PARAMETERS: known})
            strategy = self.strategy(d, tolerance)

            def observe(step: Step) -> None:
                self.iterations += 1
                self.observe(d.at(step.state), step)

            ending = iterate(strategy, state, design.solver.max_iterations - self.iterations, observe)
            fields, points = d.fields(ending.state), d.collocation()
            posterior = strategy.posterior() if isinstance(strategy, JointInference) else None
            problem, parameters = d.at(ending.state).problem, ending.state.weights.get(PARAMETERS)
            assessment = assess(problem, fields, stiffening)
        # A guess that already solves the equations leaves only rounding to make progress on.
        was_solved = ending.state is state and self.guesses and assessment.error < self.aim.accuracy(resolution.size)
        outcome = (
            ending.state.tuning,
            None if was_solved and not design.problem.is_fitted else ending.failure,
            assessment,
            assessment.error,
        )
        return Stage(resolution, stiffening, problem, fields, parameters, *outcome, posterior, points, self.iterations)

    def climb(self, level: Level | None = None) -> Stage:
        """Solve the problem itself: at `level`, or refining until the accuracy is reached."""
        refining, coupled = level is None and self.design.refinable, self.strategy.is_coupled
        at = _Position(level or first_level(self.design, coupled, machine.memory(), self.guesses))
        while True:
            stage = refinement.compared(self.solve(at.level, at.path.stiffening, at.start), at.coarser)
            if not self.strategy.is_newton:
                return stage
            accuracy, finer, lacked = self.aim.accuracy(stage.size), None, None
            if refining:
                finer, lacked = refinement.next_level(stage, accuracy, coupled, machine.memory())
            solved = not stage.failure and not stage.is_eased
            if solved and (not finer or refinement.is_fine_enough(stage, at.coarser, accuracy)):
                return replace(stage, lacked=lacked)
            self.review(stage)
            if self.iterations >= self.design.solver.max_iterations:
                return _unfinished(stage, "more iterations (raise solver.max_iterations)")
            if not stage.failure:
                _move_on(at, stage, finer, accuracy)
            elif at.coarser and not at.coarser.is_eased and at.coarser.estimate < refinement.ACCEPTABLE:
                return replace(at.coarser, lacked=f"convergence at a finer resolution, where {stage.failure}")
            elif not _recover(at, stage, finer):
                return _unfinished(stage, lacked or "a path of solutions from a larger viscosity")


def _move_on(at: _Position, stage: Stage, finer: Level | None, accuracy: float) -> None:
    """After a success: refine, or else lower the viscosity."""
    error, at.coarser = stage.assessment.error, stage
    if error < _GOOD_START or not finer:
        at.path.hold(stage)
    if finer and not refinement.is_fine_enough(stage, None, accuracy):
        at.level, at.start = finer, stage if error < _USABLE_START else at.path.anchor
    else:
        at.start = stage
        at.path.advance()


def _recover(at: _Position, stage: Stage, finer: Level | None) -> bool:
    """After a failure: refine if it stalled close to a solution, or else raise the viscosity. False to give up.

    A small fit is refined first in any case, since data that its basis cannot follow bend V out of shape.
    """
    is_close = stage.assessment.error < _GOOD_START
    if finer and stage.size < (_STALL_SIZE if is_close else refinement.TINY_SIZE * stage.problem.is_fitted):
        at.level, at.start = finer, stage if is_close else at.path.anchor
        return True
    if not at.path.retreat(_FIXED_EFFORT + (stage.size / _UNIT_SIZE) ** 2):
        return False
    at.start = at.path.anchor
    if finer and stage.size < refinement.TINY_SIZE:
        at.level = finer
    return True


def _unfinished(stage: Stage, lacked: str) -> Stage:
    if stage.is_eased:
        failure = f"continuation got no further than {stage.stiffening:.3g} times the viscosity"
        return replace(stage, failure=failure, lacked=lacked)
    return replace(stage, failure=stage.failure or "refinement was not finished", lacked=lacked)
