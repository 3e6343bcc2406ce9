"""The prior of an unknown cost V: that of any unknown function, with what the spec and the data say of V."""

import math
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from gppi_cli.data.places import Gaps
from gppi_cli.model.crowd import Density
from gppi_cli.model.games.classes import inertia_of
from gppi_cli.model.problem import Problem
from gppi_cli.model.unknowns import Role
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.basis import Basis, constant_basis
from gppi_cli.priors.design import Design
from gppi_cli.priors.function import COST, FunctionPrior
from gppi_cli.priors.function import Tuning as Tuning

# An offset of V is given a prior this many times as wide as the data that show it, or else as a telling cost.
_WIDE = 10
# If their speed costs agents this many times a telling cost, noise is too weak to free them from a place where V is
# negative. It is then kept above the second share of that cost.
_FAST, _FLOOR = 30.0, 0.01


class CostPrior(FunctionPrior):
    """Where the cost is known there is no basis. One function then stands in for it, whose prior is 0."""

    def __init__(self, design: Design, basis: Basis | None, data: Mapping[str, Observed]) -> None:
        self.problem = problem = design.problem
        sizes, telling = (
            {"V": 1.0, "u": 1 / problem.axes[0].length},
            max(telling_cost(problem), cost_of_speed(problem, data)),
        )
        shown = [sizes[name] * observed.size for name, observed in data.items() if name in sizes]
        super().__init__(COST, basis or constant_basis(problem.axes), telling, _WIDE * max(shown, default=telling))
        self.axes = [axis for axis in problem.axes if basis and design.varies("V", axis)]
        self.given = {axis.name: scale for axis in self.axes if (scale := design.scale("V", axis))}
        self.amplitude = design.amplitude("V") if basis else 1.0
        self.gauged = basis is None or is_gauged(problem, data)
        self.gaps = gaps_of(problem, tuple(data.values())) if self.is_automatic else None
        is_fast = cost_of_speed(problem, data) > _FAST * telling_cost(problem)
        #: Below 0, agents who pay nothing else and have no deadline would stay for ever, and have no finite value.
        self.floor = _FLOOR * telling * (is_fast and _is_endless(problem))
        self.typical = (float(np.std(data["V"].values)) if "V" in data else 0.0) or telling


@lru_cache(maxsize=2)
def gaps_of(problem: Problem, data: tuple[Observed, ...]) -> Gaps:
    space = slice(problem.timed, None)
    return Gaps(problem.space, [(observed.points[:, space], observed.widths[:, space]) for observed in data])


def repulsion(problem: Problem) -> float:
    """How much the coupling rises in an even crowd, for each factor of e in the density; 0 if it falls."""
    one = problem.populations[0]
    values = problem.typical(one) | {axis.name: np.float64(axis.low + axis.length / 2) for axis in problem.shown}
    denser = values | {v.name: 1.01 * values[v.name] for v in problem.crowd if isinstance(v, Density)}
    return float(np.fmax(100 * (one.coupling(denser) - one.coupling(values)), 0.0))


def _diffusion(problem: Problem) -> tuple[float, float]:
    """The viscosity in the middle of the box, and the wavenumber of the slowest wave."""
    middle = np.array([[axis.low + axis.length / 2 for axis in problem.shown]])
    slowest = min((2 if axis.periodic else 1) * math.pi / axis.length for axis in problem.shown[problem.timed :])
    return float(problem.typical_viscosity(middle).mean()), slowest


def slowest_rate(problem: Problem) -> float:
    """That at which agents forget a slow variation: by diffusion, discounting or the horizon."""
    viscosity, slowest = _diffusion(problem)
    return viscosity * slowest**2 + problem.timed / problem.axes[0].length + problem.populations[0].discount


def telling_cost(problem: Problem) -> float:
    """The size of a slow variation of the cost that changes the density by about its own size."""
    (viscosity, slowest), rate = _diffusion(problem), slowest_rate(problem)
    # With neither noise nor a crowd to stir them, it is the cost that carries agents across the domain in their time.
    return viscosity * rate + repulsion(problem) or ((rate or 1.0) / slowest) ** 2


def _can_end(problem: Problem) -> bool:
    return any(any(population.ending_costs) for population in problem.populations)


def _is_endless(problem: Problem) -> bool:
    one = problem.populations[0]
    return not (problem.timed or one.transitions or one.coupling.tree != 0.0)


def cost_of_speed(problem: Problem, data: Mapping[str, Observed]) -> float:
    """The flat cost at which agents would head for their exit as fast as tracks show, or 0 if they have none.

    At the cost |q|^2 / 2 of moving, that is the cost of their speed.
    """
    one, drifts = problem.populations[0], [observed for observed in data.values() if observed.field == "drift"]
    if not (problem.inverse and drifts and _can_end(problem) and (inertia := inertia_of(one, problem))):
        return 0.0
    weights = drifts[0].std ** -2
    return max(
        inertia * len(problem.space) * float(np.average(drifts[0].values ** 2 - 1 / weights, weights=weights)) / 2, 0.0
    )


def has_free_value(problem: Problem, data: Mapping[str, Observed]) -> bool:
    """Whether the data leave a constant in u or lambda free, or a function of time, for which V can make up."""
    # Where agents can end the game, a constant cost makes them leave sooner, which their density shows.
    return "V" not in data and not _can_end(problem) and not ("u" in data and not problem.names(Role.LEVEL))


def is_gauged(problem: Problem, data: Mapping[str, Observed]) -> bool:
    """Whether the data fix V only up to a constant, or to a function of time. Its mean over space is then 0.

    V makes up for u + c by c times the rates of discount and death, so those must be even, and no formula may read u.
    """
    rates = [term.rate for one in problem.populations for term in one.transitions if term.ends_run]
    is_even = all(rate.names <= {"t"} for rate in rates) and not any(one.usual_value for one in problem.populations)
    return is_even and has_free_value(problem, data)
