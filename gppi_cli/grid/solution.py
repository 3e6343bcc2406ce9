"""Fields that the grid engine has solved for, and their values between the cells."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse

from gppi_cli.grid.crowd import CrowdOnCells
from gppi_cli.grid.mesh.cells import Cells
from gppi_cli.grid.mesh.cut_cells import openings
from gppi_cli.model.controls.control import Shape
from gppi_cli.model.crowd import log_density
from gppi_cli.model.distance import flat_values
from gppi_cli.model.features.search import features_of, landmarks
from gppi_cli.model.unknowns import Role
from gppi_cli.numerics.axes import Array, coordinates, midpoints, multilinear
from gppi_cli.numerics.interpolation import averaging, bracket, interpolation, transformed
from gppi_cli.numerics.series import Series

# The output grid is thinned until a field has at most this many values.
_MAX_OUTPUT = 2_500_000
_MAX_INTERVALS = 4096
# Cells count as finer than the nodes of the output if they are narrower than this share of their spacing.
_FINER = 0.9
# The keys whose jumps the best control has too; and those that the density has, since viscosity m is continuous.
_CONTROL_JUMPS = ("control_cost", "drift", "hamiltonian", "viscosity")
_DENSITY_JUMPS: tuple[str, ...] = ("viscosity",)


class CellSolution:
    """`fields` holds each unknown at the kept times, if any, and on the cells, if it varies in space.

    `extras` gives what only a result needs, on first use: each population's `controls` (..., controls), and where
    it applies its `stopped` and its `outflow`, under the names that `Population.field` gives them.
    A fitted cost is not on the cells, but in `series`.
    """

    def __init__(
        self,
        cells: Cells,
        fields: Mapping[str, Array],
        extras: Callable[["CellSolution"], Mapping[str, Array]],
        series: Mapping[str, Series] | None = None,
    ) -> None:
        self.series = series or {}
        self.cells, self.problem, self.fields, self._extras = cells, cells.problem, fields, extras
        self.nodes = self.problem.by_axis(cells.times, cells.centres)
        self._filled: dict[str, Array] = {}

    @cached_property
    def extras(self) -> Mapping[str, Array]:
        return self._extras(self)

    def at_times(self, kept: Array) -> "CellSolution":
        """The same with only the kept times of these numbers."""
        fields = {name: values[kept] for name, values in self.fields.items()}
        return CellSolution(Cells(self.problem, self.cells.edges, self.cells.times[kept]), fields, self._extras)

    def rule(self) -> tuple[list[Array], list[Array]]:
        return self.nodes, self.problem.by_axis(self.cells.durations, self.cells.widths)

    def room(self, index: int) -> Array:
        return openings(self.cells, self.problem.populations[index].obstacle).room

    def intervals(self, least: int) -> list[int]:
        """A whole multiple of the cells in the box shown, so that the nodes of the output fall on their edges."""
        problem = self.problem
        counts = []
        for axis, centres in zip(problem.shown_space, self.cells.centres, strict=True):
            count = int(np.sum((centres > axis.low) & (centres < axis.high)))
            counts.append(count * math.ceil(least / count))
        # Sharp crowds in the plane move too far between the usual times for a policy to be interpolated.
        in_time = (problem.output_times - 1) * (2 if len(counts) == 2 else 1)
        while max(counts) > _MAX_INTERVALS or math.prod(problem.by_axis(in_time, counts)) > _MAX_OUTPUT:
            counts[np.argmax(counts)] //= 2
        return problem.by_axis(in_time, counts)

    def _owner(self, name: str) -> int | None:
        """The population whose field on the cells this is."""
        own = [
            [one.field(symbol) for symbol in ("u", "m", "controls", "stopped", "stopping_rate")]
            for one in self.problem.populations
        ]
        return next((index for index, names in enumerate(own) if name in names), None)

    def _values(self, name: str) -> Array:
        """With each cell that has none, as in an obstacle, given the nearest value, to interpolate up to its edge."""
        problem = self.problem
        index = self._owner(name)
        values = np.asarray(self.fields[name] if name in self.fields else self.extras[name])
        if index is None:
            return values
        if name not in self._filled:
            self._filled[name] = values
            if (gaps := self._gaps(index, values)).any():
                from scipy.ndimage import distance_transform_edt

                nearest = distance_transform_edt(gaps, return_distances=False, return_indices=True)
                self._filled[name] = values[:, *nearest] if problem.timed else values[*nearest]
        return self._filled[name]

    def _gaps(self, index: int, values: Array) -> Array:
        """The cells without a value. Arcs mark them in the field itself, and the chain's are those with no room."""
        if not (self.problem.timed or self.problem.game or np.isfinite(values).all()):
            return np.asarray(~np.isfinite(values).reshape(*self.cells.shape, -1).all(axis=-1))
        return self.room(index) == 0 if self.problem.populations[index].obstacle else np.zeros(1, dtype=bool)

    def _with_endings(
        self, name: str, values: Array, place: Mapping[str, Array], spread: Callable[[Array], Array]
    ) -> Array:
        """u is the cost of the target all over it, and infinite where it is so at the nearer nodes.

        `place` has the coordinates of the values, and `spread` interpolates from the nodes to them.
        """
        one = next((one for one in self.problem.populations if one.u == name), None)
        if one and self._is_infinite is not None:
            values = np.where(spread(self._is_infinite) > 0.5, np.inf, values)
        if one and one.target:
            wrapped = {axis.name: axis.wrap(place[axis.name]) for axis in self.problem.axes}
            values = np.where(one.target.where(wrapped) > 0, one.on_ending(one.target.cost)(wrapped), values)
        return values

    @cached_property
    def _is_infinite(self) -> Array | None:
        """1 on the cells where u is, if there are any. Only the arcs of a lone stationary agent leave such."""
        one, *others = self.problem.populations
        if self.problem.timed or self.problem.game or others or not (marks := np.isposinf(self.fields[one.u])).any():
            return None
        return np.where(marks, 1.0, 0.0)

    def _is_density(self, name: str) -> bool:
        return name in self.problem.names(Role.DENSITY)

    def _edges_of(self, name: str, position: int) -> tuple[list[bool], Sequence[float]]:
        """Along one axis, the ends at which a field is level, and the places at which it jumps with a formula."""
        index = self._owner(name)
        keys = _DENSITY_JUMPS if self._is_density(name) else ()
        if index is not None and name == self.problem.populations[index].field("controls"):
            keys = _CONTROL_JUMPS
        features = [one for one in features_of(self.problem).found if one.key in keys] if keys else []
        is_continuous = self._is_density(name) and position < self.problem.timed
        jumps = () if is_continuous or not features else landmarks(features, self.problem.shown[position]).jumps
        return self._flat_ends(name, position), jumps

    def _flat_ends(self, name: str, position: int) -> list[bool]:
        """A density is level beyond the last centre, which keeps its mass, unless it falls to 0 at an exit.

        The controls are level at a constraint, since those of the last cell are the ones that keep to it.
        """
        index = self._owner(name)
        if index is None or name == self.problem.populations[index].u:
            return [False, False]
        population = self.problem.populations[index]
        ends = [side.boundary for side in population.sides if side.axis == position - self.problem.timed]
        is_control = name == population.field("controls")
        return [end.confines if is_control else not end.absorbs for end in ends] or [False, False]

    def on(self, name: str, nodes: Sequence[Array]) -> Array:
        if name in self.series:
            return self.series[name].on(nodes)
        values = self._values(name)
        axes = self.problem.axes
        if values.ndim < len(axes):  # it does not vary in space
            column = self._in_time(values, nodes[0]).reshape(-1, *[1] * (len(axes) - 1))
            return np.broadcast_to(column, tuple(map(len, nodes)))
        spread = partial(transformed, matrices=self._interpolations(name, nodes))
        place = dict(zip((axis.name for axis in axes), np.meshgrid(*nodes, indexing="ij", sparse=True), strict=True))
        return self._with_endings(name, self._finished(name, spread(values), place[axes[0].name]), place, spread)

    def _finished(self, name: str, values: Array, times: Array) -> Array:
        """A density is not negative. What flat costs add to a discounted u is curved in time, and known exactly."""
        problem = self.problem
        index = self._owner(name)
        if self._is_density(name):
            return np.maximum(values, 0.0)
        if index is None or not problem.timed:
            return values
        population = problem.populations[index]
        if name != population.u or not population.discount or any(population.ending_costs):
            return values
        exact, kept = (flat_values(problem, index, part.ravel())[0] for part in (times, self.cells.times))
        return values + (exact.reshape(times.shape) - np.interp(times, self.cells.times, kept))

    def slope(self, name: str, along: int, nodes: Sequence[Array]) -> Array:
        """Differences between centres, which are of second order midway, interpolated from there."""
        axis = self.problem.axes[along]
        centres = self.nodes[along]
        values = self._values(name)
        if axis.periodic:
            values = values.take(range(len(centres) + 1), along, mode="wrap")
            centres = np.append(centres, centres[0] + axis.length)
        matrices = self._interpolations(name, nodes)
        differences = sparse.diags_array(
            [-1 / np.diff(centres), 1 / np.diff(centres)], offsets=[0, 1], shape=(len(centres) - 1, len(centres))
        )
        matrices[along] = interpolation(midpoints(centres), axis, nodes[along]) @ differences
        return transformed(values, matrices)

    def _in_time(self, values: Array, first: Array) -> Array:
        """A field that does not vary in space, at these values of the first axis."""
        return np.interp(first, self.cells.times, values) if self.problem.timed else np.full(len(first), values)

    def _interpolations(self, name: str, nodes: Sequence[Array]) -> list[Any]:
        axes = enumerate(self.problem.axes)
        return [interpolation(self.nodes[i], axis, nodes[i], *self._edges_of(name, i)) for i, axis in axes]

    def shown(self, name: str, nodes: Sequence[Array]) -> Array:
        """Along an axis whose cells are finer than the nodes, a density is its mean around each, so no mass is lost."""
        if not self._is_density(name):
            return self.on(name, nodes)
        problem = self.problem
        matrices = []
        for i, axis in enumerate(problem.axes):
            spacing = nodes[i][1] - nodes[i][0]
            space = i - problem.timed
            if space < 0 or axis.periodic or self.cells.widths[space].min() > _FINER * spacing:
                matrices.append(interpolation(self.nodes[i], axis, nodes[i], *self._edges_of(name, i)))
            else:
                around = np.clip(np.append(nodes[i] - spacing / 2, nodes[i][-1] + spacing / 2), axis.low, axis.high)
                matrices.append(averaging(self.cells.edges[space], around))
        return np.maximum(transformed(self._values(name), matrices), 0.0)

    def at(self, name: str, points: Array) -> Array:
        if name in self.series:
            return self.series[name].at(points)
        values = self._values(name)
        axes = self.problem.axes
        if values.ndim < len(axes):
            return self._in_time(values, points[:, 0])
        spread = partial(multilinear, brackets=self._brackets(name, points))
        values = self._finished(name, spread(values), points[:, 0])
        return self._with_endings(name, values, coordinates(axes, points), spread)

    def _brackets(self, name: str, points: Array) -> list[tuple[Array, Array, Array]]:
        axes = enumerate(self.problem.axes)
        return [bracket(self.nodes[i], axis, points[:, i], *self._edges_of(name, i)) for i, axis in axes]

    @cached_property
    def _crowd(self) -> "CellSolution":
        crowd = CrowdOnCells(self.cells)(self.fields)
        logs = {f"log*{name}": log_density(crowd[name]) for name in self.problem.logged if self._keeps_tails}
        return CellSolution(self.cells, crowd | logs, self._extras)

    @property
    def _keeps_tails(self) -> bool:
        """Whether formulas read log(m). That is then interpolated, as tails fall too steeply for m itself to be."""
        problem = self.problem
        return problem.reads_log_density and not any(one.obstacle or one.has_exit for one in problem.populations)

    def guess(self, name: str, nodes: Sequence[Array]) -> Array:
        """`on`, as the start of another solve, whose box may be wider."""
        if not (self._is_density(name) and self._keeps_tails):
            return self.on(name, nodes)
        logs = log_density(self.fields[name])
        matrices = [interpolation(self.nodes[i], axis, nodes[i]) for i, axis in enumerate(self.problem.axes)]
        return np.exp(np.clip(transformed(logs, matrices), log_density(0.0), logs.max()))

    def crowd_at(self, points: Array) -> dict[str, Array]:
        crowd = {variable.name: self._crowd.at(variable.name, points) for variable in self.problem.crowd}
        if self._keeps_tails:
            crowd |= {name: np.exp(self._crowd.at(f"log*{name}", points)) for name in self.problem.logged}
        return crowd

    def controls(self, index: int, points: Array) -> Array:
        brackets = self._brackets(self.problem.populations[index].field("controls"), points)
        return self._controls(index, lambda values: multilinear(values, brackets))

    def controls_on(self, index: int, nodes: Sequence[Array]) -> Array:
        matrices = self._interpolations(self.problem.populations[index].field("controls"), nodes)
        return self._controls(index, lambda values: transformed(values, matrices).ravel())

    def _controls(self, index: int, spread: Callable[[Array], Array]) -> Array:
        """A heading is interpolated as a direction, since it wraps round. Extrapolation may have left the bounds."""
        population = self.problem.populations[index]
        columns = []
        name = population.field("controls")
        for i, control in enumerate(population.controls.members):
            values = self._values(name)[..., i]
            if control.shape is not Shape.HEADING:
                columns.append(spread(values))
                continue
            if (key := f"{name}*{i}") not in self._filled:
                self._filled[key] = np.exp(1j * (values - control.first_heading))
            columns.append(control.first_heading + np.angle(spread(self._filled[key])) % (2 * np.pi))
        return population.controls.nearest(np.stack(columns, axis=1))
