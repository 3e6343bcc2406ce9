"""Finds the singular controls, which are unbounded and in which all is linear, and gives each its cap."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gppi_cli.model.controls.control import Control
from gppi_cli.model.formulas.algebra import degree
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.formulas.pieces import kinks_of, piece_at
from gppi_cli.model.population import Population
from gppi_cli.model.problem import Problem
from gppi_cli.numerics.axes import Array, lattice

# At its cap a control moves the agent at least this many times as fast as anything else does, without time and with it.
# The inverse is the relative error that this leaves. Steps in time lose digits to a larger one.
_SPEEDUP = 1e7
_TIMED_SPEEDUP = 1e5
# The speeds are taken at so many places.
_PLACES = 256


def kinks_within(control: Control, formulas: Sequence[Formula]) -> tuple[float, ...]:
    """Those of the formulas inside its interval; none if any of them moves."""
    found = [kinks_of(formula.tree, control.name) for formula in formulas]
    if None in found:
        return ()
    kinks = {kink for own in found for kink in own or ()}
    return tuple(sorted(kink for kink in kinks if control.low < kink < control.high))


def piece_degrees(control: Control, kinks: Sequence[float], formulas: Sequence[Formula]) -> list[float]:
    """For each formula, its greatest degree in the control between any two kinks."""
    if any(kinks_of(formula.tree, control.name) is None for formula in formulas):
        return [degree(formula.tree, {control.name}) for formula in formulas]
    inside = []
    for low, high in itertools.pairwise([control.low, *kinks, control.high]):
        inset = min(1.0, (high - low) / 2)
        inside.append(float(np.clip(0.0, low + inset, high - inset)))
    return [max(degree(piece_at(f.tree, control.name, x), {control.name}) for x in inside) for f in formulas]


def capped(problem: Problem, population: Population, control: Control) -> Control:
    """The same control, with a cap in place of each infinite end if it is singular."""
    formulas, name = population.controlled, control.name
    if math.isfinite(control.high - control.low) or control.maximises or not population.controls.named:
        return control
    kinks = kinks_within(control, formulas)
    stops = [*filter(math.isfinite, (control.low, control.high)), *kinks]
    is_beside_drift = any(name in part.names for part in (*population.viscosity, *population.factors))
    if not stops or is_beside_drift or max(piece_degrees(control, kinks, formulas)) != 1:
        return control
    rest = min(stops, key=abs)
    beyond = max(stops) + 1 if math.isinf(control.high) else min(stops) - 1
    points = lattice(problem.shown, _PLACES)
    values = problem.typical(population)
    lengths = np.array([[axis.length] for axis in problem.space])

    def speeds(value: float) -> Array:
        own = values | {name: np.float64(value)}
        return np.nan_to_num([part.at(problem.shown, points, **own) for part in population.drift]) / lengths

    push = np.abs(speeds(beyond) - speeds(rest)).max(axis=0).mean() / abs(beyond - rest)
    if not push > 0:
        return control
    spreading = np.nan_to_num([part.at(problem.shown, points, **values) for part in population.viscosity]) / lengths**2
    per_horizon = 1 / problem.axes[0].length if problem.timed else 0.0
    rate = max(np.abs(speeds(rest)).mean(), spreading.mean(), population.decay, per_horizon) or 1.0
    speedup = _TIMED_SPEEDUP if problem.timed else _SPEEDUP
    # A round number stays the same while a parameter is solved for.
    cap = 10.0 ** math.ceil(math.log10(speedup * rate / push + abs(beyond)))
    return replace(control, low=max(control.low, -cap), high=min(control.high, cap), rest=rest, kinks=kinks, cap=cap)


def gain_at_cap(problem: Problem, population: Population, control: Control) -> float:
    """The greatest size of the cost per unit of time that a singular control brings."""
    points = lattice(problem.shown, _PLACES)
    values = problem.typical(population)
    ends = control.rest, control.low, control.high
    costs = [
        population.control_cost.at(problem.shown, points, **values | {control.name: np.float64(end)}) for end in ends
    ]
    return float(np.nanmax(np.abs(np.subtract(costs, costs[0]))))
