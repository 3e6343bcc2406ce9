"""One half step of the paper: an equation's fields, conditioned on its rows and their data,

w = argmin |A w - b|^2 + |w / std|^2.
"""

from functools import cached_property

import numpy as np

from gppi_cli.gp.collocation.discretisation import Discretisation
from gppi_cli.gp.collocation.rows import Change, Rows, State, Summand, spans
from gppi_cli.gp.collocation.separable import pulled
from gppi_cli.gp.collocation.stacked import matrix_of
from gppi_cli.gp.equations.system import Equation
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.iteration.packing import layout
from gppi_cli.numerics.least_squares import Factor


class HalfStep:
    """`weights` minimise |A w - b|^2 + |w / std|^2, with A and b frozen at `state`.

    The factor of an `earlier` step is used if it is still near enough.
    """

    def __init__(self, d: Discretisation, equation: Equation, state: State, earlier: Factor | None = None) -> None:
        names = equation.unknowns(d)
        self.blocks = equation.rows(d, state)
        for name, data in d.data.items():
            if data.observed.field in names:
                rows = data.at(None, state.tuning.outliers.get(name, ()))
                weight = np.full(len(rows), 1 / state.tuning.noise.get(name, 1.0))
                self.blocks.append(Rows([Summand(data.observed.field, rows[:, :-1])], rows[:, -1], weight))
        self.columns = layout({name: d.bases[name].size for name in names})
        self.spans = spans(self.blocks)
        matrix = matrix_of(self.blocks, self.columns)
        self.target = np.concatenate([rows.weight * rows.target for rows in self.blocks])
        if earlier and (lent := earlier.lent_to(matrix, self.target)):
            self.factor, self.solution = lent
        else:
            self.factor = Factor(matrix, np.concatenate([d.bases[name].std for name in names]))
            self.solution = self.factor.mean(self.target)
        self.weights = self._split(self.solution)

    def _split(self, vector: Array) -> dict[str, Array]:
        return {name: vector[span] for name, span in self.columns.items()}

    @cached_property
    def _at_solution(self) -> tuple[Array, list[list[Array]]]:
        residual = self.target - self.factor.matrix.times(self.solution)
        return residual, [rows.moving_values(self.weights) for rows in self.blocks]

    def tangent(self, change: Change) -> dict[str, Array]:
        """The change (size, 1) of `weights`, for one direction.

        Differentiating A'(b - A w) = w / std^2 gives R'R dw = dA' r + A'(db - dA w), which reuses the factor.
        """
        residual, values = self._at_solution
        pull = np.zeros(len(self.solution))
        push = np.zeros(len(residual))
        for rows, span, at in zip(self.blocks, self.spans, values, strict=True):
            tangent = rows.tangent(change)
            if (moved := rows.residual_change(tangent, at)) is not None:
                push[span] = moved[:, 0]
            for term, coefficient in zip(rows.moving, tangent[0], strict=False):
                pull[self.columns[term.field]] += pulled(term.table, rows.weight * residual[span] * coefficient[:, 0])
        return self._split(self.factor.mean(push, pull * self.factor.std**2, rough=True)[:, None])
