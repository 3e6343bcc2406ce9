"""A problem at one resolution: its bases, points and data, and the policy update."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from gppi_cli.data.observed import Observed
from gppi_cli.gp.conditioning import Factor
from gppi_cli.gp.convolution import Convolution
from gppi_cli.gp.cost_prior import CostPrior, Tuning
from gppi_cli.gp.data_rows import DataRows
from gppi_cli.gp.points import Sites, chosen_sites, grid_side, grid_sites, stream
from gppi_cli.gp.resolution import Resolution
from gppi_cli.gp.rows import Change, State, Weights, chain
from gppi_cli.gp.series import Series, expand
from gppi_cli.model.agent import control_for
from gppi_cli.model.domain import Array
from gppi_cli.model.formula import Formula

Cached = TypeVar("Cached")


class Discretisation:
    """`stiffening` multiplies the viscosity, for continuation. Given a `tuning`, the prior of V is built
    into its basis; without one, the strategy applies `cost_prior` itself."""

    def __init__(
        self, resolution: Resolution, data: Mapping[str, Observed], tuning: Tuning | None, stiffening: float = 1.0
    ) -> None:
        self.resolution, self.design, self.stiffening = resolution, resolution.design, stiffening
        self.problem = problem = self.design.problem
        self.control = control_for(problem)
        self.bases = dict(resolution.bases)
        self.cost_prior = CostPrior(self.design, self.bases["V"], data) if problem.inverse else None
        if self.cost_prior and tuning:
            self.bases["V"] = self.bases["V"].recombined(self.cost_prior.factor(tuning))
        self.data = {name: DataRows(observed, self.bases[observed.field]) for name, observed in data.items()}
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

    def walls(self) -> list[tuple[int, Sites]]:
        axes = self.problem.axes
        return [(i, self.face(i, end)) for i, a in enumerate(axes) if a.is_wall for end in (a.low, a.high)]

    def collocation(self) -> dict[str, Array]:
        """The points that have been used, for the result file."""
        points = {"interior": self.interior.points}
        if self.density_interior is not self.interior:
            points["fokker_planck"] = self.density_interior.points
        if self._faces:
            points["boundary"] = np.concatenate([face.points for face in self._faces.values()])
        return points

    def viscosity(self, points: Array) -> Array:
        return self.stiffening * self.problem.viscosity.at(self.problem.axes, points)

    @cached_property
    def rate(self) -> float:
        """The slowest rate of change, by diffusion or over the horizon: the unit of the equations' rows."""
        problem = self.problem
        slowest = min((2 if axis.periodic else 1) * math.pi / axis.length for axis in problem.space)
        return float(self.viscosity(self.interior.points).mean()) * slowest**2 + problem.timed / problem.axes[0].length

    def _cached(self, key: tuple[object, ...], build: Callable[[], Cached]) -> Cached:
        if key not in self._cache:
            self._cache[key] = build()
        return self._cache[key]

    def table(self, field: str, sites: Sites, along: int | None = None) -> Array:
        """The field's functions at the sites, or their derivatives along an axis."""
        derivative = {} if along is None else {along: 1}
        return self._cached((self._twin[field], sites, along), lambda: self.bases[field].at(sites.points, derivative))

    def heat(self, field: str, sites: Sites, direction: int) -> Array:
        """direction * d/dt - viscosity * Laplacian of the field's functions at the sites."""

        def build() -> Array:
            basis, points = self.bases[field], sites.points
            plain = basis.factors(points)
            changed = basis.factors(points, {i: 2 if i in self.space else 1 for i in range(len(plain))})
            scales = [-self.viscosity(points)[:, None] if i in self.space else direction for i in range(len(plain))]
            return basis.table(*([*plain[:i], scales[i] * f, *plain[i + 1 :]] for i, f in enumerate(changed)))

        return self._cached((self._twin[field], sites, "heat", direction * self.problem.timed), build)

    def spatial_means(self, field: str) -> tuple[Sites, Array]:
        """As many times as the field has functions of time, and the table of its mean over space at each."""

        def build() -> tuple[Sites, Array]:
            axes, basis = self.problem.axes, self.bases[field]
            sites = grid_sites(axes, [1 if i in self.space else count for i, count in enumerate(basis.shape)])
            factors = basis.factors(sites.points)
            for along in self.space:
                factors[along] = np.tile(np.eye(1, basis.shape[along]), (len(sites), 1))
            return sites, basis.table(factors)

        return self._cached((self._twin[field], "means"), build)

    @cached_property
    def _convolutions(self) -> list[Convolution]:
        problem = self.problem
        return [Convolution(problem.axes, self.bases["m"].shape, partial(k.at, problem.space)) for k in problem.kernels]

    def crowd_tables(self, sites: Sites) -> list[Array]:
        """Tables from the weights of m to each variable of `problem.crowd`."""
        if not self.problem.crowd:
            return []
        return [self.table("m", sites)] + [
            self._cached((convolution, sites), partial(convolution.table, self.bases["m"], sites.points))
            for convolution in self._convolutions
        ]

    def crowd(self, sites: Sites, weights: Weights) -> Array:
        columns = [table @ weights["m"] for table in self.crowd_tables(sites)]
        if self.control.floors_density and columns[0].min() < -0.02 * columns[0].max():
            raise FloatingPointError("the density went negative")
        return np.stack(columns, axis=1) if columns else np.zeros((len(sites), 0))

    def known(self, formula: Formula, field: str, sites: Sites) -> Array:
        """A given function at the sites. On automatic points it is first projected to the resolution of
        `field`, so that a jump or a spike between the points still counts."""
        axes = self.problem.axes

        def build() -> Array:
            if self.design.collocation.interior:
                return formula.at(axes, sites.points)
            return expand(axes, partial(formula.at, axes), self.bases[field].shape, formula.names).at(sites.points)

        return self._cached((formula, sites), build)

    @cached_property
    def _interpolator(self) -> Array:
        weights = self.interior.weights(len(self.interior)) / self.design.nugget
        return Factor(weights[:, None] * self.table("q", self.interior), self.bases["q"].std).gain() * weights

    def interpolate(self, values: Array) -> Array:
        """Weights (size, columns) of the GP interpolant of `values` at the interior points."""
        if self.design.collocation.interior is None and self.design.prior("q") is None:
            return self.table("q", self.interior).T @ (self.interior.shares[:, None] * values)  # an exact quadrature
        return self._interpolator @ values

    def improve(self, weights: Weights) -> "Improvement":
        return Improvement(self, weights)

    def policy_norm(self, policy: Array) -> float:
        """The L2 norm over the box."""
        squares = np.sum(policy[:, : len(self.space)] ** 2, axis=1)
        return math.sqrt(math.prod(axis.length for axis in self.problem.axes) * (self.interior.shares @ squares))

    def fields(self, state: State) -> dict[str, Series]:
        return {name: self.bases[name].series(weights) for name, weights in state.weights.items()}

    def resume(self, fields: Mapping[str, Series], tuning: Tuning) -> State:
        """The state nearest to fields from another resolution."""
        weights = {name: self.bases[name].project(series) for name, series in fields.items()}
        return State(weights, self.improve(weights).policy, tuning)

    def start(self, guesses: Mapping[str, Sequence[Formula]], tuning: Tuning) -> State:
        """The flat start (m uniform; u, V, lambda and q zero), but for the given guesses."""
        problem, axes, weights = self.problem, self.problem.axes, {}
        for name in problem.fields:
            guess = guesses[name][0] if name in guesses else Formula("", (name == "m") * problem.mass / problem.volume)
            basis = self.bases[name]
            weights[name] = basis.project(expand(axes, partial(guess.at, axes), basis.shape, guess.names))
        actions = np.full((len(self.interior), len(self.space)), problem.rest)
        if "q" in guesses:
            actions = np.stack([part.at(axes, self.interior.points) for part in guesses["q"]], axis=1)
            actions *= -1 if problem.hamiltonian else 1
        return State(weights, self.policy_of(actions, self.crowd(self.interior, weights)), tuning)

    def policy_of(self, actions: Array, crowd: Array) -> Array:
        return np.concatenate([actions, crowd], axis=1) if self.control.drift_sees_crowd else actions


