"""A problem at one resolution: its bases, points and data, and the tables between them."""

import copy
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import numpy as np

from gppi_cli.gp.collocation.convolution import convolution_with
from gppi_cli.gp.collocation.resolution import Resolution
from gppi_cli.gp.collocation.rows import Change, State, Summand, Weights
from gppi_cli.gp.collocation.separable import GridTable, Table, dense, pulled
from gppi_cli.inference.data_rows import DataRows
from gppi_cli.model.boundaries import Side
from gppi_cli.model.crowd import Convolved
from gppi_cli.model.family import PARAMETERS, Family
from gppi_cli.model.features.panels import projected
from gppi_cli.model.formulas.formula import Formula
from gppi_cli.model.pointwise import agent_functions
from gppi_cli.model.population import Population
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.packing import layout
from gppi_cli.numerics.least_squares import Factor
from gppi_cli.numerics.points import Sites, chosen_sites, grid_side, grid_sites, stream
from gppi_cli.numerics.series import Series
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import CostPrior, Tuning

Cached = TypeVar("Cached")

# A formula that is not defined below m = 0 reads a dip of up to this share of the peak as 0.
_DEEPEST_DIP = 0.02
# An iterate, a trial and one nudged problem are in use at a time.
_KEPT_VARIANTS = 3
# Tables on a grid are kept as their factors from this many entries on. Smaller ones multiply faster as they are.
_SEPARABLE_ENTRIES = 400_000


