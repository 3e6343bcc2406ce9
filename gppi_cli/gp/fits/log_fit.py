"""`joint` in terms of log m: its refinement, and the fields that it stands for, with their variances, as series."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gppi_cli.engine.job import Answer, Iterate, Job, Verdict
from gppi_cli.gp.collocation.resolution import Resolution, first_orders
from gppi_cli.gp.fits.clustered import fit_clustered
from gppi_cli.gp.fits.log_density import LogDensity, Tables
from gppi_cli.gp.refinement.stage import INVERSE_LIMIT
from gppi_cli.gp.solution import LOG_DENSITY, LogSeriesSolution, SeriesSolution
from gppi_cli.inference.descent import Descent, Fitted
from gppi_cli.inference.diagnostics.periodic_jumps import axes_with_jump
from gppi_cli.inference.fit import Conclusion
from gppi_cli.inference.uncertainty import slopes_of
from gppi_cli.model.family import DIFFERENCE, Family
from gppi_cli.numerics import functions, machine
from gppi_cli.numerics.axes import Array, mesh
from gppi_cli.numerics.iteration.newton import Observer
from gppi_cli.numerics.series import Series, transform
from gppi_cli.observations.observed import Observed
from gppi_cli.priors.cost import Tuning
from gppi_cli.priors.design import Design, Orders

# Each stage has this many times the functions of the one before, and at most the second figure along an axis.
_GROWTH, _GROWTH_PER_AXIS = 2.4, 1.8
# Steps at one stage. Each takes log m down by about 1 where nobody was seen.
_MAX_STEPS = 60

# Columns of a covariance's root that are taken to the grid at a time, and the share of the largest that counts.
_BATCH, _NEGLIGIBLE = 64, 1e-12
# The error of a series is judged by this share of its functions, the last along each axis.
_TAIL = 0.15


class LogFields:
    def __init__(self, model: LogDensity) -> None:
        self.model, self.tables, self.problem, self.grid = model, model.tables, model.problem, model.tables.grid
        self.gradient = [self.tables.on_grid(model.coefficients, along) for along in range(len(self.grid.shape))]

    def _coupling(self, density: Array) -> Array:
        crowd = {variable.name: density for variable in self.problem.crowd}
        return self.problem.populations[0].coupling.at(self.problem.axes, mesh(self.grid.nodes), **crowd)

    def _levelled(self, h: Array, bare: Array) -> dict[str, Array]:
        """u, V and any lambda, from h and the terms of V that have no u itself in them, such that V has mean 0."""
        discount, u = self.problem.populations[0].discount, -self.model.temperature * h
        level = -self.grid.shares @ bare
        others = {"u": u + level / discount} if discount else {"u": u, "lambda": level + 0 * u}
        return others | {"V": bare + discount * u + level}

    @cached_property
    def values(self) -> dict[str, Array]:
        """On the grid. By the HJB equation, V = discount u - nu Lap u + |grad u|^2 / (2 inertia) - coupling."""
        model, tables = self.model, self.tables
        bending = sum(slope**2 for slope in self.gradient) / 2 - tables.on_grid(tables.curvatures * model.coefficients)
        bare = model.temperature * model.viscosity * bending - self._coupling(model.density)
        return {"m": model.density} | self._levelled(tables.on_grid(model.coefficients), bare)

    def _series(self, name: str, values: Array) -> Series:
        return self.grid.fit(values, [1] * len(self.grid.shape) if name == "lambda" else None)

    @cached_property
    def solution(self) -> SeriesSolution:
        values = self.values | {LOG_DENSITY: self.tables.on_grid(self.model.coefficients) + self.model.mean_log}
        return LogSeriesSolution(self.problem, {name: self._series(name, one) for name, one in values.items()})

    @property
    def error(self) -> float:
        """The equations hold exactly, so that only writing the fields as series leaves one."""
        errors = []
        for series in (self.solution.fields[name] for name in "uV"):
            head = series.resized([round((1 - _TAIL) * count) for count in series.coefficients.shape])
            errors.append(series.distance(head) / (series.norm() + 1e-300))
        return float(np.max(errors))

    @cached_property
    def _by_parameter(self) -> dict[str, Array]:
        """The derivatives (points, parameters) of each field on the grid."""
        others = [LogFields(other).values for other in self.model.nudged]
        return {
            name: np.reshape([other[name] - values for other in others], (len(others), len(values))).T / DIFFERENCE
            for name, values in self.values.items()
        }

    def _changes(self, columns: Array) -> tuple[dict[str, Array], list[Array]]:
        """Those of each field on the grid (points, columns), and of the slopes of h, for changes of the unknowns."""
        model, tables, density = self.model, self.tables, self.model.density
        of_cost, of_parameters = np.split(columns, [model.basis.size])
        waves = model.gains[:, None] * (tables.projection @ of_cost)
        h, slopes = tables.on_grid(waves), [tables.on_grid(waves, along) for along in range(len(self.gradient))]
        log_m = h - model.wave_means @ waves
        bending = sum(own[:, None] * change for own, change in zip(self.gradient, slopes, strict=True))
        bending -= tables.on_grid(tables.curvatures[:, None] * waves)
        stiffness = (self._coupling(density * (1 + DIFFERENCE)) - self._coupling(density)) / DIFFERENCE
        bare = model.temperature * model.viscosity * bending - stiffness[:, None] * log_m
        changes = {"m": density[:, None] * log_m} | self._levelled(h, bare)
        return {name: one + self._by_parameter[name] @ of_parameters for name, one in changes.items()}, slopes

    def slopes(self) -> dict[str, Array]:
        return slopes_of(self.problem, [other.problem for other in self.model.nudged], DIFFERENCE)

    def changes(self, name: str, nodes: list[Array], columns: Array) -> Array:
        axes = enumerate(zip(self.grid.axes, self.grid.shape, strict=True))
        matrices = [
            functions.evaluate(axis, count, nodes[i]) @ self.grid.analysis(i, count) for i, (axis, count) in axes
        ]
        return transform(self._changes(columns)[0][name].reshape(*self.grid.shape, -1), matrices)

    def variances(self, conclusion: Conclusion) -> dict[str, Series]:
        sizes = np.sum(conclusion.root**2, axis=0)
        kept = np.flatnonzero(sizes >= _NEGLIGIBLE * sizes.max())
        totals, wobble = {name: 0 * values for name, values in self.values.items()}, 0 * self.model.density
        for batch in np.array_split(kept, 1 + len(kept) // _BATCH):
            changes, slopes = self._changes(conclusion.root[:, batch])
            for name, change in changes.items():
                totals[name] += np.einsum("pc,pc->p", change, change)
            wobble += sum(np.einsum("pc,pc->p", change, change) for change in slopes)
        # V holds the square of the slope of h, which matters where that slope is unknown, as in empty regions.
        wobble *= self.model.temperature * self.model.viscosity
        totals["V"] += conclusion.omitted + wobble**2 / 2 + (self.grid.shares @ wobble / 2) ** 2
        return {name: self._series(name, total) for name, total in totals.items()}


def fit_logs(
    design: Design, family: Family, data: Mapping[str, Observed], observe: Observer[LogDensity]
) -> Fitted[LogDensity]:
    """From a small basis, which grows for as long as the fit asks for it."""

    def allows(last: Fitted[LogDensity], orders: Orders) -> bool:
        # A finer cost would only sharpen the false spike of a jump where a periodic axis closes.
        jumps = axes_with_jump(basis.axes, last.model.density.reshape(last.model.tables.grid.shape))
        return not jumps and not Resolution(design, orders).shortage(True, machine.memory())

    descent, orders = Descent(design, _MAX_STEPS, observe), first_orders(design, True, machine.memory())
    if clustered := fit_clustered(descent, family, data):
        return clustered
    basis = descent.basis(orders)
    start = LogDensity(family, basis, data, np.zeros(basis.size + family.size), Tables(basis, data))
    growth = min(_GROWTH ** (1 / len(orders)), _GROWTH_PER_AXIS)
    return descent.refined(descent.fit(start, orders, Tuning()), growth, allows)


def fit_log_density(job: Job) -> Answer:
    def observe(model: LogDensity, step: float, length: float) -> None:
        iterate = Iterate(step, length, model.basis.size, solution=LogFields(model).solution)
        job.journal.add(iterate, f"{model.basis.size} functions", "step")

    fitted = fit_logs(job.design, job.family, job.data, observe)
    model, fields, verdict = fitted.model, LogFields(fitted.model), Verdict("converged")
    if not fields.error <= INVERSE_LIMIT:
        fault = f"the crowd is so tight that its fields can be stored only to {fields.error:.1e}"
        verdict = Verdict.unresolved(fault, "Narrow problem.domain to the data.")
    answer = Answer(fields.solution, verdict, fields.error, fields.error, model.basis.size, float(model.density.min()))
    with machine.threads_for(model.basis.size**2):
        return answer.fitted(fitted.conclusion, None if job.is_trial else fields, fitted.failure)
