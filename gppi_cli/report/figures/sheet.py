"""One population's part of a stored result, as the views of it that figures show."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gppi_cli.model.population import Population
from gppi_cli.numerics.axes import Array
from gppi_cli.store.result import Stored


@dataclass(frozen=True)
class View:
    """One array of a field. Views of a field with the same `scale` share their limits, across runs too."""

    field: str
    title: str
    role: str
    scale: str
    values: Array

    @property
    def is_solution(self) -> bool:
        """Whether it is the run's own answer, and no reference, error or spread."""
        return self.role in ("computed", "recovered")


@dataclass(frozen=True)
class Sheet:
    """The population numbered `index` in a result."""

    run: Stored
    index: int

    @property
    def population(self) -> Population:
        return self.run.problem.populations[self.index]

    def _own(self, arrays: dict[str, Array]) -> dict[str, Array]:
        """Without the first dimension `population`, and without what belongs only to others."""
        if not self.population.name:
            return arrays
        plain = {"population", *(axis.name for axis in self.run.axes)}
        own = {name: values[self.index] for name, values in arrays.items() if name not in plain and values.ndim}
        return {name: values for name, values in own.items() if not np.isnan(values).all()}

    @cached_property
    def arrays(self) -> dict[str, Array]:
        return self._own(self.run.root.arrays)

    @cached_property
    def regions(self) -> dict[str, Array]:
        """Where agents do not stay, by its label: they stop, or a singular control moves them on."""
        found = {"agents stop": self.arrays["stopped"] > 0} if "stopped" in self.arrays else {}
        singular = (one.name for one in self.population.controls.members if one.is_singular)
        return found | {f"{name} acts at once": np.isinf(self.arrays[name]) for name in singular}

    @cached_property
    def rows(self) -> dict[str, list[View]]:
        """The views of each field that is worth showing."""
        rows = {field: self._views(field) for field in ("m", "u", "V") if field in self.arrays}
        if rows["V"][0].role == "given" and not np.nan_to_num(self.arrays["V"]).any():
            del rows["V"]
        controls = self.population.controls
        names = controls.names if controls.named else ["q", *controls.opponent.names]
        return rows | {name: [self._control(name)] for name in names}

    def _views(self, field: str) -> list[View]:
        values = self.arrays[field]
        truth = self._own(self.run.reference).get(field)
        problem = self.run.problem
        word = "recovered" if problem.is_fitted else "computed"
        if field == "V" and not problem.inverse:
            word = "given"
        parts = [(word, "value", values)]
        if truth is not None:
            parts = [("reference", "value", truth), *parts, ("absolute error", "error", np.abs(values - truth))]
        if f"{field}_std" in self.arrays:
            parts.append(("posterior std", "std", self.arrays[f"{field}_std"]))
        return [View(field, f"{field}, {role}", role, scale, part) for role, scale, part in parts]

    def _control(self, name: str) -> View:
        values = self.arrays[name]
        if values.ndim > len(self.run.axes):
            return View(name, "policy q: speed and direction", "policy", "value", np.linalg.norm(values, axis=-1))
        changes_sign = not self.population.controls.named or np.nanmin(values) < 0 < np.nanmax(values)
        return View(name, f"policy {name}", "policy", "signed" if changes_sign else "value", values)


def sheets_of(run: Stored) -> list[Sheet]:
    return [Sheet(run, index) for index in range(len(run.problem.populations))]
