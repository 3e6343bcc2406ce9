"""The bases and the numbers of points for a spec at one resolution. Needs neither JAX nor scipy."""

import math
from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from gppi_cli.model.solution import Guessed
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics import functions
from gppi_cli.numerics.axes import Axis, mesh
from gppi_cli.numerics.points import grid_side
from gppi_cli.numerics.series import expand
from gppi_cli.priors.basis import Basis
from gppi_cli.priors.design import Design, Orders
from gppi_cli.priors.kernels import CUTOFF

# The most functions in a field. The work of a solve goes with their cube.
MAX_BASIS = 4500
# The same for `joint`, which factorises two fields together.
_MAX_JOINT_BASIS = 2200
# The highest order along an axis.
_MAX_ORDER = 400
# The first basis leaves out this share of a given function.
_LEFT_OUT = 1e-2
# Of a guess it leaves out no less than this, which is rounding.
_ROUNDING = 1e-10
# It has this many times the order that this takes.
_HEADROOM = 1.25
# That is judged from so many functions along each axis, by their number.
_PROBED = {1: 257, 2: 63, 3: 19, 4: 19}
# Its least orders along a periodic axis, between walls and in time, by the number of axes.
_LEAST_ORDERS = {1: (12, 24, 24), 2: (6, 12, 12), 3: (4, 7, 12), 4: (4, 7, 12)}
# It is shrunk by this factor until it has at most this many functions, which leaves room for a finer one.
_SHRINKING = 0.9
_MOST_AT_FIRST = 1500
# Coefficients whose squares add up to less than this are rounding.
_NO_ENERGY = 1e-26

# Points for each function along an axis of the automatic grid, by the number of axes.
_OVERSAMPLING = {1: 1.5, 2: 1.15, 3: 1.0, 4: 1.0}
# The same in all, if they are scattered.
_SCATTERED_OVERSAMPLING = 1.6
# The bytes that the libraries take.
_BASE_BYTES = 3.5e8
# Those of a number.
_BYTES = 8
# The factor on the tables that allows for the faces.
_WITH_FACES = 1.2


class Resolution:
    def __init__(self, design: Design, orders: Orders) -> None:
        self.design, self.orders = design, orders

    @cached_property
    def bases(self) -> dict[str, Basis]:
        return {field: self.design.basis(field, self.orders) for field in self.design.fields}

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
        pairs = list(zip(self.design.problem.axes, self.orders, strict=True))
        return max(
            math.prod(self.design.spectrum(f, *pair, CUTOFF).count for pair in pairs) for f in self.design.fields
        )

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
        curved = 0 if all(one.has_plain_noise for one in problem.populations) else len(problem.space)
        columns = (
            (len(problem.space) + 2 + len(problem.crowd[1:]) + curved) * sum(distinct) + self.size + 3 * sum(sizes)
        )
        if joint:
            columns += 2 * sum(sizes) + 4 * len(problem.space) * self.size
        return _BASE_BYTES + _BYTES * (_WITH_FACES * self.points * columns + 3 * sum(sizes) ** 2)

    def shortage(self, joint: bool, memory: float) -> str | None:
        """Why automatic refinement may not use this resolution, if it may not."""
        design, chosen = self.design, self.design.collocation
        limit = design.solver.max_basis or (_MAX_JOINT_BASIS if joint else MAX_BASIS)
        if self.open_size > limit:
            return f"a basis of more than {limit} functions (raise solver.max_basis)"
        if max(self.orders) > _MAX_ORDER:
            return f"more than {_MAX_ORDER} modes along an axis (smooth the formulas or raise the viscosity)"
        if self.memory(joint) > memory:
            return f"{self.memory(joint) / 1e9:.1f} GB of memory"
        if chosen.interior:
            count = min(chosen.interior, chosen.fokker_planck or chosen.interior)
            if chosen.layout == "grid":
                are_too_few = max(self.shape) > grid_side(count, len(self.shape))
            else:
                are_too_few = _SCATTERED_OVERSAMPLING * self.open_size > count
            if are_too_few:
                return f"more than {count} collocation points (raise collocation.interior, or remove it)"
        return None


def first_orders(design: Design, joint: bool, memory: float, guesses: Mapping[str, Guessed] | None = None) -> Orders:
    """Orders that roughly resolve the problem's own formulas and any guessed density, and leave room to refine."""
    problem = design.problem
    axes = problem.axes
    periodic, walled, in_time = _LEAST_ORDERS[len(problem.axes)]
    orders = np.array([periodic if axis.periodic else walled if axis.is_wall else in_time for axis in axes])
    shape = [_PROBED[len(axes)]] * len(axes)
    for one in problem.populations:
        for formula, smoothing in ((one.cost, 1), (one.inflow, 1), (one.initial_density, 0), (one.terminal_cost, 0)):
            if formula and formula.names and formula.names <= {axis.name for axis in axes}:
                series = expand(axes, formula, shape)
                orders = np.maximum(orders, _orders_needed(axes, series.coefficients, smoothing))
    for name in problem.names(Role.DENSITY):
        if guess := (guesses or {}).get(name):
            # A formula such as log(m) reads its tails, so the ripples must be smaller than those.
            series = expand(axes, guess, shape)
            values = guess.at(axes, mesh([axis.uniform(count) for axis, count in zip(axes, shape, strict=True)]))
            tail = float(np.clip(_LEFT_OUT * values.min() / values.max(), _ROUNDING, _LEFT_OUT))
            orders = np.maximum(orders, _orders_needed(axes, series.coefficients, 0, tail))
    cap = design.solver.max_basis or math.inf
    while orders.max() > 1:
        resolution = Resolution(design, tuple(orders.tolist()))
        if not design.refinable or not (
            resolution.shortage(joint, memory) or resolution.open_size > min(_MOST_AT_FIRST, cap / 2)
        ):
            break
        orders = np.maximum(1, np.minimum(orders - 1, np.round(_SHRINKING * orders))).astype(int)
    return tuple(orders.tolist())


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
