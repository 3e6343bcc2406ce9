"""Solving with the GP engine: p-refinement of the bases, inside continuation in the viscosity."""

import math
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.resolution import Resolution, first_orders
from gppi_cli.gp.collocation.rows import State
from gppi_cli.gp.fits.joint import JointFit
from gppi_cli.gp.refinement import rules
from gppi_cli.gp.refinement.fallback import FallbackRule
from gppi_cli.gp.refinement.residual import assess
from gppi_cli.gp.refinement.rules import Aim
from gppi_cli.gp.refinement.stage import Stage
from gppi_cli.gp.strategies.start import first_state, resume
from gppi_cli.gp.strategies.strategy import Strategy
from gppi_cli.model.family import PARAMETERS, Family
from gppi_cli.model.solution import Guessed
from gppi_cli.numerics import machine
from gppi_cli.numerics.iteration.continuation import continuation
from gppi_cli.numerics.iteration.refinement import refine
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import Design, Orders

# The largest estimated error of a solution that is worth falling back on, and of one that beats no start at all.
_GOOD_START = 0.03
_USABLE_START = 0.5
# A solve that stalls near a solution is refined, in case the stage cannot hold it, only below this size.
_STALL_SIZE = 1000
# A failed solve counts a fixed effort, and one more unit at this size.
_FIXED_EFFORT = 0.1
_UNIT_SIZE = 1200
_MORE_ITERATIONS = "more iterations (raise solver.max_iterations)"


def _is_failure_worth_refining(stage: Stage) -> bool:
    """If it stalled close to a solution; or if it is a small fit, as data that its basis cannot follow bend V."""
    if stage.assessment.error < _GOOD_START:
        return stage.size < _STALL_SIZE
    return stage.problem.is_fitted and stage.size < rules.TINY_SIZE


@dataclass
class Stages:
    """`tuning` fixes the prior of V and the noise for a strategy that does not choose them.

    `observe` is told each iterate's discretisation and its state, its increment and the length of its step. A rule for
    the `fallback` is shown each step, and each stage that is not the last.
    """

    design: Design
    data: Mapping[str, Observed]
    strategy: type[Strategy]
    guesses: Mapping[str, Guessed]
    observe: Callable[[Discretisation, State, float, float], None]
    tuning: Tuning | None = None
    family: Family | None = None
    fallback: FallbackRule | None = None

    def __post_init__(self) -> None:
        self.aim = Aim(self.design, self.data)
        self.iterations = 0
        #: The last stage that did not fail, with which the next is compared.
        self.coarser: Stage | None = None

    def solve(self, orders: Orders | None = None) -> Stage:
        """The problem itself: at these orders, or refined until the accuracy is reached."""
        self.is_refining = orders is None and self.design.refinable
        self.orders = orders or first_orders(self.design, self.strategy.is_coupled, machine.memory(), self.guesses)
        if not self.strategy.is_newton:
            return self._stage(self.orders, 1.0, None)
        stage = continuation(self._refined, self._effort)[1]
        if not stage.failure:
            return stage
        eased = f"continuation got no further than {stage.viscosity_factor:.3g} times the viscosity"
        lacked = _MORE_ITERATIONS if self._is_spent else stage.lacked or "a path of solutions from a larger viscosity"
        return replace(stage, failure=eased if stage.is_eased else stage.failure, lacked=lacked)

    @property
    def _is_spent(self) -> bool:
        return self.iterations >= self.design.solver.max_iterations

    def _effort(self, failed: Stage) -> float:
        return math.inf if self._is_spent else _FIXED_EFFORT + (failed.size / _UNIT_SIZE) ** 2

    def _refined(self, factor: float, start: Stage | None) -> Stage:
        """At one viscosity, from the orders that the one before has needed."""

        def solve(orders: Orders, last: Stage) -> Stage:
            is_good = last.assessment.error < (_GOOD_START if last.failure else _USABLE_START)
            return self._stage(orders, factor, last if is_good else start)

        def is_usable(stage: Stage) -> bool:
            return not stage.is_eased and stage.estimate < rules.ACCEPTABLE

        stage, lacked = refine(self._stage(self.orders, factor, start), self._finer, solve, is_usable)
        if lacked == _MORE_ITERATIONS:
            return replace(stage, failure=stage.failure or "refinement was not finished")
        return replace(stage, lacked=lacked)

    def _finer(self, stage: Stage) -> tuple[Orders | None, str | None]:
        """The next orders; or None, with what ends refinement early if anything does."""
        accuracy = self.aim.accuracy(stage.size)
        finer = None
        lacked = None
        if self.is_refining:
            finer, lacked = rules.next_orders(stage, accuracy, self.strategy.is_coupled, machine.memory())
        if stage.failure:
            is_done = not finer or not _is_failure_worth_refining(stage)
        else:
            is_done = not finer or rules.is_fine_enough(stage, self.coarser, accuracy)
            self.coarser = stage
        if stage.failure or stage.is_eased or not is_done:
            if self.fallback:
                self.fallback(stage)
            if self._is_spent:
                return None, _MORE_ITERATIONS
        if finer and (not is_done or (stage.failure and stage.size < rules.TINY_SIZE)):
            self.orders = finer
        return (None, lacked) if is_done else (finer, None)

    def _stage(self, orders: Orders, factor: float, start: Stage | None) -> Stage:
        """Iterate at one resolution and one viscosity, from `start` or else from the first guess."""
        design = self.design
        resolution = Resolution(self.design, orders)
        tolerance = self.aim.tolerance(resolution.size, self.strategy.is_newton, factor, start)

        increments: list[float] = []

        def observe(state: State, increment: float, length: float) -> None:
            self.iterations += 1
            self.observe(d.at(state), state, increment, length)
            increments.append(increment)
            if self.fallback:
                self.fallback.watch(design.problem, resolution.size, increments)

        fields_together = 2 if self.strategy.is_coupled else 1
        with machine.threads_for(resolution.size * resolution.points * fields_together**2):
            d = Discretisation(resolution, self.data, self.tuning, factor, self.family)
            first = self._first_state(d, start)
            strategy = self.strategy(d, tolerance)
            root = strategy.iterate(first, design.solver.max_iterations - self.iterations, observe)
            state = root.iterate
            problem = d.at(root.iterate).problem
            fields = d.fields(root.iterate)
            assessment = assess(problem, fields, factor)
        # A guess that already solves the equations leaves only rounding to make progress on.
        was_solved = state is first and self.guesses and assessment.error < self.aim.accuracy(resolution.size)
        failure = None if was_solved and not design.problem.is_fitted else root.failure
        solved = resolution, factor, problem, fields, state.weights.get(PARAMETERS), state.tuning
        stage = Stage(*solved, failure, assessment, assessment.error, d.collocation(), self.iterations)
        if isinstance(strategy, JointFit):
            return replace(stage, conclusion=strategy.conclusion, posterior=strategy.response)
        return rules.compared(stage, self.coarser)

    def _first_state(self, d: Discretisation, start: Stage | None) -> State:
        state = None
        if start:
            with suppress(FloatingPointError):  # between its own points it may leave the formulas' domain
                state = resume(d, start.fields, start.tuning)
        state = state or first_state(d, self.guesses, self.tuning or Tuning())
        if not (self.strategy.tunes and d.family.size):
            return state
        known = np.zeros(d.family.size) if start is None or start.parameters is None else start.parameters
        return replace(state, weights={**state.weights, PARAMETERS: known})
