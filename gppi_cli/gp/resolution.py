"""The bases and the numbers of points for a spec at a level of resolution. Needs neither JAX nor scipy."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from gppi_cli.gp import functions
from gppi_cli.gp.basis import Basis
from gppi_cli.gp.kernels import CONSTANT, CUTOFF, QUADRATIC, Spectrum, band_kernel, paper_kernel
from gppi_cli.gp.points import grid_side
from gppi_cli.gp.series import expand
from gppi_cli.model.domain import Axis, mesh
from gppi_cli.model.margins import is_linear_quadratic, open_sides
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Guessed
from gppi_cli.model.unknowns import Role
from gppi_cli.spec.schema import CollocationSection, Prior, PriorsSection, ScalarPrior, SolverSection

# The highest wavenumber or degree along each axis, for the fields whose prior leaves it open.
Level = tuple[int, ...]

# The most functions in a field, and along an axis. The work of a solve goes with the cube of the first, and `joint`
# factorises two fields together.
MAX_BASIS, _MAX_JOINT_BASIS = 4500, 2200
_MAX_ORDER = 400
# The first level leaves out this share of a given function, and no less of a guess than rounding does.
_LEFT_OUT, _ROUNDING = 1e-2, 1e-10
# It has this many times the order that this takes, judged from so many functions along each axis, by their number.
_HEADROOM, _PROBED = 1.25, {1: 257, 2: 63, 3: 19, 4: 19}
# Its least orders along a periodic axis, between walls and in time, by the number of axes.
_LEAST_ORDERS = {1: (12, 24, 24), 2: (6, 12, 12), 3: (4, 7, 12), 4: (4, 7, 12)}
# It is shrunk by this factor until it has at most this many functions, which leaves room for a finer one.
_SHRINKING, _MOST_AT_FIRST = 0.9, 1500
# Coefficients whose squares add up to less than this are rounding.
_NO_ENERGY = 1e-26

# The slack on exact rows, by whether there are data. It must then be wider, or truncation error would outweigh them.
_NUGGET = {False: 1e-7, True: 1e-4}
# The amplitude of a prior, in nuggets: too wide to pull on a field that the equations alone settle, and less so where
# the spec gives its scales.
_WIDE, _WIDE_IF_SCALED = 1e10, 1e6
# With all scales given, a function is dropped if its variance is below this share of the nugget's, up to a limit.
_DROWNED, _LARGEST_CUTOFF = 1e-2, 1e-10
# A tolerance above this could end a solve so early that two levels agree on a wrong answer.
_LOOSE_TOLERANCE = 1e-4
# Points for each function: along an axis of the automatic grid, by the number of axes; and in all, if scattered.
_OVERSAMPLING, _SCATTERED_OVERSAMPLING = {1: 1.5, 2: 1.15, 3: 1.0, 4: 1.0}, 1.6
# The bytes that the libraries take, those of a number, and the factor on the tables that allows for the faces.
_BASE_BYTES, _BYTES, _WITH_FACES = 3.5e8, 8, 1.2


@dataclass(frozen=True)
class Design:
    """All that the solver is told about a spec, besides the data. The reference is not part of it."""

    problem: Problem
    collocation: CollocationSection
    priors: PriorsSection
    solver: SolverSection
    seed: int

    @property
    def nugget(self) -> float:
        """The slack on exact rows."""
        return self.solver.nugget or _NUGGET[self.problem.is_fitted]

    def prior(self, field: str) -> ScalarPrior | None:
        """Populations share the prior of each role, and a mean has none."""
        if field == "q":
            return self.priors.q or self.priors.u
        role = self.problem.unknowns[field].role
        return getattr(self.priors, "lambda_" if role is Role.LEVEL else role.value, None)

    def varies(self, field: str, axis: Axis) -> bool:
        return field == "q" or axis in self.problem.unknowns[field].axes

    @cached_property
    def _quadratic_axes(self) -> set[Axis]:
        problem = self.problem
        return {problem.space[side.axis] for side in open_sides(problem)} if is_linear_quadratic(problem) else set()

    def is_quadratic(self, field: str, axis: Axis) -> bool:
        """Whether the field is known to be so along an axis. Further functions would only amplify rounding there."""
        return axis in self._quadratic_axes and field in ("q", *self.problem.names(Role.VALUE))

    def scale(self, field: str, axis: Axis) -> float | None:
        """The length or time scale that the spec gives the field along the axis."""
        prior = self.prior(field)
        if not isinstance(prior, Prior):
            return None
        scale = prior.time_scale if axis.name == "t" else prior.length_scale
        if isinstance(scale, dict):
            return next((value for name, value in scale.items() if name == axis.name), None)
        return None if isinstance(scale, str) else scale

    def amplitude(self, field: str) -> float | None:
        """The paper's alpha |f|^2 is a prior of variance 1 / (2 alpha)."""
        prior = self.prior(field)
        return None if prior is None or isinstance(prior.weight, str) else (2 * prior.weight) ** -0.5

    @property
    def fields(self) -> tuple[str, ...]:
        """The fields that have a basis: the unknowns and, in a game, the interpolant of the drift."""
        return tuple(self.problem.unknowns) + ("q",) * self.problem.game

    def is_open(self, axis: Axis, *fields: str) -> bool:
        """Whether refinement along the axis changes the basis of any field, or of any of `fields`."""
        return any(self.varies(field, axis) and self.scale(field, axis) is None for field in fields or self.fields)

    @property
    def is_constrained(self) -> bool:
        """Whether the spec chose something that could make successive levels agree on a wrong answer."""
        chosen = self.collocation.interior or self.solver.nugget or any(prior for _, prior in self.priors)
        return bool(chosen or (self.solver.tolerance or 0) > _LOOSE_TOLERANCE)

    @property
    def refinable(self) -> bool:
        return any(map(self.is_open, self.problem.axes))


