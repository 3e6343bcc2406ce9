"""The first iterate."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial

from gppi_cli.gp.cost_prior import Tuning
from gppi_cli.gp.discretisation import Discretisation
from gppi_cli.gp.equations.system import Equation
from gppi_cli.gp.equations.value_rows import value_rows
from gppi_cli.gp.improvement import Improvement
from gppi_cli.gp.rows import State
from gppi_cli.gp.series import Series, expand
from gppi_cli.gp.strategies.half_step import HalfStep
from gppi_cli.model.domain import Array
from gppi_cli.model.formula import Formula
from gppi_cli.model.margins import homing_drift, open_sides
from gppi_cli.model.unknowns import Role


def resume(d: Discretisation, fields: Mapping[str, Series], tuning: Tuning) -> State:
    """The state nearest to fields from another resolution."""
    weights = {name: d.bases[name].project(series) for name, series in fields.items()}
    return State(weights, Improvement(d, weights).policy, tuning)


def first_state(d: Discretisation, guesses: Mapping[str, Formula], tuning: Tuning) -> State:
    """The flat start (m uniform; u, V and lambda zero; the controls at rest), but for the given guesses.

    A flat u says nothing about named controls, and can have no best one, so that the first policy is then evaluated.
    """
    problem, axes, weights = d.problem, d.problem.axes, {}
    flat = {name: float(value) for name, value in problem.typical_crowd.items()}
    flat |= {one.m: one.mass / problem.volume for one in problem.populations}
    for name in problem.unknowns:
        guess, basis = guesses.get(name, Formula("", flat.get(name, 0.0))), d.bases[name]
        weights[name] = basis.project(expand(axes, partial(guess.at, axes), basis.shape, guess.names))
    crowd = d.crowd(d.interior, weights)
    actions = [_first_actions(d, k, guesses, crowd) for k in range(len(problem.populations))]
    state = State(weights, d.policy_of(actions, crowd), tuning)
    is_particular = open_sides(problem) or any(one.controls.named or one.controls_noise for one in problem.populations)
    if not is_particular or guesses.keys() & set(problem.names(Role.VALUE)):
        return state
    evaluation = Equation((Role.VALUE, Role.LEVEL), value_rows)  # an unknown cost is taken as 0
    with suppress(FloatingPointError):  # the first step will meet the same fault, and report it
        state = replace(state, weights={**weights, **HalfStep(d, evaluation, state).weights})
    return state


def _first_actions(d: Discretisation, index: int, guesses: Mapping[str, Formula], crowd: Array) -> Array:
    problem, points, response = d.problem, d.interior.points, d.responses[index]
    population = problem.populations[index]
    actions = response.first_action(points, crowd, homing_drift(problem, index, points))
    for column, name in enumerate(map(population.field, population.controls.names)):
        if name in guesses:
            actions[:, column] = guesses[name].at(problem.axes, points) * (-1 if population.hamiltonian else 1)
    return actions