class Improvement:
    """Step 3 of the paper: the best action at each interior point, given u and m."""

    def __init__(self, discretisation: Discretisation, weights: Weights) -> None:
        self.discretisation = d = discretisation
        self.slopes = [d.table("u", d.interior, along) for along in d.space]
        gradient = np.stack([table @ weights["u"] for table in self.slopes], axis=1)
        self.inputs = d.interior.points, gradient, d.crowd(d.interior, weights)
        self.policy = d.policy_of(d.control.best_action(*self.inputs), self.inputs[2])
        if not np.isfinite(self.policy).all():
            raise FloatingPointError("the control has no finite optimum at the iterate")

    @cached_property
    def _jacobian(self) -> Array:
        jacobian = self.discretisation.control.sensitivity(*self.inputs)
        count, actions, inputs = jacobian.shape
        passed = np.eye(inputs)[actions : self.policy.shape[1]]
        return np.concatenate([jacobian, np.broadcast_to(passed, (count, *passed.shape))], axis=1)

    def tangent(self, change: Change) -> Array | None:
        """The change of the policy (points, columns, batch) for a change of the weights."""
        d = self.discretisation
        crowd = change.through("m", d.crowd_tables(d.interior)) if d.control.choice_sees_crowd else None
        return chain(self._jacobian, [(0, change.through("u", self.slopes)), (len(self.slopes), crowd)])