class Resolution:
    def __init__(self, design: Design, level: Level) -> None:
        self.design, self.level = design, level

    @cached_property
    def bases(self) -> dict[str, Basis]:
        return {field: self._basis(field) for field in self.design.fields}

    def _basis(self, field: str) -> Basis:
        design, axes = self.design, self.design.problem.axes
        chosen = [bool(design.scale(field, axis)) for axis in axes if design.varies(field, axis)]
        # Functions that the nugget would drown are left out, except in time, where layers need them all.
        drowned = min(max(_DROWNED * design.nugget**2, CUTOFF), _LARGEST_CUTOFF)
        cutoff = drowned if all(chosen) and not design.problem.timed else CUTOFF
        spectra = [self._spectrum(field, axis, order, cutoff) for axis, order in zip(axes, self.level, strict=True)]
        wide = _WIDE_IF_SCALED if any(chosen) else _WIDE * max(1.0, *(axis.length for axis in axes)) ** 2
        return Basis(axes, spectra, design.amplitude(field) or wide * design.nugget, cutoff)

    def _spectrum(self, field: str, axis: Axis, order: int, cutoff: float) -> Spectrum:
        scale = self.design.scale(field, axis)
        if not self.design.varies(field, axis):
            return CONSTANT
        if self.design.is_quadratic(field, axis):
            return QUADRATIC
        if scale is None:
            return band_kernel(axis, order)
        spectrum = paper_kernel(axis, scale, cutoff)
        return spectrum.marginal() if field == "V" else spectrum  # gp.cost_prior restores the correlations

    @property
    def size(self) -> int:
        """The most functions in any one field."""
        return max(basis.size for basis in self.bases.values())

    @property
    def open_size(self) -> int:
        """The same, among the fields that refinement can change."""
        design = self.design
        return max((b.size for f, b in self.bases.items() if any(design.is_open(a, f) for a in b.axes)), default=0)

    def most_products(self) -> int:
        """A bound on `size` that is cheap to find even when the bases would not fit in memory."""
        pairs = list(zip(self.design.problem.axes, self.level, strict=True))
        return max(math.prod(self._spectrum(f, *pair, CUTOFF).count for pair in pairs) for f in self.design.fields)

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """The most functions that any field but V has along each axis."""
        return tuple(np.max([basis.shape for field, basis in self.bases.items() if field != "V"], axis=0).tolist())

    @property
    def grid(self) -> list[int]:
        """Automatic points per axis. With more axes, the corners that the basis leaves out oversample it."""
        factor = _OVERSAMPLING[len(self.shape)]
        counts = np.max([basis.shape for basis in self.bases.values()], axis=0)
        return [math.ceil(factor * count) + 1 for count in counts]

    @property
    def points(self) -> int:
        chosen = self.design.collocation
        return max(chosen.interior or math.prod(self.grid), chosen.fokker_planck or 0)

    def memory(self, joint: bool) -> float:
        """The peak in bytes with dense tables, which an ill-conditioned step needs, and the matrices and factors."""
        problem = self.design.problem
        sizes = [self.bases[field].size for field in problem.unknowns]
        distinct = {basis.size for field, basis in self.bases.items() if field != "V"}
        curved = len(problem.space) * any(not one.has_plain_noise for one in problem.populations)
        columns = (
            (len(problem.space) + 2 + len(problem.crowd[1:]) + curved) * sum(distinct) + self.size + 3 * sum(sizes)
        )
        columns += joint * (2 * sum(sizes) + 4 * len(problem.space) * self.size)
        return _BASE_BYTES + _BYTES * (_WITH_FACES * self.points * columns + 3 * sum(sizes) ** 2)

    def shortage(self, joint: bool, memory: float) -> str | None:
        """Why automatic refinement may not use this resolution, if it may not."""
        design, chosen = self.design, self.design.collocation
        limit = design.solver.max_basis or (_MAX_JOINT_BASIS if joint else MAX_BASIS)
        if self.open_size > limit:
            return f"a basis of more than {limit} functions (raise solver.max_basis)"
        if max(self.level) > _MAX_ORDER:
            return f"more than {_MAX_ORDER} modes along an axis (smooth the formulas or raise the viscosity)"
        if self.memory(joint) > memory:
            return f"{self.memory(joint) / 1e9:.1f} GB of memory"
        if chosen.interior:
            count = min(chosen.interior, chosen.fokker_planck or chosen.interior)
            room = grid_side(count, len(self.shape))
            if max(self.shape) > room if chosen.layout == "grid" else _SCATTERED_OVERSAMPLING * self.open_size > count:
                return f"more than {count} collocation points (raise collocation.interior, or remove it)"
        return None


