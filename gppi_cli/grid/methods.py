"""Which scheme a problem gets. The Markov chain is for all that the two others do not hold."""

from enum import Enum

import numpy as np

from gppi_cli.model.boundaries import Open, Reflecting
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Discount, Drift, Noise, OpponentStopping, Stopping, Target

# All that WENO slopes and arcs discretise.
_TERMS = Drift, Noise, Discount, Stopping, OpponentStopping, Target
# Noise is small if viscosity * horizon is below this share of the square of each axis's length. Explicit steps then
# follow it at little cost on any grid that is afforded.
_SMALL_NOISE = 1e-3


class Method(Enum):
    CHAIN = "a Markov chain on the cells"
    WENO = "WENO slopes of high order"
    ARCS = "semi-Lagrangian arcs"


def method_of(problem: Problem) -> Method:
    one, *others = problem.populations
    if problem.game or problem.is_fitted or others or one.controls_noise or not one.has_only(*_TERMS):
        return Method.CHAIN
    if problem.timed:
        return Method.WENO if _suits_weno(problem) else Method.CHAIN
    return Method.ARCS if _suits_arcs(problem) else Method.CHAIN


def _suits_weno(problem: Problem) -> bool:
    """On a line the chain's cells are cheap enough, unless the Hamiltonian leaves it only the first order.

    A control with one infinite end, such as consumption, may have no optimum at a slope that overshoots.
    """
    one, lengths = problem.populations[0], np.array([axis.length for axis in problem.shown[1:]])
    spread = problem.sampled_viscosity[0].max(axis=1) * problem.axes[0].length / lengths**2
    has_plain_sides = all(isinstance(side.boundary, Open | Reflecting) for side in one.sides) and not one.obstacle
    is_half_bounded = np.isfinite(one.controls.limits).sum(axis=0) == 1
    is_worth_it = len(lengths) > 1 or not one.controls.is_convex
    return bool(is_worth_it and has_plain_sides and spread.max() <= _SMALL_NOISE and not is_half_bounded.any())


def _suits_arcs(problem: Problem) -> bool:
    """The chain does well without noise only where the agent steers along every axis, against nobody."""
    one = problem.populations[0]
    controls, has_noise = one.controls, any(formula.tree != 0.0 for formula in one.viscosity)
    if has_noise or one.hamiltonian or problem.group_of(0).level or not controls.opponent.are_bounded:
        return False
    is_underactuated = controls.are_underactuated(len(problem.space))
    is_contested = (controls.opponent or one.opponent_stopping_cost) and controls.are_bounded
    return bool(one.target or is_contested or (is_underactuated and (one.discount or one.has_exit)))
