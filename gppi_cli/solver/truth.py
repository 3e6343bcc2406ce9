"""The reference of a spec, and errors against it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from gppi_cli.gp.functions import gauss
from gppi_cli.gp.series import Series, expand
from gppi_cli.grid.solution import CellSolution
from gppi_cli.model.domain import Array, Axes, mesh
from gppi_cli.model.family import Family, Rebuild
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.model.unknowns import Role
from gppi_cli.reference.classic import is_classic
from gppi_cli.reference.spectral import solve_spectral
from gppi_cli.solver.answer import Job, Journal
from gppi_cli.solver.engines import GRID, beyond_gp
from gppi_cli.solver.gp_engine import solve_with_gp
from gppi_cli.solver.grid_engine import solve_with_grid
from gppi_cli.solver.machine import threads_for
from gppi_cli.solver.spec import Spec
from gppi_cli.spec.observations import observed_field, sources
from gppi_cli.spec.schema import Settings
from gppi_cli.spec.statement import problem_with

# The mean of a true cost over space is held as a series with this many functions of time.
_TIME_FUNCTIONS = 40


class Field(Protocol):
    def at(self, points: Array) -> Array: ...

    def on(self, nodes: Sequence[Array]) -> Array: ...


@dataclass(frozen=True)
class _ClosedForm:
    formula: Formula
    axes: Axes

    def at(self, points: Array) -> Array:
        return self.formula.at(self.axes, points)

    def on(self, nodes: Sequence[Array]) -> Array:
        return self.at(mesh(nodes)).reshape([len(part) for part in nodes])


@dataclass(frozen=True)
class _Solved:
    """The sum of some fields of a solution."""

    solution: Solution
    names: tuple[str, ...]

    def at(self, points: Array) -> Array:
        return np.sum([self.solution.at(name, points) for name in self.names], axis=0)

    def on(self, nodes: Sequence[Array]) -> Array:
        return np.sum([self.solution.on(name, nodes) for name in self.names], axis=0)


@dataclass(frozen=True)
class Truth:
    """The true fields by name. `solver` names what found those that are no closed forms, and `accuracy` is its own."""

    problem: Problem
    fields: Mapping[str, Field]
    solver: str | None = "closed forms"
    accuracy: float = 0.0
    #: The grid engine's solution, if that is where the fields come from.
    cells: CellSolution | None = None

    def at(self, name: str) -> Callable[[Array], Array]:
        return self.fields[name].at

    def on(self, nodes: Sequence[Array], gauged: bool) -> dict[str, Array]:
        """Every field on a grid. If `gauged`, V loses its mean over space, and lambda or u follows."""
        values = {name: field.on(nodes) for name, field in self.fields.items()}
        cost, axes = self.fields.get("V"), self.problem.axes
        if gauged and isinstance(cost, _ClosedForm):
            mean = expand(axes, cost.at, [_TIME_FUNCTIONS if a.name == "t" else 1 for a in axes], cost.formula.names)
            values["V"] = values["V"] - mean.on(nodes)
            if "lambda" in values:
                values["lambda"] = values["lambda"] - mean.on(nodes)
            elif "u" in values and "lambda" not in self.problem.unknowns:
                values["u"] = values["u"] - _still_to_pay(self.problem, mean, nodes)
        return values


def _still_to_pay(problem: Problem, rate: Series, nodes: Sequence[Array]) -> Array:
    """The discounted integral of a function of time from each time of a grid on, shaped for that grid."""
    discount = problem.populations[0].discount
    if not problem.timed:
        return rate.on(nodes) / discount
    (unit, shares), left = gauss(2 * _TIME_FUNCTIONS), problem.axes[0].high - nodes[0]
    waits, anywhere = np.outer(left, unit), [part[:1] for part in nodes[1:]]
    rates = rate.on([(nodes[0][:, None] + waits).ravel(), *anywhere]).reshape(waits.shape)
    return (left * ((rates * np.exp(-discount * waits)) @ shares)).reshape(-1, *[1] * len(anywhere))


def find_truth(spec: Spec, strategy: str = "gppi-as") -> Truth | None:
    """The spec's closed forms; and if it gives none or its data need others, an independent solver's."""
    if spec.truth is None:
        return None
    values = {one.name: float(spec.truth[one.name]({})) for one in spec.problem.estimated if one.name in spec.truth}
    forms = {
        name: _ClosedForm(formula, spec.problem.axes) for name, formula in spec.truth.items() if name not in values
    }
    needed = {observed_field(name) for name, source in sources(spec.settings).items() if source.count}
    if forms.keys() - {"V"} and needed <= forms.keys():
        return Truth(spec.problem, forms)

    def rebuild(prices: dict[str, float]) -> Problem:
        problem = problem_with(spec.document, values | prices) if values or prices else spec.problem
        return problem.with_cost((spec.truth or {}).get("V"))

    found = _solve_independently(rebuild, spec, strategy)
    if not found.fields and needed - forms.keys():
        raise spec.document.error(
            ("reference",), "no reference solver can solve this problem; give closed forms or files"
        )
    return replace(
        found, problem=spec.problem, fields={**found.fields, **forms}, cells=None if "m" in forms else found.cells
    )


def _solve_independently(rebuild: Rebuild, spec: Spec, strategy: str) -> Truth:
    """By the spectral solver where it applies, and otherwise by the engine that `strategy` does not belong to.

    The data of a fit that only the grid can do come from the grid itself, at its full accuracy.
    """
    problem = rebuild({})
    if is_classic(problem):
        with threads_for(0):
            solution = solve_spectral(problem)
        return Truth(
            problem, solution.fields if solution else {}, "spectral", solution.accuracy if solution else math.inf
        )
    is_rough = strategy == GRID and (spec.grid_reason or beyond_gp(problem))
    if is_rough and not spec.problem.is_fitted:
        return Truth(problem, {}, None, math.inf)
    other = "gppi-as" if strategy == GRID and not is_rough else GRID
    job = Job(
        problem,
        Settings(problem=spec.settings.problem),
        other,
        {},
        spec.initial,
        Journal(),
        rebuild,
        Family(problem),
    )
    answer = solve_with_grid(job) if other == GRID else solve_with_gp(job)
    if answer.verdict.status != "converged":
        return Truth(problem, {}, other, math.inf)
    names = problem.names(Role.DENSITY, Role.VALUE, Role.LEVEL)
    fields = {name: _Solved(answer.solution, (name,)) for name in names}
    fields |= {"m": _Solved(answer.solution, tuple(problem.names(Role.DENSITY)))} if problem.game else {}
    cells = answer.solution if isinstance(answer.solution, CellSolution) else None
    return Truth(problem, fields, other, answer.estimate or 0.0, cells)


def relative_errors(values: Array, truth: Array) -> dict[str, float]:
    """The paper's relative L1, L2 and L-infinity errors on a uniform grid; absolute where the truth is 0."""

    def norms(field: Array) -> Array:
        return np.array([np.abs(field).mean(), np.sqrt(np.mean(field**2)), np.abs(field).max()])

    sizes = norms(truth)
    errors = norms(values - truth) / (sizes if sizes[2] > 1e-12 else 1.0)
    return dict(zip(("l1", "l2", "linf"), errors.tolist(), strict=True))
