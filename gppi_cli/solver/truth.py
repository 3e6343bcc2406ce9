"""The reference of a spec, and errors against it."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gppi_cli.gp.series import Series, expand
from gppi_cli.model.domain import Array, mesh
from gppi_cli.model.formula import Formula
from gppi_cli.model.problem import Problem
from gppi_cli.reference.nodal import Nodal
from gppi_cli.reference.spectral import solve_spectral
from gppi_cli.solver.machine import threads_for
from gppi_cli.solver.spec import Spec
from gppi_cli.spec.observations import observed_field, sources


@dataclass(frozen=True)
class Truth:
    """Closed forms and grid solutions by field. `accuracy` is that of the grid solver, and 0 without it."""

    problem: Problem
    fields: Mapping[str, Formula | Nodal]
    accuracy: float

    def at(self, name: str) -> Callable[[Array], Array]:
        field = self.fields[name]
        return field.at if isinstance(field, Nodal) else partial(field.at, self.problem.axes)

    def on(self, nodes: Sequence[Array], gauged: bool) -> dict[str, Array]:
        """Every field on a grid. If `gauged`, V loses its mean over space, and lambda or u follows."""
        shape = [len(part) for part in nodes]
        values = {
            name: field.on(nodes) if isinstance(field, Nodal) else self.at(name)(mesh(nodes)).reshape(shape)
            for name, field in self.fields.items()
        }
        cost, axes = self.fields.get("V"), self.problem.axes
        if gauged and isinstance(cost, Formula):
            mean = expand(axes, self.at("V"), [40 if axis.name == "t" else 1 for axis in axes], cost.names)
            values["V"] = values["V"] - mean.on(nodes)
            if "lambda" in values:
                values["lambda"] = values["lambda"] - mean.on(nodes)
            elif self.problem.timed and "u" in values:
                values["u"] = values["u"] - _still_to_pay(mean, nodes[0])
        return values


def _still_to_pay(rate: Series, times: Array) -> Array:
    """The integral of a function of time from each of `times` to the horizon, shaped for a grid."""
    coefficients = rate.coefficients.ravel() * np.sqrt(2 * np.arange(rate.coefficients.size) + 1)
    primitive = np.polynomial.Legendre(coefficients, domain=[0, rate.axes[0].high]).integ(lbnd=rate.axes[0].high)
    return -primitive(times).reshape(-1, *[1] * (len(rate.axes) - 1))


def find_truth(spec: Spec) -> Truth | None:
    """The spec's closed forms, with the grid solver's fields if it gives none or its data need others."""
    if spec.truth is None:
        return None
    forms = dict(spec.truth)
    needed = {observed_field(name) for name, source in sources(spec.settings).items() if source.count}
    if forms.keys() - {"V"} and needed <= forms.keys():
        return Truth(spec.problem, forms, 0.0)
    with threads_for(0):
        solution = solve_spectral(replace(spec.problem, cost=forms.get("V", spec.problem.cost)))
    if solution is None and needed - forms.keys():
        raise spec.document.error(
            ("reference",), "the grid solver cannot solve this problem; give closed forms or files"
        )
    if solution is None:
        return Truth(spec.problem, forms, math.inf)
    return Truth(spec.problem, solution.fields | forms, solution.accuracy)


def relative_errors(values: Array, truth: Array) -> dict[str, float]:
    """The paper's relative L1, L2 and L-infinity errors on a uniform grid; absolute where the truth is 0."""

    def norms(field: Array) -> Array:
        return np.array([np.abs(field).mean(), np.sqrt(np.mean(field**2)), np.abs(field).max()])

    sizes = norms(truth)
    errors = norms(values - truth) / (sizes if sizes[2] > 1e-12 else 1.0)
    return dict(zip(("l1", "l2", "linf"), errors.tolist(), strict=True))
