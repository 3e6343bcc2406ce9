"""From what the scheme has chosen at each cell to all the rates of a population's chain."""

from collections.abc import Iterator
from typing import Any, TypeVar

from gppi_cli.grid.chain.kushner_dupuis import upwind_excess, upwind_viscosity, weights_of
from gppi_cli.grid.chain.local import Local, Rates
from gppi_cli.grid.chain.nonlocal_terms import NonlocalTerms, together
from gppi_cli.grid.chain.scheme import Flow, Policy, Stencil
from gppi_cli.grid.chain.selling import oblique_steps
from gppi_cli.model.terms import Recursion

Choice = TypeVar("Choice", Policy, Flow)

# Without time, the agents of a game leave a target this many times as fast as they could leave its cell.
_AT_ONCE = 1e8


def correlated(place: Local, choice: Choice, stencil: Stencil) -> Choice:
    """The same choice with oblique steps, if it has a correlation. They relieve the weights along the axes."""
    one, xp = place.population, place.xp
    if not one.correlations:
        return choice
    axes = sorted({axis for pair in one.correlations for axis in pair})
    entries = dict(zip(one.correlations, choice.further.factors[len(one.live) :], strict=True))
    entries = {pair: stencil.noise[pair[0]] * stencil.noise[pair[1]] * entry for pair, entry in entries.items()}
    entries |= {(i, i): (choice.further.viscosity[i] + stencil.added[i]) * stencil.noise[i] for i in axes}
    noise = [[place.masked(entries.get((min(i, j), max(i, j)), 0.0)) for j in axes] for i in axes]
    drift = [place.masked(choice.weights[i][1] - choice.weights[i][0]) for i in axes]
    oblique = oblique_steps(place.geometry, place.problem.space, axes, noise, drift, xp)
    weights = list(choice.weights)
    excess = list[Any](choice.excess)
    for k, i in enumerate(axes):
        left = drift[k] - oblique.drift[k]
        inverse = stencil.inverse_width[i]
        conductance = xp.maximum(noise[k][k] - oblique.viscosity[k], 0.0) * inverse
        pairs = zip(
            weights[i], weights_of(left, conductance, xp), weights_of(drift[k], noise[k][k] * inverse, xp), strict=True
        )
        behind, ahead = (xp.maximum(own + after - before, 0.0) for own, after, before in pairs)
        weights[i] = behind, ahead
        if isinstance(choice, Policy):
            excess[i] = upwind_viscosity(left, conductance, inverse, xp)
        elif excess:
            excess[i] = upwind_excess(-left, conductance, xp), upwind_excess(left, conductance, xp)
    return choice._replace(weights=weights, excess=excess, further=choice.further._replace(links=(oblique.link,)))


def rates_under(place: Local, choice: Policy | Flow, stencil: Stencil) -> Rates:
    return place.rates(choice.weights)._replace(nonlocal_terms=nonlocal_under(place, choice, stencil))


def nonlocal_under(place: Local, choice: Policy | Flow, stencil: Stencil) -> NonlocalTerms:
    """The nonlocal terms that the choice sets. A cost that reads u is made linear in it, as Newton's method does."""
    one = place.population
    further = choice.further
    parts = []
    for term, rate in zip(one.live, further.factors, strict=False):
        parts.append(place.transition(term).at_rate(place.going_on(place.masked(place.xp.maximum(rate, 0.0)))))
    if further.links:
        parts.append(NonlocalTerms(links=tuple(further.links)).at_rate(place.going_on(place.geometry.free)))
    for slope in further.feedback:
        linear = NonlocalTerms({place.index: 1.0}, (), -stencil.readings[Recursion.key])
        parts.append(linear.at_rate(place.going_on(place.masked(slope))))
    return together([*parts, *_endings(place, stencil)] if place.problem.game else parts)


def stopping_rate(place: Local, u: Any) -> Any:
    """That of the agents of a game. See `grid.mesh.stopping`."""
    cost = place.population.stopping_cost
    assert cost
    return place.masked(place.geometry.stopping_penalty * place.xp.maximum(u - cost(place.everything, place.xp), 0.0))


def _endings(place: Local, stencil: Stencil) -> Iterator[NonlocalTerms]:
    """Those by which the agents of a game leave it from within."""
    one, values, xp = place.population, place.everything, place.xp
    if one.stopping_cost:
        rate = stopping_rate(place, stencil.readings[Recursion.key])
        paid = xp.where(rate > 0, one.stopping_cost(values, xp), 0.0) + rate / (2 * place.geometry.stopping_penalty)
        yield NonlocalTerms({place.index: -1.0}, (), paid, 1.0).at_rate(rate)
    if one.target and not place.problem.timed:
        is_inside = place.masked(one.target.where(values, xp) > 0) > 0
        paid = xp.where(is_inside, one.on_ending(one.target.cost)(values, xp), 0.0)
        yield NonlocalTerms({place.index: -1.0}, (), paid, 1.0).at_rate(_AT_ONCE * is_inside * place.geometry.full_rate)