class Discretisation:
    """`viscosity_factor` multiplies the viscosity, for continuation. Given a `tuning`, the prior of V is built
    into its basis; without one, the strategy applies `cost_prior` itself. `family` holds the problems that a
    fit's parameters stand for."""

    def __init__(
        self,
        resolution: Resolution,
        data: Mapping[str, Observed],
        tuning: Tuning | None,
        viscosity_factor: float = 1.0,
        family: Family | None = None,
    ) -> None:
        self.resolution, self.design, self.viscosity_factor = resolution, resolution.design, viscosity_factor
        self.problem = problem = self.design.problem
        self.agents = agent_functions(problem)
        # The columns of the policy that hold each population's action.
        self.actions = list(layout({str(k): agent.width for k, agent in enumerate(self.agents)}).values())
        self.bases = dict(resolution.bases)
        self.cost_prior = CostPrior(self.design, self.bases.get("V"), data) if problem.is_fitted else None
        if self.cost_prior and tuning and problem.inverse:
            self.bases["V"] = self.bases["V"].recombined(self.cost_prior.factor(tuning))
        self.family = family or Family(problem)
        self.observed = data
        self.data = {
            name: DataRows(one, self.bases[one.field]) for name, one in data.items() if one.field in self.bases
        }
        self.space = range(problem.timed, len(problem.axes))
        chosen = self.design.collocation
        self.interior = self._interior(chosen.interior, "collocation")
        self.density_interior = (
            self._interior(chosen.fokker_planck, "density") if chosen.fokker_planck else self.interior
        )
        self._twin = {
            name: next(other for other, b in self.bases.items() if other == name or basis.same_functions(b))
            for name, basis in self.bases.items()
        }
        self._faces: dict[tuple[int, float], Sites] = {}
        self._cache: dict[tuple[object, ...], Any] = {}
        self._shared: dict[tuple[object, ...], Any] = {}
        self._variant = lru_cache(maxsize=_KEPT_VARIANTS)(self._variant_at)

    def at(self, state: State) -> "Discretisation":
        """The same for the problem that a state's parameters stand for, if it has any."""
        return self._variant(tuple(state.weights[PARAMETERS])) if PARAMETERS in state.weights else self

    def _variant_at(self, parameters: tuple[float, ...]) -> "Discretisation":
        """It shares the tables, and the units of the rows, so that differences between two show only the problem."""
        _ = self.rate
        other = copy.copy(self)
        other.problem = self.family.at(np.array(parameters))
        other.agents = agent_functions(other.problem)
        other._cache = {}
        return other

    def sites_of(self, observed: Observed) -> Sites:
        return self._cached((observed,), lambda: Sites(observed.points, np.full(len(observed), 1 / len(observed))))

    def _interior(self, count: int | None, purpose: str) -> Sites:
        if count is None:
            return grid_sites(self.problem.axes, self.resolution.grid)
        return chosen_sites(self.problem.axes, count, self.design.collocation.layout, stream(self.design.seed, purpose))

    def face(self, position: int, value: float) -> Sites:
        """Points on the face of the box where the axis at `position` has `value`."""
        axes, count = self.problem.axes, self.design.collocation.boundary
        if (position, value) not in self._faces:
            counts = [grid_side(count, len(axes) - 1)] * len(axes) if count else self.resolution.grid
            self._faces[position, value] = grid_sites(axes, counts, (position, value))
        return self._faces[position, value]

    def side(self, side: Side) -> Sites:
        return self.face(self.space[side.axis], side.end(self.problem.space))

    @cached_property
    def quadrature(self) -> Sites:
        """A tensor rule, with time slowest. It is the interior points unless the spec chooses those."""
        return self.interior if self.design.collocation.interior is None else self._interior(None, "")

    def collocation(self) -> dict[str, Array]:
        """The points that have been used, for the result file."""
        points = {"interior": self.interior.points}
        if self.density_interior is not self.interior:
            points["fokker_planck"] = self.density_interior.points
        if self._faces:
            points["boundary"] = np.concatenate([face.points for face in self._faces.values()])
        return points

    def plain_viscosity(self, population: Population, axis: int, sites: Sites) -> Array:
        """Along a space axis, for a population whose viscosity depends on time alone."""
        return self.viscosity_factor * population.viscosity[axis].at(self.problem.axes, sites.points)

    @cached_property
    def viscosity(self) -> float:
        """Its typical size."""
        return self.viscosity_factor * float(self.problem.typical_viscosity(self.interior.points).mean())

    @cached_property
    def rate(self) -> float:
        """The slowest rate of change, by diffusion, discounting or the horizon: the unit of the equations' rows."""
        problem = self.problem
        slowest = min((2 if axis.periodic else 1) * math.pi / axis.length for axis in problem.space)
        discount = min(population.decay for population in problem.populations)
        of_horizon = 1 / problem.axes[0].length if problem.timed else 0.0
        return self.viscosity * slowest**2 + of_horizon + discount

    def _cached(self, key: tuple[object, ...], build: Callable[[], Cached]) -> Cached:
        """What depends on a formula belongs to one variant, and is freed with it."""
        is_own = any(isinstance(part, Formula | Convolved) for part in key)
        cache = self._cache if is_own else self._shared
        if key not in cache:
            cache[key] = build()
        return cache[key]

    def _is_separable(self, field: str, sites: Sites) -> bool:
        is_large = len(self.problem.axes) > 1 and len(self.interior) * self.resolution.size > _SEPARABLE_ENTRIES
        return is_large and sites.nodes is not None and not self.bases[field].is_recombined

    def _factor(self, field: str, position: int, nodes: Array, order: int) -> Array:
        """Tables that have the same factor must share it, since their Gram matrix goes by that."""
        axis = self.problem.axes[position]
        spectrum = self.bases[field].spectra[position]
        key = self._twin[field], position, nodes.tobytes(), order
        return self._cached(key, lambda: spectrum.mix(functions.evaluate(axis, spectrum.count, nodes, order)))

    def table(self, field: str, sites: Sites, along: int | None = None, order: int = 1) -> Table:
        """The field's functions at the sites, or their derivatives along an axis."""
        return self.derivative(field, sites, {} if along is None or not order else {along: order})

    def derivative(self, field: str, sites: Sites, derivative: dict[int, int]) -> Table:
        """The same for these orders along any axes."""

        def build() -> Table:
            if not self._is_separable(field, sites):
                return self.bases[field].at(sites.points, derivative)
            factors = [self._factor(field, i, nodes, derivative.get(i, 0)) for i, nodes in enumerate(sites.nodes or ())]
            return GridTable(self.bases[field], factors)

        return self._cached((self._twin[field], sites, *derivative.items()), build)

    def summands(self, field: str, sites: Sites, terms: Iterable[tuple[dict[int, int], Array]]) -> list[Summand]:
        """Of noise, from the orders of each derivative and its factor."""
        return [Summand(field, self.derivative(field, sites, orders), self.viscosity_factor * f) for orders, f in terms]

    def heat(self, field: str, population: Population, sites: Sites, direction: int) -> list[Summand]:
        """direction * d/dt of the field, less its diffusion if the population's noise is plain.

        Dense tables are large, and so are added up into one.
        """
        if not population.has_plain_noise or self._is_separable(field, sites):
            terms = [Summand(field, self.table(field, sites, 0), direction)] if self.problem.timed else []
            for axis, along in enumerate(self.space if population.has_plain_noise else ()):
                viscosity = self.plain_viscosity(population, axis, sites)
                terms.append(Summand(field, self.table(field, sites, along, 2), -viscosity))
            return terms

        def build() -> Array:
            basis = self.bases[field]
            points = sites.points
            plain = basis.factors(points)
            changed = basis.factors(points, {i: 2 if i in self.space else 1 for i in range(len(plain))})
            in_space = [-self.plain_viscosity(population, axis, sites)[:, None] for axis in range(len(self.space))]
            scales: list[Any] = self.problem.by_axis(direction, in_space)
            return basis.table(*([*plain[:i], scales[i] * f, *plain[i + 1 :]] for i, f in enumerate(changed)))

        key = self._twin[field], sites, *population.viscosity, direction if self.problem.timed else 0
        return [Summand(field, self._cached(key, build))]

    def spatial_means(self, field: str) -> tuple[Sites, Array]:
        """As many times as the field has functions of time, and the table of its mean over space at each."""

        def build() -> tuple[Sites, Array]:
            axes = self.problem.axes
            basis = self.bases[field]
            sites = grid_sites(axes, [1 if i in self.space else count for i, count in enumerate(basis.shape)])
            factors = basis.factors(sites.points)
            for along in self.space:
                factors[along] = np.tile(np.eye(1, basis.shape[along]), (len(sites), 1))
            return sites, basis.table(factors)

        return self._cached((self._twin[field], "means"), build)

    def _convolved(self, variable: Convolved, field: str, sites: Sites) -> Array:
        def build() -> Array:
            basis = self.bases[field]
            return convolution_with(variable.kernel, basis.axes, basis.shape).table(basis, sites.points)

        return self._cached((variable, self._twin[field], sites), build)

    def _crowd_terms(self, sites: Sites) -> list[list[Summand]]:
        """For each variable of the crowd, the terms whose sum it is."""
        terms = []
        for variable in self.problem.crowd:
            fields = self.problem.sources(variable)
            if isinstance(variable, Convolved):
                terms.append([Summand(field, self._convolved(variable, field, sites)) for field in fields])
            else:
                terms.append([Summand(field, self.table(field, sites)) for field in fields])
        return terms

    def crowd(self, sites: Sites, weights: Weights) -> Array:
        """The crowd's variables (points, variables)."""
        crowd = np.zeros((len(sites), len(self.problem.crowd)))
        floored = {name for agent in self.agents for name, _ in agent.model.floors}
        for variable, column, terms in zip(self.problem.crowd, crowd.T, self._crowd_terms(sites), strict=True):
            column += sum(term.table @ weights[term.field] for term in terms)
            if variable.name in floored and column.min() < -_DEEPEST_DIP * column.max():
                raise FloatingPointError("the density went negative")
        return crowd

    def crowd_change(self, sites: Sites, change: Change, first: int) -> list[tuple[int, Array | None]]:
        """Their changes as parts for `chain`, where they are the inputs from number `first` on."""
        return [
            (first + i, change.through(term.field, [term.table]))
            for i, terms in enumerate(self._crowd_terms(sites))
            for term in terms
        ]

    def known(self, formula: Formula, field: str, sites: Sites) -> Array:
        """A given function at the sites. On automatic points it is first projected to the resolution of
        `field`, so that a jump or a spike between the points still counts."""
        if self.design.collocation.interior:
            return self._cached((formula, sites), lambda: formula.at(self.problem.axes, sites.points))
        return self.projected(formula, field, sites)

    def projected(self, formula: Formula, field: str, sites: Sites) -> Array:
        axes = self.problem.axes
        shape = self.bases[field].shape
        return self._cached((formula, shape, sites), lambda: projected(formula, axes, shape).at(sites.points))

    @cached_property
    def _interpolator(self) -> Array:
        weights = self.interior.weights(len(self.interior)) / self.design.nugget
        return Factor(weights[:, None] * dense(self.table("q", self.interior)), self.bases["q"].std).gain() * weights

    def interpolate(self, values: Array) -> Array:
        """Weights (size, columns) of the GP interpolant of `values` at the interior points."""
        if self.design.collocation.interior is None and self.design.prior("q") is None:
            return pulled(self.table("q", self.interior), self.interior.shares[:, None] * values)  # an exact quadrature
        return self._interpolator @ values

    def policy_norm(self, policy: Array) -> float:
        """The L2 norm of the actions over the box."""
        squares = np.sum(policy[:, : self.actions[-1].stop] ** 2, axis=1)
        return math.sqrt(math.prod(axis.length for axis in self.problem.axes) * (self.interior.shares @ squares))

    def fields(self, state: State) -> dict[str, Series]:
        return {name: self.bases[name].series(weights) for name, weights in state.weights.items() if name in self.bases}

    @property
    def carries_crowd(self) -> bool:
        """Whether the policy also holds the crowd that it was chosen for, since the motion or a tally needs it."""
        return any(one.model.motion_sees_crowd or one.model.tallies_see_crowd for one in self.agents)

    def policy_of(self, actions: Sequence[Array], crowd: Array) -> Array:
        return np.concatenate([*actions, crowd] if self.carries_crowd else actions, axis=1)
