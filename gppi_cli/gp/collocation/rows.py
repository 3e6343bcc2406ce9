"""Linear rows on the fields' weights, and how they move with the iterate that they were frozen at."""

from collections.abc import Callable, Container, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from gppi_cli.gp.collocation.separable import Table, dense
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.newton import NOT_FINITE
from gppi_cli.numerics.iteration.packing import layout
from gppi_cli.priors.cost import Tuning

Weights = Mapping[str, Array]

_BLOCK = 2**16  # entries assembled at a time, so that temporaries stay in the cache


@dataclass(frozen=True)
class State:
    """An iterate. `policy` holds the action at each interior point; where the drift depends on the crowd,
    further columns hold the crowd that the action was chosen for."""

    weights: Weights
    policy: Array
    tuning: Tuning


@dataclass(frozen=True)
class Change:
    """A batch of directions: `weights[field]` (size, batch) and `policy` (points, columns, batch).

    A field that is missing does not move, and one mapped to None moves along each of its functions in turn.
    """

    weights: Mapping[str, Array | None]
    policy: Array | None = None

    def through(self, name: str, tables: Sequence[Table]) -> Array | None:
        """The change (points, len(tables), batch) of the field `name`, seen through each table."""
        if name not in self.weights:
            return None
        directions = self.weights[name]
        return np.stack([dense(table) if directions is None else table @ directions for table in tables], axis=1)


@dataclass(frozen=True)
class Summand:
    """coefficient * (table @ the weights of `field`)."""

    field: str
    table: Table
    coefficient: Array | float = 1.0


# The changes (rows, batch) of the coefficient of each moving term, and of the target.
Tangent = tuple[Sequence[Array], Array | None]


@dataclass(frozen=True)
class Rows:
    """weight * (sum of `fixed` and `moving` terms) = weight * target."""

    fixed: Sequence[Summand]
    target: Array
    weight: Array
    moving: Sequence[Summand] = field(default_factory=tuple)
    tangent: Callable[[Change], Tangent] = lambda change: ((), None)

    def __post_init__(self) -> None:
        if not all(np.isfinite(part).all() for part in (self.target, *(term.coefficient for term in self.moving))):
            raise FloatingPointError(NOT_FINITE)

    def __len__(self) -> int:
        return len(self.target)

    def residual(self, weights: Weights) -> Array:
        """b - A w."""
        total = sum(term.coefficient * (term.table @ weights[term.field]) for term in (*self.fixed, *self.moving))
        return self.weight * (self.target - total)

    def scaled(self, fields: Container[str]) -> list[tuple[Summand, Array]]:
        """The terms of those fields, each with its whole factor on each row."""
        return [(term, self.weight * term.coefficient) for term in (*self.fixed, *self.moving) if term.field in fields]

    def add_to(self, matrix: Array, columns: Mapping[str, slice]) -> None:
        """Add A to `matrix`, for the fields that have columns in it."""
        terms = [(term, scale[:, None]) for term, scale in self.scaled(columns)]
        step = max(1, _BLOCK // matrix.shape[1])
        for start in range(0, len(self), step):
            block = slice(start, start + step)
            for term, scale in terms:
                matrix[block, columns[term.field]] += scale[block] * dense(term.table)[block]

    def moving_values(self, weights: Weights) -> list[Array]:
        return [term.table @ weights[term.field] for term in self.moving]

    def residual_change(self, tangent: Tangent, moving_values: Sequence[Array]) -> Array | None:
        """db - dA w (rows, batch), or None if the rows do not move."""
        coefficients, total = tangent
        for change, values in zip(coefficients, moving_values, strict=False):
            total = (0.0 if total is None else total) - change * values[:, None]
        return None if total is None else self.weight[:, None] * total


def spans(blocks: Sequence[Rows]) -> list[slice]:
    return list(layout({str(i): len(rows) for i, rows in enumerate(blocks)}).values())


def assemble(blocks: Sequence[Rows], columns: Mapping[str, slice]) -> Array:
    """The matrix A of the stacked rows."""
    matrix = np.zeros((sum(map(len, blocks)), max(span.stop for span in columns.values())))
    for rows, span in zip(blocks, spans(blocks), strict=True):
        rows.add_to(matrix[span], columns)
    return matrix


def chain(jacobian: Array, parts: Sequence[tuple[int, Array | None]]) -> Array | None:
    """The pointwise product of `jacobian` (points, outputs, inputs) with changes (points, k, batch) of its
    inputs, each given with the number of its first input."""
    total = None
    for first, change in parts:
        if change is not None and change.shape[1]:
            product = jacobian[:, :, first : first + change.shape[1]] @ change
            total = product if total is None else total + product
    return total
