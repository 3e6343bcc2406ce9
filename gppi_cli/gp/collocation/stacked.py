"""The matrix A of stacked rows, which is not formed where their tables are separable."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from scipy.linalg import blas

from gppi_cli.gp.collocation.rows import Rows, assemble, spans
from gppi_cli.gp.collocation.separable import GridTable, Pair, pulled, put_gram
from gppi_cli.numerics.axes import Array
from gppi_cli.numerics.least_squares import Dense, Matrix


def matrix_of(blocks: Sequence[Rows], columns: Mapping[str, slice]) -> Matrix:
    stacked = _Stacked(blocks, columns)
    return stacked if any(stacked.separable) else Dense(stacked.dense())


class _Stacked:
    """It takes vectors only. `separable` holds the tables of each block of rows, if all of them are."""

    def __init__(self, blocks: Sequence[Rows], columns: Mapping[str, slice]) -> None:
        self.blocks = blocks
        self.columns = columns
        self.spans = spans(blocks)
        self.shape = sum(map(len, blocks)), max(span.stop for span in columns.values())
        self.terms = [rows.scaled(columns) for rows in blocks]
        self.separable = [
            [(term.field, scale, term.table) for term, scale in terms if isinstance(term.table, GridTable)]
            if all(isinstance(term.table, GridTable) for term, _ in terms)
            else []
            for terms in self.terms
        ]

    def dense(self) -> Array:
        return assemble(self.blocks, self.columns)

    def times(self, weights: Array) -> Array:
        values = np.zeros(self.shape[0])
        for terms, span in zip(self.terms, self.spans, strict=True):
            for term, scale in terms:
                values[span] += scale * (term.table @ weights[self.columns[term.field]])
        return values

    def pulled(self, values: Array) -> Array:
        weights = np.zeros(self.shape[1])
        for terms, span in zip(self.terms, self.spans, strict=True):
            for term, scale in terms:
                weights[self.columns[term.field]] += pulled(term.table, scale * values[span])
        return weights

    def gram(self) -> Array:
        by_fields: dict[tuple[str, str], list[Pair]] = {}
        for tables in self.separable:
            for (field, scale, table), (other, other_scale, other_table) in itertools.product(tables, repeat=2):
                if self.columns[field].start >= self.columns[other].start:
                    by_fields.setdefault((field, other), []).append(Pair(table, scale * other_scale, other_table))
        lower = np.zeros((self.shape[1],) * 2)
        for (field, other), pairs in by_fields.items():
            put_gram(lower[self.columns[field], self.columns[other]], pairs, field == other)
        others = [rows for rows, tables in zip(self.blocks, self.separable, strict=True) if not tables]
        if not others:
            return lower.T
        return blas.dsyrk(1.0, assemble(others, self.columns).T, 1.0, lower.T, overwrite_c=True)
