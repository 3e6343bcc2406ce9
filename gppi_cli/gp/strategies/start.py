"""The first iterate."""

from collections.abc import Callable, Mapping, Set
from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from gppi_cli.engine.riccati import quadratic_values
from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import State
from gppi_cli.gp.equations.improvement import Improvement
from gppi_cli.gp.equations.system import DENSITY, TALLIES, VALUE, Equation
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.margins import homing_drift, open_sides
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Guessed
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.series import Series, expand
from gppi_cli.priors.cost import Tuning

# Policy iteration finds the best response to a guessed density in about this many steps.
_BEST_RESPONSE_STEPS = 8


def resume(d: Discretisation, fields: Mapping[str, Series], tuning: Tuning) -> State:
    """The state nearest to fields from another resolution."""
    weights = {name: d.bases[name].project(series) for name, series in fields.items()}
    return State(weights, Improvement(d, weights).policy, tuning)


def first_state(d: Discretisation, guesses: Mapping[str, Guessed], tuning: Tuning) -> State:
    """The flat start (m uniform; u, V and lambda zero; the controls at rest), but for the given guesses.

    Each strategy reads only part of a state, so that whatever was not guessed is made to agree with what was.
    A regulator starts from its Riccati limit whatever was guessed, since another start may lead to another root.
    """
    problem = d.problem
    axes = d.problem.axes
    weights = {}
    guesses = {**guesses, **quadratic_values(problem)}
    flat = {name: float(value) for name, value in problem.typical_crowd.items()}
    flat |= {one.m: one.mass / problem.volume for one in problem.populations}
    for name in problem.unknowns:
        guess = guesses.get(name, Formula("", flat.get(name, 0.0)))
        basis = d.bases[name]
        weights[name] = basis.project(expand(axes, guess, basis.shape))
    try:
        crowd = d.crowd(d.interior, weights)
    except FloatingPointError:  # the guess is too sharp for this basis, and the first step will say so
        crowd = np.tile([*problem.typical_crowd.values()], (len(d.interior), 1))
    actions = [_first_actions(d, k, guesses, crowd) for k in range(len(problem.populations))]
    state = State(weights, d.policy_of(actions, crowd), tuning)
    with suppress(FloatingPointError), np.errstate(all="ignore"):  # the first step will meet the same fault
        for step in _completion(problem, guesses.keys()):
            state = step(d, state)
    return state


def _completion(problem: Problem, guessed: Set[str]) -> list[Callable[[Discretisation, State], State]]:
    """The half steps that fill in what was not guessed."""
    has_u, has_m, has_level = (
        bool(guessed & set(problem.names(role))) for role in (Role.VALUE, Role.DENSITY, Role.LEVEL)
    )
    has_policy = any(one.field(name) in guessed for one in problem.populations for name in one.controls.names)
    has_tallies = bool(guessed & set(problem.names(Role.TALLY)))
    # A flat u says nothing about named controls, and may have no best one.
    is_particular = open_sides(problem) or any(one.controls.named or one.controls_noise for one in problem.populations)
    steps: list[Callable[[Discretisation, State], State]] = [_improved] if has_u and not has_policy else []
    if problem.game and (has_u or has_policy) and not has_m:
        steps.append(partial(_conditioned, DENSITY))
    if problem.tallies and (has_u or has_policy or has_m) and not has_tallies:
        steps.append(partial(_conditioned, TALLIES))
    evaluated = partial(_conditioned, replace(VALUE, roles=(Role.VALUE, Role.LEVEL)))  # an unknown cost is taken as 0
    if has_u:
        if problem.names(Role.LEVEL) and not has_level:
            steps.append(partial(evaluated, kept=Role.LEVEL))
    elif has_m and not has_policy and not problem.inverse:
        steps += [evaluated, _improved] * _BEST_RESPONSE_STEPS
    elif has_policy or is_particular:
        steps.append(evaluated)
    return steps


def _improved(d: Discretisation, state: State) -> State:
    return replace(state, policy=Improvement(d, state.weights).policy)


def _conditioned(equation: Equation, d: Discretisation, state: State, kept: Role | None = None) -> State:
    """After one half step. Of its unknowns, only those of the role `kept` change, if that is given."""
    weights = HalfStep(d, equation, state).weights
    changed = d.problem.names(kept) if kept else weights
    return replace(state, weights={**state.weights, **{name: weights[name] for name in changed}})


def _first_actions(d: Discretisation, index: int, guesses: Mapping[str, Guessed], crowd: Array) -> Array:
    problem = d.problem
    points = d.interior.points
    agent = d.agents[index]
    population = problem.populations[index]
    actions = agent.first_action(points, crowd, homing_drift(problem, index, points))
    for column, name in enumerate(map(population.field, population.controls.names)):
        if name in guesses:
            actions[:, column] = guesses[name].at(problem.axes, points) * (-1 if population.hamiltonian else 1)
    return actions
