"""Sorts the parts of the running cost by what they read, and finds the usual sizes of u and of the rates."""

import math
from dataclasses import replace

import numpy as np

from gppi_cli.model.formulas.formula import ZERO, Formula
from gppi_cli.model.population import Population
from gppi_cli.model.terms import Death, Recursion, Term, VaryingDiscount
from gppi_cli.numerics.axes import Array, Axes, from_unit
from gppi_cli.spec.formulas.trees import is_zero

# Formulas are sampled at so many random places.
_PLACES = 64
# The values of u at which a cost that reads it is tried. A root or a logarithm allows only one sign.
_VALUES = (1.0, -1.0, 0.01, -0.01, 100.0, -100.0)


def with_running_costs(population: Population, of_jumps: list[Formula], axes: Axes) -> Population:
    """The engines take `cost` as given. So one that reads u or a price joins the coupling, as do the costs of jumps.

    Those that the controls bear on join the control cost.
    """
    costs = {"control_cost": population.control_cost, "coupling": population.coupling}
    given = population.cost
    moved = [given] if given and not given.names <= {axis.name for axis in axes} else []
    for cost in (*moved, *of_jumps):
        key = "control_cost" if cost.names & set(population.controls.names) else "coupling"
        before = costs[key]
        if is_zero(before.tree):
            costs[key] = cost
        else:
            costs[key] = Formula(f"{before.text} + {cost.text}", ("+", before.tree, cost.tree))
    terms = population.terms
    if recursive := [cost for cost in costs.values() if Recursion.key in cost.names]:
        u = max(_VALUES, key=lambda u: sum(np.isfinite(_sampled(f, population, axes, u)).sum() for f in recursive))
        terms = (*terms, Recursion((Formula(f"{u:g}", u),)))
    return replace(population, terms=terms, cost=ZERO if moved else given, **costs)  # type: ignore[arg-type]


def with_usual_rates(population: Population, axes: Axes) -> Population:
    """For a discount that varies and for death, which set the time over which costs count."""

    def measured(term: Term) -> Term:
        if not isinstance(term, VaryingDiscount | Death):
            return term
        return replace(term, usual=float(np.nan_to_num(np.abs(_sampled(term.rate, population, axes)), posinf=0).mean()))

    return replace(population, terms=tuple(map(measured, population.terms)))


def _sampled(formula: Formula, population: Population, axes: Axes, u: float = 1.0) -> Array:
    """With each control inside its interval, and 1 for all that is not yet known of the crowd."""
    values = dict.fromkeys(formula.names - {axis.name for axis in axes}, 1.0) | {Recursion.key: u}
    for one in population.controls.members:
        inset = min(0.5, (one.high - one.low) / 2)
        values[one.name] = one.low + inset if math.isfinite(one.low) else min(one.high, 1.0) - inset
    points = from_unit(axes, np.random.default_rng(0).random((_PLACES, len(axes))))
    return formula.at(axes, points, **{name: np.float64(value) for name, value in values.items()})
