"""A stored result, opened. The layout is described in docs/result-file.md."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gppi_cli.errors import InputError
from gppi_cli.inference.estimate import Estimate
from gppi_cli.model.problem import Problem
from gppi_cli.model.solution import Solution
from gppi_cli.numerics.axes import Array, Axes, Axis, wrapped
from gppi_cli.store.container import Group, decode, decode_attributes
from gppi_cli.store.fields import fields_at
from gppi_cli.store.functions import estimates_in, functions_at, tables_by_function
from gppi_cli.store.solutions import axes_in, solution_in, tables_in, variance_name

FORMAT_VERSION = 3


class Stored:
    """All that a result file holds. Reading it does not load JAX."""

    def __init__(self, path: Path, root: Group) -> None:
        self.path, self.root, self.attributes = path, root, root.attributes
        self.summary: dict[str, Any] = json.loads(root.attributes["summary"]) | {"path": str(path)}
        self.model, self.history = root.groups["model"], root.groups["history"]
        self.axes = axes_in(self.model, "shown")
        self.nodes = [root.arrays[axis.name] for axis in self.axes]
        self.reference = root.groups["reference"].arrays
        self.observations = root.groups["observations"].groups
        self.collocation = root.groups["collocation"].arrays
        #: Joint draws of how V, the last m and the first u of a fit may be off, as (*nodes, directions).
        self.changes = self.model.groups["changes"].arrays if "changes" in self.model.groups else {}
        #: The tracks of a fit (points, space axes), with a row of NaN between each two.
        self.paths = self.model.groups["paths"].arrays["points"] if "paths" in self.model.groups else None

    def label(self, axis: Axis) -> str:
        """Its name, with its unit where `lonlat` has given it one."""
        unit = json.loads(self.model.attributes.get("units", "{}")).get(axis.name)
        return f"{axis.name} ({unit})" if unit else axis.name

    @property
    def lacks_margins(self) -> bool:
        """Format 2 keeps only one cell of the grid's margins."""
        return self.attributes["format_version"] == 2 and self.model.attributes.get("engine") == "grid"

    def axes_of(self, values: Array) -> Axes:
        """The axes of a field on the output grid: a V that does not depend on time lacks the first."""
        return self.axes[len(self.axes) - values.ndim :]

    @cached_property
    def problem(self) -> Problem:
        from gppi_cli.spec.document import parse_document
        from gppi_cli.spec.keys.functions import is_number
        from gppi_cli.spec.statement import problem_with

        document = parse_document(self.attributes["spec"], f"{self.path} (its spec)")
        tables: dict[Any, Any] = {
            tuple(name.split(".")): table for name, table in tables_in(self.model, "given", self.axes).items()
        }
        document = replace(document, tables=tables)
        solved = [name for name, given in (document.data.get("parameters") or {}).items() if is_number(given)]
        values = {name: self.summary["parameters"][name]["value"] for name in solved}
        deviations = {name: own["deviation"] for name, own in tables_by_function(self.model).items()}
        return problem_with(document, values | deviations)

    @cached_property
    def estimates(self) -> dict[str, Estimate]:
        """Those of its unknown functions."""
        return estimates_in(self.model, self.problem)

    @cached_property
    def solution(self) -> Solution:
        return solution_in(self.model, self.problem)

    def evaluate(self, points: Array) -> dict[str, Array]:
        """Each field at `points` (count, axes); q has the shape (count, dimension)."""
        points = wrapped(self.axes, points)
        values = fields_at(self.solution, points)
        tables = tables_in(self.model, "variances", self.axes)
        for name in list(values):
            series = variance_name(self.problem, name)
            if (name in tables or series in self.model.arrays) and f"{name}_std" not in values:
                variance = tables[name].at(points) if name in tables else self.solution.at(series, points)
                values[f"{name}_std"] = np.where(np.isnan(values[name]), np.nan, np.sqrt(np.maximum(variance, 0)))
        return values | functions_at(self.estimates, self.solution, points)


@contextmanager
def _opening(path: Path) -> Iterator[dict[str, Any]]:
    """The root's attributes. Raises InputError for a missing, damaged, foreign or newer file."""
    if not path.is_file():
        raise InputError(f"{path}: no such file; `gppi run` writes results as DIR/<name>/<strategy>.h5")
    try:
        attributes = decode_attributes(path)
        version = attributes.get("format_version")
        if not isinstance(version, int) or version < 1:
            raise InputError(f"{path}: not a gppi result (it has no format_version)")
        if version > FORMAT_VERSION:
            raise InputError(f"{path}: has the newer format version {version}; upgrade gppi to read it")
        yield attributes
    except InputError:
        raise
    except BlockingIOError:
        raise InputError(f"{path}: another program has it open for writing, and locked; close it there") from None
    except PermissionError:
        raise InputError(f"{path}: cannot read it (permission denied); check its owner") from None
    except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
        raise InputError(f"{path}: damaged, or not a gppi result ({str(error)[:80]}); run its spec again") from None


def read(path: Path) -> Stored:
    with _opening(path):
        return Stored(path, decode(path))


def summary_of(path: Path) -> dict[str, Any]:
    with _opening(path) as attributes:
        return dict(json.loads(attributes["summary"]))


class Result:
    """A solved problem. Get one from `solve` or `open_result`."""

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @property
    def path(self) -> Path:
        return self._stored.path

    @property
    def status(self) -> str:
        """`converged`, `not_converged`, `under_resolved` or `interrupted`."""
        return str(self._stored.summary["status"])

    @property
    def summary(self) -> dict[str, Any]:
        """The object that `gppi run --json` prints."""
        return dict(self._stored.summary)

    @property
    def fields(self) -> Mapping[str, Array]:
        """The output grid's coordinates and the fields on it, by their names in the file."""
        return dict(self._stored.root.arrays)

    def to_xarray(self) -> Any:
        """The fields on the output grid as an `xarray.Dataset`, in memory, with the file's attributes."""
        import xarray

        root = self._stored.root
        variables = {name: (root.dimensions[name], values.copy()) for name, values in root.arrays.items()}
        return xarray.Dataset(variables, attrs=dict(root.attributes))

    def evaluate(self, **coordinates: ArrayLike) -> dict[str, Array]:
        """Each field at any points, as in `evaluate(x=[0.1, 0.2], t=0.5)`. The coordinates are broadcast."""
        axes = self._stored.axes
        if coordinates.keys() != {axis.name for axis in axes}:
            raise InputError(f"evaluate needs exactly the coordinates {', '.join(axis.name for axis in axes)}")
        parts = np.broadcast_arrays(*(np.asarray(coordinates[axis.name], dtype=float) for axis in axes))
        for axis, part in zip(axes, parts, strict=True):
            if not part.size or not np.isfinite(part).all() or (not axis.periodic and axis.outside(part).any()):
                raise InputError(f"{axis.name} must hold numbers in [{axis.low:g}, {axis.high:g}]")
        values = self._stored.evaluate(np.stack([part.ravel() for part in parts], axis=1))
        shape = parts[0].shape
        return {n: v.reshape(shape if v.size == parts[0].size else (*shape, -1)) for n, v in values.items()}


def open_result(path: str | os.PathLike[str]) -> Result:
    """Open a result file."""
    return Result(read(Path(path)))
