"""Which scheme a problem gets. The Markov chain is for all that the others do not hold."""

from enum import Enum

import numpy as np

from gppi_cli.model.boundaries import Open, Reflecting
from gppi_cli.model.distance import tails_set_value
from gppi_cli.model.features.search import features_of
from gppi_cli.model.games.classes import has_plain_cost
from gppi_cli.model.margins import open_sides
from gppi_cli.model.population import DENSITY_KEYS, Population
from gppi_cli.model.problem import Problem
from gppi_cli.model.terms import Discount, Drift, Noise, OpponentStopping, Stopping, Target
from gppi_cli.numerics.axes import lengths_of

# All that WENO slopes and arcs discretise.
_TERMS = Drift, Noise, Discount, Stopping, OpponentStopping, Target
# Noise is small if viscosity * horizon is below this share of the square of each axis's length. Explicit steps then
# follow it at little cost on any grid that is afforded.
_SMALL_NOISE = 1e-3
# Even cells along each axis that are cheap, by dimension. A feature that is finer needs cells that gather.
_EVEN_CELLS = {1: 2048, 2: 128, 3: 32}
# Square cells are too many in a box with one axis this many times as long as another.
_MOST_OBLONG = 30.0


class Method(Enum):
    CHAIN = "a Markov chain on the cells"
    WENO = "WENO slopes of high order"
    ARCS = "semi-Lagrangian arcs"
    HOPF_COLE = "the Hopf-Cole transform and Sinkhorn's iteration"


def methods_of(problem: Problem) -> list[Method]:
    """In the order in which they are tried. The chain's cells stretch over margins, where even ones would be dear."""
    if not _suits_hopf_cole(problem):
        return [method_of(problem)]
    if open_sides(problem) and not tails_set_value(problem):
        return [Method.CHAIN, Method.HOPF_COLE]
    return [Method.HOPF_COLE, Method.CHAIN]


def method_of(problem: Problem) -> Method:
    one, *others = problem.populations
    if problem.game or problem.is_fitted or others or one.controls_noise or not one.has_only(*_TERMS):
        return Method.CHAIN
    if one.controls.singular:
        return Method.CHAIN
    if problem.timed:
        return Method.WENO if _suits_weno(problem) else Method.CHAIN
    return Method.ARCS if _suits_arcs(problem) else Method.CHAIN


def _suits_weno(problem: Problem) -> bool:
    """On a line the chain's cells are cheap enough, unless the Hamiltonian leaves it only the first order.

    A control with one infinite end, such as consumption, may have no optimum at a slope that overshoots.
    """
    one = problem.populations[0]
    lengths = lengths_of(problem.shown_space)
    spread = problem.sampled_viscosity[0].max(axis=1) * problem.axes[0].length / lengths**2
    has_plain_sides = all(isinstance(side.boundary, Open | Reflecting) for side in one.sides) and not one.obstacle
    is_half_bounded = np.isfinite(one.controls.limits).sum(axis=0) == 1
    is_worth_it = len(lengths) > 1 or not one.controls.is_convex
    return bool(is_worth_it and has_plain_sides and spread.max() <= _SMALL_NOISE and not is_half_bounded.any())


def _suits_arcs(problem: Problem) -> bool:
    """The chain does well without noise only where the agent steers along every axis, against nobody."""
    one = problem.populations[0]
    controls = one.controls
    has_noise = any(formula.tree != 0.0 for formula in one.viscosity)
    if has_noise or one.hamiltonian or problem.group_of(0).level or not controls.opponent.are_bounded:
        return False
    is_underactuated = controls.are_underactuated(len(problem.space))
    is_contested = (controls.opponent or one.opponent_stopping_cost) and controls.are_bounded
    return bool(one.target or is_contested or (is_underactuated and (one.discount or one.has_exit)))


def _suits_hopf_cole(problem: Problem) -> bool:
    """A game with time and a plain cost of moving, whose formulas even cells and smoothly varying steps can follow."""
    if not (problem.timed and problem.game) or problem.is_fitted or problem.tolls or problem.paths:
        return False
    if len(problem.space) > len(_EVEN_CELLS):
        return False
    place = {axis.name for axis in problem.axes}
    space = len(problem.space)
    if any(not formula.names <= place for tally in problem.tallies for formula in tally.formulas):
        return False
    if not all(_moves_plainly(one, problem) for one in problem.populations):
        return False
    lengths = lengths_of(problem.shown_space)
    if max(lengths) > _MOST_OBLONG * min(lengths):
        return False
    features = features_of(problem)
    is_rough = any(one.key not in DENSITY_KEYS and (one.is_jump or "t" in one.widths) for one in features.found)
    return not (is_rough or features.missed([axis.uniform(_EVEN_CELLS[space]) for axis in problem.shown]))


def _moves_plainly(one: Population, problem: Problem) -> bool:
    """At the velocity q, under one constant viscosity, with nothing in its way and no end but the horizon."""
    is_free = one.has_only(Drift, Noise) and not one.obstacle
    is_walled = all(isinstance(side.boundary, Open | Reflecting) for side in one.sides)
    is_constant = len({part.tree for part in one.viscosity}) == 1 and not one.viscosity[0].names
    return is_free and is_walled and is_constant and one.mass > 0 and has_plain_cost(one, problem)


def antidiffused_axes(problem: Problem) -> list[int]:
    """Those along which the chain gives the masses antidiffusion. Where the tails of m count, their flux is another.

    Without time it is a correction after the solve, which a crowd in the formulas would feel. It is needed only where
    there is no noise, and not on a line, where cells are cheap.
    """
    axes = list(range(len(problem.space)))
    if not problem.game or tails_set_value(problem):
        return []
    if problem.timed:
        return axes
    is_quiet = not problem.is_noisy_along.all()
    is_plain = not (problem.crowd or problem.is_fitted or problem.has_singular_control)
    is_plain &= not any(one.controls_noise for one in problem.populations)
    return axes if is_quiet and is_plain and len(axes) > 1 else []