def first_level(design: Design, joint: bool, memory: float, guesses: Mapping[str, Guessed] | None = None) -> Level:
    """A level that roughly resolves the problem's own formulas and any guessed density, and leaves room to refine."""
    problem = design.problem
    axes, (periodic, walled, in_time) = problem.axes, _LEAST_ORDERS[len(problem.axes)]
    level = np.array([periodic if axis.periodic else walled if axis.is_wall else in_time for axis in axes])
    shape = [_PROBED[len(axes)]] * len(axes)
    for one in problem.populations:
        for formula, smoothing in ((one.cost, 1), (one.inflow, 1), (one.initial_density, 0), (one.terminal_cost, 0)):
            if formula and formula.names and formula.names <= {axis.name for axis in axes}:
                series = expand(axes, partial(formula.at, axes), shape, formula.names)
                level = np.maximum(level, _orders_needed(axes, series.coefficients, smoothing))
    for name in problem.names(Role.DENSITY):
        if guess := (guesses or {}).get(name):
            # A formula such as log(m) reads its tails, so the ripples must be smaller than those.
            series = expand(axes, partial(guess.at, axes), shape, guess.names)
            values = guess.at(axes, mesh([axis.uniform(count) for axis, count in zip(axes, shape, strict=True)]))
            tail = float(np.clip(_LEFT_OUT * values.min() / values.max(), _ROUNDING, _LEFT_OUT))
            level = np.maximum(level, _orders_needed(axes, series.coefficients, 0, tail))
    cap = design.solver.max_basis or math.inf
    while level.max() > 1:
        resolution = Resolution(design, tuple(level.tolist()))
        if not design.refinable or not (
            resolution.shortage(joint, memory) or resolution.open_size > min(_MOST_AT_FIRST, cap / 2)
        ):
            break
        level = np.maximum(1, np.minimum(level - 1, np.round(_SHRINKING * level))).astype(int)
    return tuple(level.tolist())


def _orders_needed(
    axes: Sequence[Axis], coefficients: np.ndarray, smoothing: int, share: float = _LEFT_OUT
) -> list[int]:
    """Per axis, the order past which less than `share` is left, once divided by order^smoothing."""
    energy = np.nan_to_num(coefficients) ** 2
    energy.flat[0] = 0.0
    needed = []
    for i, axis in enumerate(axes):
        orders = functions.orders(axis, energy.shape[i])
        along = energy.sum(axis=tuple(j for j in range(len(axes)) if j != i)) / np.maximum(orders, 1) ** (2 * smoothing)
        tail = np.cumsum(along[::-1])[::-1]
        needed.append(int(_HEADROOM * orders[tail > share**2 * tail[0] + _NO_ENERGY].max(initial=0)) + 1)
    return needed
